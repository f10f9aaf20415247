//! The operations that every protocol shares. Each rule about CAS, leases, appending and counters
//! is written once, here.

mod adjust;
mod delete;
mod prefetch;
mod read;
mod store;

use std::sync::Arc;

use super::Cache;
use super::key::{Key, KeyHash, MAX_KEY_BYTES};
use super::ledger::Count;
use super::shard::{Need, Shard};
use super::sizing::{Access, Batch};
use super::slabs::SlotRef;
use super::time::Time;
use super::value::{Pages, ValueBuilder};
use crate::counter::Counter;
pub use adjust::{Adjust, Adjusted};
pub use delete::{Delete, Deleted};
pub use prefetch::Lookahead;
pub use read::{Fetch, Hit};
pub use store::{Mode, Restored, Store, Stored};

pub(super) const PROBE_LENGTHS: usize = 4;
/// With nothing left to evict, the memory is held by other writes that are about to finish.
const RETRIES_WHEN_EMPTY: u32 = 200;

#[derive(Default)]
pub(super) struct ShardReads {
    pub(super) hits: Counter,
    pub(super) misses: Counter,
}

/// One handle's counts of its reads.
#[derive(Default)]
#[repr(align(128))]
pub(super) struct Tally {
    pub(super) shards: Box<[ShardReads]>,
    pub(super) probes: [Counter; PROBE_LENGTHS],
    pub(super) expired: Counter,
    pub(super) flushed: Counter,
    pub(super) saved_micros: Counter,
}

impl Tally {
    pub(super) fn new(shards: usize) -> Self {
        // The spare entries keep the next handle's counts out of this one's cache lines.
        Self { shards: (0..shards + 4).map(|_| ShardReads::default()).collect(), ..Self::default() }
    }

    pub(super) fn bytes(&self) -> usize {
        size_of::<Self>() + size_of_val(&*self.shards)
    }

    pub(super) fn reset(&self) {
        let reads = self.shards.iter().flat_map(|reads| [&reads.hits, &reads.misses]);
        reads
            .chain(&self.probes)
            .chain([&self.expired, &self.flushed, &self.saved_micros])
            .for_each(Counter::reset);
    }
}

/// Nothing could be freed, or freeing is not allowed.
struct NoMemory;

/// One thread's way into the cache.
pub struct Handle {
    cache: Arc<Cache>,
    thread: usize,
    tally: Arc<Tally>,
    samples: Batch,
    /// The shard that the next eviction compares its own with.
    rival: usize,
}

impl Handle {
    /// `thread` is below the cache's number of threads, and no other handle in use has it.
    pub fn new(cache: &Arc<Cache>, thread: usize) -> Self {
        let tally = Arc::clone(&cache.tallies[thread]);
        Self { cache: Arc::clone(cache), thread, tally, samples: Batch::default(), rival: 0 }
    }

    /// `None` if the key is too long.
    #[inline]
    pub fn key<'a>(&self, bytes: &'a [u8]) -> Option<Key<'a>> {
        (bytes.len() <= MAX_KEY_BYTES).then(|| Key { bytes, hash: self.hash(bytes) })
    }

    #[inline]
    pub fn hash(&self, bytes: &[u8]) -> KeyHash {
        self.cache.common.hasher.hash(bytes)
    }

    /// Room for a value that arrives in pieces. The caller answers for it until it is stored.
    pub fn start_value(&self, bytes: usize) -> ValueBuilder {
        ValueBuilder::new(&self.cache.common.depot, bytes)
    }

    /// Passes on what has been sampled. For when the thread is about to wait.
    pub fn settle(&mut self, now: Time) {
        if let Some(sizing) = &self.cache.sizing {
            sizing.take(&mut self.samples, now);
        }
    }

    #[inline]
    fn sample(&mut self, hash: KeyHash, access: Access, now: Time) {
        if let Some(sizing) = &self.cache.sizing {
            sizing.note(&mut self.samples, hash, access, now);
        }
    }

    #[inline(always)]
    fn look<R>(&self, hash: KeyHash, look: impl FnOnce(&Shard) -> R) -> R {
        self.cache.shards[self.cache.shard_of(hash)].lock.read(self.thread, look)
    }

    /// Gives `attempt` the key's live item under the exclusive lock, again and again until there
    /// is room for what it wants to store. `pages` are that value's.
    #[inline]
    fn write<R>(
        &mut self,
        key: Key<'_>,
        pages: Option<&Arc<Pages>>,
        now: Time,
        mut attempt: impl FnMut(&mut Shard, Option<SlotRef>) -> Result<R, Need>,
    ) -> Result<R, NoMemory> {
        let (cache, home) = (&*self.cache, self.cache.shard_of(key.hash));
        let (mut is_first, mut retries) = (true, 0);
        loop {
            let outcome = cache.change(home, now, |shard| {
                let old = shard.find_to_change(key, now);
                attempt(shard, old).inspect_err(|need| {
                    if is_first {
                        shard.ledger.count(need.class(), Count::DirectReclaims);
                    }
                })
            });
            cache.watch_reserve();
            let need = match outcome {
                Ok(outcome) => return Ok(outcome),
                Err(need) => need,
            };
            (is_first, self.rival) = (false, self.rival.wrapping_add(1));
            if cache.make_room(home, self.rival, need, now) {
                continue;
            }
            // Two large values that have each paid for half must not wait for one another.
            if let Some(pages) = pages {
                pages.refund();
            }
            retries += 1;
            if retries > RETRIES_WHEN_EMPTY || !cache.common.options.evict {
                cache.change(home, now, |shard| {
                    shard.ledger.count(need.class(), Count::OutOfMemory)
                });
                return Err(NoMemory);
            }
            std::thread::yield_now();
        }
    }
}
