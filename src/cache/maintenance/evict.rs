//! Choosing what to evict, and carrying out the policy's orders in the shards.
//!
//! Room comes from values that can move to flash, then from spare memory, then from guaranteed
//! items, and last from the pinned ones.

use crate::cache::eviction::{LruTuning, Pull, Pulled, Revocation, VictimClass};
use crate::cache::item::Queue;
use crate::cache::shard::{Eviction, LEAST_FREED_BYTES, Need, Shard};
use crate::cache::state::Cache;
use crate::cache::time::Time;
use crate::sys::memory::PAGE_BYTES;

/// What room is being made for.
#[derive(Clone, Copy)]
pub(in crate::cache) struct Demand {
    pub(in crate::cache) need: Need,
    /// The shard in which to look first.
    pub(in crate::cache) home: usize,
    /// Items that have been read get no second chance.
    pub(in crate::cache) is_forced: bool,
}

impl Cache {
    pub fn lru_tuning(&self) -> LruTuning {
        self.common.policy.tuning()
    }

    pub fn tune_lru(&self, change: impl FnOnce(&mut LruTuning)) {
        self.common.policy.tune(change);
        if let Some(sizing) = &self.sizing {
            sizing.tune(self.lru_tuning());
        }
    }

    /// What carries out the policy's orders.
    pub(in crate::cache) fn puller(&self, now: Time) -> impl FnMut(&Pull) -> Pulled {
        move |pull| self.change(pull.shard, now, |shard| shard.pull(pull, now))
    }

    /// Moves a bounded number of items between the queues of the classes that have grown. Returns
    /// whether there are more to move.
    #[inline(never)]
    pub(in crate::cache) fn enforce_queue_limits(&self, home: usize, now: Time) -> bool {
        self.common.policy.set_trust(self.common.trust());
        self.common.policy.enforce_limits(home, &mut self.puller(now));
        self.common.policy.has_limits_to_enforce()
    }

    /// Does one batch of work. Returns whether that has got any nearer to the demand, or only
    /// passed over items that are in use. `None` if no ordinary item can go.
    pub(in crate::cache) fn evict_ordinary(&self, demand: Demand, now: Time) -> Option<bool> {
        let (policy, options) = (&self.common.policy, &self.common.options);
        let is_for_count = matches!(demand.need, Need::Item(_));
        let moved = (!is_for_count).then(|| self.move_values_for(demand, now)).flatten();
        if moved.is_some() || !options.evict {
            return moved;
        }
        if policy.pins.displaced().is_some()
            && let Some(shard) = self.shard_of_lightest_preserved()
        {
            self.change(shard, now, |shard| shard.evict_displaced(now));
            return Some(true);
        }
        if let Some(shard) = policy.shard_with_spare(demand.home) {
            return self.evict_in(shard, Queue::Spare, demand, true, now);
        }
        if let Some(shard) = policy.shard_with_movable(demand.home) {
            return self.evict_in(shard, Queue::Movable, demand, true, now);
        }
        if !options.preserve_outranks_guarantee && self.evict_preserved(now) {
            return Some(true);
        }
        self.revoke_guarantee(
            if is_for_count { VictimClass::Oldest } else { VictimClass::Fullest },
            demand,
            now,
        )
    }

    pub(in crate::cache) fn evict_in(
        &self,
        shard: usize,
        queue: Queue,
        Demand { need, home, is_forced }: Demand,
        may_lose_items: bool,
        now: Time,
    ) -> Option<bool> {
        let need = if shard == home { need } else { need.elsewhere() };
        let eviction = Eviction { queue, need, may_lose_items, is_forced };
        self.change(shard, now, |shard| shard.evict(eviction, now, self.common.options.sweep_batch))
    }

    /// Takes the guarantee from a few items, which the next batch can then evict or move.
    pub(in crate::cache) fn revoke_guarantee(
        &self,
        from: VictimClass,
        demand: Demand,
        now: Time,
    ) -> Option<bool> {
        let bytes = match demand.need {
            Need::Item(_) => 1,
            Need::Slots(..) => LEAST_FREED_BYTES,
            Need::Page | Need::Reserve | Need::Spill => PAGE_BYTES,
        };
        let Demand { home, is_forced, .. } = demand;
        let order = Revocation { from, bytes: bytes as u64, home, is_forced };
        self.common.policy.revoke_guarantee(order, now, &mut self.puller(now))
    }

    /// False if no item is pinned.
    pub(in crate::cache) fn evict_pinned(
        &self,
        Demand { need, home, .. }: Demand,
        now: Time,
    ) -> bool {
        let batch = self.common.options.sweep_batch;
        let evict_kept = |number| {
            let need = if number == home { need } else { need.elsewhere() };
            self.change(number, now, |shard| shard.evict_kept(need, now, batch))
        };
        self.round_from(home).any(evict_kept) || self.evict_preserved(now)
    }

    /// Evicts the lightest preserved item. False if there is none.
    fn evict_preserved(&self, now: Time) -> bool {
        let evict = |shard| self.change(shard, now, |shard| shard.evict_lightest_preserved(now));
        !self.common.policy.pins.is_empty()
            && self.shard_of_lightest_preserved().map(evict).is_some()
    }

    fn shard_of_lightest_preserved(&self) -> Option<usize> {
        let lightest = |shard: usize| {
            Some((self.shards[shard].lock.read(0, Shard::lightest_preserved)?.0, shard))
        };
        self.round_from(0).filter_map(lightest).min().map(|(_, shard)| shard)
    }
}
