//! Splits a text file into lines. It accepts UTF-8 and UTF-16, any line ending, and files of
//! different encodings joined with `cat`.

use anyhow::{bail, ensure};

#[derive(Clone, Copy, PartialEq)]
enum Encoding {
    Utf8,
    Utf16Little,
    Utf16Big,
}

const MARKS: [(&[u8], Encoding); 3] = [
    (b"\xef\xbb\xbf", Encoding::Utf8),
    (b"\xff\xfe", Encoding::Utf16Little),
    (b"\xfe\xff", Encoding::Utf16Big),
];

/// A line without its ending. It is UTF-8 unless the file is in a legacy code page.
pub(crate) struct TextLine {
    /// The line number, from 1. Only line feeds count, as in editors.
    pub(crate) number: usize,
    pub(crate) bytes: Vec<u8>,
}

/// Returns the lines that are not blank. A byte-order mark starts a new line, because it is where a
/// joined file began.
pub(crate) fn text_lines(mut bytes: &[u8]) -> anyhow::Result<Vec<TextLine>> {
    let (mut text, mut encoding) = (Vec::new(), Encoding::Utf8);
    loop {
        let unit_bytes = if encoding == Encoding::Utf8 { 1 } else { 2 };
        let next_mark = (0..bytes.len()).step_by(unit_bytes).find_map(|at| {
            MARKS.iter().find(|(mark, _)| bytes[at..].starts_with(mark)).map(|mark| (at, mark))
        });
        let part = &bytes[..next_mark.map_or(bytes.len(), |(at, _)| at)];
        text.extend(match encoding {
            Encoding::Utf8 => part.into(),
            Encoding::Utf16Little => from_utf16(part, u16::from_le_bytes)?,
            Encoding::Utf16Big => from_utf16(part, u16::from_be_bytes)?,
        });
        let Some((at, &(mark, marked))) = next_mark else { break };
        text.push(b'\r');
        (bytes, encoding) = (&bytes[at + mark.len()..], marked);
    }
    let lines = text.split(|&byte| byte == b'\n').zip(1..).flat_map(|(line, number)| {
        let parts = line.split(|&byte| byte == b'\r').filter(|part| !part.trim_ascii().is_empty());
        parts.map(move |part| TextLine { number, bytes: part.into() })
    });
    Ok(lines.collect())
}

fn from_utf16(bytes: &[u8], unit: fn([u8; 2]) -> u16) -> anyhow::Result<Vec<u8>> {
    // An ASCII PEM file appended to a UTF-16 one would decode to garbage. PEM parsers skip garbage,
    // so its certificates would be lost silently.
    let has_plain_pem = memchr::memmem::find(bytes, b"-----").is_some();
    ensure!(!has_plain_pem, "only a part of it is UTF-16; save it as UTF-8");
    let (pairs, odd_byte) = bytes.as_chunks();
    let units: Vec<u16> = pairs.iter().copied().map(unit).collect();
    match String::from_utf16(&units) {
        Ok(text) if odd_byte.is_empty() => Ok(text.into_bytes()),
        _ => bail!("it is damaged UTF-16; save it as UTF-8"),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn saved_each_way(text: &str) -> [Vec<u8>; 3] {
        let marked = format!("\u{feff}{text}");
        let utf16 = |bytes: fn(u16) -> [u8; 2]| marked.encode_utf16().flat_map(bytes).collect();
        [utf16(u16::to_le_bytes), utf16(u16::to_be_bytes), marked.into()]
    }

    #[test]
    fn joined_files_keep_their_lines_in_any_encoding_and_without_a_last_newline() {
        for first in ["oné", "oné\n", "oné\r\n\r\n"].into_iter().flat_map(saved_each_way) {
            for second in saved_each_way("two\rthree\n") {
                let lines = text_lines(&[&first[..], &second].concat()).unwrap();
                let lines: Vec<_> = lines.iter().map(|line| &line.bytes[..]).collect();
                assert_eq!(lines, ["oné", "two", "three"].map(str::as_bytes));
            }
        }
    }

    #[test]
    fn plain_pem_after_utf16_is_not_lost_in_silence() {
        let joined = [&saved_each_way("one\n")[0][..], b"-----BEGIN X-----\n"].concat();
        assert!(text_lines(&joined).is_err_and(|error| error.to_string().contains("a part")));
    }
}
