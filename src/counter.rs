//! A statistics counter that one thread increments and any thread reads. Incrementing needs no
//! atomic read-modify-write instruction.

use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;

#[derive(Default)]
pub(crate) struct Counter {
    total: AtomicU64,
    /// The total at the last reset. A reset cannot zero `total`, because that would race with the
    /// owning thread's `add`.
    start: AtomicU64,
}

impl Counter {
    /// Only the thread that owns the counter may call this, or additions are lost.
    #[inline]
    pub(crate) fn add(&self, amount: u64) {
        self.total.store(self.total.load(Relaxed).wrapping_add(amount), Relaxed);
    }

    /// A slower `add` that any thread may call.
    pub(crate) fn add_shared(&self, amount: u64) {
        self.total.fetch_add(amount, Relaxed);
    }

    /// The count since the last reset.
    pub(crate) fn get(&self) -> u64 {
        let start = self.start.load(Relaxed);
        self.total.load(Relaxed).saturating_sub(start)
    }

    /// The count since start-up, ignoring resets.
    pub(crate) fn total(&self) -> u64 {
        self.total.load(Relaxed)
    }

    pub(crate) fn reset(&self) {
        self.start.store(self.total.load(Relaxed), Relaxed);
    }
}
