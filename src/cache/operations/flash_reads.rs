//! What an operation does when the value that it needs is on flash.
//!
//! An item is removed only if its record is damaged, or if a command has to change a value that
//! cannot be read. Any other late or failed read is a miss, and the item stays.

use std::task::Waker;

use super::handle::Handle;
use super::plain_value::CachedRecord;
use super::wait::{PendingReads, Wait};
use crate::cache::item::Key;
use crate::cache::memory::{Admission, Value};
use crate::cache::shard::{Lookup, Reason, Replacement};
use crate::cache::tier::{ReadBatch, ReadPurpose, ReadStatus, Tier, Unreadable};
use crate::cache::time::{Deadline, Time};
use crate::sys::memory::PAGE_BYTES;

/// A value that is not worth waiting for.
struct FailedRead {
    /// The [version](crate::cache::Found::version) of the item that the value belongs to.
    version: u64,
    cause: Unreadable,
}

impl Handle {
    /// Sets the waker that is called when a connection's flash reads have all finished.
    pub fn set_waker(&mut self, waker: Waker) {
        self.waker = waker;
    }

    pub fn waker(&self) -> &Waker {
        &self.waker
    }

    /// Whether some of the reads are still in flight and have not timed out.
    #[inline]
    pub fn is_reading(&self, reads: &PendingReads) -> bool {
        let Some(batch) = &reads.flash else { return false };
        self.cache.tier().is_some_and(|tier| !batch.have_ended(tier))
    }

    /// After [`Wait::Flash`], also starts the read for a key that a later request will need.
    /// Returns false once the connection may start no more reads.
    pub fn read_ahead(&mut self, key: Key<'_>, reads: &mut PendingReads, now: Time) -> bool {
        reads.flash.as_mut().is_some_and(|batch| {
            !batch.is_empty()
                && batch.has_room()
                && self.add_read(key, ReadPurpose::Prefetch, batch, now) == Admission::Granted
        })
    }

    /// Starts the flash read for a `get`. Call it with no shard locked.
    ///
    /// Returns true if the value was in the page cache, and false if it cannot be read and the `get` is
    /// to be answered as a miss. The item then still gets the deadline in `touch`, so that it is not
    /// served for longer than the client asked.
    #[cold]
    pub(super) fn read_for_get(
        &mut self,
        key: Key<'_>,
        touch: Option<Deadline>,
        reads: &mut PendingReads,
        now: Time,
    ) -> Result<bool, Wait> {
        if self.read_cached(key, reads, now) {
            return Ok(true);
        }
        match self.ensure_read(key, ReadPurpose::Get, reads, now) {
            Ok(()) => {}
            Err(FailedRead { version, cause: Unreadable::Unavailable }) => {
                let Some(deadline) = touch else { return Ok(false) };
                let touched = self.write(key, Value::default(), now, |shard, at| {
                    let Some(at) = at.filter(|&at| shard.found(at).version() == version) else {
                        return Ok(false);
                    };
                    let at = shard.make_room_for(key.hash, at, deadline, now)?;
                    shard.set_deadline(at, deadline);
                    shard.remove_if_dead(key.hash, at, now);
                    Ok(true)
                });
                if touched.unwrap_or(true) {
                    return Ok(false);
                }
            }
            Err(failed) => self.remove_unreadable(key, failed, now),
        }
        Err(self.wait_for(reads))
    }

    /// Reads the key's value from the page cache, and returns whether it could. A value of a page or
    /// more is left to the reader threads, because the transfer budget has to admit it.
    fn read_cached(&mut self, key: Key<'_>, reads: &PendingReads, now: Time) -> bool {
        let Some(tier) = self.cache.tier().filter(|tier| tier.has_page_cache()) else {
            return false;
        };
        let stub = self.peek(key, now, |found| Some((found.version(), found.address()?)));
        let Some((version, address)) = stub.flatten() else { return false };
        let CachedRecord { owner, value } = &mut self.plain.cached;
        let is_read = address.stub.value_bytes < PAGE_BYTES
            && matches!(reads.status(key.hash, version), ReadStatus::NotAsked)
            && tier.read_cached(key.bytes, address, &mut value.tail);
        *owner = is_read.then_some((key.hash, version));
        is_read
    }

    /// Starts the flash read for a command that changes a value. Call it with no shard locked.
    ///
    /// If the value cannot be read, the item is removed, and the command's next attempt finds none.
    /// Keeping the item would let the unchanged value be served later.
    #[cold]
    pub(super) fn read_for_update(
        &mut self,
        key: Key<'_>,
        reads: &mut PendingReads,
        now: Time,
    ) -> Wait {
        if let Err(failed) = self.ensure_read(key, ReadPurpose::Update, reads, now) {
            self.remove_unreadable(key, failed, now);
        }
        self.wait_for(reads)
    }

    fn wait_for(&self, reads: &PendingReads) -> Wait {
        match &reads.flash {
            Some(batch) if batch.is_empty() => Wait::Budget,
            _ if self.is_reading(reads) => Wait::Flash,
            // The value has just arrived, or the item has changed or gone since it was looked up.
            _ => Wait::Turn,
        }
    }

    /// Starts a read of the key's value, unless one has been started or none is needed any more.
    fn ensure_read(
        &mut self,
        key: Key<'_>,
        purpose: ReadPurpose,
        reads: &mut PendingReads,
        now: Time,
    ) -> Result<(), FailedRead> {
        let stub = self.peek(key, now, |found| {
            found.is_on_flash().then(|| (found.version(), found.value_bytes()))
        });
        let (Some((version, bytes)), Some(tier)) = (stub.flatten(), self.cache.tier().cloned())
        else {
            reads.leave_memory_queue();
            return Ok(());
        };
        // An update does not remove its item because a read for another request has failed. It
        // makes a read of its own.
        let is_own = reads.flash.as_ref().is_some_and(|batch| batch.purpose() == purpose);
        let is_final = is_own || purpose == ReadPurpose::Get;
        let cause = match reads.status(key.hash, version) {
            ReadStatus::Value(_) => return Ok(()),
            ReadStatus::Unreadable(Unreadable::Damaged) => Unreadable::Damaged,
            ReadStatus::Pending if is_own && self.is_reading(reads) => return Ok(()),
            ReadStatus::Pending | ReadStatus::Unreadable(_) if is_final => Unreadable::Unavailable,
            _ => match self.start_batch(&tier, key, bytes, purpose, reads, now) {
                Admission::Refused => Unreadable::Unavailable,
                Admission::Granted | Admission::Queued => return Ok(()),
            },
        };
        tier.counters.misses.add_shared(1);
        Err(FailedRead { version, cause })
    }

    /// Replaces the connection's flash reads with a read of this key's value.
    fn start_batch(
        &mut self,
        tier: &Tier,
        key: Key<'_>,
        value_bytes: usize,
        purpose: ReadPurpose,
        reads: &mut PendingReads,
        now: Time,
    ) -> Admission {
        let admission = if purpose.gives_up_on(tier) {
            Admission::Refused
        } else {
            let batch = ReadBatch::new(purpose, self.waker.clone(), reads.flash.take(), now);
            let batch = reads.flash.insert(batch.into());
            // An updated value is stored in RAM, so room is made there before it is read.
            if purpose == ReadPurpose::Update
                && self.cache.make_room_for_value(value_bytes, batch.since(), now).is_err()
            {
                return Admission::Queued;
            }
            self.add_read(key, purpose, batch, now)
        };
        if admission == Admission::Queued {
            tier.counters.delayed_reads.add_shared(1);
        } else {
            reads.leave_memory_queue();
        }
        admission
    }

    /// Returns the transfer budget's answer, which is `Granted` if the value needs no read.
    fn add_read(
        &mut self,
        key: Key<'_>,
        purpose: ReadPurpose,
        batch: &mut ReadBatch,
        now: Time,
    ) -> Admission {
        let cache = &*self.cache;
        let Some(tier) = cache.tier() else { return Admission::Refused };
        let read = self.read_shard(key.hash, |shard| {
            let Lookup::Live(at) = shard.find(key, now) else { return Err(Admission::Granted) };
            let (version, stub) = (shard.found(at).version(), shard.item(at).stub());
            let (Some(stub), ReadStatus::NotAsked) = (stub, batch.get(key.hash, version)) else {
                return Err(Admission::Granted);
            };
            let address = tier.address_of(stub);
            batch.add(tier, (cache.budget(), purpose), (key, version), address, now)
        });
        read.map(|read| self.unsubmitted.push(read)).err().unwrap_or(Admission::Granted)
    }

    fn remove_unreadable(
        &self,
        key: Key<'_>,
        FailedRead { version, cause }: FailedRead,
        now: Time,
    ) {
        let Some(tier) = self.cache.tier() else { return };
        self.cache.change(self.cache.shard_of(key.hash), now, |shard| {
            if let Some(at) = shard.find_to_change(key, now)
                && shard.found(at).is_on_flash()
                && shard.found(at).version() == version
            {
                shard.remove(key.hash, at, Reason::Lost, now);
                match cause {
                    Unreadable::Damaged => tier.counters.lost_to_damage.add_shared(1),
                    Unreadable::Unavailable => tier.counters.lost_to_changes.add_shared(1),
                }
            }
        });
    }

    /// Counts a hit that was served from flash. If the key was also read a short while ago, brings
    /// its value back to RAM.
    #[cold]
    pub(super) fn note_flash_hit(
        &self,
        key: Key<'_>,
        version: u64,
        reads: &PendingReads,
        now: Time,
    ) {
        let value = self.plain.cached.flash_value(key.hash, version, reads);
        let (Some(tier), Some(value)) = (self.cache.tier(), value) else { return };
        tier.counters.hits.add_shared(1);
        // Bringing the value back must lose no item, so the write buffers have to be able to take
        // what it displaces. Under `-M` it displaces nothing, or a client's write could be refused.
        let bytes = value.as_value().bytes();
        let can_displace = || {
            self.cache.common.options.evict
                && bytes <= tier.geometry.most_buffered_record_bytes
                && tier.has_buffers_to_spare()
        };
        let has_room = self.cache.free_bytes() > bytes + self.cache.memory_limit() / 64;
        if !tier.tuning.returns_to_ram()
            || !tier.repeats.note(key.hash)
            || !(has_room || can_displace())
        {
            return;
        }
        // The pages that were read are charged to the transfer budget, so the cache gets a copy.
        let Some(copy) = Value::join(&self.cache.common.descriptors, [value.as_value()]) else {
            return;
        };
        let has_returned = self.write(key, copy.as_value(), now, |shard, at| {
            let is_same =
                |&at: &_| shard.found(at).is_on_flash() && shard.found(at).version() == version;
            let Some(at) = at.filter(is_same) else { return Ok(false) };
            let (value, compressed) = (copy.as_value(), shard.item(at).compressed());
            let replacement = Replacement { value, compressed, is_on_credit: false };
            shard.replace_value(key.hash, at, replacement).map(|()| true)
        });
        tier.counters.returned_to_ram.add_shared(has_returned.is_ok_and(|is_so| is_so).into());
    }
}
