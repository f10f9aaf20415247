//! One shard's queues. Every item is in exactly one, which its marks and its size name.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use super::classes::{Classes, MemcachedSlot};
use super::items::{Header, Items};
use super::lru::{Lru, Pull, Pulled};
use super::policy::{BandReport, Policy};
use super::spare::{self, Spare};
use super::tuning::ITEMS_PER_PULL;
use crate::cache::item::{
    HEADER_BYTES, Links, List, ListCursor, Mark, Marks, Queue, Run, SlotRef, Stamp, Weight,
};
use crate::cache::time::Time;

/// What a look at the next item in line has come to.
pub enum Victim {
    Evict(SlotRef),
    /// It has been read since it was queued, and is queued again.
    PassedOver,
    /// No item of this shard is due.
    None,
}

/// One of a shard's lists: a queue, with the level for spare memory and otherwise the class.
type ListName = (Queue, usize);

#[derive(Default)]
pub(super) struct ClassQueues {
    pub(super) lru: Lru,
    /// What writes have added since the policy was last told, less what they have taken away.
    grown_bytes: u64,
    /// For `stats`, by [`Measure::figure`].
    figures: [u64; 4],
}

/// What the queues need to know of an item. It is read from the header once for each move.
#[derive(Clone, Copy)]
struct Measure {
    slot: MemcachedSlot,
    /// Its size in `stats eviction`.
    bytes: u64,
    /// It was stored after a miss.
    is_loaded: bool,
}

impl Measure {
    #[inline(always)]
    fn of(item: impl Header, classes: &Classes) -> Self {
        // Two copies of the code, so that the one for the usual item has no tests of its form.
        match item.if_simple() {
            Some(item) => Self::of_any(item, classes),
            None => Self::of_any(item, classes),
        }
    }

    #[inline(always)]
    fn of_any(item: impl Header, classes: &Classes) -> Self {
        let bytes = HEADER_BYTES + item.payload_bytes() - item.absent_bytes();
        let is_loaded = item.weight() != Weight::UNKNOWN;
        Self { slot: classes.slot_of(item), bytes: bytes as u64, is_loaded }
    }

    /// The figure in which it is counted: written, loaded, warm, or without a guarantee.
    #[inline(always)]
    fn figure(self, queue: Queue) -> usize {
        match queue {
            Queue::Hot | Queue::Cold | Queue::Promoted => self.is_loaded.into(),
            Queue::Warm => 2,
            _ => 3,
        }
    }
}

pub struct Queues {
    pub(super) policy: Arc<Policy>,
    shard: usize,
    pub(super) classes: Box<[ClassQueues]>,
    pub(super) spare: Spare,
    /// Values that have lost their guarantee to RAM, and go to flash when room is needed.
    pub(super) movable: List,
    movable_bytes: u64,
    pub kept: List,
    kept_bytes: u64,
    /// How far those two queues have been offered to the compressor.
    pub(super) offered_movable: ListCursor,
    pub(super) offered_kept: ListCursor,
    /// There are few of these: about `--preserve` in the whole cache.
    pub preserved: List,
    /// The costly items that have been due in spare memory, and those of them that had been read.
    pub costly_turns: [u64; 2],
}

impl Queues {
    pub fn new(policy: &Arc<Policy>, shard: usize) -> Self {
        Self {
            policy: Arc::clone(policy),
            shard,
            classes: (0..policy.classes.count()).map(|_| ClassQueues::default()).collect(),
            spare: Spare::default(),
            movable: List::default(),
            movable_bytes: 0,
            kept: List::default(),
            kept_bytes: 0,
            offered_movable: ListCursor::default(),
            offered_kept: ListCursor::default(),
            preserved: List::default(),
            costly_turns: [0; _],
        }
    }

    pub fn heap_bytes(policy: &Policy) -> usize {
        policy.classes.count() * size_of::<ClassQueues>()
    }

    /// Forgets every item.
    pub fn clear(&mut self, items: &impl Items) {
        let policy = &*self.policy;
        for (class, gauge) in self.classes.iter_mut().zip(&policy.gauges) {
            class.lru.clear(gauge, self.shard);
        }
        for item in self.preserved.iter(items, Links::QUEUE).map(|at| items.header(at)) {
            policy.pins.count(item.weight(), item.footprint(), -1);
        }
        policy.kept.refund(self.kept_bytes as usize);
        policy.count_movable(self.shard, 0, self.movable_bytes.wrapping_neg());
        policy.set_spare_due(self.shard, None);
        *self = Self { costly_turns: self.costly_turns, ..Self::new(&self.policy, self.shard) };
    }

    /// Records a read. A popular item is not written to, so its cache line stays shared.
    #[inline(always)]
    pub fn note_read(&self, item: impl Header, now: Time) {
        let old = item.marks();
        // `|` avoids branches that would go another way for each item.
        let is_active =
            old.has(Mark::Fetched) | old.has(Mark::Active) | !old.queue().is_guaranteed();
        let new = old.accessed(now).with(Mark::Fetched, true).with(Mark::Active, is_active);
        count_hit(item);
        if new == old {
            return;
        }
        if old.queue() != Queue::Cold {
            return item.set_marks(new);
        }
        // Of readers that race, exactly one must count the item as promoted.
        let new =
            if is_active { new.with(Mark::Active, false).with_queue(Queue::Promoted) } else { new };
        if item.replace_marks(old, new) && is_active {
            let slot = self.policy.classes.slot_of(item);
            self.classes[slot.class].lru.promoted_bytes.fetch_add(slot.bytes, Relaxed);
        }
    }

    /// Records an increment or a refused `add`. memcached does not keep an item longer for those,
    /// so they count only in spare memory. For a writer.
    pub fn note_use(&self, item: impl Header, now: Time) {
        let old = item.marks();
        let is_active = old.has(Mark::Active) || !old.queue().is_guaranteed();
        item.set_marks(old.accessed(now).with(Mark::Active, is_active));
        count_hit(item);
    }

    /// Adds an item that has just been written.
    #[inline(always)]
    pub fn add(&mut self, items: &mut impl Items, at: SlotRef) {
        self.add_guaranteed(items, at, Queue::Hot);
    }

    /// Adds an item that is in no queue yet to one that gives no guarantee.
    #[inline]
    pub fn add_without_guarantee(&mut self, items: &mut impl Items, at: SlotRef, queue: Queue) {
        let (measure, marks) = self.measure(items, at);
        self.link(items, at, measure, marks.with_queue(queue));
    }

    /// Adds an item that is in no queue yet to the hot, warm or cold queue of its class.
    #[inline(always)]
    pub fn add_guaranteed(&mut self, items: &mut impl Items, at: SlotRef, queue: Queue) {
        let (measure, marks) = self.measure(items, at);
        let slot = measure.slot;
        self.link(items, at, measure, marks.with_queue(queue));
        let (class, slot_bytes) =
            (&mut self.classes[slot.class], self.policy.classes.slot_bytes(slot.class));
        class.grown_bytes = class.grown_bytes.wrapping_add(slot.bytes);
        let allowance_bytes = self.policy.gauges[slot.class].allowance_bytes.load(Relaxed);
        let tolerance_bytes = class.lru.tolerance_bytes(slot_bytes).min(allowance_bytes);
        if class.grown_bytes as i64 > tolerance_bytes as i64 {
            let grown_bytes = std::mem::take(&mut class.grown_bytes);
            self.publish(slot.class);
            self.policy.note_growth(slot.class, grown_bytes);
        } else {
            self.publish_if_outdated(slot.class);
        }
    }

    #[inline(always)]
    pub fn remove(&mut self, items: &mut impl Items, at: SlotRef) {
        let (measure, marks) = self.measure(items, at);
        let slot = measure.slot;
        self.unlink(items, at, measure, marks.queue());
        if marks.queue().is_guaranteed() {
            // Only the latest removal is subtracted. So an overwrite adds nothing, and deletes build
            // up no credit.
            let grown_bytes = &mut self.classes[slot.class].grown_bytes;
            *grown_bytes = (*grown_bytes as i64).max(0).wrapping_sub(slot.bytes as i64) as u64;
            self.publish_if_outdated(slot.class);
        }
    }

    /// Moves an item that has no guarantee to the end of another such queue, or of its own.
    pub fn requeue(&mut self, items: &mut impl Items, at: SlotRef, queue: Queue) {
        let (measure, marks) = self.measure(items, at);
        self.unlink(items, at, measure, marks.queue());
        self.link(items, at, measure, marks.with_queue(queue));
    }

    /// Gives `new` the place of `old`, with its marks and its hits. If its value has come from
    /// flash or gone there, it may belong to another class. It is then added to that class as
    /// extstore would add it, unless it is pinned.
    pub fn substitute(&mut self, items: &mut impl Items, old: SlotRef, new: SlotRef) {
        let (marks, stamp) = (items.header(old).marks(), items.header(old).stamp());
        let [old_measure, new_measure] = [old, new].map(|at| self.measure(items, at).0);
        items.header(new).set_marks(marks);
        items.header(new).set_stamp(stamp);
        if old_measure.slot != new_measure.slot && !marks.queue().is_pinned() {
            self.remove(items, old);
            return self.add(items, new);
        }
        for link in [Links::QUEUE.newer, Links::QUEUE.older] {
            items.set_link(new, link, items.link(old, link));
        }
        self.count(items.header(old), old_measure, marks.queue(), -1);
        self.count(items.header(new), new_measure, marks.queue(), 1);
        self.adopt(items, old, new);
    }

    /// Follows an item that was copied, links and all.
    pub fn adopt(&mut self, items: &mut impl Items, from: SlotRef, to: SlotRef) {
        let list = match items.header(to).marks().queue() {
            Queue::Spare => return self.spare.adopt(items, from, to),
            Queue::Movable => &mut self.movable,
            Queue::Kept => &mut self.kept,
            Queue::Preserved => &mut self.preserved,
            queue => {
                let slot = self.policy.classes.slot_of(items.header(to));
                return self.classes[slot.class].lru.adopt(items, queue, from, to);
            }
        };
        list.adopt(items, Links::QUEUE, to);
        self.offered_movable.follow(from, to);
        self.offered_kept.follow(from, to);
    }

    /// Carries out one of the policy's orders. `queue_after_guarantee` names the queue for an item that loses its
    /// guarantee.
    pub fn pull<I: Items>(
        &mut self,
        items: &mut I,
        pull: &Pull,
        now: Time,
        queue_after_guarantee: impl Fn(&I, SlotRef) -> Queue,
    ) -> Pulled {
        let (mut pulled, mut done_bytes) = (Pulled::default(), 0);
        if pull.queue == Queue::Promoted {
            self.scan(items, pull.class);
            return pulled;
        }
        // A small queue's clock has to tick between its items. A large one is published at the end.
        let slot_bytes = self.policy.classes.slot_bytes(pull.class);
        let is_small = self.classes[pull.class].lru.is_small(slot_bytes);
        // Neighbours that go to the same list are relinked together.
        let (mut next, mut moving) = (self.classes[pull.class].lru.oldest(pull.queue), None);
        while pulled.moved < ITEMS_PER_PULL
            && let Some(at) = next
        {
            next = items.link(at, Links::QUEUE.newer);
            next.into_iter().for_each(|next| items.prefetch(next));
            let item = items.header(at);
            let (marks, stamp) = (item.marks(), item.stamp());
            if stamp.tick() != pull.tick {
                break;
            } else if !pull.is_due(marks, done_bytes, now) {
                pulled.stopped_at = Some((marks, stamp));
                break;
            }
            let to = pull.destination(marks, &self.policy.gauges[pull.class], now);
            let queue = to.unwrap_or_else(|| queue_after_guarantee(items, at));
            let measure = Measure::of(item, &self.policy.classes);
            self.count(item, measure, marks.queue(), -1);
            self.classes[pull.class].lru.leave_as_oldest(at, (marks.queue(), measure.slot.bytes));
            let list = self.enter(item, measure, marks_after_move(marks, queue));
            match &mut moving {
                Some((earlier, Run { newest, .. })) if *earlier == list => *newest = at,
                _ => self.relink(items, pull, moving.replace((list, Run::of(at)))),
            }
            if is_small {
                self.publish_if_outdated(pull.class);
            }
            let has_second_chance = matches!(
                (pull.queue, to),
                (Queue::Warm | Queue::Cold, Some(Queue::Warm)) | (Queue::Cold, Some(Queue::Cold))
            );
            done_bytes += if has_second_chance { 0 } else { measure.slot.bytes };
            pulled.moved += 1;
            pulled.demoted += usize::from(to.is_none());
        }
        self.relink(items, pull, moving);
        let place = (&*self.policy.gauges[pull.class], self.shard);
        self.classes[pull.class].lru.publish_tail(items, pull.queue, place);
        self.publish(pull.class);
        pulled
    }

    /// Takes a run from the start of the pull's queue to the list that its items have entered.
    fn relink(&mut self, items: &mut impl Items, pull: &Pull, moving: Option<(ListName, Run)>) {
        if let Some((list, run)) = moving {
            self.classes[pull.class].lru.remove_oldest(items, pull.queue, run);
            self.append(items, list, run);
        }
    }

    /// Moves the promoted items among the next few cold ones to the warm queue.
    fn scan(&mut self, items: &mut impl Items, class: usize) {
        for _ in 0..ITEMS_PER_PULL {
            let Some(at) = self.classes[class].lru.next_to_scan(items) else { break };
            if items.header(at).marks().queue() == Queue::Promoted {
                self.move_to(items, at, Queue::Warm);
                self.publish_if_outdated(class);
            }
        }
        self.publish(class);
    }

    fn move_to(&mut self, items: &mut impl Items, at: SlotRef, queue: Queue) {
        let (measure, marks) = self.measure(items, at);
        self.unlink(items, at, measure, marks.queue());
        self.link(items, at, measure, marks_after_move(marks, queue));
    }

    /// Looks at the least valuable item in spare memory. Unless `is_forced`, one that has been read
    /// since it was queued gets a new stay.
    pub fn next_spare(&mut self, items: &mut impl Items, is_forced: bool) -> Victim {
        let Some(at) = self.spare.next_due(items, self.policy.spare_floor()) else {
            self.publish_spare();
            return Victim::None;
        };
        if items.header(at).weight().is_costly() {
            self.costly_turns[0] += 1;
            self.costly_turns[1] += u64::from(items.header(at).marks().has(Mark::Active));
        }
        self.evict_or_requeue(items, at, is_forced)
    }

    /// The same for the values that are next to move to flash.
    pub fn next_movable(&mut self, items: &mut impl Items, is_forced: bool) -> Victim {
        self.movable.oldest().map_or(Victim::None, |at| self.evict_or_requeue(items, at, is_forced))
    }

    #[inline(always)]
    fn evict_or_requeue(&mut self, items: &mut impl Items, at: SlotRef, is_forced: bool) -> Victim {
        let marks = items.header(at).marks();
        if is_forced || !marks.has(Mark::Active) {
            return Victim::Evict(at);
        }
        self.move_to(items, at, marks.queue());
        Victim::PassedOver
    }

    /// With flash: the next cold item of the classes that extstore keeps in RAM, largest class
    /// first. Its value may move, though the item keeps its place and its guarantee.
    pub fn next_small_for_flash(&mut self, items: &impl Items) -> Option<SlotRef> {
        let classes = self.classes.iter_mut().enumerate().rev();
        let mut small = classes.filter(|&(number, _)| !self.policy.classes.is_movable(number));
        small.find_map(|(_, class)| class.lru.next_for_flash(items))
    }

    /// The oldest item of each guaranteed queue of the classes that hold these payloads.
    pub fn oldest_of(
        &self,
        least_bytes: usize,
        most_bytes: usize,
    ) -> impl Iterator<Item = SlotRef> {
        let [first, last] =
            [least_bytes, most_bytes].map(|bytes| self.policy.classes.slot_for(bytes));
        let classes = self.classes[first.class..=last.class].iter();
        classes.flat_map(|class| Queue::GUARANTEED.map(|queue| class.lru.oldest(queue))).flatten()
    }

    /// Adds this shard's items to the reports, which are by class.
    pub fn add_to(&self, reports: &mut [BandReport]) {
        for (report, class) in reports.iter_mut().zip(&self.classes) {
            report.bytes.iter_mut().zip(class.figures).for_each(|(sum, bytes)| *sum += bytes);
        }
    }

    #[inline(always)]
    fn measure(&self, items: &impl Items, at: SlotRef) -> (Measure, Marks) {
        let item = items.header(at);
        (Measure::of(item, &self.policy.classes), item.marks())
    }

    /// Gives the item these marks, and adds it to the queue that they name.
    #[inline(always)]
    fn link(&mut self, items: &mut impl Items, at: SlotRef, measure: Measure, marks: Marks) {
        let list = self.enter(items.header(at), measure, marks);
        self.append(items, list, Run::of(at));
    }

    /// All of [`link`](Self::link) but the links. Returns the list to append the item to.
    #[inline(always)]
    fn enter(&mut self, item: impl Header, measure: Measure, marks: Marks) -> ListName {
        let (slot, queue) = (measure.slot, marks.queue());
        item.set_marks(marks);
        self.count(item, measure, queue, 1);
        let policy = &*self.policy;
        if queue.is_guaranteed() {
            let place = (&*policy.gauges[slot.class], self.shard);
            self.classes[slot.class].lru.enter(item, (queue, slot.bytes), place);
        } else if queue == Queue::Spare {
            let level = spare::level_of(item, policy.trust());
            if self.spare.enter(item, level, policy.spare_floor()) {
                self.publish_spare();
            }
            return (queue, level);
        }
        (queue, slot.class)
    }

    #[inline(always)]
    fn append(&mut self, items: &mut impl Items, (queue, number): ListName, run: Run) {
        match queue {
            Queue::Hot | Queue::Warm | Queue::Cold | Queue::Promoted => {
                self.classes[number].lru.append(items, queue, run)
            }
            Queue::Spare => self.spare.append(items, number, run),
            Queue::Movable => self.movable.append(items, Links::QUEUE, run),
            Queue::Kept => self.kept.append(items, Links::QUEUE, run),
            Queue::Preserved => self.preserved.append(items, Links::QUEUE, run),
        }
    }

    /// `queue` is the one that the item is in.
    #[inline(always)]
    fn unlink(&mut self, items: &mut impl Items, at: SlotRef, measure: Measure, queue: Queue) {
        let slot = measure.slot;
        self.count(items.header(at), measure, queue, -1);
        match queue {
            Queue::Hot | Queue::Warm | Queue::Cold | Queue::Promoted => {
                let place = (&*self.policy.gauges[slot.class], self.shard);
                self.classes[slot.class].lru.remove(items, at, (queue, slot.bytes), place);
            }
            Queue::Spare => self.spare.remove(items, at),
            Queue::Movable => {
                self.offered_movable.before_removal(items, at);
                self.movable.remove(items, Links::QUEUE, at);
            }
            Queue::Kept => {
                self.offered_kept.before_removal(items, at);
                self.kept.remove(items, Links::QUEUE, at);
            }
            Queue::Preserved => self.preserved.remove(items, Links::QUEUE, at),
        }
    }

    /// Counts an item into a queue's figures, or out of them. `sign` is 1 or -1.
    #[inline(always)]
    fn count(&mut self, item: impl Header, measure: Measure, queue: Queue, sign: i64) {
        let figure = &mut self.classes[measure.slot.class].figures[measure.figure(queue)];
        *figure = figure.wrapping_add_signed(sign * measure.bytes as i64);
        if queue > Queue::Spare {
            self.count_movable_or_pinned(item, queue, sign);
        }
    }

    fn count_movable_or_pinned(&mut self, item: impl Header, queue: Queue, sign: i64) {
        let (policy, bytes) = (&*self.policy, item.footprint());
        let change = (sign * bytes as i64) as u64;
        match queue {
            Queue::Movable => {
                self.movable_bytes = self.movable_bytes.wrapping_add(change);
                policy.count_movable(self.shard, self.movable_bytes, change);
            }
            Queue::Kept => {
                self.kept_bytes = self.kept_bytes.wrapping_add(change);
                match sign {
                    1 => policy.kept.charge(bytes as usize),
                    _ => policy.kept.refund(bytes as usize),
                }
            }
            _ => policy.pins.count(item.weight(), bytes, sign),
        }
    }

    #[inline(always)]
    fn publish_if_outdated(&mut self, class: usize) {
        if self.classes[class].lru.is_outdated(self.policy.classes.slot_bytes(class)) {
            self.publish(class);
        }
    }

    fn publish(&mut self, class: usize) {
        self.classes[class].lru.publish(&self.policy.gauges[class], self.policy.second());
    }

    fn publish_spare(&self) {
        self.policy.set_spare_due(self.shard, self.spare.earliest_due(self.policy.spare_floor()));
    }

    /// Checks that each item is in the right list and each total is right, and lists the items.
    #[cfg(test)]
    pub fn audit(&self, items: &impl Items) -> Vec<SlotRef> {
        let (classes, mut all) = (&self.policy.classes, Vec::new());
        let mut audit = |list: List, queue| {
            let listed = list.audit(items, Links::QUEUE);
            let is_right =
                |own: Queue| own == queue || (own, queue) == (Queue::Promoted, Queue::Cold);
            assert!(listed.iter().all(|&at| is_right(items.header(at).marks().queue())));
            all.extend(&listed);
            listed.into_iter().map(|at| items.header(at))
        };
        let kept_bytes: u64 = audit(self.kept, Queue::Kept).map(Header::footprint).sum();
        let movable_bytes: u64 = audit(self.movable, Queue::Movable).map(Header::footprint).sum();
        assert_eq!((kept_bytes, movable_bytes), (self.kept_bytes, self.movable_bytes));
        drop(audit(self.preserved, Queue::Preserved));
        self.offered_movable.audit(self.movable, items);
        self.offered_kept.audit(self.kept, items);
        self.spare.lists(items).for_each(|list| drop(audit(list, Queue::Spare)));
        for (number, class) in self.classes.iter().enumerate() {
            let mut promoted_bytes = 0;
            for queue in Queue::GUARANTEED {
                let (list, mut bytes) = class.lru.segment(queue, items);
                for item in audit(list, queue) {
                    let slot = classes.slot_of(item);
                    assert_eq!(slot.class, number);
                    bytes -= slot.bytes;
                    let is_promoted = item.marks().queue() == Queue::Promoted;
                    promoted_bytes += if is_promoted { slot.bytes } else { 0 };
                }
                assert_eq!(bytes, 0);
            }
            assert_eq!(promoted_bytes, class.lru.promoted_bytes.load(Relaxed));
        }
        let mut figures = vec![[0; 4]; self.classes.len()];
        for (measure, marks) in all.iter().map(|&at| self.measure(items, at)) {
            figures[measure.slot.class][measure.figure(marks.queue())] += measure.bytes;
        }
        assert!(self.classes.iter().map(|class| class.figures).eq(figures));
        all
    }
}

/// An item that moves is no longer active. memcached would have moved a promoted item when it was
/// read, so a later read of such an item still counts.
#[inline(always)]
fn marks_after_move(marks: Marks, queue: Queue) -> Marks {
    let is_active =
        marks.has(Mark::Active) && (marks.queue(), queue) == (Queue::Promoted, Queue::Warm);
    marks.with(Mark::Active, is_active).with_queue(queue)
}

#[inline(always)]
fn count_hit(item: impl Header) {
    let stamp = item.stamp();
    if stamp.hits() < Stamp::MOST_HITS {
        item.set_stamp(stamp.with_hits(stamp.hits() + 1));
    }
}
