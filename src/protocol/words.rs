//! The words and numbers of a command line, and keys made safe to print.

use std::fmt;

/// The words of a line, between single or repeated spaces.
#[derive(Clone, Copy)]
pub(super) struct Words<'a>(pub(super) &'a [u8]);

impl<'a> Iterator for Words<'a> {
    type Item = &'a [u8];

    #[inline(always)]
    fn next(&mut self) -> Option<&'a [u8]> {
        while let [b' ', rest @ ..] = self.0 {
            self.0 = rest;
        }
        let word;
        (word, self.0) = self.0.split_at(first_below(self.0, b' ', 1));
        (!word.is_empty()).then_some(word)
    }
}

impl<'a> Words<'a> {
    /// The next `N` words, if there are that many.
    #[inline(always)]
    pub(super) fn exactly<const N: usize>(&mut self) -> Option<[&'a [u8]; N]> {
        let mut words = [&b""[..]; N];
        for word in &mut words {
            *word = self.next()?;
        }
        Some(words)
    }

    /// Whether any word is longer than `most_bytes`. The search jumps to the last space within that
    /// distance each time, and so skips most short words.
    #[inline]
    pub(super) fn has_any_over(mut self, most_bytes: usize) -> bool {
        while let Some(reach) = self.0.get(..=most_bytes) {
            let Some(space) = memchr::memrchr(b' ', reach) else { return true };
            self.0 = &self.0[space + 1..];
        }
        false
    }

    #[inline]
    pub(super) fn ends_with_noreply(self) -> bool {
        let mut line = self.0;
        while let [rest @ .., b' '] = line {
            line = rest;
        }
        line.ends_with(b" noreply")
    }
}

/// The position of the first byte for which `byte ^ mask < limit`, or else the length. It tests
/// eight bytes at a time, because words are too short to repay a call to `memchr`.
#[inline(always)]
fn first_below(bytes: &[u8], mask: u8, limit: u8) -> usize {
    const ONES: u64 = u64::from_ne_bytes([1; 8]);
    let (eights, rest) = bytes.as_chunks::<8>();
    for (nth, &eight) in eights.iter().enumerate() {
        let eight = u64::from_le_bytes(eight) ^ (ONES * u64::from(mask));
        let below = eight.wrapping_sub(ONES * u64::from(limit)) & !eight & ONES << 7;
        if below != 0 {
            return 8 * nth + below.trailing_zeros() as usize / 8;
        }
    }
    8 * eights.len() + rest.iter().position(|&byte| byte ^ mask < limit).unwrap_or(rest.len())
}

/// Where the first space or control character is, or else the end.
#[inline]
pub(super) fn first_blank(bytes: &[u8]) -> usize {
    first_below(bytes, 0, b' ' + 1)
}

/// A line without its ending, and its length with it.
#[inline]
pub(super) fn first_line(bytes: &[u8]) -> Option<(&[u8], usize)> {
    let end = memchr::memchr(b'\n', bytes)?;
    Some((bytes[..end].strip_suffix(b"\r").unwrap_or(&bytes[..end]), end + 1))
}

/// Parses a number that has only digits, with no sign.
#[inline(always)]
pub(super) fn unsigned(word: &[u8]) -> Option<u64> {
    let push = |number: u64, digit: &u8| {
        let digit = digit.is_ascii_digit().then(|| u64::from(digit - b'0'))?;
        number.checked_mul(10)?.checked_add(digit)
    };
    word.iter().try_fold(0, push).filter(|_| !word.is_empty())
}

#[inline(always)]
pub(super) fn signed(word: &[u8]) -> Option<i64> {
    match word {
        [b'-', digits @ ..] => 0_i64.checked_sub_unsigned(unsigned(digits)?),
        digits => unsigned(digits)?.try_into().ok(),
    }
}

/// Parses a signed number as C's `strtol` does, which allows a plus sign.
#[inline(always)]
pub(super) fn lenient(word: &[u8]) -> Option<i64> {
    word.strip_prefix(b"+").map_or_else(|| signed(word), |digits| unsigned(digits)?.try_into().ok())
}

/// The length of a value, as a storage command may give it.
#[inline(always)]
pub(super) fn value_length(word: &[u8]) -> Option<usize> {
    signed(word)
        .filter(|bytes| (0..=i64::from(i32::MAX) - 2).contains(bytes))
        .map(|bytes| bytes as usize)
}

/// Shows any bytes as one word of plain ASCII.
pub(super) struct Percent<'a>(pub(super) &'a [u8]);

impl fmt::Display for Percent<'_> {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.iter().try_for_each(|&byte| {
            if byte.is_ascii_alphanumeric() || b"-._~".contains(&byte) {
                fmt::Write::write_char(formatter, byte.into())
            } else {
                write!(formatter, "%{byte:02X}")
            }
        })
    }
}

/// Whether a key can stand in a line of the text protocol as it is.
pub(super) fn is_plain(key: &[u8]) -> bool {
    key.iter().all(|&byte| byte != b' ' && !byte.is_ascii_control())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn words_are_what_a_plain_split_gives() {
        let mut random = fastrand::Rng::with_seed(1);
        for _ in 0..10_000 {
            let line: Vec<u8> = (0..random.usize(..40))
                .map(|_| b"  !\x1f\xa0aaaaaaa"[random.usize(..12)])
                .collect();
            assert!(
                Words(&line).eq(line.split(|&byte| byte == b' ').filter(|word| !word.is_empty()))
            );
            assert_eq!(first_blank(&line), line.iter().take_while(|&&byte| byte > b' ').count());
        }
    }

    #[test]
    fn numbers_stop_at_the_edges_of_their_types() {
        assert_eq!(unsigned(b"18446744073709551615"), Some(u64::MAX));
        assert_eq!(signed(b"-9223372036854775808"), Some(i64::MIN));
        assert_eq!([&b"18446744073709551616"[..], b"", b"+1", b"1x"].map(unsigned), [None; 4]);
        assert_eq!([&b"9223372036854775808"[..], b"-", b"+-1"].map(lenient), [None; 3]);
    }

    #[test]
    fn a_long_word_is_found_wherever_it_lies() {
        for spaces in 0..1_u32 << 12 {
            let line: Vec<_> = (0..12).map(|bit| b"k "[(spaces >> bit & 1) as usize]).collect();
            let longest = Words(&line).map(<[u8]>::len).max().unwrap_or(0);
            for most_bytes in 0..=12 {
                assert_eq!(
                    Words(&line).has_any_over(most_bytes),
                    longest > most_bytes,
                    "{spaces:b}"
                );
            }
        }
    }
}
