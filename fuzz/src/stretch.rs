//! Lets a short input stand for a long line, a large value or a file of many blocks.

/// Followed by `times` and `length`, it repeats the last `length` bytes `times` squared times.
pub const REPEAT: &[u8] = b"\xfe\xfd";

pub fn stretch(mut input: &[u8], most_bytes: usize) -> Vec<u8> {
    let mut bytes = Vec::new();
    while let Some(at) = memchr::memmem::find(input, REPEAT)
        && let [times, length, rest @ ..] = &input[at + REPEAT.len()..]
    {
        bytes.extend_from_slice(&input[..at]);
        let unit = &bytes[bytes.len().saturating_sub(usize::from(*length))..];
        let room = most_bytes.saturating_sub(bytes.len()) / unit.len().max(1);
        bytes.extend(unit.repeat(usize::from(*times).pow(2).min(room)));
        input = rest;
    }
    bytes.extend_from_slice(input);
    bytes
}
