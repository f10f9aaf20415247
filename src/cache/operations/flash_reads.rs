//! What an operation does when the value that it needs is on flash.
//!
//! An item is removed only if its record is damaged, or if a command has to change a value that
//! cannot be read. Any other late or failed read is a miss, and the item stays.

use std::task::Waker;

use super::handle::Handle;
use crate::cache::item::Key;
use crate::cache::memory::{Admission, Value};
use crate::cache::shard::{Found, Lookup, Reason};
use crate::cache::tier::{ReadBatch, ReadPurpose, ReadStatus, Tier, Unreadable};
use crate::cache::time::{Deadline, Time};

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
    /// There is no memory for the value yet. Try again shortly.
    Budget,
}

impl Handle {
    pub fn set_waker(&mut self, waker: Waker) {
        self.waker = waker;
    }

    /// ReadBatch belong to a client, who lends them to the handle for its turn.
    #[inline]
    pub fn swap_recalls(&mut self, recalls: &mut Option<Box<ReadBatch>>) {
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

    pub fn have_ended(&self, recalls: &ReadBatch) -> bool {
        self.cache.common.tier.as_ref().is_none_or(|tier| recalls.have_ended(tier))
    }

    /// After a [`Later`], has a key that is about to be read join the wait. False if no more can.
    pub fn read_ahead(&mut self, key: Key<'_>, now: Time) -> bool {
        let has_room =
            self.recalls.as_ref().is_some_and(|recalls| !recalls.is_empty() && recalls.has_room());
        has_room && self.ask_for(key, ReadPurpose::Prefetch, now) == Admission::Granted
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
            ReadStatus::Value(value) => Ok(found.with_flash_value(value)),
            ReadStatus::Unreadable(_) | ReadStatus::Pending | ReadStatus::NotAsked => Err(Later),
        }
    }

    fn recalled(&self, key: Key<'_>, serial: u64) -> ReadStatus<'_> {
        self.recalls.as_ref().map_or(ReadStatus::NotAsked, |recalls| recalls.get(key.hash, serial))
    }

    /// For a read that lacks its value, once it has let go of the lock. `Ok` means that the value
    /// cannot be had, and the read is to be answered as a miss. The item still gets the deadline
    /// of `touch`, so that it is not served for longer than the client asked.
    #[cold]
    pub(super) fn recall_to_read(
        &mut self,
        key: Key<'_>,
        touch: Option<Deadline>,
        now: Time,
    ) -> Result<(), Later> {
        match self.recall(key, ReadPurpose::Get, now) {
            Some((serial, Unreadable::Unavailable)) => {
                let Some(deadline) = touch else { return Ok(()) };
                let touched = self.write(key, Value::default(), now, |shard, at| {
                    let Some(at) = at.filter(|&at| shard.found(at).serial() == serial) else {
                        return Ok(false);
                    };
                    let at = shard.make_room_for(key.hash, at, deadline, now)?;
                    shard.set_deadline(at, deadline);
                    shard.remove_if_dead(key.hash, at, now);
                    Ok(true)
                });
                if touched.unwrap_or(true) {
                    return Ok(());
                }
            }
            Some((serial, cause)) => self.remove_unreadable(key, serial, cause, now),
            None => {}
        }
        self.is_waiting = true;
        Err(Later)
    }

    /// For a command that lacks the value that it has to change, once it has let go of the lock.
    /// Its next try gets further: either the value is being read, or the item is gone. Keeping
    /// the item would let the unchanged value be served later.
    #[cold]
    pub(super) fn recall_to_change(&mut self, key: Key<'_>, now: Time) {
        if let Some((serial, cause)) = self.recall(key, ReadPurpose::Update, now) {
            self.remove_unreadable(key, serial, cause, now);
        }
        self.is_waiting = true;
    }

    /// Sees to it that the key's value is being read. If there is no point in waiting for that,
    /// returns the item's serial number and the reason.
    fn recall(
        &mut self,
        key: Key<'_>,
        purpose: ReadPurpose,
        now: Time,
    ) -> Option<(u64, Unreadable)> {
        let stub = self.peek(key, now, |found| {
            found.is_on_flash().then(|| (found.serial(), found.value_bytes()))
        });
        let (Some((serial, bytes)), Some(tier)) = (stub.flatten(), self.cache.tier().cloned())
        else {
            self.recalls.take_if(|recalls| recalls.is_empty());
            return None;
        };
        // A write does not give its item up over a read that was made for another request.
        let current = self.recalls.as_ref().filter(|recalls| recalls.purpose() == purpose);
        let is_answered = purpose == ReadPurpose::Get || current.is_some();
        let cause = match self.recalled(key, serial) {
            ReadStatus::Value(_) => return None,
            ReadStatus::Unreadable(Unreadable::Damaged) => Unreadable::Damaged,
            ReadStatus::Pending if current.is_some_and(|it| !it.have_ended(&tier)) => return None,
            ReadStatus::Pending | ReadStatus::Unreadable(_) if is_answered => {
                Unreadable::Unavailable
            }
            _ => match self.start_recalls(&tier, key, bytes, purpose, now) {
                Admission::Refused => Unreadable::Unavailable,
                Admission::Granted | Admission::Queued => return None,
            },
        };
        tier.counters.misses.add_shared(1);
        Some((serial, cause))
    }

    /// Replaces the client's recalls with one for this key.
    fn start_recalls(
        &mut self,
        tier: &Tier,
        key: Key<'_>,
        value_bytes: usize,
        purpose: ReadPurpose,
        now: Time,
    ) -> Admission {
        let admission = if purpose.gives_up_on(tier) {
            Admission::Refused
        } else {
            let recalls = ReadBatch::new(purpose, self.waker.clone(), self.recalls.take(), now);
            let since = self.recalls.insert(recalls.into()).since();
            // A changed value is stored in RAM.
            if purpose == ReadPurpose::Update && self.cache.is_making_room(value_bytes, since, now)
            {
                return Admission::Queued;
            }
            self.ask_for(key, purpose, now)
        };
        if admission == Admission::Queued {
            tier.counters.delayed_reads.add_shared(1);
        } else {
            self.recalls.take_if(|recalls| recalls.is_empty());
        }
        admission
    }

    fn remove_unreadable(&self, key: Key<'_>, serial: u64, cause: Unreadable, now: Time) {
        let Some(tier) = self.cache.tier() else { return };
        self.cache.change(self.cache.shard_of(key.hash), now, |shard| {
            if let Some(at) = shard.find_to_change(key, now)
                && shard.found(at).is_on_flash()
                && shard.found(at).serial() == serial
            {
                shard.remove(key.hash, at, Reason::Lost, now);
                match cause {
                    Unreadable::Damaged => tier.counters.lost_to_damage.add_shared(1),
                    Unreadable::Unavailable => tier.counters.lost_to_changes.add_shared(1),
                }
            }
        });
    }

    /// The admission is with the budget. A value that is not on flash needs none.
    fn ask_for(&mut self, key: Key<'_>, purpose: ReadPurpose, now: Time) -> Admission {
        let cache = &*self.cache;
        let (Some(recalls), Some(tier)) = (&mut self.recalls, &cache.common.tier) else {
            return Admission::Refused;
        };
        cache.shards[cache.shard_of(key.hash)].lock.read(self.thread, |shard| {
            let Lookup::Live(at) = shard.find(key, now) else { return Admission::Granted };
            let (serial, stub) = (shard.found(at).serial(), shard.item(at).stub());
            let (Some(stub), ReadStatus::NotAsked) = (stub, recalls.get(key.hash, serial)) else {
                return Admission::Granted;
            };
            let address = tier.address_of(stub);
            let recall = recalls.add(tier, (cache.budget(), purpose), (key, serial), address, now);
            recall.map(|recall| self.unsubmitted.push(recall)).err().unwrap_or(Admission::Granted)
        })
    }

    /// For after a read that was answered with a recalled value.
    #[cold]
    pub(super) fn note_flash_hit(&self, key: Key<'_>, serial: u64, now: Time) {
        let (Some(tier), ReadStatus::Value(value)) =
            (&self.cache.common.tier, self.recalled(key, serial))
        else {
            return;
        };
        tier.counters.hits.add_shared(1);
        // Room is made for the value only if that loses no item, so the write buffers must be able
        // to take what it displaces. Without evictions, it could also keep a write out.
        let bytes = value.as_value().bytes();
        let can_displace = || {
            self.cache.common.options.evict
                && bytes <= tier.geometry.most_buffered_record_bytes
                && tier.has_buffers_to_spare()
        };
        let has_room = self.cache.free_bytes() > bytes + self.cache.memory_limit() / 64;
        if !tier.options.returns_to_ram
            || !tier.repeats.note(key.hash)
            || !(has_room || can_displace())
        {
            return;
        }
        // The recalled pages belong to the transfer budget.
        let Some(copy) = Value::join(&self.cache.common.descriptors, [value.as_value()]) else {
            return;
        };
        let has_returned = self.write(key, copy.as_value(), now, |shard, at| {
            let is_same =
                |&at: &_| shard.found(at).is_on_flash() && shard.found(at).serial() == serial;
            let Some(at) = at.filter(is_same) else { return Ok(false) };
            shard.bring_back(key.hash, at, copy.as_value()).map(|()| true)
        });
        tier.counters.returned_to_ram.add_shared(has_returned.is_ok_and(|is_so| is_so).into());
    }
}
