//! Pushing out live items, once nothing dead is left.

use super::counters::Reason;
use super::draft::Need;
use super::state::Shard;
use crate::cache::eviction::{Order, Verdict, footprint};
use crate::cache::item::{KeyHash, Links, MAX_SLOT_BYTES, Queue, SlotRef, Weight};
use crate::cache::memory::PAGE_COST_BYTES;
use crate::cache::time::Time;

const DEMOTIONS_PER_STEP: usize = 4;
/// A write frees this much at least, so that the next ones need not come back for more.
const LEAST_FREED_BYTES: usize = 4 * MAX_SLOT_BYTES;

impl Shard {
    /// Looks at no more than `budget` items, and stops once `need` is met. Returns whether
    /// anything was freed.
    pub fn evict(&mut self, order: &Order, need: Need, now: Time, budget: usize) -> bool {
        let need = match need {
            Need::Slots(class, count) => {
                let least_bytes = LEAST_FREED_BYTES.min(order.most_bytes as usize);
                Need::Slots(class, count.max(least_bytes / class.slot_bytes()))
            }
            _ => need,
        };
        self.trim_kept();
        let (trust, mut freed_bytes, mut has_met_unmovable) = (self.common.trust(), 0, false);
        for _ in 0..budget {
            let Some(next) = self.queues.next_in_line(order.band, order.queue) else { break };
            self.prefetch_after(next, Links::QUEUE);
            let at = if self.cause_of_death(self.item(next), now).is_some() {
                next
            } else {
                match self.queues.judge(&mut self.live.slabs, order, trust) {
                    Verdict::Done => break,
                    Verdict::Evict(at) if !self.try_to_preserve(at, now) => at,
                    Verdict::Evict(_) | Verdict::Spared => continue,
                }
            };
            if let Some(bytes) = self.try_to_spill(at, need, now) {
                freed_bytes += bytes;
            } else if !order.only_moves || self.cause_of_death(self.item(at), now).is_some() {
                freed_bytes += footprint(self.item(at));
                self.push_out(at, Some(order), now);
            } else if self.could_spill(at) {
                break;
            } else {
                self.requeue(at, order.queue);
                has_met_unmovable = true;
                continue;
            }
            if self.compact_for(need) || freed_bytes >= order.most_bytes {
                break;
            }
        }
        if has_met_unmovable && freed_bytes == 0 {
            self.common.policy.note_movable(order.band, false);
        }
        freed_bytes > 0
    }

    /// Moving frees nothing under `--max-items`.
    #[inline]
    fn try_to_spill(&mut self, at: SlotRef, need: Need, now: Time) -> Option<u64> {
        let is_of_use = self.could_spill(at)
            && !matches!(need, Need::Item(_))
            && self.cause_of_death(self.item(at), now).is_none();
        is_of_use.then(|| self.spill(at, now))?
    }

    #[inline]
    fn could_spill(&self, at: SlotRef) -> bool {
        self.common.tier.as_ref().is_some_and(|tier| tier.can_take(self.item(at)))
    }

    pub fn leave_ghost(&mut self, hash: KeyHash) {
        self.live.index.leave_ghost(hash);
    }

    /// The oldest first. False if there is none.
    pub fn evict_kept(&mut self, need: Need, now: Time, budget: usize) -> bool {
        for done in 0..budget {
            let Some(at) = self.queues.kept.oldest() else { return done > 0 };
            if !self.try_to_preserve(at, now) {
                if self.try_to_spill(at, need, now).is_none() {
                    self.push_out(at, None, now);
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
            self.push_out(at, None, now);
        }
    }

    /// Makes the lightest preserved item ordinary, if it has lost its place.
    pub fn release_displaced(&mut self) {
        if let Some((weight, at)) = self.lightest_preserved()
            && Some(weight) <= self.common.policy.pins.displaced()
        {
            self.requeue(at, Queue::Loaded);
        }
    }

    pub fn lightest_preserved(&self) -> Option<(Weight, SlotRef)> {
        let items = self.queues.preserved.iter(&self.live.slabs, Links::QUEUE);
        items.map(|at| (self.item(at).weight(), at)).min_by_key(|&(weight, _)| weight)
    }

    /// While `--keep` is over its share, a few of the oldest kept items become ordinary. Each
    /// shard does this as often as it takes in kept items or evicts, so they give way alike.
    pub(super) fn trim_kept(&mut self) {
        for _ in 0..DEMOTIONS_PER_STEP {
            if self.common.kept.is_overdrawn()
                && let Some(at) = self.queues.kept.oldest()
            {
                self.requeue(at, Queue::Written);
            }
        }
    }

    /// Empties a page if that is called for, and returns whether the need is now met.
    fn compact_for(&mut self, need: Need) -> bool {
        if let Need::Slots(class, count) = need
            && self.live.slabs.free_slots(class) >= count
        {
            return true;
        }
        self.compact();
        match need {
            Need::Slots(..) | Need::Page => self.common.pool.memory.available() >= PAGE_COST_BYTES,
            Need::Item(_) => true,
            Need::Spill => false,
            Need::Reserve => !self.common.is_below_high_watermark(),
        }
    }

    #[inline]
    fn try_to_preserve(&mut self, at: SlotRef, now: Time) -> bool {
        let item = self.item(at);
        let is_admitted = self.common.policy.pins.admits(item.weight(), footprint(item))
            && self.cause_of_death(item, now).is_none();
        if is_admitted {
            self.requeue(at, Queue::Preserved);
        }
        is_admitted
    }

    fn push_out(&mut self, at: SlotRef, order: Option<&Order>, now: Time) {
        let (hash, item) = (self.hash_of(at), self.item(at));
        // Its deadline may have passed within the running second.
        let reason = self.cause_of_death(item, now).unwrap_or(Reason::Evicted);
        if let (Reason::Evicted, Some(order)) = (reason, order) {
            self.common.policy.note_eviction(hash, order, footprint(item));
        }
        if let (Reason::Evicted, Some(tier)) = (reason, &self.common.tier) {
            tier.counters.evicted_stubs.add_shared(item.is_stub().into());
            match tier.can_take(item) && !tier.is_accepting() {
                true => tier.counters.unwritten.add_shared(1),
                false => tier.counters.evicted_for_ram.add_shared(1),
            }
        }
        self.remove(hash, at, reason, now);
        if reason == Reason::Evicted {
            self.leave_ghost(hash);
        }
    }
}
