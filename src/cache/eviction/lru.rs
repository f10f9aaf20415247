//! One shard's part of memcached's segmented LRU for one class.
//!
//! ```text
//! new ──► hot ──────────► cold ──► loses its guarantee
//!          │ active      ▲    │ active
//!          └────► warm ──┘    │
//!                  ▲ │ active │
//!                  └─┴────────┘
//! ```
//!
//! From its second read on, a read makes an item *active*. A read only marks the item, which moves
//! when it has become the oldest of its queue.
//!
//! memcached moves a cold item to the warm queue as soon as it becomes active. Here the read marks
//! it as *promoted*, and it counts as warm until it has moved too. Where there are many such items,
//! a scan of the cold queue finds them before they have become the oldest.

use std::ops::ControlFlow;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;

use super::gauges::ClassGauge;
use super::items::{Header, Items};
use super::tuning::{FLAT_BUMP_SECONDS, PUBLISHED_ITEMS, PUBLISHED_PART, SCANNED_PART};
use crate::cache::item::{Links, List, ListCursor, Mark, Marks, Queue, Run, SlotRef, Stamp};
use crate::cache::time::Time;

/// An order to move the oldest items of one queue in one shard.
#[derive(Clone, Copy)]
pub struct Pull {
    pub shard: usize,
    pub(super) class: usize,
    /// [`Queue::Promoted`] orders a scan for such items, to which the fields below do not apply.
    pub(super) queue: Queue,
    /// Only items that joined the queue at this tick move, since another shard may have the next.
    pub(super) tick: u16,
    /// How much is to leave the queue.
    pub(super) bytes: u64,
    /// If given, items that have been idle for longer move as well, and so do active ones.
    pub(super) most_idle_seconds: Option<u32>,
    pub(super) is_segmented: bool,
    /// Active items get no second chance.
    pub(super) is_forced: bool,
}

#[derive(Clone, Copy, Default)]
pub struct Pulled {
    /// How many items have moved, and how many of those have lost their guarantee.
    pub(super) moved: usize,
    pub demoted: usize,
    /// The item at which the pull has stopped because it is not due.
    pub(super) stopped_at: Option<(Marks, Stamp)>,
}

impl Pull {
    /// Whether the item's next move is to the warm queue.
    #[inline]
    fn warms(&self, marks: Marks) -> bool {
        let has_earned_it = marks.has(Mark::Active) || marks.queue() == Queue::Promoted;
        has_earned_it && self.is_segmented && !self.is_forced
    }

    /// Whether the oldest item is to move, once `done_bytes` have left the queue.
    #[inline]
    pub(super) fn is_due(&self, marks: Marks, done_bytes: u64, now: Time) -> bool {
        done_bytes < self.bytes
            || self
                .most_idle_seconds
                .is_some_and(|most| self.warms(marks) || marks.idle_seconds(now) > most)
    }

    /// Where the oldest item goes. `None` if it loses its guarantee.
    #[inline]
    pub(super) fn destination(&self, marks: Marks, gauge: &ClassGauge, now: Time) -> Option<Queue> {
        let was_bumped = || {
            let read_second = now.second().saturating_sub(marks.idle_seconds(now));
            marks.is_fetched() && read_second > gauge.written_second(self.tick) + FLAT_BUMP_SECONDS
        };
        match self.queue {
            Queue::Cold if self.is_forced => None,
            Queue::Cold if !self.is_segmented => was_bumped().then_some(Queue::Cold),
            _ if self.warms(marks) => Some(Queue::Warm),
            Queue::Cold => None,
            _ => Some(Queue::Cold),
        }
    }
}

/// One queue. Sizes are in memcached's bytes.
#[derive(Clone, Copy, Default)]
struct LruQueue {
    list: List,
    bytes: u64,
    /// What this shard last added to the class's total.
    published_bytes: u64,
    /// What the gauge's clock has yet to be told of.
    joined_bytes: u64,
    /// How far the items have been offered to the compressor.
    offered: ListCursor,
}

#[derive(Default)]
pub(super) struct Lru {
    /// By [`Queue::GUARANTEED`].
    segments: [LruQueue; 3],
    items: u64,
    published_items: u64,
    /// The cold items that are promoted. Readers add to it.
    pub(super) promoted_bytes: AtomicU64,
    published_promoted_bytes: u64,
    /// The cold item at which the scan for promoted ones goes on.
    scan_cursor: Option<SlotRef>,
    /// With flash: how far the cold items have had their chance to move there.
    flash_cursor: ListCursor,
    /// What has joined or left any of the queues since the last publication.
    changed_bytes: u64,
}

impl Lru {
    /// Follows an item that was copied, links and all.
    pub(super) fn adopt(
        &mut self,
        items: &mut impl Items,
        queue: Queue,
        from: SlotRef,
        to: SlotRef,
    ) {
        self.segments[queue.segment()].list.adopt(items, Links::QUEUE, to);
        self.segments[queue.segment()].offered.follow(from, to);
        self.flash_cursor.follow(from, to);
        if self.scan_cursor == Some(from) {
            self.scan_cursor = Some(to);
        }
    }

    /// The oldest cold item that has yet to have its chance to move to flash.
    pub(super) fn next_for_flash(&mut self, items: &impl Items) -> Option<SlotRef> {
        self.flash_cursor.next(self.segments[Queue::Cold as usize].list, items, |_| true)
    }

    /// The first item of each queue that has not been offered to the compressor yet.
    pub(super) fn next_to_offer(&self, items: &impl Items) -> impl Iterator<Item = SlotRef> {
        self.segments.iter().filter_map(|segment| segment.offered.peek(segment.list, items))
    }

    /// Visits the items of a queue that have not been offered to the compressor yet.
    pub(super) fn visit_new(
        &mut self,
        queue: Queue,
        items: &impl Items,
        is_due: impl Fn(SlotRef) -> bool,
        visit: impl FnMut(SlotRef) -> ControlFlow<()>,
    ) -> ControlFlow<()> {
        let LruQueue { list, offered, .. } = &mut self.segments[queue.segment()];
        offered.visit(*list, items, is_due, visit)
    }

    /// The next cold item to look at, while so many are promoted that a scan is worth its time.
    #[inline]
    pub(super) fn next_to_scan(&mut self, items: &impl Items) -> Option<SlotRef> {
        let cold = &self.segments[Queue::Cold as usize];
        if *self.promoted_bytes.get_mut() <= cold.bytes / SCANNED_PART {
            return None;
        }
        let at = self.scan_cursor.or(cold.list.oldest())?;
        self.scan_cursor = items.link(at, Links::QUEUE.newer);
        Some(at)
    }

    #[inline]
    pub(super) fn oldest(&self, queue: Queue) -> Option<SlotRef> {
        self.segments[queue.segment()].list.oldest()
    }

    /// Stamps an item and counts it into a queue. [`append`](Self::append) must follow. `place` is the
    /// class's gauge and the shard's number.
    #[inline(always)]
    pub(super) fn enter(
        &mut self,
        item: impl Header,
        (queue, bytes): (Queue, u64),
        (gauge, shard): (&ClassGauge, usize),
    ) {
        let (segment, gauge) = (&mut self.segments[queue.segment()], gauge.queue(queue));
        let tick = item.set_tick(gauge.clock());
        if segment.bytes == 0 {
            gauge.set_tail(shard, Some(tick));
        }
        segment.bytes += bytes;
        segment.joined_bytes += bytes;
        self.items += 1;
        self.changed_bytes += bytes;
    }

    #[inline(always)]
    pub(super) fn append(&mut self, items: &mut impl Items, queue: Queue, run: Run) {
        self.segments[queue.segment()].list.append(items, Links::QUEUE, run);
    }

    #[inline(always)]
    pub(super) fn remove(
        &mut self,
        items: &mut impl Items,
        at: SlotRef,
        (queue, bytes): (Queue, u64),
        place: (&ClassGauge, usize),
    ) {
        self.count_out(queue, bytes);
        if self.scan_cursor == Some(at) {
            self.scan_cursor = items.link(at, Links::QUEUE.newer);
        }
        self.flash_cursor.before_removal(items, at);
        let segment = &mut self.segments[queue.segment()];
        segment.offered.before_removal(items, at);
        let was_oldest = segment.list.oldest() == Some(at);
        segment.list.remove(items, Links::QUEUE, at);
        if was_oldest {
            self.publish_tail(items, queue, place);
        }
    }

    /// Counts an item out of a queue, once all that are older have been.
    /// [`remove_oldest`](Self::remove_oldest) and [`publish_tail`](Self::publish_tail) must follow.
    #[inline(always)]
    pub(super) fn leave_as_oldest(&mut self, at: SlotRef, (queue, bytes): (Queue, u64)) {
        self.count_out(queue, bytes);
        self.scan_cursor.take_if(|next| *next == at);
        self.flash_cursor.before_removal_of_oldest(at);
        self.segments[queue.segment()].offered.before_removal_of_oldest(at);
    }

    #[inline(always)]
    pub(super) fn remove_oldest(&mut self, items: &mut impl Items, queue: Queue, run: Run) {
        self.segments[queue.segment()].list.remove_oldest(items, Links::QUEUE, run);
    }

    #[inline(always)]
    fn count_out(&mut self, queue: Queue, bytes: u64) {
        if queue == Queue::Promoted {
            *self.promoted_bytes.get_mut() -= bytes;
        }
        self.segments[queue.segment()].bytes -= bytes;
        self.items -= 1;
        self.changed_bytes += bytes;
    }

    /// Tells the other shards when the queue's oldest item joined it.
    #[inline]
    pub(super) fn publish_tail(
        &self,
        items: &impl Items,
        queue: Queue,
        (gauge, shard): (&ClassGauge, usize),
    ) {
        let tick = self.oldest(queue).map(|oldest| items.header(oldest).stamp().tick());
        gauge.queue(queue).set_tail(shard, tick);
    }

    /// How much may change unpublished. Small changes wait, so that cores seldom share the gauge.
    #[inline]
    pub(super) fn tolerance_bytes(&self, slot_bytes: u64) -> u64 {
        let held_bytes: u64 = self.segments.iter().map(|segment| segment.bytes).sum();
        (held_bytes / PUBLISHED_PART).min(PUBLISHED_ITEMS * slot_bytes)
    }

    /// Whether its tolerance is still set by its size.
    pub(super) fn is_small(&self, slot_bytes: u64) -> bool {
        self.tolerance_bytes(slot_bytes) < PUBLISHED_ITEMS * slot_bytes
    }

    /// A move changes two queues, so it counts twice.
    #[inline]
    pub(super) fn is_outdated(&self, slot_bytes: u64) -> bool {
        self.changed_bytes > 2 * self.tolerance_bytes(slot_bytes)
    }

    pub(super) fn publish(&mut self, gauge: &ClassGauge, second: u32) {
        for (segment, queue) in self.segments.iter_mut().zip(Queue::GUARANTEED) {
            publish(segment.bytes, &mut segment.published_bytes, &gauge.queue(queue).bytes);
            if segment.joined_bytes > 0 {
                gauge.advance(queue, std::mem::take(&mut segment.joined_bytes), second);
            }
        }
        publish(self.items, &mut self.published_items, &gauge.items);
        let promoted_bytes = *self.promoted_bytes.get_mut();
        publish(promoted_bytes, &mut self.published_promoted_bytes, &gauge.promoted_bytes);
        self.changed_bytes = 0;
    }

    /// Forgets every item.
    pub(super) fn clear(&mut self, gauge: &ClassGauge, shard: usize) {
        for (segment, queue) in self.segments.iter_mut().zip(Queue::GUARANTEED) {
            *segment = LruQueue { published_bytes: segment.published_bytes, ..LruQueue::default() };
            gauge.queue(queue).set_tail(shard, None);
        }
        (self.items, *self.promoted_bytes.get_mut()) = (0, 0);
        (self.scan_cursor, self.flash_cursor) = (None, ListCursor::default());
        self.publish(gauge, 0);
    }

    #[cfg(test)]
    pub(super) fn segment(&self, queue: Queue, items: &impl Items) -> (List, u64) {
        let LruQueue { list, bytes, offered, .. } = self.segments[queue.segment()];
        offered.audit(list, items);
        (list, bytes)
    }
}

/// Brings one shard's part of a total up to date.
fn publish(actual: u64, published: &mut u64, total: &AtomicU64) {
    if actual != *published {
        total.fetch_add(actual.wrapping_sub(std::mem::replace(published, actual)), Relaxed);
    }
}
