//! Text from outside, made fit for a `STAT` line.

/// Keeps users' text from splitting a line, or the three words of a `STAT` line.
pub(crate) fn one_word(text: &[u8]) -> String {
    escaped(text, u8::is_ascii_graphic)
}

/// For a key, which the reader has to be able to decode.
pub(super) fn reversible_word(text: &[u8]) -> String {
    escaped(text, |byte| byte.is_ascii_graphic() && *byte != b'%')
}

fn escaped(text: &[u8], is_plain: fn(&u8) -> bool) -> String {
    let show = |byte: &u8| {
        if is_plain(byte) { char::from(*byte).to_string() } else { format!("%{byte:02X}") }
    };
    text.iter().map(show).collect()
}
