//! Text from outside, made fit for a `STAT` line.

/// Keeps users' text from splitting a line, or the three words of a `STAT` line.
pub(crate) fn one_word(text: &[u8]) -> String {
    let show = |&byte: &u8| {
        if byte.is_ascii_graphic() { char::from(byte).to_string() } else { format!("%{byte:02X}") }
    };
    text.iter().map(show).collect()
}
