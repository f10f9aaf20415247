//! The settings of the flash tier that can be changed while it runs.

use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicU32, AtomicU64, AtomicUsize};

use super::geometry::TierOptions;

/// Compacting a segment that is full of live values would free nothing, and never end.
const HIGHEST_COMPACTED_SHARE: f64 = 0.95;

/// [`TierOptions`] describes each setting, and gives its first value.
#[derive(Default)]
pub struct TierTuning {
    least_item_bytes: AtomicUsize,
    /// The bits of an `f64`.
    most_compacted_share: AtomicU64,
    recache_rate: AtomicU32,
}

impl TierTuning {
    pub(super) fn new(options: &TierOptions) -> Self {
        let tuning = Self::default();
        tuning.set_least_item_bytes(options.least_item_bytes);
        tuning.set_most_compacted_share(options.most_compacted_share);
        tuning.set_recache_rate(options.recache_rate);
        tuning
    }

    #[inline]
    pub fn least_item_bytes(&self) -> usize {
        self.least_item_bytes.load(Relaxed)
    }

    pub fn set_least_item_bytes(&self, bytes: usize) {
        self.least_item_bytes.store(bytes, Relaxed);
    }

    pub fn most_compacted_share(&self) -> f64 {
        f64::from_bits(self.most_compacted_share.load(Relaxed))
    }

    /// A share that is out of range is brought within it, and NaN counts as zero.
    pub fn set_most_compacted_share(&self, share: f64) {
        let share = if share > 0.0 { share.min(HIGHEST_COMPACTED_SHARE) } else { 0.0 };
        self.most_compacted_share.store(share.to_bits(), Relaxed);
    }

    pub fn recache_rate(&self) -> u32 {
        self.recache_rate.load(Relaxed)
    }

    pub fn set_recache_rate(&self, rate: u32) {
        self.recache_rate.store(rate, Relaxed);
    }

    /// Whether a value that is read twice in a short time comes back to RAM.
    pub fn returns_to_ram(&self) -> bool {
        self.recache_rate() != 0
    }
}
