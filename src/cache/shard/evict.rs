//! Pushing out live items, once nothing dead is left.

use super::counters::Reason;
use super::draft::Need;
use super::state::Shard;
use crate::cache::eviction::{Pull, Pulled, Victim};
use crate::cache::item::{KeyHash, Links, MAX_SLOT_BYTES, Queue, SlotRef, Weight};
use crate::cache::memory::PAGE_COST_BYTES;
use crate::cache::tier::Limit;
use crate::cache::time::Time;

/// A write frees this much at least, so that the next ones need not come back for more.
pub const LEAST_FREED_BYTES: usize = 4 * MAX_SLOT_BYTES;

/// One batch of eviction.
#[derive(Clone, Copy)]
pub struct Eviction {
    /// [`Queue::Spare`] or [`Queue::Movable`].
    pub queue: Queue,
    pub need: Need,
    /// Otherwise values only move to flash.
    pub may_lose_items: bool,
    /// Items that have been read get no second chance.
    pub is_forced: bool,
}

impl Shard {
    /// Carries out one of the policy's orders.
    pub fn pull(&mut self, pull: &Pull, now: Time) -> Pulled {
        let (common, slabs) = (&*self.common, &mut self.live.slabs);
        let pulled = self
            .queues
            .pull(slabs, pull, now, |slabs, at| common.queue_after_guarantee(slabs.item(at)));
        self.trim_kept(pulled.demoted + 1);
        pulled
    }

    /// Looks at no more than `budget` items, and stops once the need is met. Returns whether
    /// anything was freed, or `None` if the next value can neither move nor be lost.
    pub fn evict(&mut self, eviction: Eviction, now: Time, budget: usize) -> Option<bool> {
        let need = match eviction.need {
            Need::Slots(class, count) => {
                Need::Slots(class, count.max(LEAST_FREED_BYTES / class.slot_bytes()))
            }
            need => need,
        };
        self.trim_kept(budget);
        let mut has_freed = false;
        for _ in 0..budget {
            let victim = match eviction.queue {
                Queue::Spare => self.queues.next_spare(&mut self.live.slabs, eviction.is_forced),
                _ => self.queues.next_movable(&mut self.live.slabs, eviction.is_forced),
            };
            let at = match victim {
                Victim::Evict(at) => at,
                Victim::PassedOver => continue,
                Victim::None => break,
            };
            self.prefetch_after(at, Links::QUEUE);
            if self.cause_of_death(self.item(at), now).is_some() {
                self.push_out(at, now);
            } else if self.try_to_spill(at, need, now) {
                // Its memory is free, and the item is still there.
            } else if !eviction.may_lose_items {
                return has_freed.then_some(true);
            } else if self.try_to_keep(at) || self.try_to_preserve(at, now) {
                continue;
            } else {
                self.push_out(at, now);
            }
            has_freed = true;
            if self.compact_for(need) {
                break;
            }
        }
        Some(has_freed)
    }

    /// Moves some guaranteed small values to flash, coldest first, to leave their RAM to keys.
    /// Returns whether any has moved, or `None` if there was none to look at.
    pub fn spill_small(&mut self, need: Need, now: Time, budget: usize) -> Option<bool> {
        let mut has_moved = None;
        for _ in 0..budget {
            let Some(at) = self.queues.next_small_for_flash(&self.live.slabs) else { break };
            let is_live = self.cause_of_death(self.item(at), now).is_none();
            if is_live && self.try_to_spill(at, need, now) {
                has_moved = Some(true);
                if self.compact_for(need) {
                    break;
                }
            }
            has_moved.get_or_insert(false);
        }
        has_moved
    }

    /// Moving frees nothing under `--max-items`.
    #[inline(always)]
    fn try_to_spill(&mut self, at: SlotRef, need: Need, now: Time) -> bool {
        self.common.tier.is_some()
            && self.common.can_spill(self.item(at))
            && !matches!(need, Need::Item(_))
            && self.spill(at, now).is_some()
    }

    /// A kept value waits among the movable ones, and is set aside only if it cannot move after all.
    #[inline]
    fn try_to_keep(&mut self, at: SlotRef) -> bool {
        let item = self.item(at);
        let is_kept = item.marks().queue() == Queue::Movable && self.common.keeps(item.key());
        if is_kept {
            self.requeue(at, Queue::Kept);
        }
        is_kept
    }

    pub fn leave_ghost(&mut self, hash: KeyHash) {
        self.live.index.leave_ghost(hash);
    }

    /// The oldest first. False if there is none.
    pub fn evict_kept(&mut self, need: Need, now: Time, budget: usize) -> bool {
        for done in 0..budget {
            let Some(at) = self.queues.kept.oldest() else { return done > 0 };
            if !self.try_to_preserve(at, now) {
                let is_live = self.cause_of_death(self.item(at), now).is_none();
                if !(is_live && self.try_to_spill(at, need, now)) {
                    self.push_out(at, now);
                }
                if self.compact_for(need) {
                    break;
                }
            }
        }
        true
    }

    pub fn evict_lightest_preserved(&mut self, now: Time) {
        if let Some((_, at)) = self.lightest_preserved() {
            self.push_out(at, now);
        }
    }

    /// Evicts the lightest preserved item, if heavier ones have taken its place. Its turn to be
    /// evicted had come when it was set aside.
    pub fn evict_displaced(&mut self, now: Time) {
        if let Some((weight, at)) = self.lightest_preserved()
            && Some(weight) <= self.common.policy.pins.displaced()
        {
            self.push_out(at, now);
        }
    }

    pub fn lightest_preserved(&self) -> Option<(Weight, SlotRef)> {
        let items = self.queues.preserved.iter(&self.live.slabs, Links::QUEUE);
        items.map(|at| (self.item(at).weight(), at)).min_by_key(|&(weight, _)| weight)
    }

    /// While `--keep` is over its share, up to `budget` of the oldest kept items become ordinary.
    /// Each shard does this as it takes in kept items or evicts, so all shards give way alike.
    pub(super) fn trim_kept(&mut self, budget: usize) {
        for _ in 0..budget {
            match self.queues.kept.oldest() {
                Some(at) if self.common.policy.kept.is_overdrawn() => {
                    self.requeue(at, Queue::Spare)
                }
                _ => return,
            }
        }
    }

    /// Empties a page if that is called for, and returns whether the need is now met.
    #[inline(always)]
    fn compact_for(&mut self, need: Need) -> bool {
        if let Need::Slots(class, count) = need
            && self.live.slabs.free_slots(class) >= count
            && !self.common.pool.memory.is_overdrawn()
        {
            return true;
        }
        if self.live.slabs.loose_class().is_some() {
            self.compact();
        }
        match need {
            Need::Slots(..) | Need::Page => self.common.pool.memory.available() >= PAGE_COST_BYTES,
            Need::Item(_) => true,
            Need::Spill => false,
            Need::Reserve => !self.common.is_below_high_watermark(),
        }
    }

    #[inline(always)]
    fn try_to_preserve(&mut self, at: SlotRef, now: Time) -> bool {
        let item = self.item(at);
        let is_admitted = self.common.policy.pins.admits(item.weight(), item.footprint())
            && self.cause_of_death(item, now).is_none();
        if is_admitted {
            self.requeue(at, Queue::Preserved);
        }
        is_admitted
    }

    fn push_out(&mut self, at: SlotRef, now: Time) {
        let (hash, item) = (self.hash_of(at), self.item(at));
        // Its deadline may have passed within the running second.
        let reason = self.cause_of_death(item, now).unwrap_or(Reason::Evicted);
        if let (Reason::Evicted, Some(tier)) = (reason, &self.common.tier) {
            tier.counters.evicted_stubs.add_shared(item.is_stub().into());
            let is_too_large =
                item.is_large() && item.stored_bytes() > tier.geometry.segment_bytes / 2;
            match self.common.can_spill(item) {
                true if !tier.is_accepting() => tier.counters.unwritten.add_shared(1),
                false if is_too_large => tier.note_shortage(Limit::File),
                _ => tier.note_shortage(Limit::Keys),
            }
        }
        self.remove(hash, at, reason, now);
        if reason == Reason::Evicted {
            self.leave_ghost(hash);
        }
    }
}
