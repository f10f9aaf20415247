//! The keys that were read from flash a short while ago. One that is read again comes back to RAM.

use std::sync::atomic::AtomicU32;
use std::sync::atomic::Ordering::Relaxed;

use crate::cache::item::KeyHash;

pub struct Repeats(Box<[AtomicU32]>);

impl Repeats {
    /// The table is kept small, so that reads spread over the whole file seldom count as repeats.
    /// Each value that comes back to RAM causes another to be written.
    pub(super) fn new(memory_bytes: usize) -> Self {
        Self((0..(memory_bytes >> 15).clamp(64, 1 << 16)).map(|_| AtomicU32::new(0)).collect())
    }

    pub(super) fn bytes(&self) -> usize {
        size_of_val(&*self.0)
    }

    /// Notes a read, and returns whether it is a repeat.
    pub fn note(&self, hash: KeyHash) -> bool {
        let (entry, name) = (&self.0[hash.bucket() as usize % self.0.len()], hash.remixed() >> 32);
        let is_repeat = entry.load(Relaxed) == name as u32;
        entry.store(if is_repeat { 0 } else { name as u32 }, Relaxed);
        is_repeat
    }
}
