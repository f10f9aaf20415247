//! A file for the server to read, and the ways that an editor may have saved it.

use std::os::unix::fs::FileExt;
use std::path::Path;

use tempfile::NamedTempFile;

/// A file that keeps one name while its content changes, since error messages quote the name.
pub struct TextFile(NamedTempFile);

impl TextFile {
    pub fn new() -> Self {
        Self(NamedTempFile::new().expect("a temporary file"))
    }

    pub fn holding(&self, bytes: impl AsRef<[u8]>) -> &Path {
        let (file, bytes) = (self.0.as_file(), bytes.as_ref());
        file.write_all_at(bytes, 0).expect("room for the file");
        file.set_len(bytes.len() as u64).expect("the file can be cut");
        self.0.path()
    }
}

/// `None` if the bytes are not UTF-8, or have something that UTF-16 could not say safely: a
/// byte-order mark in either order, or characters whose bytes would spell one or begin a PEM block.
pub fn plain_text(bytes: &[u8]) -> Option<&str> {
    let is_risky = |letter: char| {
        let mut units = [0; 2];
        let halves = letter.encode_utf16(&mut units).iter().flat_map(|unit| unit.to_le_bytes());
        !letter.is_ascii() && halves.into_iter().any(|half| b"-\xbb\xfe".contains(&half))
    };
    str::from_utf8(bytes).ok().filter(|text| !text.contains(is_risky))
}

/// The same lines, as editors on Windows save them.
pub fn saved_other_ways(text: &str) -> [Vec<u8>; 3] {
    let marked = format!("\u{feff}{}", text.replace('\n', "\r\n"));
    let utf16 = |bytes: fn(u16) -> [u8; 2]| marked.encode_utf16().flat_map(bytes).collect();
    [utf16(u16::to_le_bytes), utf16(u16::to_be_bytes), marked.into()]
}
