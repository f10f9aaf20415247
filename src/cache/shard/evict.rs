//! Pushing out live items, once nothing dead is left.

use super::{Need, Shard};
use crate::cache::class::{ClassId, MAX_SLOT_BYTES};
use crate::cache::cost::Weight;
use crate::cache::item::{Field, Links, Queue};
use crate::cache::ledger::Reason;
use crate::cache::policy::{Turn, Verdict};
use crate::cache::pool::PAGE_COST_BYTES;
use crate::cache::slabs::SlotRef;
use crate::cache::time::Time;

const DEMOTIONS_PER_STEP: usize = 4;

/// Which items may go. No shard moves on to a tier while another has items in an earlier one.
#[derive(Clone, Copy, PartialEq)]
pub(in crate::cache) enum Tier {
    Ordinary,
    Kept,
    Preserved,
}

impl Tier {
    pub(in crate::cache) const ALL: [Self; 3] = [Self::Ordinary, Self::Kept, Self::Preserved];
}

enum Step {
    Evicted,
    Requeued,
    Nothing,
}

impl Shard {
    /// Looks at no more than `budget` items, and stops once `need` is met. False if the tier was
    /// empty.
    pub(in crate::cache) fn evict(
        &mut self,
        tier: Tier,
        need: Need,
        now: Time,
        budget: usize,
    ) -> bool {
        let (preferred, need) = match need {
            // A few small slots at a time, so that the next writes need not come back for more.
            Need::Slots(class, count) if tier == Tier::Ordinary => {
                (Some(class), Need::Slots(class, count.max(MAX_SLOT_BYTES / class.slot_bytes())))
            }
            _ => (None, need),
        };
        self.trim_kept();
        for done in 0..budget {
            let step = match tier {
                Tier::Ordinary => self.step(preferred, now),
                Tier::Kept => self.step_kept(now),
                Tier::Preserved => self
                    .lightest_preserved()
                    .map_or(Step::Nothing, |(_, at)| self.push_out(at, now)),
            };
            match step {
                Step::Nothing => return done > 0,
                Step::Requeued => {}
                // The next lightest may be in another shard.
                Step::Evicted if tier == Tier::Preserved || self.compact_for(need) => break,
                Step::Evicted => {}
            }
        }
        true
    }

    pub(in crate::cache) fn lightest_preserved(&self) -> Option<(Weight, SlotRef)> {
        let items = self.queues.preserved_items(&self.live.slabs);
        items.map(|at| (self.item(at).weight(), at)).min_by_key(|&(weight, _)| weight)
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
            Need::Reserve => !self.common.is_below_high_watermark(),
        }
    }

    fn step(&mut self, preferred: Option<ClassId>, now: Time) -> Step {
        if let Some(displaced) = self.common.heaviest.displaced()
            && let Some((_, at)) =
                self.lightest_preserved().filter(|&(weight, _)| weight <= displaced)
        {
            return self.requeue(at, Queue::Main);
        }
        let slabs = &self.live.slabs;
        let on_probation = self.queues.probation.next(slabs, preferred);
        let turn = self.policy.next_turn(&self.queues, on_probation.map(|at| slabs.item(at)));
        let at = if turn == Turn::Probation {
            on_probation
        } else {
            self.queues.main.next(slabs, preferred)
        };
        let Some(at) = at else { return Step::Nothing };
        let item = self.live.slabs.item(at);
        self.prefetch_after(at, Links::QUEUE);
        if item.deadline().has_passed(now) {
            return self.push_out(at, now);
        }
        match self.policy.judge(item, turn, &self.queues, self.common.trust()) {
            Verdict::Spare { uses, laps } => {
                item.set_marks(item.marks().with_uses(uses));
                self.live.slabs.item_mut(at).set(Field::LAPS, laps);
                self.requeue(at, Queue::Main)
            }
            Verdict::Evict if self.common.heaviest.admits(item.weight()) => {
                self.requeue(at, Queue::Preserved)
            }
            Verdict::Evict => self.push_out(at, now),
        }
    }

    fn step_kept(&mut self, now: Time) -> Step {
        match self.queues.kept.next(&self.live.slabs, None) {
            None => Step::Nothing,
            Some(at) if self.common.heaviest.admits(self.item(at).weight()) => {
                self.requeue(at, Queue::Preserved)
            }
            Some(at) => self.push_out(at, now),
        }
    }

    /// While `--keep` is over its share, a few of the oldest kept items become ordinary. Each
    /// shard does this as often as it takes in kept items or evicts, so they give way alike.
    pub(super) fn trim_kept(&mut self) {
        for _ in 0..DEMOTIONS_PER_STEP {
            if self.common.kept.is_overdrawn()
                && let Some(at) = self.queues.kept.next(&self.live.slabs, None)
            {
                self.requeue(at, Queue::Probation);
            }
        }
    }

    #[inline]
    fn requeue(&mut self, at: SlotRef, queue: Queue) -> Step {
        self.dequeue(at);
        self.enqueue(at, queue);
        Step::Requeued
    }

    fn push_out(&mut self, at: SlotRef, now: Time) -> Step {
        let (hash, item) = (self.hash_of(at), self.item(at));
        // Its deadline may have passed within the running second.
        let reason = self.cause_of_death(item, now).unwrap_or(Reason::Evicted);
        let leaves_ghost = reason == Reason::Evicted && item.marks().queue() == Queue::Probation;
        self.remove(hash, at, reason, now);
        if leaves_ghost {
            self.live.index.leave_ghost(hash);
        }
        Step::Evicted
    }
}
