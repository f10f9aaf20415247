//! The items that no guarantee covers, ranked by GreedyDual: each stays for a time in proportion to
//! its value, which is its chance of a hit times its load time over its size.
//!
//! Time here is a cache-wide *floor*, which rises only when room is needed. An item is *due* when
//! the floor has risen by its value since it was queued. Values are rounded to a power of two, the
//! item's *level*, so each level is a queue in which the oldest item is due first. This is the
//! CAMP algorithm of Ghandeharizadeh, Irani, Lam and Yap.

use std::ops::ControlFlow;

use super::items::{Header, Items};
use super::tuning::{DOUBLINGS_BY_HITS, STEPS_PER_STAY, UNASKED_DOUBLINGS};
use crate::cache::item::{
    Links, List, ListCursor, Run, SlotRef, Stamp, Weight, doublings, set_bits,
};

/// Enough for the costliest small item, and far enough below 64 that the floor seldom wraps.
const LEVELS: usize = 44;
/// The level of a cheap item of one byte. Level 0 is unused, so that no due time is odd.
const LEVEL_OF_ONE_BYTE: f32 = 26.0;

/// `trust` is in load times, from 0 to 1.
#[inline(always)]
pub(super) fn level_of(item: impl Header, trust: f32) -> usize {
    let (hits, weight) = (item.stamp().hits(), item.weight());
    let is_unasked = hits == 0 && weight == Weight::UNKNOWN;
    let chance = if is_unasked { -UNASKED_DOUBLINGS } else { DOUBLINGS_BY_HITS[hits] };
    let value = chance + weight.doublings() * trust - doublings(item.footprint() as f32);
    ((LEVEL_OF_ONE_BYTE + value + 0.5) as usize).clamp(1, LEVELS - 1)
}

/// How far the floor has to rise to reach `due`. Both wrap, so only their difference has a meaning.
pub(super) fn distance(due: u64, floor: u64) -> i64 {
    due.wrapping_sub(floor) as i64
}

/// One shard's queues.
pub(super) struct Spare {
    lists: [List; LEVELS],
    /// By level: no item there is due before this.
    dues: [u64; LEVELS],
    /// The levels that have items, as a mask.
    in_use: u64,
    /// By level: how far the items have been offered to the compressor.
    offered: [ListCursor; LEVELS],
    /// The levels whose cursors may be on an item, as a mask.
    has_offered: u64,
}

impl Default for Spare {
    fn default() -> Self {
        Self {
            lists: [List::default(); _],
            dues: [0; _],
            in_use: 0,
            offered: [ListCursor::default(); _],
            has_offered: 0,
        }
    }
}

impl Spare {
    /// Stamps an item for a level, and returns whether it is the only one there.
    /// [`append`](Self::append) must follow.
    #[inline(always)]
    pub(super) fn enter(&mut self, item: impl Header, level: usize, floor: u64) -> bool {
        let step = (floor >> level) + STEPS_PER_STAY;
        item.set_tick(step);
        let is_first = self.in_use >> level & 1 == 0;
        if is_first {
            self.dues[level] = step << level;
            self.in_use |= 1 << level;
        }
        is_first
    }

    #[inline(always)]
    pub(super) fn append(&mut self, items: &mut impl Items, level: usize, run: Run) {
        self.lists[level].append(items, Links::QUEUE, run);
    }

    #[inline(always)]
    pub(super) fn remove(&mut self, items: &mut impl Items, at: SlotRef) {
        set_bits(self.has_offered).for_each(|level| self.offered[level].before_removal(items, at));
        match self.level_ending_in(items, at, at) {
            None => List::default().remove(items, Links::QUEUE, at),
            Some(level) => {
                self.lists[level].remove(items, Links::QUEUE, at);
                self.in_use &= !(u64::from(self.lists[level].oldest().is_none()) << level);
            }
        }
    }

    /// Follows an item that was copied from one slot to another.
    pub(super) fn adopt(&mut self, items: &mut impl Items, from: SlotRef, to: SlotRef) {
        set_bits(self.has_offered).for_each(|level| self.offered[level].follow(from, to));
        match self.level_ending_in(items, to, from) {
            None => List::default().adopt(items, Links::QUEUE, to),
            Some(level) => self.lists[level].adopt(items, Links::QUEUE, to),
        }
    }

    /// Visits the items that have not been offered to the compressor yet, least valuable first.
    pub(super) fn visit_new(
        &mut self,
        items: &impl Items,
        mut visit: impl FnMut(SlotRef) -> ControlFlow<()>,
    ) -> ControlFlow<()> {
        self.has_offered &= self.in_use;
        set_bits(self.in_use).try_for_each(|level| {
            self.has_offered |= 1 << level;
            self.offered[level].visit(self.lists[level], items, |_| true, &mut visit)
        })
    }

    /// The header has no room for an item's level, which is needed only at the ends of a list.
    #[inline(always)]
    fn level_ending_in(&self, items: &impl Items, item: SlotRef, name: SlotRef) -> Option<usize> {
        let is_inside = items.link(item, Links::QUEUE.older).is_some()
            && items.link(item, Links::QUEUE.newer).is_some();
        set_bits(if is_inside { 0 } else { self.in_use })
            .find(|&level| self.lists[level].ends_in(name))
    }

    /// An item that is due, of the lowest level that has one.
    pub(super) fn next_due(&mut self, items: &impl Items, floor: u64) -> Option<SlotRef> {
        set_bits(self.in_use).find_map(|level| {
            let at =
                self.lists[level].oldest().filter(|_| distance(self.dues[level], floor) <= 0)?;
            let latest = (floor >> level) + STEPS_PER_STAY;
            let age = Stamp::age(items.header(at).stamp().tick(), latest);
            self.dues[level] = latest.wrapping_sub(age.into()) << level;
            (distance(self.dues[level], floor) <= 0).then_some(at)
        })
    }

    /// No item is due before this. `None` if there is no item.
    pub(super) fn earliest_due(&self, floor: u64) -> Option<u64> {
        set_bits(self.in_use).map(|level| self.dues[level]).min_by_key(|&due| distance(due, floor))
    }

    #[cfg(test)]
    pub(super) fn lists(&self, items: &impl Items) -> impl Iterator<Item = List> {
        for (level, list) in self.lists.iter().enumerate() {
            assert_eq!(list.oldest().is_some(), self.in_use >> level & 1 == 1);
            self.offered[level].audit(*list, items);
        }
        self.lists.into_iter()
    }
}
