//! Gathers the sources' answers to each fetch, and stores the item if they agree.

use std::collections::VecDeque;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use super::status::Shared;
use crate::cache::{
    Account, Claim, Deadline, Handle, Import, Imported, OwnedValue, Time, ValueBuilder,
};
use crate::warm::intake::{Flight, Purpose};

/// Values on their way in may take the transfer budget divided by this.
const BUDGET_SHARE: usize = 4;

/// Numbers the fetches in the order in which every source is asked for them.
pub(super) type FetchNumber = u64;

pub(super) struct Answers {
    shared: Arc<Shared>,
    cache: Handle,
    /// From the oldest fetch that is still open. A later one that has ended is `None`.
    fetches: VecDeque<Option<OpenFetch>>,
    oldest: FetchNumber,
    values: Arc<Account>,
}

struct OpenFetch {
    flight: Flight,
    /// How many sources have yet to answer.
    awaited: usize,
    item: Option<FetchedItem>,
    is_disputed: bool,
}

/// The memory for one value: in the share for such values, and in the whole transfer budget.
pub(super) type Room = [Claim; 2];

pub(super) struct FetchedItem {
    pub(super) value: OwnedValue,
    pub(super) flags: u32,
    pub(super) deadline: Deadline,
    pub(super) is_stale: bool,
    pub(super) is_leased: bool,
    pub(super) _room: Room,
}

impl Answers {
    pub(super) fn new(shared: &Arc<Shared>) -> Self {
        let cache = &shared.intake.cache;
        Self {
            shared: Arc::clone(shared),
            cache: Handle::new(cache, 0),
            fetches: VecDeque::new(),
            oldest: 0,
            values: Arc::new(Account::new(cache.transfers().limit() / BUDGET_SHARE)),
        }
    }

    pub(super) fn next_number(&self) -> FetchNumber {
        self.oldest + self.fetches.len() as u64
    }

    /// Adds the next fetch, for which this many sources have been asked.
    pub(super) fn open(&mut self, flight: Flight, sources: usize, now: Time) {
        if sources == 0 {
            return self.shared.intake.land(&flight, now, |_| {});
        }
        self.shared.counters.fetches.add((flight.purpose == Purpose::Client).into());
        let fetch = OpenFetch { flight, awaited: sources, item: None, is_disputed: false };
        self.fetches.push_back(Some(fetch));
    }

    /// Whether a value of this length can be stored here at all.
    pub(super) fn admits(&self, value_bytes: usize) -> bool {
        value_bytes <= self.shared.max_item_bytes
    }

    /// Makes room to receive a value. `None` means that the source has to wait until other fetches
    /// have ended. The oldest fetch never waits, so there is always one that can end.
    pub(super) fn start_value(
        &self,
        number: FetchNumber,
        bytes: usize,
    ) -> Option<(ValueBuilder, Room)> {
        let value = self.cache.start_value(bytes);
        let cost_bytes = value.cost_bytes_after(bytes);
        let mut room = [&self.values, self.shared.intake.cache.transfers()].map(Claim::empty);
        if number == self.oldest {
            room.iter_mut().for_each(|claim| claim.resize_on_credit(cost_bytes));
        }
        room.iter_mut().all(|claim| claim.resize(cost_bytes)).then_some((value, room))
    }

    /// Takes one source's answer. `None` is a miss, or a source that has failed.
    pub(super) fn add(&mut self, number: FetchNumber, answer: Option<FetchedItem>, now: Time) {
        let place = &mut self.fetches[(number - self.oldest) as usize];
        let fetch = place.as_mut().expect("a fetch is open until every source has answered");
        match (&mut fetch.item, answer) {
            (_, None) => {}
            (None, answer) => fetch.item = answer,
            (Some(item), Some(other)) => fetch.is_disputed |= !item.merge(&other),
        }
        fetch.awaited -= 1;
        if let Some(fetch) = place.take_if(|fetch| fetch.awaited == 0) {
            self.close(fetch, now);
            while self.fetches.pop_front_if(|fetch| fetch.is_none()).is_some() {
                self.oldest += 1;
            }
        }
    }

    fn close(&mut self, OpenFetch { flight, item, is_disputed, .. }: OpenFetch, now: Time) {
        let (shared, counters) = (&*self.shared, &self.shared.counters);
        let is_for_client = flight.purpose == Purpose::Client;
        counters.conflicts.add(is_disputed.into());
        shared.misses_since_hit.fetch_add(is_for_client.into(), Relaxed);
        shared.intake.land(&flight, now, |purpose| {
            let (Some(item), Some(key)) =
                (item.filter(|_| !is_disputed), self.cache.key(&flight.key))
            else {
                return;
            };
            let import = Import {
                value: item.value.as_value(),
                flags: item.flags,
                deadline: item.deadline,
                stale: item.is_stale,
                leased: item.is_leased,
            };
            match self.cache.import(key, &import, purpose == Purpose::Client, now) {
                Imported::Stored if is_for_client => shared.note_hit(now.second()),
                Imported::Stored => {
                    counters.copied_items.add(1);
                    counters.copied_bytes.add(import.value.bytes() as u64);
                }
                Imported::NoRoom => counters.uncopied_items.add((!is_for_client).into()),
                Imported::Outdated => {}
            }
        });
    }

    /// Passes the sizing samples of the stored items on. Call before blocking in poll.
    pub(super) fn submit_queued(&mut self, now: Time) {
        self.cache.submit_queued(now);
    }
}

impl FetchedItem {
    /// Takes in a second source's copy, and returns whether it is the same item.
    fn merge(&mut self, other: &Self) -> bool {
        self.deadline = self.deadline.min(other.deadline);
        self.is_stale |= other.is_stale;
        self.is_leased |= other.is_leased;
        self.flags == other.flags
            && self.value.as_value().slices().eq(other.value.as_value().slices())
    }
}
