//! The dictionaries that a file's compressed values need. They come before its records:
//!
//! ```text
//! count (1), and then for each:  number (1), length (4), a zstd dictionary
//! ```

use std::io::{self, Read};
use std::sync::Arc;

use super::failure::Failure;
use super::format::Record;
use crate::cache::{Cache, Encoding, MOST_DICTIONARY_BYTES, SharedDictionary};

const BAD_DICTIONARY: Failure = Failure::Damaged("a dictionary is not valid");

/// Passes the cache's dictionaries to `write` in pieces, and returns them. While they are held,
/// each keeps the number by which items name it.
pub(super) fn save(
    cache: &Cache,
    mut write: impl FnMut(&[u8]) -> io::Result<()>,
) -> io::Result<Vec<Arc<SharedDictionary>>> {
    let dictionaries = cache.dictionaries();
    write(&[dictionaries.len() as u8])?;
    for shared in &dictionaries {
        let bytes = shared.dictionary.bytes();
        write(&[&[shared.id.0][..], &(bytes.len() as u32).to_le_bytes(), bytes].concat())?;
    }
    Ok(dictionaries)
}

/// Another process's dictionaries as this cache has installed them, by that process's numbers.
#[derive(Default)]
pub(super) struct Dictionaries(Vec<Option<Arc<SharedDictionary>>>);

impl Dictionaries {
    /// Installs those that are valid and have room. `note` is shown every byte that is read.
    pub(super) fn load(
        mut file: impl Read,
        cache: &Cache,
        mut note: impl FnMut(&[u8]),
    ) -> Result<Self, Failure> {
        let mut read = |count: usize| {
            let mut bytes = Vec::new();
            file.by_ref().take(count as u64).read_to_end(&mut bytes)?;
            note(&bytes);
            if bytes.len() == count { Ok(bytes) } else { Err(BAD_DICTIONARY) }
        };
        let mut installed = vec![None; 1 << u8::BITS];
        for _ in 0..read(1)?[0] {
            let head = read(5)?;
            let length = u32::from_le_bytes([head[1], head[2], head[3], head[4]]) as usize;
            if head[0] == 0 || length > MOST_DICTIONARY_BYTES {
                return Err(BAD_DICTIONARY);
            }
            installed[usize::from(head[0])] = cache.install_dictionary(&read(length)?);
        }
        Ok(Self(installed))
    }

    /// Whether the record needs a dictionary that is not here.
    #[inline]
    pub(super) fn lack_that_of(&self, record: &Record<'_>) -> bool {
        record.compressed.is_some_and(|it| it.dictionary != 0 && self.get(it.dictionary).is_none())
    }

    /// `None` if the record's value is plain.
    #[inline]
    pub(super) fn encoding_of(&self, record: &Record<'_>) -> Option<Encoding<'_>> {
        let compressed = record.compressed?;
        let (dictionary, value_bytes) = (self.get(compressed.dictionary), compressed.plain_bytes);
        Some(Encoding { dictionary, value_bytes: value_bytes as usize })
    }

    fn get(&self, number: u8) -> Option<&Arc<SharedDictionary>> {
        self.0.get(usize::from(number))?.as_ref()
    }
}
