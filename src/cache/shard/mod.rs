//! One shard: the items whose keys hash to it, and every structure that they are linked into.

#[cfg(test)]
mod audit;
mod drain;
mod evict;
mod reclaim;
mod write;

use std::sync::Arc;

use super::Common;
use super::eviction::Queues;
use super::expiry::Wheel;
use super::found::{Event, Facts, Found};
use super::index::Index;
use super::item::{Field, Item};
use super::key::{Key, KeyHash};
use super::ledger::{Ledger, Reason};
use super::shelf::Shelf;
use super::slabs::{Slabs, SlotRef};
use super::time::{Deadline, Time};
use super::value::Pages;
pub(super) use reclaim::Expirer;
pub(super) use write::{Draft, Need, Origin};

/// What a flush leaves behind whole, to be returned to the pool a page at a time.
struct Generation {
    index: Index,
    slabs: Slabs,
    /// The whole pages of large values.
    pages: Shelf<Arc<Pages>>,
}

impl Generation {
    fn new(common: &Common) -> Self {
        Self {
            index: Index::new(Arc::clone(&common.pool)),
            slabs: Slabs::new(Arc::clone(&common.pool)),
            pages: Shelf::new(),
        }
    }
}

/// The outcome of a search.
pub(super) enum Lookup {
    Live(SlotRef),
    /// Present, but only until the sweeper or a write gets to it.
    Dead(SlotRef, Reason),
    Absent,
}

pub(super) struct Shard {
    live: Generation,
    /// When a delayed flush falls due.
    flush_at: Deadline,
    /// The number of writes, from which CAS tokens are made.
    serial: u64,
    number: usize,
    common: Arc<Common>,
    pub(super) queues: Queues,
    pub(super) wheel: Wheel,
    pub(super) ledger: Ledger,
    /// Each with the time of its flush.
    flushed: Vec<(Generation, Time)>,
}

impl Shard {
    pub(super) const FIXED_BYTES: usize = size_of::<Self>() + Wheel::BYTES;

    pub(super) fn new(common: &Arc<Common>, number: usize, now: Time) -> Self {
        Self {
            live: Generation::new(common),
            flush_at: Deadline::NEVER,
            serial: 0,
            number,
            common: Arc::clone(common),
            queues: Queues::new(&common.policy, number),
            wheel: Wheel::new(now),
            ledger: Ledger::new(common.options.track_sizes),
            flushed: Vec::new(),
        }
    }

    /// Also returns the number of index buckets looked at.
    #[inline]
    pub(super) fn find(&self, key: Key<'_>, now: Time) -> (Lookup, usize) {
        let (at, probes) = self.live.index.find(key.hash, |at| key.is(self.item(at).key()));
        let lookup =
            at.map_or(Lookup::Absent, |at| match self.cause_of_death(self.item(at), now) {
                None => Lookup::Live(at),
                Some(reason) => Lookup::Dead(at, reason),
            });
        (lookup, probes)
    }

    #[inline]
    pub(super) fn cause_of_death(&self, item: Item<'_>, now: Time) -> Option<Reason> {
        let is_dead = item.deadline().min(self.flush_at).has_passed(now);
        is_dead.then(|| {
            if item.deadline() <= self.flush_at { Reason::Expired } else { Reason::Flushed }
        })
    }

    #[inline]
    pub(super) fn item(&self, at: SlotRef) -> Item<'_> {
        self.live.slabs.item(at)
    }

    #[inline]
    pub(super) fn found(&self, at: SlotRef) -> Found<'_> {
        Found { item: self.item(at), shard: self }
    }

    #[inline]
    pub(super) fn index(&self) -> &Index {
        &self.live.index
    }

    #[inline]
    pub(super) fn slabs(&self) -> &Slabs {
        &self.live.slabs
    }

    #[inline]
    pub(super) fn pages(&self, number: usize) -> &Arc<Pages> {
        self.live.pages.get(number)
    }

    pub(super) fn evictions(&self) -> u64 {
        self.ledger.flow.left(Reason::Evicted).items
    }

    pub(super) fn flush_at(&self) -> Deadline {
        self.flush_at
    }

    #[inline]
    pub(super) fn cas_of(&self, item: Item<'_>) -> u64 {
        if !self.common.options.cas {
            return 0;
        }
        item.chosen_cas().unwrap_or_else(|| self.token(self.serial_of(item)))
    }

    /// Only the low bits are stored. An item that outlives 2^35 writes to its shard seems to have
    /// been rewritten, which can fail a CAS but never lets a wrong one through.
    #[inline]
    pub(super) fn serial_of(&self, item: Item<'_>) -> u64 {
        self.serial - (self.serial.wrapping_sub(item.get(Field::SERIAL)) & Field::SERIAL.max)
    }

    pub(super) fn latest_cas(&self) -> u64 {
        self.token(self.serial)
    }

    /// Makes every later token greater than `cas`.
    pub(super) fn issue_cas_above(&mut self, cas: u64) {
        self.serial = self.serial.max(cas >> self.common.shard_bits);
    }

    #[inline]
    fn token(&self, serial: u64) -> u64 {
        serial << self.common.shard_bits | self.number as u64
    }

    #[inline]
    fn hash_of(&self, at: SlotRef) -> KeyHash {
        self.common.hasher.hash(self.item(at).key())
    }

    #[inline]
    fn announce(&self, event: Event, at: SlotRef, now: Time) {
        if let Some(observer) = self.common.listener() {
            observer.observe(event, &Facts::of(self.item(at), now), now);
        }
    }
}
