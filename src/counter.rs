//! A count that one thread adds to and any thread reads, with no locked instruction.

use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;

#[derive(Default)]
pub(crate) struct Counter {
    total: AtomicU64,
    /// The total at the last reset. Zeroing the total itself would race with its owner.
    start: AtomicU64,
}

impl Counter {
    /// For the owning thread only.
    #[inline]
    pub(crate) fn add(&self, amount: u64) {
        self.total.store(self.total.load(Relaxed).wrapping_add(amount), Relaxed);
    }

    /// For a rare event that any thread may count.
    pub(crate) fn add_shared(&self, amount: u64) {
        self.total.fetch_add(amount, Relaxed);
    }

    pub(crate) fn get(&self) -> u64 {
        let start = self.start.load(Relaxed);
        self.total.load(Relaxed).saturating_sub(start)
    }

    /// Whatever resets there have been.
    pub(crate) fn total(&self) -> u64 {
        self.total.load(Relaxed)
    }

    pub(crate) fn reset(&self) {
        self.start.store(self.total.load(Relaxed), Relaxed);
    }
}
