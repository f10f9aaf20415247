//! The cache-wide tally behind `--preserve`.

use std::sync::atomic::AtomicU8;
use std::sync::atomic::Ordering::Relaxed;

use parking_lot::Mutex;

use super::cost::Weight;

/// The weights of the items that are set aside as the heaviest.
///
/// Nothing is ranked until it is about to be evicted. It is then set aside unless `limit` items at
/// least as heavy already are, so the `limit` heaviest are never the ones to go.
pub(super) struct Heaviest {
    limit: u32,
    counts: Mutex<[u32; Weight::LEVELS]>,
    /// The weight to beat.
    bar: AtomicU8,
    /// The weight of an item that has lost its place, or 0.
    displaced: AtomicU8,
}

impl Heaviest {
    pub(super) fn new(limit: usize) -> Self {
        let bar = if limit == 0 { u8::MAX } else { Weight::NOISE.level() };
        Self {
            limit: limit as u32,
            counts: Mutex::new([0; _]),
            bar: bar.into(),
            displaced: 0.into(),
        }
    }

    #[inline]
    pub(super) fn admits(&self, weight: Weight) -> bool {
        weight.level() > self.bar.load(Relaxed)
    }

    /// The lightest weight, while more than `limit` items are set aside.
    #[inline]
    pub(super) fn displaced(&self) -> Option<Weight> {
        Some(Weight::from_level(self.displaced.load(Relaxed)))
            .filter(|&weight| weight != Weight::UNKNOWN)
    }

    pub(super) fn count(&self, weight: Weight, change: i32) {
        let mut counts = self.counts.lock();
        let count = &mut counts[usize::from(weight.level())];
        *count = count.strict_add_signed(change);
        let (mut total, mut bar, mut displaced) = (0, Weight::NOISE.level(), 0);
        for (level, &count) in counts.iter().enumerate().rev().filter(|&(_, &count)| count > 0) {
            if total < self.limit && total + count >= self.limit {
                bar = level as u8;
            }
            total += count;
            if total > self.limit {
                displaced = level as u8;
            }
        }
        self.bar.store(bar, Relaxed);
        self.displaced.store(displaced, Relaxed);
    }
}
