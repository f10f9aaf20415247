//! Freeing segments of the flash log that have not emptied by themselves.
//!
//! The emptiest is compacted if enough of it is dead. Otherwise the file is full, and the oldest is
//! dropped, but for the values that are still being read.

use std::time::Duration;

use super::cache::Cache;
use crate::cache::item::{Item, Key, SlotRef};
use crate::cache::shard::{Lookup, Reason, Shard};
use crate::cache::tier::{Disk, Record, Scan, Tier};
use crate::cache::time::Time;

/// How long the cleaner waits for a write buffer, each time and in a row.
const WAIT: Duration = Duration::from_millis(50);
const MOST_WAITS: usize = 40;

#[derive(Clone, Copy, PartialEq)]
enum Task {
    Compact,
    Drop,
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
        let Some(tier) = &self.common.tier else { return false };
        if self.forget_damaged(tier, now()) {
            return true;
        }
        let Some((number, task)) = self.next_to_clean(tier, now()) else { return false };
        if !tier.try_hold(number) {
            return true;
        }
        let segment = tier.segment(number);
        // Values that were read since the segment was closed may fill half of a new one.
        let mut rescuable_bytes = tier.geometry.segment_bytes / 2;
        let mut waits = 0;
        let is_whole = !segment.is_closed
            || tier.scan(disk, scan, number, &now, |record| {
                let is_wanted = |item: Item<'_>, now: Time| {
                    let read_second = now.second().saturating_sub(item.marks().idle_seconds(now));
                    task == Task::Compact
                        || (record.bytes() <= rescuable_bytes
                            && (item.marks().queue().is_pinned()
                                || (item.marks().is_fetched()
                                    && read_second > segment.closed_second)))
                };
                let was_rescued = loop {
                    let may_wait =
                        waits < MOST_WAITS && !tier.is_failing() && tier.can_expect_room();
                    match self.clear_out(tier, record, &is_wanted, may_wait, now()) {
                        Some(was_rescued) => break was_rescued,
                        None => make_way(WAIT),
                    }
                    waits += 1;
                };
                if was_rescued {
                    waits = 0;
                    rescuable_bytes = rescuable_bytes.saturating_sub(record.bytes());
                }
                tier.segment(number).live_bytes > 0
            });
        // What is left was too large to look at, or could not be moved and must not be evicted.
        let is_cleared = !segment.is_closed || tier.segment(number).live_bytes == 0;
        if !is_whole || (!is_cleared && self.common.options.evict && !self.has_flushed_items()) {
            tier.note_damage(number, now());
        }
        tier.counters.dropped_segments.add_shared((task == Task::Drop && segment.is_closed).into());
        tier.let_go(number);
        is_cleared
    }

    fn has_flushed_items(&self) -> bool {
        self.shards.iter().any(|member| member.lock.read(0, Shard::has_flushed_items))
    }

    fn next_to_clean(&self, tier: &Tier, now: Time) -> Option<(usize, Task)> {
        // Dead items are about to let go of their records, which may be all that is needed.
        if tier.free_segments() >= tier.geometry.spare_segments || self.may_hold_dead(now) {
            return None;
        }
        if self.has_flushed_items() || tier.is_failing() {
            return None;
        }
        let closed =
            tier.segments().filter(|(_, segment)| segment.is_closed && segment.live_bytes > 0);
        let (emptiest, segment) = closed.clone().min_by_key(|(_, segment)| segment.live_bytes)?;
        // Where values are so large that few fit, a copy would take as much room again.
        let has_gaps = segment.live_bytes as f64
            <= segment.used_bytes as f64 * tier.options.most_compacted_share
            || segment.live_bytes <= tier.geometry.segment_bytes / 4;
        if has_gaps {
            return Some((emptiest, Task::Compact));
        }
        let (oldest, _) = closed.min_by_key(|(_, segment)| segment.generation)?;
        self.common.options.evict.then_some((oldest, Task::Drop))
    }

    /// Sees to it that no stub points to the record, and returns whether it was copied for that.
    /// `None` if it has to wait for room.
    fn clear_out(
        &self,
        tier: &Tier,
        record: &Record<'_>,
        is_wanted: &impl Fn(Item<'_>, Time) -> bool,
        may_wait: bool,
        now: Time,
    ) -> Option<bool> {
        let key = Key { bytes: record.key, hash: self.common.hasher.hash(record.key) };
        self.change(self.shard_of(key.hash), now, |shard| {
            let (at, cause) = match shard.find(key, now) {
                Lookup::Live(at) => (Some(at), None),
                Lookup::Dead(at, cause) => (Some(at), Some(cause)),
                Lookup::Absent => (None, None),
            };
            let is_owner = |&at: &SlotRef| {
                shard.item(at).stub().is_some_and(|stub| stub.place == record.place)
            };
            let Some(at) = at.filter(is_owner) else {
                tier.counters.skipped.add_shared(1);
                return Some(false);
            };
            if cause.is_none() && is_wanted(shard.item(at), now) {
                if let Some(stub) = tier.append_survivor(record, now) {
                    shard.redirect(at, stub);
                    tier.counters.rescued.add_shared(1);
                    return Some(true);
                } else if may_wait {
                    return None;
                } else if !self.common.options.evict {
                    return Some(false);
                }
            }
            shard.remove(key.hash, at, cause.unwrap_or(Reason::Evicted), now);
            if cause.is_none() {
                shard.leave_ghost(key.hash);
                tier.counters.dropped_records.add_shared(1);
                tier.counters.dropped_bytes.add_shared(record.bytes() as u64);
            }
            Some(false)
        })
    }

    /// Removes the stubs of the segments that cannot be read, by a walk over the whole index in
    /// short steps. Returns whether there were any.
    fn forget_damaged(&self, tier: &Tier, now: Time) -> bool {
        let damaged =
            tier.segments().filter(|(_, segment)| segment.is_damaged && segment.live_bytes > 0);
        let damaged: Vec<_> =
            damaged.map(|(number, _)| number).filter(|&number| tier.try_hold(number)).collect();
        let is_lost = |item: Item<'_>| {
            let segment = item.stub().map(|stub| tier.geometry.segment_of(stub.place));
            segment.is_some_and(|segment| {
                damaged.binary_search(&segment).is_ok() && tier.segment(segment).is_damaged
            })
        };
        let mut has_removed = false;
        for shard in (0..self.shards.len()).filter(|_| !damaged.is_empty()) {
            let mut position = Some(0);
            while let Some(at) = position {
                position = self.change(shard, now, |shard| {
                    let (items, next) = shard.index().scan(at);
                    let lost: Vec<_> = items.filter(|&at| is_lost(shard.item(at))).collect();
                    for at in lost {
                        let cause = shard.cause_of_death(shard.item(at), now);
                        tier.counters.lost_in_cleaning.add_shared(cause.is_none().into());
                        shard.remove(shard.hash_of(at), at, cause.unwrap_or(Reason::Lost), now);
                        has_removed = true;
                    }
                    next
                });
            }
        }
        damaged.into_iter().for_each(|number| tier.let_go(number));
        has_removed
    }
}
