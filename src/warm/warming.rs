//! The cache's operations as a warming node runs them. Each fetches the item first if it depends on
//! one that is absent. Each that changes an item deletes it on the sources.

use std::sync::Arc;

use parking_lot::{RwLock, RwLockWriteGuard};

use super::flushes::Flushes;
use super::intake::{Flight, Intake, Purpose};
use super::predecessor::Predecessor;
use super::sources::Sources;
use crate::cache::{
    Adjust, Adjusted, Deadline, Delete, Deleted, Fetch, Found, Handle, Hit, Invalidated, Key, Mode,
    PendingReads, Store, Stored, Time, Value, Wait,
};

pub(crate) struct Warming {
    pub(super) intake: Arc<Intake>,
    pub(crate) sources: Option<Sources>,
    pub(crate) predecessor: Option<Predecessor>,
}

/// The parts of a request that every operation needs.
pub(crate) struct Call<'a> {
    pub(crate) cache: &'a mut Handle,
    pub(crate) key: Key<'a>,
    pub(crate) reads: &'a mut PendingReads,
    pub(crate) now: Time,
}

impl Warming {
    /// Once this is true it stays so, and workers can call the cache directly.
    pub(crate) fn is_over(&self) -> bool {
        self.sources.iter().all(Sources::are_released) && self.draining().is_none()
    }

    fn draining(&self) -> Option<&Predecessor> {
        self.predecessor.as_ref().filter(|predecessor| !predecessor.is_drained())
    }

    /// Sends off the fetches and deletes that have been queued. Call before blocking in poll.
    pub(crate) fn submit_queued(&self) {
        self.sources.iter().for_each(Sources::submit_queued);
    }

    /// `Ok` once the key's item is here, or is known not to be anywhere else. If the command does not
    /// depend on the item, only the predecessor counts.
    pub(crate) fn await_item(
        &self,
        call: &mut Call<'_>,
        depends_on_item: bool,
    ) -> Result<(), Wait> {
        let Some(purpose) = self.purpose_of_fetch(call, depends_on_item) else { return Ok(()) };
        call.reads.fetches.clear();
        self.start_fetch(call, purpose);
        Err(Wait::Fetch)
    }

    /// After [`Wait::Fetch`], also starts the fetch for a key that a later request will need.
    /// Returns false once no more fetches may start.
    pub(crate) fn fetch_ahead(&self, call: &mut Call<'_>, depends_on_item: bool) -> bool {
        if let Some(purpose) = self.purpose_of_fetch(call, depends_on_item) {
            self.start_fetch(call, purpose);
        }
        self.intake.has_room()
    }

    /// `None` if the key needs no fetch.
    fn purpose_of_fetch(&self, call: &Call<'_>, depends_on_item: bool) -> Option<Purpose> {
        let Call { cache, key, reads, now } = call;
        let wants_sources = depends_on_item && !reads.fetches.is_peer;
        // This is read before the cache is, because the drain may end in between.
        let is_draining = self.draining().is_some();
        let is_absent =
            || cache.peek(*key, *now, |_| ()).is_none() && !reads.fetches.include(key.hash());
        let is_needed = (is_draining || wants_sources)
            && is_absent()
            && (is_draining || self.sources_for(key.bytes(), *now).is_some());
        is_needed.then_some(if wants_sources { Purpose::Client } else { Purpose::Overwrite })
    }

    /// The sources, if they may hold an item for the key that is still valid.
    fn sources_for(&self, key: &[u8], now: Time) -> Option<&Sources> {
        let sources = self.sources.as_ref().filter(|sources| sources.may_hold(key))?;
        (!self.intake.flushes.read().cover(key, now)).then_some(sources)
    }

    fn start_fetch(&self, Call { cache, key, reads, now }: &mut Call<'_>, purpose: Purpose) {
        let ticket = reads.fetches.add(key.hash(), cache.waker());
        let mut lock = self.intake.lock(key.hash());
        lock.join_flight(*key, (ticket, purpose), |flight| {
            let posted = match &self.predecessor {
                Some(predecessor) => predecessor.takes.try_post(flight),
                None => Err(flight),
            };
            posted.map_or_else(|flight| self.ask_sources(cache, flight, *now), |()| true)
        });
    }

    /// Returns whether the flight has been passed to the sources.
    fn ask_sources(&self, cache: &Handle, flight: Flight, now: Time) -> bool {
        let is_absent =
            || cache.key(&flight.key).is_some_and(|key| cache.peek(key, now, |_| ()).is_none());
        let sources = self.sources_for(&flight.key, now);
        let sources = sources.filter(|_| flight.purpose == Purpose::Client && is_absent());
        sources.is_some_and(|sources| sources.fetch(flight))
    }

    /// For flights whose keys have been taken from the predecessor. Those that it did not have go on
    /// to the sources.
    pub(super) fn end_takes(&self, cache: &Handle, flights: Vec<Flight>) {
        let now = (self.intake.clock)();
        for flight in flights {
            let mut lock = self.intake.lock(cache.hash(&flight.key));
            lock.pass_on(flight, |flight| self.ask_sources(cache, flight, now));
        }
        self.submit_queued();
    }

    /// Runs an operation that may change the key. Its second result says that it found an item and
    /// left it as it was, so that the sources' copy is still right.
    ///
    /// In any other case the key is deleted on the sources, even if nothing has changed here. A
    /// source that was too slow may hold the item that the client meant to change.
    fn change<R>(
        &self,
        call: &mut Call<'_>,
        operation: impl FnOnce(&mut Call<'_>) -> Result<(R, bool), Wait>,
    ) -> Result<R, Wait> {
        if self.sources.iter().any(Sources::are_behind) {
            return Err(Wait::Budget);
        }
        let mut lock = self.intake.lock(call.key.hash());
        let (outcome, is_unchanged) = operation(call)?;
        if !is_unchanged {
            lock.cancel_flight();
            self.sources
                .iter()
                .for_each(|it| it.delete(call.key.bytes(), call.reads.fetches.is_peer));
        }
        Ok(outcome)
    }

    #[inline(never)]
    pub(crate) fn fetch(
        &self,
        mut call: Call<'_>,
        request: &Fetch,
        reply: &mut dyn FnMut(Found<'_>, Hit),
    ) -> Result<Option<Hit>, Wait> {
        self.await_item(&mut call, true)?;
        if request.touch.is_none() && request.create.is_none() {
            return call.cache.fetch(call.key, request, call.reads, call.now, reply);
        }
        self.change(&mut call, |call| {
            let hit = call.cache.fetch(call.key, request, call.reads, call.now, reply)?;
            let was_found = hit.is_some_and(|hit| hit.deadline_before.is_some());
            Ok((hit, was_found && request.touch.is_none()))
        })
    }

    #[inline(never)]
    pub(crate) fn store(
        &self,
        mut call: Call<'_>,
        value: Value<'_>,
        request: &Store,
    ) -> Result<Stored, Wait> {
        self.await_item(&mut call, request.mode != Mode::Set || request.compare.is_some())?;
        self.change(&mut call, |call| {
            let stored = call.cache.store(call.key, value, request, call.reads, call.now)?;
            let is_unchanged = match stored {
                Stored::Exists(_) => true,
                Stored::Declined | Stored::NoMemory => {
                    call.cache.peek(call.key, call.now, |_| ()).is_some()
                }
                Stored::Done { .. } | Stored::NotFound => false,
            };
            Ok((stored, is_unchanged))
        })
    }

    #[inline(never)]
    pub(crate) fn adjust(&self, mut call: Call<'_>, request: &Adjust) -> Result<Adjusted, Wait> {
        self.await_item(&mut call, true)?;
        self.change(&mut call, |call| {
            let adjusted = call.cache.adjust(call.key, request, call.reads, call.now)?;
            Ok((adjusted, matches!(adjusted, Adjusted::Exists | Adjusted::NotANumber)))
        })
    }

    #[inline(never)]
    pub(crate) fn delete(&self, mut call: Call<'_>, request: &Delete) -> Result<Deleted, Wait> {
        self.await_item(&mut call, true)?;
        self.change(&mut call, |call| {
            let deleted = call.cache.delete(call.key, request, call.now);
            Ok((deleted, deleted == Deleted::Exists))
        })
    }

    /// Removes the key's item everywhere, for a caller that does not ask whether there was one.
    pub(crate) fn forget(&self, mut call: Call<'_>) -> Result<(), Wait> {
        self.await_item(&mut call, false)?;
        self.change(&mut call, |call| {
            call.cache.delete(call.key, &Delete::default(), call.now);
            Ok(((), false))
        })
    }

    pub(crate) fn flush_all(&self, at: Deadline, now: Time) {
        let mut flushes = self.lock_flushes();
        flushes.iter_mut().for_each(|flushes| flushes.add_all(at, now));
        self.intake.cache.flush(at, now);
        self.sources.iter().for_each(Sources::mark_outdated);
    }

    pub(crate) fn flush_prefix(&self, prefix: &[u8], now: Time) -> Invalidated {
        let mut flushes = self.lock_flushes();
        let outcome = self.intake.cache.invalidate(prefix, now);
        if outcome == Invalidated::Done {
            flushes.iter_mut().for_each(|flushes| flushes.add_prefix(prefix, now));
            self.sources.iter().for_each(Sources::mark_outdated);
        }
        outcome
    }

    /// The records of flushes for the sources and for the predecessor. No fetched item is stored while
    /// they are locked.
    fn lock_flushes(&self) -> Vec<RwLockWriteGuard<'_, Flushes>> {
        let of_sources = self.sources.as_ref().map(|_| &self.intake.flushes);
        let of_predecessor = self.draining().map(|predecessor| &predecessor.flushes);
        of_sources.into_iter().chain(of_predecessor).map(RwLock::write).collect()
    }
}
