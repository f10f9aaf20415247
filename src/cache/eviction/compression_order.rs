//! The order in which a shard's items are offered to the compressor.
//!
//! Each queue has a cursor that moves from its oldest item to its newest. So an item is offered
//! once for each time that it joins a queue, and nothing scans the items that stay where they are.

use std::ops::ControlFlow;

use super::items::{Header, Items};
use super::queues::Queues;
use super::tuning::{FRESH_SECONDS, FRESH_TICKS};
use crate::cache::item::{Queue, SlotRef, Stamp};
use crate::cache::time::Time;

#[derive(Clone, Copy)]
pub enum CompressionOrder {
    ColdestFirst,
    /// For when the cache is evicting. The coldest items are then about to leave, and a new item
    /// that is compressed saves memory for longest.
    NewFirst,
}

/// Some of the items, which are all offered before those of the next stage.
#[derive(Clone, Copy)]
enum Stage {
    Movable,
    Spare,
    Kept,
    /// The guaranteed items that have been idle for about the longest, whatever their queue. In a
    /// class that is not written to, even a hot item may be the coldest of the cache.
    Idlest,
    Guaranteed(Queue),
}

impl Queues {
    /// Calls `offer` with the items that have not been offered yet, until it breaks. The classes
    /// take turns by `round`. Preserved items are few, and are left out.
    pub fn offer_for_compression(
        &mut self,
        items: &impl Items,
        order: CompressionOrder,
        round: usize,
        now: Time,
        mut offer: impl FnMut(SlotRef) -> ControlFlow<()>,
    ) -> ControlFlow<()> {
        use Stage::{Guaranteed, Idlest, Kept, Movable, Spare};
        let [hot, warm, cold] = Queue::GUARANTEED.map(Guaranteed);
        let stages: &[Stage] = match order {
            CompressionOrder::ColdestFirst => &[Movable, Spare, Kept, Idlest, cold, hot, warm],
            CompressionOrder::NewFirst => &[hot, cold, Movable, Kept, Spare, warm],
        };
        let count = self.classes.len();
        let classes = || (0..count).map(|nth| (round + nth) % count);
        let idle_seconds = |at| items.header(at).marks().idle_seconds(now);
        stages.iter().try_for_each(|&stage| match stage {
            Spare => self.spare.visit_new(items, &mut offer),
            Movable => self.offered_movable.visit(self.movable, items, |_| true, &mut offer),
            Kept => self.offered_kept.visit(self.kept, items, |_| true, &mut offer),
            Idlest => {
                let next = self.classes.iter().flat_map(|class| class.lru.next_to_offer(items));
                let most_seconds = next.map(idle_seconds).max().unwrap_or(0);
                let is_due = |at| idle_seconds(at) >= (most_seconds / 4 * 3).max(FRESH_SECONDS);
                classes().try_for_each(|class| {
                    Queue::COLDEST_FIRST.into_iter().try_for_each(|queue| {
                        self.classes[class].lru.visit_new(queue, items, is_due, &mut offer)
                    })
                })
            }
            Guaranteed(queue) => classes().try_for_each(|class| {
                let gauge = self.policy.gauges[class].queue(queue);
                let is_due = |at| {
                    queue != Queue::Hot
                        || Stamp::age(items.header(at).stamp().tick(), gauge.clock()) >= FRESH_TICKS
                        || idle_seconds(at) >= FRESH_SECONDS
                };
                self.classes[class].lru.visit_new(queue, items, is_due, &mut offer)
            }),
        })
    }
}
