//! A hierarchical timing wheel. It has one bucket for each second in the near future, and coarser
//! buckets for later deadlines.
//!
//! A bucket of level `n` spans 64^n seconds. Each level covers the time of two buckets of the level
//! above: the current one and the next. So the items of a coarse bucket can be moved down a level
//! in small steps, during the whole span before the bucket is due. An item moves at most five
//! times.

use std::ops::Range;

use crate::cache::item::{Amount, Item, Links, List, Slabs, SlotRef};
use crate::cache::time::{Deadline, Time};

const LEVELS: usize = 6;
const LEVEL_BITS: usize = 6;
const BUCKETS: usize = 2 << LEVEL_BITS;

#[derive(Clone, Copy, Default)]
struct ExpiryBucket {
    list: List,
    amount: Amount,
}

/// The result of [`Wheel::step`].
pub enum Step {
    /// This item's second has passed. The caller removes it.
    Due(SlotRef),
    Moved,
    Idle,
}

pub struct Wheel {
    /// Every second before this one has been emptied.
    cursor: u64,
    levels: Box<[[ExpiryBucket; BUCKETS]; LEVELS]>,
    items_by_level: [u64; LEVELS],
}

/// The number of the span at `level` that contains `second`.
#[inline]
fn span(second: u64, level: usize) -> u64 {
    second >> (LEVEL_BITS * level)
}

impl Wheel {
    pub const BYTES: usize = size_of::<[[ExpiryBucket; BUCKETS]; LEVELS]>();

    pub fn new(now: Time) -> Self {
        let levels = Box::new([[ExpiryBucket::default(); BUCKETS]; LEVELS]);
        Self { cursor: now.second().into(), levels, items_by_level: [0; LEVELS] }
    }

    #[inline(always)]
    pub fn insert(&mut self, slabs: &mut Slabs, at: SlotRef) {
        if let Some(second) = self.second_of(slabs.item(at)) {
            self.insert_at(second, slabs, at);
        }
    }

    fn insert_at(&mut self, second: u64, slabs: &mut Slabs, at: SlotRef) {
        let fits = |level: &usize| span(second, level + 1) <= span(self.cursor, level + 1) + 1;
        let level = (0..LEVELS).find(fits).expect("the top level spans every deadline");
        let mut item = slabs.item_mut(at);
        item.set_expiry_level(level);
        let bucket = &mut self.levels[level][span(second, level) as usize % BUCKETS];
        bucket.amount += Amount::of(item.view());
        bucket.list.push(slabs, Links::EXPIRY, at);
        self.items_by_level[level] += 1;
    }

    #[inline(always)]
    pub fn remove(&mut self, slabs: &mut Slabs, at: SlotRef) {
        let item = slabs.item(at);
        let Some((level, bucket)) = self.bucket_of(item) else { return };
        bucket.amount -= Amount::of(item);
        bucket.list.remove(slabs, Links::EXPIRY, at);
        self.items_by_level[level] -= 1;
    }

    /// Repairs the links after an item has been copied to `at`.
    pub fn adopt(&mut self, slabs: &mut Slabs, at: SlotRef) {
        if let Some((_, bucket)) = self.bucket_of(slabs.item(at)) {
            bucket.list.adopt(slabs, Links::EXPIRY, at);
        }
    }

    /// Finds an item whose second has passed. If there is none and `ahead` is set, moves one item
    /// down a level early.
    pub fn step(&mut self, slabs: &mut Slabs, now: Time, ahead: bool) -> Step {
        let now = u64::from(now.second());
        while self.cursor < now {
            if let Some(at) = self.oldest_in(0, self.cursor) {
                return Step::Due(at);
            }
            // The levels below the lowest occupied one are empty, so skip to the start of that
            // level's next span.
            let lowest = self.items_by_level.iter().position(|&items| items > 0);
            let next =
                lowest.map_or(now, |level| (span(self.cursor, level) + 1) << (LEVEL_BITS * level));
            let next = next.min(now);
            if self.move_down(slabs, |level, coming| coming <= span(next, level)) {
                return Step::Moved;
            }
            self.cursor = next;
        }
        if ahead && self.move_down(slabs, |_, _| true) { Step::Moved } else { Step::Idle }
    }

    pub fn can_move_down(&self) -> bool {
        (1..LEVELS).any(|level| self.oldest_in(level, span(self.cursor, level) + 1).is_some())
    }

    /// For each non-empty bucket: the seconds that it spans, and the number and size of its items.
    pub fn amounts(&self) -> impl Iterator<Item = (Range<u64>, Amount)> {
        self.buckets().map(|(seconds, bucket)| (seconds, bucket.amount))
    }

    /// The number and size of the items that have expired by `time`. In a bucket whose span is not
    /// over, only the first items are checked, so the result may be too low.
    pub fn expired_by(&self, slabs: &Slabs, time: Time) -> Amount {
        const LOOKS_PER_BUCKET: usize = 256;
        let mut expired = Amount::default();
        for (seconds, bucket) in self.buckets() {
            if seconds.end <= time.second().into() {
                expired += bucket.amount;
            } else if seconds.start <= time.second().into() {
                let items = bucket
                    .list
                    .iter(slabs, Links::EXPIRY)
                    .take(LOOKS_PER_BUCKET)
                    .map(|at| slabs.item(at));
                items
                    .filter(|item| item.deadline().has_passed(time))
                    .for_each(|item| expired += Amount::of(item));
            }
        }
        expired
    }

    fn buckets(&self) -> impl Iterator<Item = (Range<u64>, &ExpiryBucket)> {
        (0..LEVELS).filter(|&level| self.items_by_level[level] > 0).flat_map(move |level| {
            let (first, bits) = (span(self.cursor, level), LEVEL_BITS * level);
            (first..first + BUCKETS as u64)
                .map(move |span| {
                    (span << bits..(span + 1) << bits, &self.levels[level][span as usize % BUCKETS])
                })
                .filter(|(_, bucket)| bucket.amount.items > 0)
        })
    }

    /// Moves one item down from the next bucket of some level. `is_wanted` gets the level and the
    /// span, and can veto that bucket. Returns whether an item moved.
    fn move_down(&mut self, slabs: &mut Slabs, is_wanted: impl Fn(usize, u64) -> bool) -> bool {
        let found = (1..LEVELS).find_map(|level| {
            let coming = span(self.cursor, level) + 1;
            self.oldest_in(level, coming).filter(|_| is_wanted(level, coming))
        });
        if let Some(at) = found {
            self.remove(slabs, at);
            self.insert(slabs, at);
        }
        found.is_some()
    }

    #[inline]
    fn oldest_in(&self, level: usize, span: u64) -> Option<SlotRef> {
        self.levels[level][span as usize % BUCKETS].list.oldest()
    }

    /// The second under which an item is filed, or `None` if it has no TTL. A deadline before the
    /// cursor is filed under the cursor's second.
    #[inline]
    fn second_of(&self, item: Item<'_>) -> Option<u64> {
        let deadline = item.deadline();
        (deadline != Deadline::NEVER).then(|| u64::from(deadline.second()).max(self.cursor))
    }

    #[inline]
    fn bucket_of(&mut self, item: Item<'_>) -> Option<(usize, &mut ExpiryBucket)> {
        let (second, level) = (self.second_of(item)?, item.expiry_level());
        Some((level, &mut self.levels[level][span(second, level) as usize % BUCKETS]))
    }

    /// Checks that each item is in the right bucket and each figure is right, and lists the items.
    #[cfg(test)]
    pub fn audit(&self, slabs: &Slabs) -> Vec<SlotRef> {
        let mut all = Vec::new();
        for (level, buckets) in self.levels.iter().enumerate() {
            let before = all.len();
            for (number, bucket) in buckets.iter().enumerate() {
                let mut amount = Amount::default();
                for at in bucket.list.audit(slabs, Links::EXPIRY) {
                    let (item, first) = (slabs.item(at), span(self.cursor, level));
                    let span = span(self.second_of(item).unwrap(), level);
                    assert!((first + u64::from(level > 0)..first + BUCKETS as u64).contains(&span));
                    assert_eq!((item.expiry_level(), span as usize % BUCKETS), (level, number));
                    amount += Amount::of(item);
                    all.push(at);
                }
                assert_eq!(amount, bucket.amount);
            }
            assert_eq!(self.items_by_level[level], (all.len() - before) as u64);
        }
        all
    }
}
