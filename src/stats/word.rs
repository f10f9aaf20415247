//! Percent-encodes untrusted text for a `STAT` line.

/// Encodes spaces, line endings and other unprintable bytes, so that the text stays one word on one
/// line.
pub(crate) fn one_word(text: &[u8]) -> String {
    escaped(text, u8::is_ascii_graphic)
}

/// Like [`one_word`], but also encodes `%`, so that a client can decode a key exactly.
pub(super) fn reversible_word(text: &[u8]) -> String {
    escaped(text, |byte| byte.is_ascii_graphic() && *byte != b'%')
}

fn escaped(text: &[u8], is_plain: fn(&u8) -> bool) -> String {
    let show = |byte: &u8| {
        if is_plain(byte) { char::from(*byte).to_string() } else { format!("%{byte:02X}") }
    };
    text.iter().map(show).collect()
}
