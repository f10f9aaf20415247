//! Adding the items of an earlier process, one at a time or in bulk.

use arrayvec::ArrayVec;

use super::handle::Handle;
use crate::cache::index::PrefetchTarget;
use crate::cache::item::{Key, KeyHash};
use crate::cache::shard::{Restored, Shard};
use crate::cache::sizing::{Access, Sampled};
use crate::cache::state::Cache;
use crate::cache::time::Time;
use crate::sys::cpu::{self, Lines};

/// How many keys are prefetched together.
const STRIDE: usize = 64;
/// An index that is sized in advance takes at most the free memory divided by this.
const PRESIZED_PART: usize = 4;

impl Cache {
    /// Runs `load`, which restores about `items` items, with the index sized for them in advance.
    /// That spares the bucket splits, each of which reads a dozen items to hash their keys again.
    /// `load` is told how much memory the index has taken. The cache must not be serving clients.
    pub fn with_index_for<R>(&self, items: u64, load: impl FnOnce(usize) -> R) -> R {
        let (free_bytes, shards) = (self.free_bytes(), self.shards.len());
        let (items, most_bytes) = (items as usize / shards, free_bytes / PRESIZED_PART / shards);
        for member in &self.shards {
            member.lock.write(|shard| shard.presize_index(items, most_bytes));
        }
        let outcome = load(free_bytes.saturating_sub(self.free_bytes()));
        self.shards.iter().for_each(|member| member.lock.write(Shard::trim_index));
        outcome
    }
}

impl Handle {
    /// Adds an item whose key is absent, if there is room for it without evicting anything.
    pub fn restore(&mut self, key: Key<'_>, item: &Restored<'_>, now: Time) -> bool {
        let home = self.cache.shard_of(key.hash);
        self.cache.common.policy.set_trust(self.cache.common.trust());
        let sampled = self.cache.change(home, now, |shard| {
            shard.restore(key, item, now).map(|at| Sampled::of(shard.item(at)))
        });
        sampled.inspect(|&sampled| self.sample(key.hash, Access::Store(sampled), now));
        self.enforce_queue_limits(home, now);
        sampled.is_some()
    }

    /// Like [`restore`](Self::restore) for many items, in no particular order. Each comes as its
    /// key and the bytes from which `decode` makes the rest. Returns how many were added.
    ///
    /// This takes each shard's lock only once, for all of its items.
    pub fn restore_all<'a>(
        &mut self,
        items: &[(Key<'a>, &'a [u8])],
        decode: impl Fn(&'a [u8]) -> Option<Restored<'a>>,
        now: Time,
    ) -> u64 {
        let (shards, threads) = (self.cache.shards.len(), self.cache.threads());
        let by_shard = ByShard::sort(&self.cache, items.iter().map(|(key, _)| key.hash));
        let (mut added, mut restored) = (Vec::new(), 0);
        self.cache.common.policy.set_trust(self.cache.common.trust());
        // Each thread starts at another shard, so that they seldom wait for the same lock.
        let first = self.thread * shards / threads;
        for home in (first..shards).chain(0..first) {
            let positions = by_shard.positions(home);
            self.cache.change(home, now, |shard| {
                for positions in positions.chunks(STRIDE) {
                    let items: ArrayVec<_, STRIDE> =
                        positions.iter().map(|&position| items[position as usize]).collect();
                    prefetch_chains(shard, items.iter().map(|(key, _)| key.hash));
                    for (_, bytes) in &items {
                        Lines { start: bytes.as_ptr(), bytes: bytes.len().max(1) }.prefetch_start();
                    }
                    for &(key, bytes) in &items {
                        if let Some(item) = decode(bytes)
                            && let Some(at) = shard.restore(key, &item, now)
                        {
                            added.push((key.hash, Sampled::of(shard.item(at))));
                        }
                    }
                }
            });
            restored += added.len() as u64;
            for (hash, sampled) in added.drain(..) {
                self.sample(hash, Access::Store(sampled), now);
            }
            self.enforce_queue_limits(home, now);
        }
        restored
    }

    fn enforce_queue_limits(&self, home: usize, now: Time) {
        if self.cache.common.policy.has_limits_to_enforce() {
            self.cache.enforce_queue_limits(home, now);
        }
    }
}

/// Starts loading what a search for each of these absent keys will read: its first bucket, and then
/// its overflow bucket or the item that has the same tag. The addresses are gathered first, because
/// only prefetches that are issued back to back overlap their TLB misses.
#[inline(never)]
fn prefetch_chains(shard: &Shard, hashes: impl Iterator<Item = KeyHash> + Clone) {
    for known_buckets in 0..2 {
        let mut wanted = ArrayVec::<_, STRIDE>::new();
        wanted.extend(hashes.clone().filter_map(|hash| {
            Some(match shard.index().lead(hash, known_buckets)? {
                PrefetchTarget::Bucket(lines) => lines.start,
                PrefetchTarget::Item(at) => shard.slabs().lines(at, 1).start,
            })
        }));
        wanted.iter().for_each(|&address| cpu::prefetch(address));
    }
}

/// The positions of some keys, grouped by shard with a counting sort.
struct ByShard {
    positions: Vec<u32>,
    /// Where each shard's group ends.
    ends: Vec<usize>,
}

impl ByShard {
    fn sort(cache: &Cache, hashes: impl ExactSizeIterator<Item = KeyHash> + Clone) -> Self {
        let mut ends = vec![0; cache.shards.len()];
        hashes.clone().for_each(|hash| ends[cache.shard_of(hash)] += 1);
        // Each count becomes the start of its group, and moves on to the end as the group fills.
        let mut start = 0;
        ends.iter_mut().for_each(|end| start += std::mem::replace(end, start));
        let mut positions = vec![0; hashes.len()];
        for (position, hash) in (0..).zip(hashes) {
            let end = &mut ends[cache.shard_of(hash)];
            positions[*end] = position;
            *end += 1;
        }
        Self { positions, ends }
    }

    fn positions(&self, shard: usize) -> &[u32] {
        let start = shard.checked_sub(1).map_or(0, |before| self.ends[before]);
        &self.positions[start..self.ends[shard]]
    }
}
