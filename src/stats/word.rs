//! Percent-encodes untrusted text for a `STAT` line.

/// Encodes spaces, line endings and other unprintable bytes, so that the text stays one word on one
/// line.
pub(crate) fn one_word(text: &[u8]) -> String {
    escaped(text, u8::is_ascii_graphic)
}

/// Like [`one_word`], but also encodes `%`, so that a client can decode a key exactly.
pub(crate) fn reversible_word(text: &[u8]) -> String {
    escaped(text, |byte| byte.is_ascii_graphic() && *byte != b'%')
}

/// Reverses [`reversible_word`]. A `%` that two hexadecimal digits do not follow stands for itself.
pub(crate) fn decode_word(mut word: &[u8]) -> Vec<u8> {
    let digit = |byte: &u8| char::from(*byte).to_digit(16);
    let mut text = Vec::new();
    while let [first, rest @ ..] = word {
        if let [b'%', high, low, after @ ..] = word
            && let Some((high, low)) = digit(high).zip(digit(low))
        {
            text.push((high << 4 | low) as u8);
            word = after;
        } else {
            text.push(*first);
            word = rest;
        }
    }
    text
}

fn escaped(text: &[u8], is_plain: fn(&u8) -> bool) -> String {
    let show = |byte: &u8| {
        if is_plain(byte) { char::from(*byte).to_string() } else { format!("%{byte:02X}") }
    };
    text.iter().map(show).collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn any_text_is_decoded_to_what_was_encoded() {
        let mut random = fastrand::Rng::with_seed(1);
        for _ in 0..10_000 {
            let text: Vec<_> =
                (0..random.usize(..8)).map(|_| b"%%2aFg :\n\xff"[random.usize(..10)]).collect();
            assert_eq!(decode_word(reversible_word(&text).as_bytes()), text);
        }
        assert_eq!(decode_word(b"5%:%+1%a"), b"5%:%+1%a");
    }
}
