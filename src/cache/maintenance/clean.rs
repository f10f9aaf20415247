//! Freeing segments of the flash log that have not emptied by themselves.
//!
//! The emptiest is compacted if enough of it is dead. Otherwise the file is full, and the oldest is
//! dropped, but for the values that are still being read and those that extstore would keep in RAM.
//!
//! The cleaner finds a segment's items by reading its records in order. Damage or a failed read
//! breaks that chain, and the remaining items are then found in the index. Either way each value
//! is read and verified on its own, so a damaged record loses only its own item.

use std::time::Duration;

use crate::cache::item::{Item, Key, Place, SlotRef, Stub};
use crate::cache::memory::{Claim, OwnedValue};
use crate::cache::shard::{Lookup, Reason, Shard};
use crate::cache::state::Cache;
use crate::cache::tier::{
    Disk, LogStream, ReadBuffer, RecordKey, RecordReader, SegmentReport, Tier, Unreadable,
    record_bytes,
};
use crate::cache::time::Time;

/// How long the cleaner waits for a write buffer, each time and in a row.
const WAIT: Duration = Duration::from_millis(50);
const MOST_WAITS: usize = 40;
/// A segment that the disk has failed to read this often, a second apart, no longer holds up the
/// dropping of others. When it is the oldest itself, it is dropped unread.
const MOST_FAILED_CLEANINGS: u32 = 10;

/// What the cleaner keeps from one segment to the next.
#[derive(Default)]
pub struct Scan {
    buffer: ReadBuffer,
    /// What has been copied out of dropped segments, beyond half a segment for each.
    rescue_debt_bytes: usize,
    /// After a setback, no segment is cleaned before this tick.
    resume_tick: u32,
}

#[derive(Clone, Copy, PartialEq)]
enum Task {
    Compact,
    Drop,
}

/// Why a segment is left for later, with its remaining items.
#[derive(Clone, Copy, PartialEq)]
enum Setback {
    FailedRead,
    /// The write buffers, the file or the transfer budget cannot take a value now.
    NoRoom,
}

impl Cache {
    /// For the cleaner. Works on one segment, if any needs it, and returns whether it got anywhere.
    /// `make_way` is called with a patience when the write buffers are full.
    pub fn clean(
        &self,
        disk: &impl Disk,
        scan: &mut Scan,
        now: impl Fn() -> Time,
        mut make_way: impl FnMut(Duration),
    ) -> bool {
        let Some(tier) = self.tier().filter(|tier| tier.ticks() >= scan.resume_tick) else {
            return false;
        };
        let Some((number, task)) = self.next_to_clean(tier, now()) else { return false };
        if !tier.try_hold(number) {
            return true;
        }
        let segment = tier.segment(number);
        // Values that are in use may lie together, so a burst of copying is allowed. In the long run
        // at most half of what is dropped is copied, or the cleaner would get nowhere.
        let allowance_bytes = tier.geometry.segment_bytes / 2;
        let burst_bytes = self.memory_limit().min(tier.geometry.total_bytes() as usize / 4);
        let rescuable_bytes =
            burst_bytes.saturating_sub(scan.rescue_debt_bytes).max(allowance_bytes);
        let mut pass = Pass {
            cache: self,
            tier,
            reader: RecordReader::new(tier, disk, &self.common.descriptors, &mut scan.buffer, &now),
            now: &now,
            make_way: &mut make_way,
            number,
            segment,
            task,
            rescuable_bytes: match segment.failed_cleanings {
                ..MOST_FAILED_CLEANINGS => rescuable_bytes,
                _ => 0,
            },
        };
        // It may have come free and been opened again since it was chosen.
        let outcome = if segment.is_closed { pass.run() } else { Ok(()) };
        if task == Task::Drop && pass.rescuable_bytes > 0 {
            let debt_bytes = scan.rescue_debt_bytes + (rescuable_bytes - pass.rescuable_bytes);
            scan.rescue_debt_bytes = debt_bytes.saturating_sub(allowance_bytes);
        }
        match outcome {
            Ok(()) if task == Task::Drop && segment.is_closed => {
                tier.counters.dropped_segments.add_shared(1)
            }
            Err(Setback::FailedRead) => tier.note_failed_cleaning(number),
            _ => {}
        }
        let is_cleared = !segment.is_closed || tier.segment(number).live_bytes == 0;
        if outcome.is_err() {
            scan.resume_tick = tier.ticks() + 1;
        }
        tier.let_go(number);
        is_cleared
    }

    fn has_flushed_items(&self) -> bool {
        self.shards.iter().any(|member| member.lock.read(0, Shard::has_flushed_items))
    }

    fn next_to_clean(&self, tier: &Tier, now: Time) -> Option<(usize, Task)> {
        let missing = tier.geometry.spare_segments.saturating_sub(tier.free_segments());
        // Dead items are about to let go of their records, which may be all that is needed.
        if missing == 0 || self.may_hold_dead(now) || self.has_flushed_items() {
            return None;
        }
        if tier.is_failing() || tier.emptied_segments() >= missing {
            return None;
        }
        let closed =
            tier.segments().filter(|(_, segment)| segment.is_closed && segment.live_bytes > 0);
        // Where values are so large that few fit, a copy would take as much room again.
        let has_gaps = |(_, segment): &(usize, SegmentReport)| {
            segment.live_bytes as f64
                <= segment.used_bytes as f64 * tier.tuning.most_compacted_share()
                || segment.live_bytes <= tier.geometry.segment_bytes / 4
        };
        let may_evict = self.common.options.evict;
        let emptiest = (closed.clone().filter(has_gaps))
            .min_by_key(|(_, segment)| (segment.failed_cleanings, segment.live_bytes))
            .filter(|(_, segment)| segment.failed_cleanings < MOST_FAILED_CLEANINGS || !may_evict);
        if let Some((emptiest, _)) = emptiest {
            return Some((emptiest, Task::Compact));
        }
        let (oldest, _) = closed.min_by_key(|(_, segment)| segment.generation)?;
        may_evict.then_some((oldest, Task::Drop))
    }
}

/// One attempt to empty a closed segment, which is held meanwhile.
struct Pass<'a, D> {
    cache: &'a Cache,
    tier: &'a Tier,
    reader: RecordReader<'a, D>,
    now: &'a dyn Fn() -> Time,
    make_way: &'a mut dyn FnMut(Duration),
    number: usize,
    segment: SegmentReport,
    task: Task,
    /// How much more may be copied out of a segment that is being dropped, apart from guaranteed
    /// items. 0 if the segment cannot be read.
    rescuable_bytes: usize,
}

impl<D: Disk> Pass<'_, D> {
    fn run(&mut self) -> Result<(), Setback> {
        self.follow_records()?;
        self.reader.stop_reading_ahead();
        self.search_index()
    }

    fn has_items(&self) -> bool {
        self.tier.segment(self.number).live_bytes > 0
    }

    /// Clears out the records in order, for as far as each one leads to the next.
    fn follow_records(&mut self) -> Result<(), Setback> {
        let mut place = self.tier.geometry.start_of(self.number);
        let end = Place(place.0 + self.segment.used_bytes as u64);
        while self.has_items()
            && let Some((key, stub)) = self.reader.key_at(place, end)
        {
            self.clear_out(&key, stub)?;
            place.0 += record_bytes(key.len(), stub.value_bytes) as u64;
        }
        Ok(())
    }

    /// Clears out the items that remain, by a walk over the whole index in short steps.
    fn search_index(&mut self) -> Result<(), Setback> {
        // Flushed items are in no index, and are about to let go of their records.
        if self.has_items() && self.cache.has_flushed_items() {
            return Ok(());
        }
        let (geometry, number) = (self.tier.geometry, self.number);
        let record_of = |item: Item<'_>| {
            let stub = item.stub().filter(|stub| geometry.segment_of(stub.place) == number)?;
            Some((RecordKey::try_from(item.key()).ok()?, stub))
        };
        for member in &self.cache.shards {
            let mut position = Some(0);
            while let Some(at) = position.filter(|_| self.has_items()) {
                let records: Vec<_>;
                (records, position) = member.lock.read(0, |shard| {
                    let (items, next) = shard.index().scan(at);
                    (items.filter_map(|at| record_of(shard.item(at))).collect(), next)
                });
                records.iter().try_for_each(|(key, stub)| self.clear_out(key, *stub))?;
            }
        }
        Ok(())
    }

    /// Sees to it that no item points to the record.
    fn clear_out(&mut self, key: &[u8], stub: Stub) -> Result<(), Setback> {
        let (tier, key) = (self.tier, Key { bytes: key, hash: self.cache.common.hasher.hash(key) });
        let bytes = record_bytes(key.bytes.len(), stub.value_bytes);
        let evict = |shard: &mut Shard, at, now| {
            shard.remove(key.hash, at, Reason::Evicted, now);
            shard.leave_ghost(key.hash);
            tier.counters.dropped_records.add_shared(1);
            tier.counters.dropped_bytes.add_shared(bytes as u64);
        };
        let is_wanted = self.with_owner(key, stub, |shard, at, now| {
            let is_wanted = self.task == Task::Compact
                || (self.rescuable_bytes > 0
                    && self.cache.common.policy.guarantees_ram(shard.item(at)))
                || (bytes <= self.rescuable_bytes && self.is_in_use(shard.item(at), now));
            if !is_wanted {
                evict(shard, at, now);
            }
            is_wanted
        });
        if is_wanted != Some(true) {
            tier.counters.skipped.add_shared(is_wanted.is_none().into());
            return Ok(());
        }
        let Some(value) = self.read(key.bytes, stub)? else {
            self.with_owner(key, stub, |shard, at, now| {
                shard.remove(key.hash, at, Reason::Lost, now);
                tier.counters.lost_to_damage.add_shared(1);
                tier.counters.lost_in_cleaning.add_shared(1);
            });
            return Ok(());
        };
        let Some(copy) = self.append(key.bytes, &value)? else {
            self.with_owner(key, stub, evict);
            return Ok(());
        };
        self.rescuable_bytes = self.rescuable_bytes.saturating_sub(bytes).max(1);
        match self.with_owner(key, stub, |shard, at, _| shard.redirect(at, copy)) {
            Some(()) => tier.counters.rescued.add_shared(1),
            None => tier.release(key.bytes.len(), copy),
        }
        Ok(())
    }

    /// Whether the item is pinned, or has been read since its segment was closed.
    fn is_in_use(&self, item: Item<'_>, now: Time) -> bool {
        let read_second = now.second().saturating_sub(item.marks().idle_seconds(now));
        item.marks().queue().is_pinned()
            || self.cache.common.keeps(item.key())
            || (item.marks().is_fetched() && read_second > self.segment.closed_second)
    }

    /// Gives `act` the live item that points to the record, if any. A dead one is removed.
    fn with_owner<R>(
        &self,
        key: Key<'_>,
        stub: Stub,
        act: impl FnOnce(&mut Shard, SlotRef, Time) -> R,
    ) -> Option<R> {
        let now = (self.now)();
        self.cache.change(self.cache.shard_of(key.hash), now, |shard| {
            let is_owner = |at| shard.item(at).stub() == Some(stub);
            match shard.find(key, now) {
                Lookup::Live(at) if is_owner(at) => return Some(act(shard, at, now)),
                Lookup::Dead(at, cause) if is_owner(at) => shard.remove(key.hash, at, cause, now),
                _ => {}
            }
            None
        })
    }

    /// `None` if the record is damaged.
    fn read(&mut self, key: &[u8], stub: Stub) -> Result<Option<OwnedValue>, Setback> {
        let mut claim = match stub.value_bytes {
            bytes if bytes <= self.tier.geometry.cleaners_bytes => None,
            bytes => Some(Claim::bulk(self.cache.transfers(), bytes).ok_or(Setback::NoRoom)?),
        };
        match self.reader.value(key, self.tier.address_of(stub), || ()) {
            Ok(value) => {
                if let (Some(pages), Some(claim)) = (&value.pages, &mut claim) {
                    pages.bill_to(claim);
                }
                Ok(Some(value))
            }
            Err(Unreadable::Damaged) => Ok(None),
            Err(Unreadable::Unavailable) => Err(Setback::FailedRead),
        }
    }

    /// `None` if the file has no room for the copy and none is coming, so the item is to be evicted.
    fn append(&mut self, key: &[u8], value: &OwnedValue) -> Result<Option<Stub>, Setback> {
        for _ in 0..MOST_WAITS {
            let (slices, pages) = (value.as_value().slices(), value.pages.as_ref());
            let copy = self.tier.append(LogStream::Survivors, key, slices, pages, (self.now)());
            match copy {
                Some(_) => return Ok(copy),
                None if self.tier.can_expect_room() => (self.make_way)(WAIT),
                None if self.cache.common.options.evict => return Ok(None),
                None => break,
            }
        }
        Err(Setback::NoRoom)
    }
}
