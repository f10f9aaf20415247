//! A save and a load as on a RAM disk, for tests. The file is a vector.

use std::io::{self, Cursor, Read, Seek, SeekFrom};
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicU64};

use super::downtime::ClockReading;
use super::failure::Failure;
use super::load::{LoadSummary, load_consuming};
use crate::flash::Layout;
use crate::stats::Sources;

/// Saves the cache and empties it. The cache cannot be used afterwards.
#[cfg(test)]
pub fn save_to_ram_disk(
    cache: &crate::cache::Cache,
    flash: &Layout,
    stop: ClockReading,
) -> Vec<u8> {
    use super::save::{SaveMode, save_with_mode};
    let mut file = Cursor::new(Vec::new());
    save_with_mode(SaveMode::DrainItems, cache, flash, stop, &mut file, || Ok(())).unwrap();
    file.into_inner()
}

/// Panics if the load frees a part of the file too early, or rejects the file after unlinking it.
pub fn load_from_ram_disk(
    file: &[u8],
    server: &Sources,
    flash: &Layout,
    start: ClockReading,
) -> Result<LoadSummary, Failure> {
    let (is_consumed, released_bytes) = (AtomicBool::new(false), AtomicU64::new(0));
    let commit = || {
        is_consumed.store(true, Relaxed);
        Ok(())
    };
    let release = |bytes| {
        assert!(is_consumed.load(Relaxed), "a file that still has its name was released");
        released_bytes.store(bytes, Relaxed);
    };
    let file = ShrinkingFile { bytes: Cursor::new(file), released_bytes: &released_bytes };
    let loaded =
        load_consuming(file, server, flash, start, &AtomicBool::new(false), commit, release);
    assert_eq!(loaded.is_ok(), is_consumed.into_inner(), "{loaded:?}");
    loaded
}

struct ShrinkingFile<'a> {
    bytes: Cursor<&'a [u8]>,
    released_bytes: &'a AtomicU64,
}

impl Read for ShrinkingFile<'_> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        assert!(self.bytes.position() >= self.released_bytes.load(Relaxed), "a hole was read");
        self.bytes.read(buffer)
    }
}

impl Seek for ShrinkingFile<'_> {
    fn seek(&mut self, to: SeekFrom) -> io::Result<u64> {
        self.bytes.seek(to)
    }
}
