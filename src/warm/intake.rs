//! The fetches in flight, and the rule that keeps an old value from coming back.
//!
//! Each key has a lock, shared with a few others. A command that changes the key holds the lock
//! while it does so, and cancels the key's flight. A fetched item is stored under the same lock, and
//! only if its flight has not been cancelled. These locks are taken before a shard's.

use std::collections::hash_map::Entry;
use std::hash::BuildHasher;
use std::sync::Arc;
use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::Relaxed;

use crossbeam_utils::CachePadded;
use foldhash::fast::FixedState;
use parking_lot::{Mutex, MutexGuard, RwLock};

use super::flushes::Flushes;
use crate::cache::{Cache, Key, KeyHash, Ticket, Time};

const STRIPES: usize = 64;
/// Beyond this many flights, a connection starts only the one that it is waiting for.
const MOST_FLIGHTS: usize = 4096;

/// Reads the server's clock, for threads that serve no request.
pub(crate) type Clock = Arc<dyn Fn() -> Time + Send + Sync>;

pub(super) struct Intake {
    pub(super) cache: Arc<Cache>,
    pub(super) clock: Clock,
    /// Held for writing while the cache is flushed, and for reading while an item is stored.
    pub(super) flushes: RwLock<Flushes>,
    stripes: Box<[CachePadded<Mutex<Stripe>>]>,
    flights: AtomicUsize,
}

#[derive(Default)]
struct Stripe {
    flights: foldhash::HashMap<KeyHash, Waiters>,
    /// How many flights have started here.
    started: u64,
}

struct Waiters {
    /// Tells this flight from earlier and later ones of its key.
    number: u64,
    tickets: Vec<Ticket>,
    purpose: Purpose,
}

#[derive(Clone, Copy, PartialEq, PartialOrd)]
pub(super) enum Purpose {
    /// `warm copy`, for which nothing is evicted.
    Copy,
    /// A command that needs no item, but must not leave one behind in the predecessor.
    Overwrite,
    Client,
}

/// A key that is being fetched. It has to be passed to [`Intake::land`] in the end.
pub(super) struct Flight {
    pub(super) key: Box<[u8]>,
    hash: KeyHash,
    number: u64,
    pub(super) purpose: Purpose,
}

pub(super) struct KeyLock<'a> {
    stripe: MutexGuard<'a, Stripe>,
    hash: KeyHash,
    flights: &'a AtomicUsize,
}

impl Intake {
    pub(super) fn new(cache: &Arc<Cache>, clock: Clock) -> Arc<Self> {
        Arc::new(Self {
            cache: Arc::clone(cache),
            clock,
            flushes: RwLock::new(Flushes::new(cache)),
            stripes: (0..STRIPES).map(|_| CachePadded::default()).collect(),
            flights: AtomicUsize::new(0),
        })
    }

    pub(super) fn lock(&self, hash: KeyHash) -> KeyLock<'_> {
        let stripe = &self.stripes[FixedState::default().hash_one(hash) as usize % STRIPES];
        KeyLock { stripe: stripe.lock(), hash, flights: &self.flights }
    }

    pub(super) fn has_room(&self) -> bool {
        self.flights.load(Relaxed) < MOST_FLIGHTS
    }

    /// Ends a flight and wakes those who wait for it. First it calls `store`, unless the key has
    /// been changed or flushed since the flight began.
    pub(super) fn land(&self, flight: &Flight, now: Time, store: impl FnOnce(Purpose)) {
        let mut lock = self.lock(flight.hash);
        let waiters = lock.stripe.flights.get(&flight.hash);
        let Some(waiters) = waiters.filter(|waiters| waiters.number == flight.number) else {
            return;
        };
        let flushes = self.flushes.read();
        if !flushes.cover(&flight.key, now) {
            store(waiters.purpose);
        }
        drop(flushes);
        lock.cancel_flight();
    }
}

impl KeyLock<'_> {
    /// For a flight that one place has finished with. If a client still waits for it, `send` may pass
    /// it to another, and returns whether it has. Otherwise the flight ends.
    pub(super) fn pass_on(&mut self, flight: Flight, send: impl FnOnce(Flight) -> bool) {
        let waiters = self.stripe.flights.get(&self.hash);
        if let Some(&Waiters { purpose, .. }) =
            waiters.filter(|waiters| waiters.number == flight.number)
            && !(purpose == Purpose::Client && send(Flight { purpose, ..flight }))
        {
            self.cancel_flight();
        }
    }

    /// Keeps the ticket until the key's flight ends. If there is no flight, starts one and passes it
    /// to `send`, which returns whether it has been sent.
    pub(super) fn join_flight(
        &mut self,
        key: Key<'_>,
        (ticket, purpose): (Ticket, Purpose),
        send: impl FnOnce(Flight) -> bool,
    ) {
        let Stripe { flights, started } = &mut *self.stripe;
        match flights.entry(self.hash) {
            Entry::Occupied(waiters) => {
                let waiters = waiters.into_mut();
                waiters.tickets.push(ticket);
                if purpose > waiters.purpose {
                    waiters.purpose = purpose;
                }
            }
            Entry::Vacant(place) => {
                *started += 1;
                let number = *started;
                if send(Flight { key: key.bytes().into(), hash: self.hash, number, purpose }) {
                    place.insert(Waiters { number, tickets: vec![ticket], purpose });
                    self.flights.fetch_add(1, Relaxed);
                }
            }
        }
    }

    /// Wakes those who wait for the key, and makes sure that what was fetched is not stored.
    pub(super) fn cancel_flight(&mut self) {
        if self.stripe.flights.remove(&self.hash).is_some() {
            self.flights.fetch_sub(1, Relaxed);
        }
    }
}
