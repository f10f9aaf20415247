//! The order of eviction: a probation queue and a main queue for each class.
//!
//! An item is stamped as it joins a queue. Taking from the class whose oldest item has the oldest
//! stamp makes a shard's queues act as one, so memory follows need from class to class.

use super::class::{ClassId, ClassSet};
use super::expiry::Amount;
use super::item::{Field, Item, Links, Queue};
use super::list::List;
use super::slabs::{Slabs, SlotRef};

/// A segment's clock ticks this often while its whole content is renewed. A stamp holds eight such
/// rounds, and one that wraps only makes its item wait a round longer.
const TICKS_PER_ROUND: u64 = 32;

/// An item counts for at most this in its shard's load. Otherwise one huge item would make its
/// shard evict all the others.
pub(super) const MOST_LOAD_BYTES: u64 = 128 << 10;

/// The memory that an item stands for.
#[inline]
pub(super) fn footprint(item: Item<'_>) -> Amount {
    let bytes = if item.is_large() { item.size_bytes() } else { item.slot_class().slot_bytes() };
    Amount { items: 1, bytes: bytes as u64 }
}

/// One kind of queue, for every class.
pub(super) struct Segment {
    lists: [List; ClassId::COUNT],
    occupied: ClassSet,
    /// The stamp of each list's oldest item, or of an older one that has left since.
    oldest_stamps: [u8; ClassId::COUNT],
    clock: u8,
    bytes_since_tick: u64,
    pub(super) amount: Amount,
    load: u64,
}

impl Default for Segment {
    fn default() -> Self {
        Self {
            lists: [List::default(); _],
            occupied: ClassSet::default(),
            oldest_stamps: [0; _],
            clock: 0,
            bytes_since_tick: 0,
            amount: Amount::default(),
            load: 0,
        }
    }
}

impl Segment {
    /// The oldest item, or `preferred`'s oldest where that is nearly as old: evicting it makes
    /// room for a write to that class at once, with no page to empty.
    pub(super) fn next(&mut self, slabs: &Slabs, preferred: Option<ClassId>) -> Option<SlotRef> {
        loop {
            let age = |class: ClassId| {
                u32::from(self.clock.wrapping_sub(self.oldest_stamps[class.index()]))
            };
            let oldest = self.occupied.iter().max_by_key(|&class| age(class))?;
            let is_close = |&class: &ClassId| {
                self.occupied.contains(class) && 8 * age(class) >= 7 * age(oldest)
            };
            let class = preferred.filter(is_close).unwrap_or(oldest).index();
            let at = self.lists[class].oldest()?;
            let stamp = slabs.item(at).get(Field::STAMP) as u8;
            if std::mem::replace(&mut self.oldest_stamps[class], stamp) == stamp {
                return Some(at);
            }
        }
    }

    pub(super) fn oldest_of(&self, class: ClassId) -> Option<SlotRef> {
        self.lists[class.index()].oldest()
    }

    #[inline]
    fn is_in_newer_half(&self, item: Item<'_>) -> bool {
        u64::from(self.clock.wrapping_sub(item.get(Field::STAMP) as u8)) < TICKS_PER_ROUND / 2
    }

    #[inline]
    fn push(&mut self, slabs: &mut Slabs, at: SlotRef) {
        let mut item = slabs.item_mut(at);
        item.set(Field::STAMP, self.clock.into());
        let (class, amount) = (item.view().class(), footprint(item.view()));
        if !self.occupied.contains(class) {
            self.occupied.set(class, true);
            self.oldest_stamps[class.index()] = self.clock;
        }
        self.lists[class.index()].push(slabs, Links::QUEUE, at);
        self.amount += amount;
        self.load += amount.bytes.min(MOST_LOAD_BYTES);
        self.bytes_since_tick += amount.bytes;
        if self.bytes_since_tick * TICKS_PER_ROUND >= self.amount.bytes {
            (self.clock, self.bytes_since_tick) = (self.clock.wrapping_add(1), 0);
        }
    }

    #[inline]
    fn remove(&mut self, slabs: &mut Slabs, at: SlotRef) {
        let (class, amount) = (slabs.item(at).class(), footprint(slabs.item(at)));
        self.amount -= amount;
        self.load -= amount.bytes.min(MOST_LOAD_BYTES);
        self.lists[class.index()].remove(slabs, Links::QUEUE, at);
        self.occupied.set(class, self.lists[class.index()].oldest().is_some());
    }
}

/// Every item is in exactly one of these, the one that its marks name.
#[derive(Default)]
pub(super) struct Queues {
    pub(super) probation: Segment,
    pub(super) main: Segment,
    pub(super) kept: Segment,
    pub(super) preserved: Segment,
}

impl Queues {
    /// How much the shard could evict, for comparing with other shards.
    #[inline]
    pub(super) fn load(&self) -> u64 {
        self.probation.load + self.main.load
    }

    #[inline]
    pub(super) fn push(&mut self, slabs: &mut Slabs, at: SlotRef, queue: Queue) {
        let item = slabs.item(at);
        item.set_marks(item.marks().with_queue(queue));
        self.segment(queue).push(slabs, at);
    }

    #[inline]
    pub(super) fn remove(&mut self, slabs: &mut Slabs, at: SlotRef) {
        self.segment(slabs.item(at).marks().queue()).remove(slabs, at);
    }

    /// Keeps an item that was just written from being the next to go.
    #[inline]
    pub(super) fn refresh(&mut self, slabs: &mut Slabs, at: SlotRef) {
        let segment = self.segment(slabs.item(at).marks().queue());
        if !segment.is_in_newer_half(slabs.item(at)) {
            let neighbours =
                [Links::QUEUE.newer, Links::QUEUE.older].map(|link| slabs.item(at).link(link));
            neighbours.into_iter().flatten().for_each(|neighbour| slabs.prefetch(neighbour, 16));
            segment.remove(slabs, at);
            segment.push(slabs, at);
        }
    }

    /// Follows an item that was copied to `at`.
    pub(super) fn adopt(&mut self, slabs: &mut Slabs, at: SlotRef) {
        let (queue, class) = (slabs.item(at).marks().queue(), slabs.item(at).class());
        self.segment(queue).lists[class.index()].adopt(slabs, Links::QUEUE, at);
    }

    /// There are few of these: about `--preserve` in the whole cache.
    pub(super) fn preserved_items(&self, slabs: &Slabs) -> impl Iterator<Item = SlotRef> {
        let lists = self.preserved.occupied.iter().map(|class| self.preserved.lists[class.index()]);
        lists.flat_map(|list| list.iter(slabs, Links::QUEUE))
    }

    #[inline]
    fn segment(&mut self, queue: Queue) -> &mut Segment {
        match queue {
            Queue::Probation => &mut self.probation,
            Queue::Main => &mut self.main,
            Queue::Kept => &mut self.kept,
            Queue::Preserved => &mut self.preserved,
        }
    }

    /// Checks that each item is in the right list and each figure is right, and lists the items.
    #[cfg(test)]
    pub(super) fn audit(&self, slabs: &Slabs) -> Vec<SlotRef> {
        let mut all = Vec::new();
        for (queue, segment) in [
            (Queue::Probation, &self.probation),
            (Queue::Main, &self.main),
            (Queue::Kept, &self.kept),
            (Queue::Preserved, &self.preserved),
        ] {
            let mut amount = Amount::default();
            for class in ClassId::all() {
                let listed = segment.lists[class.index()].audit(slabs, Links::QUEUE);
                assert_eq!(segment.occupied.contains(class), !listed.is_empty());
                for item in listed.iter().map(|&at| slabs.item(at)) {
                    assert_eq!((item.marks().queue(), item.class()), (queue, class));
                    amount += footprint(item);
                }
                all.extend(listed);
            }
            assert_eq!(amount, segment.amount);
        }
        all
    }
}
