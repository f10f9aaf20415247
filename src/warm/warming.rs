//! The cache's operations as a warming node runs them. Each fetches the item first if it depends on
//! one that is absent. Each that changes an item deletes it on the sources.

use std::sync::Arc;

use super::intake::{Clock, Intake, KeyLock, Purpose};
use super::sources::{Node, Sources};
use crate::cache::{
    Adjust, Adjusted, Cache, Deadline, Delete, Deleted, Fetch, Found, Handle, Hit, Invalidated,
    Key, Mode, PendingReads, Store, Stored, Time, Value, Wait,
};
use crate::client::Credentials;
use crate::config::WarmOptions;

pub(crate) struct Warming {
    intake: Arc<Intake>,
    pub(crate) sources: Sources,
}

/// The parts of a request that every operation needs.
pub(crate) struct Call<'a> {
    pub(crate) cache: &'a mut Handle,
    pub(crate) key: Key<'a>,
    pub(crate) reads: &'a mut PendingReads,
    pub(crate) now: Time,
}

impl Warming {
    pub(crate) fn start(
        cache: &Arc<Cache>,
        clock: Clock,
        (options, credentials, node): (&WarmOptions, Credentials, &Node),
    ) -> anyhow::Result<Arc<Self>> {
        let intake = Intake::new(cache, clock);
        let sources = Sources::start(options, credentials, node, &intake)?;
        Ok(Arc::new(Self { intake, sources }))
    }

    /// Once this is true it stays so, and workers can call the cache directly.
    pub(crate) fn is_over(&self) -> bool {
        self.sources.are_released()
    }

    /// Sends off the fetches and deletes that have been queued. Call before blocking in poll.
    pub(crate) fn submit_queued(&self) {
        self.sources.submit_queued();
    }

    /// `Ok` once the key's item is here, or is known not to be anywhere else.
    pub(crate) fn await_item(&self, call: &mut Call<'_>) -> Result<(), Wait> {
        if !self.lacks(call) {
            return Ok(());
        }
        call.reads.fetches.clear();
        self.start_fetch(call);
        Err(Wait::Fetch)
    }

    /// After [`Wait::Fetch`], also starts the fetch for a key that a later request will need.
    /// Returns false once no more fetches may start.
    pub(crate) fn fetch_ahead(&self, call: &mut Call<'_>) -> bool {
        if self.lacks(call) {
            self.start_fetch(call);
        }
        self.intake.has_room()
    }

    fn lacks(&self, Call { cache, key, reads, now }: &Call<'_>) -> bool {
        !reads.fetches.is_peer
            && self.sources.may_hold(key.bytes())
            && cache.peek(*key, *now, |_| ()).is_none()
            && !reads.fetches.include(key.hash())
            && !self.intake.flushes.read().cover(key.bytes(), *now)
    }

    fn start_fetch(&self, Call { cache, key, reads, .. }: &mut Call<'_>) {
        let ticket = reads.fetches.add(key.hash(), cache.waker());
        let mut lock = self.intake.lock(key.hash());
        lock.join_flight(*key, (ticket, Purpose::Client), |flight| self.sources.fetch(flight));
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
        if self.sources.are_behind() {
            return Err(Wait::Budget);
        }
        let mut lock = self.intake.lock(call.key.hash());
        let (outcome, is_unchanged) = operation(call)?;
        if !is_unchanged {
            self.invalidate(&mut lock, call);
        }
        Ok(outcome)
    }

    fn invalidate(&self, lock: &mut KeyLock<'_>, call: &Call<'_>) {
        lock.cancel_flight();
        self.sources.delete(call.key.bytes(), call.reads.fetches.is_peer);
    }

    #[inline(never)]
    pub(crate) fn fetch(
        &self,
        mut call: Call<'_>,
        request: &Fetch,
        reply: &mut dyn FnMut(Found<'_>, Hit),
    ) -> Result<Option<Hit>, Wait> {
        self.await_item(&mut call)?;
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
        if request.mode != Mode::Set || request.compare.is_some() {
            self.await_item(&mut call)?;
        }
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
        self.await_item(&mut call)?;
        self.change(&mut call, |call| {
            let adjusted = call.cache.adjust(call.key, request, call.reads, call.now)?;
            Ok((adjusted, matches!(adjusted, Adjusted::Exists | Adjusted::NotANumber)))
        })
    }

    #[inline(never)]
    pub(crate) fn delete(&self, mut call: Call<'_>, request: &Delete) -> Result<Deleted, Wait> {
        self.await_item(&mut call)?;
        self.change(&mut call, |call| {
            let deleted = call.cache.delete(call.key, request, call.now);
            Ok((deleted, deleted == Deleted::Exists))
        })
    }

    /// Removes the key's item everywhere, for a caller that does not ask whether there was one.
    pub(crate) fn forget(&self, mut call: Call<'_>) -> Result<(), Wait> {
        self.change(&mut call, |call| {
            call.cache.delete(call.key, &Delete::default(), call.now);
            Ok(((), false))
        })
    }

    pub(crate) fn flush_all(&self, at: Deadline, now: Time) {
        let mut flushes = self.intake.flushes.write();
        flushes.add_all(at, now);
        self.intake.cache.flush(at, now);
        self.sources.mark_outdated();
    }

    pub(crate) fn flush_prefix(&self, prefix: &[u8], now: Time) -> Invalidated {
        let mut flushes = self.intake.flushes.write();
        let outcome = self.intake.cache.invalidate(prefix, now);
        if outcome == Invalidated::Done {
            flushes.add_prefix(prefix, now);
            self.sources.mark_outdated();
        }
        outcome
    }
}
