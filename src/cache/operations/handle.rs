//! One thread's way into the cache, and the steps that all operations share.

use std::cell::Cell;
use std::sync::Arc;
use std::task::Waker;

use super::cache::Cache;
use super::read_counters::ReadCounters;
use crate::cache::item::{Key, KeyHash, MAX_KEY_BYTES, SlotRef};
use crate::cache::memory::{Value, ValueBuilder};
use crate::cache::shard::{Count, Need, Shard};
use crate::cache::sizing::{Access, Batch};
use crate::cache::tier::{FlashRead, ReadBatch};
use crate::cache::time::Time;

/// With nothing left to evict, the memory is held by other writes that are about to finish.
pub(super) const RETRIES_WHEN_EMPTY: u32 = 200;

/// Nothing could be freed, or freeing is not allowed.
pub(super) struct NoMemory;

/// One thread's way into the cache.
pub struct Handle {
    pub(super) cache: Arc<Cache>,
    pub(super) thread: usize,
    pub(super) counters: Arc<ReadCounters>,
    pub(super) samples: Batch,
    /// The invalidated item that a read has met, until its miss is counted.
    pub(super) met_invalidated: Cell<Option<KeyHash>>,
    /// Those of the client that is being served.
    pub(super) recalls: Option<Box<ReadBatch>>,
    pub(super) unsubmitted: Vec<Arc<FlashRead>>,
    pub(super) waker: Waker,
    /// An operation has come to `Later`, and no one has asked yet what it waits for.
    pub(super) is_waiting: bool,
    /// That was for the time that it had taken.
    pub(super) has_yielded: bool,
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
            met_invalidated: Cell::new(None),
            recalls: None,
            unsubmitted: Vec::new(),
            waker: Waker::noop().clone(),
            is_waiting: false,
            has_yielded: false,
        }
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
        ValueBuilder::new(&self.cache.common.descriptors, bytes)
    }

    /// Passes on what has been sampled or recalled. For when the thread is about to wait.
    pub fn submit_queued(&mut self, now: Time) {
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

    /// For a command that needed the key's item and found none.
    #[inline]
    pub(super) fn note_miss(&self, shard: &Shard, hash: KeyHash) {
        self.counters.evicted.add(shard.index().has_ghost(hash).into());
    }

    #[inline(always)]
    pub(super) fn read_shard<R>(&self, hash: KeyHash, look: impl FnOnce(&Shard) -> R) -> R {
        self.cache.shards[self.cache.shard_of(hash)].lock.read(self.thread, look)
    }

    /// Gives `attempt` the key's live item under the exclusive lock, again and again until there
    /// is room for what it wants to store. `value` is that, unless it is a few bytes.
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
            let outcome = cache.change(home, now, |shard| {
                let old = shard.find_to_change(key, now);
                attempt(shard, old).inspect_err(|need| {
                    if is_first {
                        shard.counters.count(need.class(), Count::DirectReclaims);
                    }
                })
            });
            cache.after_write(home, now);
            let need = match outcome {
                Ok(outcome) => return Ok(outcome),
                Err(need) => need,
            };
            if std::mem::take(&mut is_first) && value.pages.is_some() {
                // So much room should come from the value's own class, if that is full.
                let payload_bytes = key.bytes.len() + value.bytes();
                cache.common.policy.settle_for(payload_bytes, home, &mut cache.puller(now));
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
