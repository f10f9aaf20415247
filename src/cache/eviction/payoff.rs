//! How much longer a costly item stays: as far as items of its cost are in fact read again.

use std::sync::atomic::AtomicU32;
use std::sync::atomic::Ordering::Relaxed;

use crate::cache::item::Weight;

/// A stay doubles for every two doublings of load time. More would buy load time with many misses.
const STRETCH_POWER: f32 = 0.5;
/// Costly items that are read this often, next to the others, earn their whole stretch.
const PAYING_RATE: f32 = 0.25;

/// Close enough to `log2` for ranking, and needs no maths library.
#[inline]
pub fn doublings(number: f32) -> f32 {
    number.to_bits() as f32 / (1 << 23) as f32 - 127.0
}

/// The inverse of [`doublings`].
#[inline]
pub(super) fn doubled(times: f32) -> f32 {
    f32::from_bits(((times.clamp(-100.0, 100.0) + 127.0) * (1 << 23) as f32) as u32)
}

/// For each doubling of load time, the bits of a number from 0 to 1. All start at 0.
#[derive(Default)]
pub(super) struct Payoff([AtomicU32; Weight::DOUBLINGS]);

impl Payoff {
    /// By what factor an item's stay is longer than that of one of the `typical` cost.
    #[inline]
    pub(super) fn stretch(&self, weight: Weight, typical: f32, trust: f32) -> f32 {
        let payoff = self.at(weight.whole_doublings());
        doubled((weight.doublings() - typical).max(0.0) * STRETCH_POWER * trust * payoff)
    }

    #[inline]
    pub(super) fn at(&self, level: usize) -> f32 {
        f32::from_bits(self.0[level].load(Relaxed))
    }

    /// Compares each level's late reads with what its bytes would get at the cache's mean rate.
    pub(super) fn learn(
        &self,
        late_reads: &[f32; Weight::DOUBLINGS],
        bytes: &[f32; Weight::DOUBLINGS],
    ) {
        let mean = late_reads.iter().sum::<f32>() / bytes.iter().sum::<f32>().max(1.0);
        for (level, payoff) in self.0.iter().enumerate() {
            let share = late_reads[level] / (mean * bytes[level] * PAYING_RATE + 1.0);
            payoff.store(share.min(1.0).to_bits(), Relaxed);
        }
    }
}
