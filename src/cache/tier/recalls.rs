//! Values on their way back from flash to one client.
//!
//! A request that meets a stub does nothing but start a recall, and is run again once that has
//! ended. It then uses the value only if the item is still the same write of its key. So whatever
//! happens to the item meanwhile, nothing outdated is served.

use std::sync::atomic::Ordering::{Acquire, Relaxed};
use std::sync::{Arc, OnceLock};
use std::task::Waker;

use super::health::STALL_TICKS;
use super::recall::{Party, Recall};
use super::record::Unreadable;
use super::segments::Address;
use super::state::Tier;
use crate::cache::item::{Key, KeyHash};
use crate::cache::memory::{Budget, OwnedValue, RecallAllowance, Standing};
use crate::cache::time::Time;

/// Bounds on what one client reads ahead of its need.
const MOST_RECALLS: usize = 128;
const MOST_BYTES: usize = 1 << 20;
/// A read is given up once it has begun and then made no progress for this long, even while other
/// reads end. Time in the queue does not count.
const PATIENCE_TICKS: u32 = 10;

pub enum Recalled<'a> {
    Value(&'a OwnedValue),
    Unreadable(Unreadable),
    Pending,
    NotAsked,
}

/// One client's recalls.
pub struct Recalls {
    /// Each with its key's hash and its item's serial number.
    list: Vec<(KeyHash, u64, Arc<Recall>)>,
    bytes: usize,
    party: Arc<Party>,
    /// The request that the client is waiting on.
    asker: Asker,
    allowance: RecallAllowance,
    /// When the request first asked for its value.
    since: Time,
}

/// Who wants a value.
#[derive(Clone, Copy, PartialEq)]
pub enum Asker {
    Read,
    Write,
    /// A request that has yet to be run.
    Scout,
    /// A reply that has been partly sent, and has let go of its value meanwhile.
    Reply,
}

impl Asker {
    /// Whether the disk has been stalled for longer than this kind of request waits. Giving up
    /// costs a read only a miss. It costs a write its item and a reply its connection, so those
    /// wait longer.
    pub fn gives_up_on(self, tier: &Tier) -> bool {
        let ticks =
            if matches!(self, Self::Write | Self::Reply) { PATIENCE_TICKS } else { STALL_TICKS };
        tier.health.reads.is_stuck_beyond(ticks)
    }
}

impl Recalls {
    /// If `earlier` ones were waiting for memory, that wait goes on. The rest of them is dropped.
    pub fn new(asker: Asker, waker: Waker, earlier: Option<Box<Self>>, now: Time) -> Self {
        let waiting = earlier.filter(|earlier| earlier.is_empty());
        let (allowance, since) =
            waiting.map_or((RecallAllowance::default(), now), |it| (it.allowance, it.since));
        Self { list: Vec::new(), bytes: 0, party: Party::new(waker), asker, allowance, since }
    }

    pub fn since(&self) -> Time {
        self.since
    }

    /// Whether all have ended, or are not worth waiting for.
    pub fn have_ended(&self, tier: &Tier) -> bool {
        let Party { pending, queued, progress_tick, .. } = &*self.party;
        pending.load(Acquire) == 0
            || self.asker.gives_up_on(tier)
            || (queued.load(Acquire) == 0
                && tier.health.ticks() > progress_tick.load(Relaxed) + PATIENCE_TICKS)
    }

    pub fn asker(&self) -> Asker {
        self.asker
    }

    pub fn is_empty(&self) -> bool {
        self.list.is_empty()
    }

    pub fn has_room(&self) -> bool {
        self.list.len() < MOST_RECALLS && self.bytes < MOST_BYTES
    }

    pub fn get(&self, hash: KeyHash, serial: u64) -> Recalled<'_> {
        match self.list.iter().find(|entry| (entry.0, entry.1) == (hash, serial)) {
            Some((.., recall)) => match recall.value.get() {
                Some(Ok(value)) => Recalled::Value(value),
                Some(&Err(cause)) => Recalled::Unreadable(cause),
                None => Recalled::Pending,
            },
            None => Recalled::NotAsked,
        }
    }

    /// The result is to be [submitted](Tier::submit).
    pub fn add(
        &mut self,
        tier: &Tier,
        (budget, asker): (&Budget, Asker),
        (key, serial): (Key<'_>, u64),
        address @ Address { stub, .. }: Address,
        now: Time,
    ) -> Result<Arc<Recall>, Standing> {
        let bytes = size_of::<Recall>() + stub.value_bytes + stub.value_bytes / 128;
        let grant = match asker {
            Asker::Scout => RecallAllowance::ask_ahead(budget, bytes).ok_or(Standing::HeldBack),
            _ => self.allowance.ask(budget, bytes, asker == Asker::Write, now),
        };
        let recall = Arc::new(Recall {
            grant: grant?.into(),
            key: key.bytes.try_into().expect("a key is no longer than this"),
            address,
            holds_segment: tier.try_hold(tier.geometry.segment_of(stub.place)),
            value: OnceLock::new(),
            party: Arc::clone(&self.party),
        });
        self.party.pending.fetch_add(1, Relaxed);
        self.party.queued.fetch_add(1, Relaxed);
        self.list.push((key.hash, serial, Arc::clone(&recall)));
        self.bytes += bytes;
        Ok(recall)
    }
}
