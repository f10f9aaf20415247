//! A cache of sampled keys that holds no values. It evicts by the real policy's code, with the same
//! classes, but its memory and its pages are as much smaller as the sample is.

use std::sync::Arc;

use crate::cache::eviction::{
    BareItems, Guarantee, Header, Items, MOST_PASSES, Policy, Pull, Pulled, Queues, Revocation,
    Victim, VictimClass,
};
use crate::cache::item::{Marks, Queue, Stamp, Weight};
use crate::cache::time::{Deadline, Time};

/// The real index has about this many ghosts for each item.
const GHOSTS_PER_ITEM: f32 = 0.6;

/// A deadline in sixteenths of a second. Beyond eight years it is never.
#[derive(Clone, Copy, Default, PartialEq, PartialOrd)]
pub(super) struct Expiry(pub(super) u32);

impl Expiry {
    pub(super) fn of(deadline: Deadline) -> Self {
        Self(u32::try_from(deadline.0 >> 3).unwrap_or(u32::MAX))
    }

    pub(super) fn now(now: Time) -> Self {
        Self(Self::of(Deadline::at(now)).0.min(u32::MAX - 1))
    }
}

#[derive(Clone, Copy)]
enum State {
    Absent,
    Held(Expiry),
    /// With the number of evictions before its own.
    Evicted(u32),
}

pub(super) struct Miniature {
    /// These two are by the key's number in the sample.
    states: Box<[State]>,
    entries: BareItems,
    pub(super) policy: Arc<Policy>,
    queues: Queues,
    items: u32,
    /// What the items would take if none were compressed.
    bytes: u64,
    /// The share of the items' keys and values that compression saves.
    pub(super) saved_share: f64,
    pub(super) evictions: u32,
    /// What the cache that it stands for has for items, and the sample's share of that.
    pub(super) memory_bytes: usize,
    limit_bytes: u64,
}

impl Miniature {
    pub(super) fn new(keys: usize, guarantee: &Guarantee) -> Self {
        let policy = Arc::new(Policy::new(guarantee, 1, 0));
        Self {
            states: vec![State::Absent; keys].into(),
            entries: BareItems::new(keys),
            queues: Queues::new(&policy, 0),
            policy,
            items: 0,
            bytes: 0,
            saved_share: 0.0,
            evictions: 0,
            memory_bytes: 0,
            limit_bytes: 0,
        }
    }

    pub(super) fn heap_bytes(&self) -> usize {
        size_of_val(&*self.states)
            + self.entries.heap_bytes()
            + self.policy.bytes()
            + Queues::heap_bytes(&self.policy)
    }

    /// It stands for a cache whose `-m` is `whole_bytes`, of which `memory_bytes` are for items.
    /// `rate` is the share of the keys that it sees.
    pub(super) fn resize(&mut self, whole_bytes: usize, memory_bytes: usize, rate: f64) {
        self.policy.resize(whole_bytes, rate);
        (self.memory_bytes, self.limit_bytes) = (memory_bytes, (memory_bytes as f64 * rate) as u64);
    }

    pub(super) fn items(&self) -> usize {
        self.items as usize
    }

    /// The memory that the items take.
    pub(super) fn bytes(&self) -> u64 {
        let payload_bytes = self.bytes - u64::from(self.items) * BareItems::footprint(0) as u64;
        self.bytes - (payload_bytes as f64 * self.saved_share) as i64 as u64
    }

    pub(super) fn holds(&self, key: usize) -> bool {
        matches!(self.states[key], State::Held(_))
    }

    /// Whether the read is a hit.
    pub(super) fn read(&mut self, key: usize, now: Time) -> bool {
        self.expire(key, Expiry::now(now));
        if self.holds(key) {
            self.queues.note_read(self.header(key), now);
        }
        self.holds(key)
    }

    pub(super) fn store(
        &mut self,
        key: usize,
        payload_bytes: u32,
        weight: Weight,
        due: Expiry,
        now: Time,
    ) {
        let hits = match self.states[key] {
            State::Absent => 0,
            State::Held(_) => self.header(key).stamp().hits(),
            State::Evicted(before) => {
                let since = self.evictions.wrapping_sub(before);
                usize::from((since as f32) < self.items as f32 * GHOSTS_PER_ITEM)
            }
        };
        self.remove(key);
        let (marks, stamp) = (Marks::default().accessed(now), Stamp::default().with_hits(hits));
        self.entries.put(key, payload_bytes, weight, marks, stamp);
        self.states[key] = State::Held(due);
        self.items += 1;
        self.bytes += BareItems::footprint(payload_bytes as usize) as u64;
        self.queues.add(&mut self.entries, BareItems::slot_of(key));
        let mut run = puller(&mut self.queues, &mut self.entries, now);
        self.policy.enforce_limits(0, &mut run);
        self.policy.age_fast_classes(now, &mut run);
        drop(run);
        self.shrink(now);
    }

    /// Evicts until the items fit. As in the real cache, only so many get a second chance.
    fn shrink(&mut self, now: Time) {
        let mut passes = 0;
        while self.bytes > self.limit_bytes && self.bytes() > self.limit_bytes {
            if self.policy.shard_with_spare(0).is_none() {
                let order = Revocation {
                    from: VictimClass::Fullest,
                    bytes: 1,
                    home: 0,
                    is_forced: passes >= MOST_PASSES,
                };
                let run = &mut puller(&mut self.queues, &mut self.entries, now);
                let Some(has_revoked) = self.policy.revoke_guarantee(order, now, run) else {
                    return;
                };
                passes += u32::from(!has_revoked);
            } else if let Victim::Evict(at) = self.queues.next_spare(&mut self.entries, false) {
                self.remove(BareItems::key_of(at));
                self.states[BareItems::key_of(at)] = State::Evicted(self.evictions);
                self.evictions = self.evictions.wrapping_add(1);
            }
        }
    }

    pub(super) fn pass_second(&mut self, now: Time) {
        self.policy.pass_second(now, &mut puller(&mut self.queues, &mut self.entries, now));
    }

    pub(super) fn touch(&mut self, key: usize, due: Expiry) {
        if self.holds(key) {
            self.states[key] = State::Held(due);
        }
    }

    pub(super) fn expire(&mut self, key: usize, now: Expiry) {
        if matches!(self.states[key], State::Held(due) if due <= now) {
            self.remove(key);
        }
    }

    pub(super) fn remove(&mut self, key: usize) {
        if self.holds(key) {
            self.queues.remove(&mut self.entries, BareItems::slot_of(key));
            self.items -= 1;
            let bytes = self.header(key).footprint();
            self.bytes -= bytes;
        }
        self.states[key] = State::Absent;
    }

    fn header(&self, key: usize) -> impl Header {
        self.entries.header(BareItems::slot_of(key))
    }
}

fn puller(queues: &mut Queues, entries: &mut BareItems, now: Time) -> impl FnMut(&Pull) -> Pulled {
    move |pull| queues.pull(entries, pull, now, |_, _| Queue::Spare)
}
