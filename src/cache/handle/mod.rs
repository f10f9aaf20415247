//! The operations that every protocol shares. Each rule about CAS, leases, appending and counters
//! is written once, here.

mod adjust;
mod delete;
mod prefetch;
mod read;
mod store;

use std::sync::Arc;

use super::Cache;
use super::eviction::Witness;
use super::item::{HEADER_BYTES, Item, Mark};
use super::key::{Key, KeyHash, MAX_KEY_BYTES};
use super::ledger::Count;
use super::shard::{Need, Shard};
use super::sizing::{Access, Batch};
use super::slabs::SlotRef;
use super::time::Time;
use super::value::{Value, ValueBuilder};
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
    /// Misses on keys that were evicted a short while before.
    pub(super) evicted: Counter,
    pub(super) saved_micros: Counter,
    pub(super) witness: Witness,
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
            .chain([&self.expired, &self.flushed, &self.evicted, &self.saved_micros])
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
}

impl Handle {
    /// `thread` is below the cache's number of threads, and no other handle in use has it.
    pub fn new(cache: &Arc<Cache>, thread: usize) -> Self {
        let tally = Arc::clone(&cache.tallies[thread]);
        Self { cache: Arc::clone(cache), thread, tally, samples: Batch::default() }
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
    fn note_hit(&self, item: Item<'_>, now: Time) {
        self.cache.common.policy.note_hit(item, &self.tally.witness, now);
    }

    /// For a command that relies on an item without fetching it, as on a counter or a lock.
    fn note_use(&self, item: Item<'_>, now: Time) {
        let was_fetched = item.marks().has(Mark::Fetched);
        self.note_hit(item, now);
        item.set_marks(item.marks().with(Mark::Fetched, was_fetched).with(Mark::Active, true));
    }

    /// For a command that needed the key's item and found none.
    #[inline]
    fn note_miss(&self, shard: &Shard, hash: KeyHash) {
        self.tally.evicted.add(shard.index().has_ghost(hash).into());
        self.cache.common.policy.note_miss(hash, &self.tally.witness);
    }

    #[inline(always)]
    fn look<R>(&self, hash: KeyHash, look: impl FnOnce(&Shard) -> R) -> R {
        self.cache.shards[self.cache.shard_of(hash)].lock.read(self.thread, look)
    }

    /// Gives `attempt` the key's live item under the exclusive lock, again and again until there
    /// is room for what it wants to store. `value` is that, unless it is a few bytes.
    #[inline]
    fn write<R>(
        &self,
        key: Key<'_>,
        value: Value<'_>,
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
            cache.after_write(home, now);
            let need = match outcome {
                Ok(outcome) => return Ok(outcome),
                Err(need) => need,
            };
            is_first = false;
            if cache.make_room(home, need, HEADER_BYTES + key.bytes.len() + value.bytes(), now) {
                continue;
            }
            // Two large values that have each paid for half must not wait for one another.
            if let Some(pages) = value.pages {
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
