//! Writes the requests that name a key.

use base64::Engine;
use base64::prelude::BASE64_STANDARD;

/// The longest word that a server takes for a key, in base64 too.
const MAX_KEY_WORD_BYTES: usize = 250;

/// Whether the key can stand in a line as it is. Keys of the binary protocol may hold any byte.
fn is_plain(key: &[u8]) -> bool {
    !key.iter().any(|byte| matches!(byte, b' ' | b'\r' | b'\n' | 0))
}

/// Whether a meta command can name the key. It cannot if the key needs base64 and is too long then.
pub(crate) fn can_name(key: &[u8]) -> bool {
    let word_bytes = if is_plain(key) { key.len() } else { key.len().div_ceil(3) * 4 };
    (1..=MAX_KEY_WORD_BYTES).contains(&word_bytes)
}

/// Appends the start of `mg` or `md`, for a key that it [can name](can_name). The caller adds the
/// flags and ends the line.
pub(crate) fn write_meta(command: &str, key: &[u8], to: &mut impl for<'a> Extend<&'a u8>) {
    to.extend(command.as_bytes());
    to.extend(b" ");
    if is_plain(key) {
        to.extend(key);
    } else {
        to.extend(BASE64_STANDARD.encode(key).as_bytes());
        to.extend(b" b");
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_key_cannot_forge_a_command() {
        let mut line = Vec::new();
        write_meta("md", b"a\r\nflush_all", &mut line);
        assert_eq!(line, b"md YQ0KZmx1c2hfYWxs b");
    }

    #[test]
    fn a_key_that_needs_base64_has_less_room() {
        assert!(can_name(&[b'a'; 250]) && can_name(&[b' '; 186]));
        assert!(!can_name(&[b' '; 187]) && !can_name(b""));
    }
}
