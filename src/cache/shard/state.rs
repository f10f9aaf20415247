//! One shard: the items whose keys hash to it, and every structure that they are linked into.

use std::sync::Arc;

use super::common::Common;
use super::counters::{Counters, Reason};
use super::events::{Event, ItemInfo, Observer};
use crate::cache::compression::SharedDictionary;
use crate::cache::eviction::Queues;
use crate::cache::expiry::Wheel;
use crate::cache::index::Index;
use crate::cache::invalidation::RuleBoundaries;
use crate::cache::item::{Field, Item, Key, KeyHash, Slabs, SlotRef};
use crate::cache::memory::{Pages, ValueTable};
use crate::cache::time::{Deadline, Time};

/// What a flush leaves behind whole, to be returned to the pool a page at a time.
pub(super) struct Generation {
    pub(super) index: Index,
    pub(super) slabs: Slabs,
    /// The whole pages of large values, each with its key's hash.
    pub(super) pages: ValueTable<(Arc<Pages>, KeyHash)>,
    /// By number: the dictionaries that items use, or did until lately.
    pub(super) dictionaries: Vec<Option<Arc<SharedDictionary>>>,
}

impl Generation {
    pub(super) fn new(common: &Common) -> Self {
        Self {
            index: Index::new(Arc::clone(&common.pool)),
            slabs: Slabs::new(Arc::clone(&common.pool)),
            pages: ValueTable::new(),
            dictionaries: Vec::new(),
        }
    }
}

/// The outcome of a search.
pub enum Lookup {
    Live(SlotRef),
    /// Present, but only until the sweeper or a write gets to it.
    Dead(SlotRef, Reason),
    Absent,
}

pub struct Shard {
    pub(super) live: Generation,
    /// When a delayed flush falls due.
    pub(super) flush_at: Deadline,
    /// The number of writes, from which CAS tokens are made.
    pub(super) serial: u64,
    /// What that was at the end of the last walk.
    pub(super) walked_serial: u64,
    pub(super) rule_boundaries: RuleBoundaries,
    pub(super) number: usize,
    pub(super) common: Arc<Common>,
    pub queues: Queues,
    pub wheel: Wheel,
    pub counters: Counters,
    /// Each with the time of its flush.
    pub(super) flushed: Vec<(Generation, Time)>,
}

impl Shard {
    pub const FIXED_BYTES: usize = size_of::<Self>() + Wheel::BYTES;

    pub fn new(common: &Arc<Common>, number: usize, now: Time) -> Self {
        Self {
            live: Generation::new(common),
            flush_at: Deadline::NEVER,
            serial: 0,
            walked_serial: 0,
            rule_boundaries: RuleBoundaries::default(),
            number,
            common: Arc::clone(common),
            queues: Queues::new(&common.policy, number),
            wheel: Wheel::new(now),
            counters: Counters::new(common.options.track_sizes),
            flushed: Vec::new(),
        }
    }

    #[inline(always)]
    pub fn find(&self, key: Key<'_>, now: Time) -> Lookup {
        let Some((at, item)) = self.search(key).0 else { return Lookup::Absent };
        self.cause_of_death(item, now).map_or(Lookup::Live(at), |reason| Lookup::Dead(at, reason))
    }

    /// The key's item, living or dead, and the number of index buckets looked at.
    #[inline(always)]
    pub fn search(&self, key: Key<'_>) -> (Option<(SlotRef, Item<'_>)>, usize) {
        self.live.index.find(
            key.hash,
            #[inline(always)]
            |at| {
                let item = self.item(at);
                key.is(item.key()).then_some((at, item))
            },
        )
    }

    /// The one place where an item is judged. A new rule can change the answer under any lock.
    #[inline(always)]
    pub fn cause_of_death(&self, item: Item<'_>, now: Time) -> Option<Reason> {
        if !item.deadline().min(self.flush_at).has_passed(now) {
            return self.is_invalidated(item).then_some(Reason::Invalidated);
        }
        Some(if item.deadline() <= self.flush_at { Reason::Expired } else { Reason::Flushed })
    }

    #[inline(always)]
    pub fn item(&self, at: SlotRef) -> Item<'_> {
        self.live.slabs.item(at)
    }

    #[inline]
    pub fn index(&self) -> &Index {
        &self.live.index
    }

    #[inline]
    pub fn slabs(&self) -> &Slabs {
        &self.live.slabs
    }

    #[inline]
    pub fn pages(&self, number: usize) -> &Arc<Pages> {
        &self.live.pages.get(number).0
    }

    pub fn evictions(&self) -> u64 {
        self.counters.flow.left(Reason::Evicted).items
    }

    pub fn has_flushed_items(&self) -> bool {
        !self.flushed.is_empty()
    }

    pub fn flush_at(&self) -> Deadline {
        self.flush_at
    }

    #[inline]
    pub fn cas_of(&self, item: Item<'_>) -> u64 {
        if !self.common.options.cas {
            return 0;
        }
        item.chosen_cas().unwrap_or_else(|| self.token(self.serial_of(item)))
    }

    /// Only the low 33 bits are stored. An item that outlives 2^32 writes to its shard gets a new
    /// serial from the walk, which can fail a CAS but never lets a wrong one through.
    #[inline]
    pub fn serial_of(&self, item: Item<'_>) -> u64 {
        self.serial - (self.serial.wrapping_sub(item.get(Field::SERIAL)) & Field::SERIAL.max)
    }

    pub fn latest_cas(&self) -> u64 {
        self.token(self.serial)
    }

    /// Makes every later token greater than `cas`.
    pub fn issue_cas_above(&mut self, cas: u64) {
        self.serial = self.serial.max(cas >> self.common.shard_bits);
    }

    #[inline]
    fn token(&self, serial: u64) -> u64 {
        serial << self.common.shard_bits | self.number as u64
    }

    #[inline(always)]
    pub fn hash_of(&self, at: SlotRef) -> KeyHash {
        self.common.hasher.hash(self.item(at).key())
    }

    #[inline(always)]
    pub(super) fn announce(&self, event: Event, at: SlotRef, now: Time) {
        if let Some(observer) = self.common.listener() {
            self.tell(observer, event, at, now);
        }
    }

    #[cold]
    fn tell(&self, observer: &dyn Observer, event: Event, at: SlotRef, now: Time) {
        observer.observe(event, &ItemInfo::of(self.item(at), now), now);
    }
}
