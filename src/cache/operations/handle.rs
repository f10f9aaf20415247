//! A thread's handle on the cache, and the locking that all operations share.

use std::sync::Arc;
use std::task::Waker;

use super::plain_value::PlainValue;
use crate::cache::item::{Key, KeyHash, MAX_KEY_BYTES, SlotRef};
use crate::cache::memory::{Value, ValueBuilder};
use crate::cache::shard::{Count, Need, Shard};
use crate::cache::sizing::{Access, Batch};
use crate::cache::state::Cache;
use crate::cache::state::ReadCounters;
use crate::cache::tier::FlashRead;
use crate::cache::time::Time;

/// How often a write tries again when there is nothing left to evict. The memory is then held by
/// other writes, which are about to finish.
pub(super) const RETRIES_WHEN_EMPTY: u32 = 200;

/// Nothing could be freed, or freeing is not allowed.
pub(super) struct NoMemory;

/// One thread's access to the cache, with the counters and queues that are private to that thread.
pub struct Handle {
    pub(super) cache: Arc<Cache>,
    pub(super) thread: usize,
    pub(super) counters: Arc<ReadCounters>,
    pub(super) samples: Batch,
    /// Flash reads that [`submit_queued`](Self::submit_queued) has yet to pass to the readers.
    pub(super) unsubmitted: Vec<Arc<FlashRead>>,
    pub(super) waker: Waker,
    pub(super) plain: PlainValue,
}

impl Handle {
    /// `thread` is below the cache's number of threads, and no other handle in use has it.
    pub fn new(cache: &Arc<Cache>, thread: usize) -> Self {
        let counters = Arc::clone(&cache.read_counters[thread]);
        Self {
            cache: Arc::clone(cache),
            thread,
            counters,
            samples: Batch::default(),
            unsubmitted: Vec::new(),
            waker: Waker::noop().clone(),
            plain: PlainValue::new(cache),
        }
    }

    /// `None` if the key is too long.
    #[inline(always)]
    pub fn key<'a>(&self, bytes: &'a [u8]) -> Option<Key<'a>> {
        (bytes.len() <= MAX_KEY_BYTES).then(|| Key { bytes, hash: self.hash(bytes) })
    }

    #[inline(always)]
    pub fn hash(&self, bytes: &[u8]) -> KeyHash {
        self.cache.common.hasher.hash(bytes)
    }

    /// Starts a value that arrives in pieces. Until it is stored, the caller must charge its memory
    /// to the transfer budget.
    pub fn start_value(&self, bytes: usize) -> ValueBuilder {
        ValueBuilder::new(&self.cache.common.descriptors, bytes)
    }

    /// Submits queued flash reads and sizing samples. Call before blocking in poll.
    pub fn submit_queued(&mut self, now: Time) {
        self.plain.clear();
        if let Some(tier) = self.cache.tier().filter(|_| !self.unsubmitted.is_empty()) {
            tier.submit(&mut self.unsubmitted);
        }
        if let Some(sizing) = &self.cache.sizing {
            sizing.take(&mut self.samples, now);
        }
    }

    #[inline]
    pub(super) fn sample(&mut self, hash: KeyHash, access: Access, now: Time) {
        if let Some(sizing) = &self.cache.sizing {
            sizing.note(&mut self.samples, hash, access, now);
        }
    }

    /// Counts a miss as caused by eviction, if the index remembers evicting the key.
    #[inline]
    pub(super) fn note_miss(&self, shard: &Shard, hash: KeyHash) {
        self.counters.evicted.add(shard.index().has_ghost(hash).into());
    }

    /// Runs `look` under the shared lock of the key's shard.
    #[inline(always)]
    pub(super) fn read_shard<R>(&self, hash: KeyHash, look: impl FnOnce(&Shard) -> R) -> R {
        self.cache.shards[self.cache.shard_of(hash)].lock.read(self.thread, look)
    }

    /// Runs `attempt` on the key's live item, if any, under the exclusive lock. Whenever `attempt`
    /// lacks memory, this unlocks, makes room and runs it again. `value` is the value that is to be
    /// stored, and may be left empty if that has only a few bytes.
    #[inline(always)]
    pub(super) fn write<R>(
        &self,
        key: Key<'_>,
        value: Value<'_>,
        now: Time,
        mut attempt: impl FnMut(&mut Shard, Option<SlotRef>) -> Result<R, Need>,
    ) -> Result<R, NoMemory> {
        let (cache, home) = (&*self.cache, self.cache.shard_of(key.hash));
        let (mut is_first, mut retries, mut passes) = (true, 0, 0);
        cache.before_write(home, now);
        loop {
            let outcome = cache.change(
                home,
                now,
                #[inline(always)]
                |shard| {
                    let old = shard.find_to_change(key, now);
                    attempt(shard, old).inspect_err(|need| {
                        if is_first {
                            shard.counters.count(need.class(), Count::DirectReclaims);
                        }
                    })
                },
            );
            cache.after_write(home, now);
            let need = match outcome {
                Ok(outcome) => return Ok(outcome),
                Err(need) => need,
            };
            if std::mem::take(&mut is_first) && value.pages.is_some() {
                // If the large value's own class is full, its room should come from that class.
                let payload_bytes = key.bytes.len() + value.bytes();
                cache.common.policy.make_room_in_class(payload_bytes, home, &mut cache.puller(now));
            }
            if cache.make_room(home, need, &mut passes, now) {
                continue;
            }
            // Two large values that have each paid for half must not wait for one another.
            if let Some(pages) = value.pages {
                pages.refund();
            }
            retries += 1;
            if retries > RETRIES_WHEN_EMPTY || !cache.common.options.evict {
                cache.change(home, now, |shard| {
                    shard.counters.count(need.class(), Count::OutOfMemory)
                });
                return Err(NoMemory);
            }
            std::thread::yield_now();
        }
    }
}
