//! Values on their way back from flash to one client.
//!
//! A request that meets a stub does nothing but start a recall, and is run again once that has
//! ended. It then uses the value only if the item is still the same write of its key. So whatever
//! happens to the item meanwhile, nothing outdated is served.

use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::{Acquire, Relaxed};
use std::sync::{Arc, OnceLock};
use std::task::Waker;

use super::recall::{Party, Recall};
use super::state::Tier;
use crate::cache::item::{Key, KeyHash, Stub};
use crate::cache::memory::{Budget, OwnedValue, RecallAllowance, Standing};
use crate::cache::time::Time;

/// Bounds on what one client reads ahead of its need.
const MOST_RECALLS: usize = 128;
const MOST_BYTES: usize = 1 << 20;
/// A read that takes this long is given up, even while others end.
const PATIENCE_TICKS: u32 = 10;

pub enum Recalled<'a> {
    Value(&'a OwnedValue),
    Unreadable,
    NotAsked,
}

/// One client's recalls.
pub struct Recalls {
    /// Each with its key's hash and its item's serial number.
    list: Vec<(KeyHash, u64, Arc<Recall>)>,
    bytes: usize,
    party: Arc<Party>,
    started_tick: u32,
    allowance: RecallAllowance,
}

/// Who wants a value.
#[derive(Clone, Copy, PartialEq)]
pub enum Asker {
    Read,
    Write,
    /// A request that has yet to be run.
    Scout,
}

impl Recalls {
    /// Of `earlier` ones, only a wait for the budget goes on.
    pub fn new(tier: &Tier, waker: Waker, earlier: Option<Box<Self>>) -> Self {
        let allowance = earlier.map(|earlier| earlier.allowance).unwrap_or_default();
        let party = Party { pending: AtomicUsize::new(0), waker }.into();
        Self { list: Vec::new(), bytes: 0, party, started_tick: tier.health.ticks(), allowance }
    }

    /// Whether all have ended, or are not worth waiting for.
    pub fn have_ended(&self, tier: &Tier) -> bool {
        self.party.pending.load(Acquire) == 0
            || tier.health.has_stalled()
            || tier.health.ticks() - self.started_tick > PATIENCE_TICKS
    }

    pub fn is_empty(&self) -> bool {
        self.list.is_empty()
    }

    pub fn has_room(&self) -> bool {
        self.list.len() < MOST_RECALLS && self.bytes < MOST_BYTES
    }

    /// A read that has not ended counts as failed, since it has been given up on.
    pub fn get(&self, hash: KeyHash, serial: u64) -> Recalled<'_> {
        match self.list.iter().find(|entry| (entry.0, entry.1) == (hash, serial)) {
            Some((.., recall)) => recall
                .value
                .get()
                .and_then(Option::as_ref)
                .map_or(Recalled::Unreadable, Recalled::Value),
            None => Recalled::NotAsked,
        }
    }

    /// For under the lock of the stub's shard. The result is to be [submitted](Tier::submit).
    pub fn add(
        &mut self,
        tier: &Tier,
        (budget, asker): (&Budget, Asker),
        (key, serial): (Key<'_>, u64),
        stub: Stub,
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
            address: tier.address_of(stub),
            value: OnceLock::new(),
            party: Arc::clone(&self.party),
        });
        tier.segments[tier.geometry.segment_of(stub.place)].hold();
        self.party.pending.fetch_add(1, Relaxed);
        self.list.push((key.hash, serial, Arc::clone(&recall)));
        self.bytes += bytes;
        Ok(recall)
    }
}
