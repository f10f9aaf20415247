//! Samples the items of all shards in proportion to their memory, in bounded time, for `stats
//! keyspace`.

use crate::cache::shard::{SampledItem, Shard, StorageKind};
use crate::cache::state::Cache;
use crate::sys::memory::PAGE_BYTES;

/// The target sample size for each kind of storage. A cache with fewer items is counted exactly.
const SAMPLED_ITEMS: usize = 8192;
/// Items in one page are often alike, so the sample is spread over this many pages.
const PAGES: usize = 2048;
/// The most places whose size is checked, for each kind of storage. A *place* is one slab page or
/// one large value. Checking its size is much faster than listing its items.
const MOST_PLACES_MEASURED: usize = 1 << 18;
const PLACES_PER_LOCK: usize = 256;

/// Picks places with a probability proportional to their size: one random byte is chosen in each
/// `interval` bytes, and the place that holds that byte is picked.
struct SizeWeightedSampler {
    interval: usize,
    /// The bytes before the next chosen byte, and the rest of that byte's interval.
    before: usize,
    after: usize,
}

impl SizeWeightedSampler {
    fn new(interval: usize, random: usize) -> Self {
        let interval = interval.max(1);
        Self { interval, before: random % interval, after: interval - random % interval }
    }

    /// Advances over a place of this size. Returns how many such places it stands for, or zero if
    /// it is not picked.
    fn weight(&mut self, bytes: usize, mut random: impl FnMut() -> usize) -> f64 {
        if bytes >= self.interval {
            return 1.0;
        }
        let mut weight = 0.0;
        while self.before < bytes {
            let next = Self::new(self.interval, random());
            *self = Self { before: self.before + self.after + next.before, ..next };
            weight += self.interval as f64 / bytes as f64;
        }
        self.before -= bytes;
        weight
    }
}

impl Cache {
    /// Calls `visit` with each sampled item, under a shard's shared lock. `random` supplies random
    /// numbers, and `item_bytes` is the approximate size of all items.
    pub fn sample_items(
        &self,
        item_bytes: usize,
        mut random: impl FnMut() -> usize,
        mut visit: impl FnMut(SampledItem<'_>),
    ) {
        let pages: usize = self.of_each_shard(Shard::slab_pages).sum();
        let most = SAMPLED_ITEMS.div_ceil(pages.clamp(1, PAGES));
        let intervals = [pages * PAGE_BYTES / PAGES, item_bytes / SAMPLED_ITEMS];
        for (kind, interval) in
            [StorageKind::Slabs, StorageKind::ValuePages].into_iter().zip(intervals)
        {
            let places: Vec<_> = self.of_each_shard(|shard| shard.places(kind)).collect();
            let step = places.iter().sum::<usize>().div_ceil(MOST_PLACES_MEASURED).max(1);
            let mut sampler = SizeWeightedSampler::new(interval / step, random());
            let mut look_at = |shard: &Shard, first: usize| {
                let place = if step == 1 { first } else { first + random() % step };
                let weight = sampler.weight(shard.bytes_in(kind, place), &mut random) * step as f64;
                if weight > 0.0 {
                    let sampled_items = shard.sampled_items(kind, place, most, random());
                    sampled_items.into_iter().for_each(|item| visit(item.times(weight)));
                }
            };
            for (member, places) in self.shards.iter().zip(places) {
                let mut firsts = (0..places).step_by(step);
                while firsts.len() > 0 {
                    let batch = firsts.by_ref().take(PLACES_PER_LOCK);
                    member.lock.read(0, |shard| batch.for_each(|first| look_at(shard, first)));
                }
            }
        }
    }
}
