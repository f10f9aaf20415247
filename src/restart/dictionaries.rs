//! The dictionaries that a file's compressed values need. They come before its records:
//!
//! ```text
//! count (1), and then for each:  number (1), length (4), a zstd dictionary
//! ```

use std::io::{self, Read};
use std::sync::Arc;

use super::failure::Failure;
use crate::cache::{Cache, InheritedDictionaries, MOST_DICTIONARY_BYTES, SharedDictionary};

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

/// Installs the dictionaries that are valid and have room. `note` is shown every byte that is read.
pub(super) fn load(
    mut file: impl Read,
    cache: &Cache,
    mut note: impl FnMut(&[u8]),
) -> Result<InheritedDictionaries, Failure> {
    let mut read = |count: usize| {
        let mut bytes = Vec::new();
        file.by_ref().take(count as u64).read_to_end(&mut bytes)?;
        note(&bytes);
        if bytes.len() == count { Ok(bytes) } else { Err(BAD_DICTIONARY) }
    };
    let mut installed = InheritedDictionaries::default();
    for _ in 0..read(1)?[0] {
        let head = read(5)?;
        let length = u32::from_le_bytes([head[1], head[2], head[3], head[4]]) as usize;
        if head[0] == 0 || length > MOST_DICTIONARY_BYTES {
            return Err(BAD_DICTIONARY);
        }
        installed.set(head[0], cache.install_dictionary(&read(length)?));
    }
    Ok(installed)
}
