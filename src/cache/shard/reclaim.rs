//! Getting memory back without losing a live item: expiry, flushes and compaction.

use std::mem;

use super::counters::{Count, Reason};
use super::events::{Event, ItemInfo};
use super::state::{Generation, Shard};
use crate::cache::expiry::{Step, Wheel};
use crate::cache::item::{ClassId, Item, Links, SlotRef};
use crate::cache::time::{Deadline, Time};

#[derive(Clone, Copy, PartialEq)]
pub enum Expirer {
    /// Also prepares for the seconds to come.
    Sweeper,
    Writer,
}

impl Shard {
    /// Frees at most `budget` items whose second has passed, and returns whether there was
    /// anything to do.
    pub fn expire(&mut self, now: Time, budget: usize, by: Expirer) -> bool {
        let is_sweeper = by == Expirer::Sweeper;
        for done in 0..budget {
            match self.wheel.step(&mut self.live.slabs, now, is_sweeper) {
                Step::Idle => return done > 0,
                Step::Moved => {}
                Step::Due(at) => {
                    self.prefetch_after(at, Links::EXPIRY);
                    if !is_sweeper {
                        self.counters.count(self.item(at).class(), Count::Reclaimed);
                    }
                    self.remove(self.hash_of(at), at, Reason::Expired, now);
                }
            }
        }
        true
    }

    /// Replaces any flush that is still to come.
    pub fn schedule_flush(&mut self, at: Deadline, now: Time) {
        self.flush_at = at.max(Deadline::at(now));
        self.flush_if_due(now);
    }

    #[inline]
    pub fn flush_if_due(&mut self, now: Time) {
        if self.flush_at.has_passed(now) {
            self.flush(now);
        }
    }

    /// Starts a new generation without touching an item of the old one.
    #[cold]
    fn flush(&mut self, now: Time) {
        let flushed_at = mem::replace(&mut self.flush_at, Deadline::NEVER).time();
        self.common.compression.note_flush();
        if self.live.index.len() == 0 {
            return;
        }
        self.counters.flush(self.wheel.expired_by(&self.live.slabs, flushed_at));
        if let Some(count) = &self.common.item_count {
            count.refund(self.live.index.len());
        }
        self.queues.clear(&self.live.slabs);
        self.wheel = Wheel::new(now);
        self.flushed
            .push((mem::replace(&mut self.live, Generation::new(&self.common)), flushed_at));
    }

    /// Whether [`tidy`](Self::tidy) has anything to do.
    #[inline]
    pub fn is_untidy(&self) -> bool {
        !self.flushed.is_empty() || self.live.slabs.loose_class().is_some()
    }

    /// Returns to the pool some memory that holds nothing living.
    pub fn tidy(&mut self, now: Time, budget: usize) {
        if self.flushed.is_empty() {
            self.compact();
        }
        // Looking at each item is too slow to do for many pages at once.
        let pages = if self.common.minds_each_item() { 1 } else { budget };
        (0..pages).for_each(|_| self.collect_flushed_page(now));
    }

    fn collect_flushed_page(&mut self, now: Time) {
        let Some((generation, flushed_at)) = self.flushed.last_mut() else { return };
        let common = &*self.common;
        let announce = common.minds_each_item().then_some(|item: Item<'_>| {
            common.release_record(item);
            if let Some(observer) = common.listener() {
                let expired = item.deadline().has_passed(*flushed_at);
                let reason = if expired { Reason::Expired } else { Reason::Flushed };
                observer.observe(Event::Left(reason), &ItemInfo::of(item, now), now);
            }
        });
        if let Some(pages) = generation.pages.pop() {
            if let Some((pages, _)) = pages {
                pages.leave_cache();
            }
        } else if !generation.slabs.abandon_page(announce) && !generation.index.abandon_page() {
            self.flushed.pop();
        }
    }

    /// Empties one page, if some class has a page's worth of free slots to move its items to.
    pub(super) fn compact(&mut self) {
        let Some(class) = self.live.slabs.loose_class() else { return };
        let occupants = self.live.slabs.begin_emptying(class);
        self.counters.compacted_pages += 1;
        if class != ClassId::LARGE {
            occupants.iter().for_each(|&at| self.live.slabs.prefetch_header(at));
            occupants.iter().for_each(|&at| self.live.index.prefetch(self.hash_of(at)));
        }
        for from in occupants {
            let to = self.live.slabs.duplicate(from);
            if class == ClassId::LARGE {
                let owner = self.live.slabs.owner(to);
                self.live.slabs.item_mut(owner).replace_chunk(from, to);
            } else {
                self.repoint(from, to);
            }
            self.live.slabs.free(from);
        }
    }

    fn repoint(&mut self, from: SlotRef, to: SlotRef) {
        self.live.index.replace(self.hash_of(to), from, to);
        let slabs = &mut self.live.slabs;
        self.queues.adopt(slabs, from, to);
        self.wheel.adopt(slabs, to);
        slabs.claim_chunks(to);
    }
}
