//! What an operation does when the value that it needs is on flash.

use std::task::Waker;

use super::handle::Handle;
use crate::cache::item::Key;
use crate::cache::memory::{Standing, Value};
use crate::cache::shard::{Found, Lookup, Reason};
use crate::cache::tier::{Asker, Recalled, Recalls};
use crate::cache::time::Time;

/// Nothing was done, because the value is on flash or much room has to be made. Try again once the handle's
/// [wait](Handle::take_wait) is over.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Later;

/// What an operation that came to [`Later`] is waiting for.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Wait {
    Over,
    /// Others should be served first.
    Turn,
    /// The handle's waker tells when reads have ended, but not when they are given up.
    Disk,
    /// The transfer budget has no room for the value. Try again shortly.
    Budget,
}

impl Handle {
    pub fn set_waker(&mut self, waker: Waker) {
        self.waker = waker;
    }

    /// Recalls belong to a client, who lends them to the handle for its turn.
    #[inline]
    pub fn swap_recalls(&mut self, recalls: &mut Option<Box<Recalls>>) {
        std::mem::swap(&mut self.recalls, recalls);
    }

    #[inline]
    pub fn is_waiting(&self) -> bool {
        self.is_waiting
    }

    /// Must follow each [`Later`], before any other operation.
    pub fn take_wait(&mut self) -> Wait {
        self.is_waiting = false;
        match &self.recalls {
            _ if std::mem::take(&mut self.has_yielded) => Wait::Turn,
            Some(recalls) if recalls.is_empty() => Wait::Budget,
            Some(recalls) if !self.have_ended(recalls) => Wait::Disk,
            _ => Wait::Over,
        }
    }

    pub fn have_ended(&self, recalls: &Recalls) -> bool {
        self.cache.common.tier.as_ref().is_none_or(|tier| recalls.have_ended(tier))
    }

    /// After a [`Later`], has a key that is about to be read join the wait. False if no more can.
    pub fn recall_ahead(&mut self, key: Key<'_>, now: Time) -> bool {
        let has_room =
            self.recalls.as_ref().is_some_and(|recalls| !recalls.is_empty() && recalls.has_room());
        has_room && self.ask_for(key, Asker::Scout, now) == Standing::Moving
    }

    /// The item with its value at hand, wherever that lies.
    #[inline(always)]
    pub(super) fn with_value<'a>(
        &'a self,
        key: Key<'_>,
        found: Found<'a>,
    ) -> Result<Found<'a>, Later> {
        if found.is_on_flash() { self.with_recalled_value(key, found) } else { Ok(found) }
    }

    #[cold]
    fn with_recalled_value<'a>(
        &'a self,
        key: Key<'_>,
        found: Found<'a>,
    ) -> Result<Found<'a>, Later> {
        match self.recalled(key, found.serial()) {
            Recalled::Value(value) => Ok(found.with_recalled(value)),
            Recalled::Unreadable | Recalled::NotAsked => Err(Later),
        }
    }

    fn recalled(&self, key: Key<'_>, serial: u64) -> Recalled<'_> {
        self.recalls.as_ref().map_or(Recalled::NotAsked, |recalls| recalls.get(key.hash, serial))
    }

    /// For an operation that came to [`Later`], once it has let go of the lock. It sees to it that
    /// the next try gets further: either the value is being read, or the item is gone.
    #[cold]
    pub(super) fn recall(&mut self, key: Key<'_>, asker: Asker, now: Time) -> Later {
        self.is_waiting = true;
        let serial = self.peek(key, now, |found| found.is_on_flash().then(|| found.serial()));
        let (Some(serial), Some(tier)) = (serial.flatten(), self.cache.tier().cloned()) else {
            return Later;
        };
        let standing = match self.recalled(key, serial) {
            Recalled::Value(_) => return Later,
            Recalled::NotAsked if !tier.has_stalled() => {
                self.recalls =
                    Some(Box::new(Recalls::new(&tier, self.waker.clone(), self.recalls.take())));
                self.ask_for(key, asker, now)
            }
            Recalled::NotAsked | Recalled::Unreadable => Standing::Refused,
        };
        if standing == Standing::HeldBack {
            tier.counters.delayed_reads.add_shared(1);
            return Later;
        }
        self.recalls.take_if(|recalls| recalls.is_empty());
        if standing == Standing::Refused {
            tier.counters.misses.add_shared(1);
            self.cache.change(self.cache.shard_of(key.hash), now, |shard| {
                if let Some(at) = shard.find_to_change(key, now)
                    && shard.found(at).is_on_flash()
                    && shard.found(at).serial() == serial
                {
                    shard.remove(key.hash, at, Reason::Lost, now);
                }
            });
        }
        Later
    }

    /// The standing is with the budget. A value that is not on flash needs none.
    fn ask_for(&mut self, key: Key<'_>, asker: Asker, now: Time) -> Standing {
        let cache = &*self.cache;
        let (Some(recalls), Some(tier)) = (&mut self.recalls, &cache.common.tier) else {
            return Standing::Refused;
        };
        cache.shards[cache.shard_of(key.hash)].lock.read(self.thread, |shard| {
            let Lookup::Live(at) = shard.find(key, now) else { return Standing::Moving };
            let (serial, stub) = (shard.found(at).serial(), shard.item(at).stub());
            let (Some(stub), Recalled::NotAsked) = (stub, recalls.get(key.hash, serial)) else {
                return Standing::Moving;
            };
            let recall = recalls.add(tier, (cache.budget(), asker), (key, serial), stub, now);
            recall.map(|recall| self.unsubmitted.push(recall)).err().unwrap_or(Standing::Moving)
        })
    }

    /// For after a read that was answered with a recalled value.
    #[cold]
    pub(super) fn note_flash_hit(&self, key: Key<'_>, serial: u64, now: Time) {
        let (Some(tier), Recalled::Value(value)) =
            (&self.cache.common.tier, self.recalled(key, serial))
        else {
            return;
        };
        tier.counters.hits.add_shared(1);
        // Without evictions, a value that took the last of the room could keep a write out.
        let has_room = self.cache.common.options.evict
            || self.cache.free_bytes() > value.as_value().bytes() + self.cache.memory_limit() / 64;
        if !tier.options.returns_to_ram || !tier.repeats.note(key.hash) || !has_room {
            return;
        }
        // The recalled pages belong to the transfer budget.
        let Some(copy) = Value::join(&self.cache.common.depot, [value.as_value()]) else { return };
        let has_returned = self.write(key, copy.as_value(), now, |shard, at| {
            let is_same =
                |&at: &_| shard.found(at).is_on_flash() && shard.found(at).serial() == serial;
            let Some(at) = at.filter(is_same) else { return Ok(false) };
            shard.bring_back(key.hash, at, copy.as_value()).map(|()| true)
        });
        tier.counters.returned_to_ram.add_shared(has_returned.is_ok_and(|is_so| is_so).into());
    }
}
