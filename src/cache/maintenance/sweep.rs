//! Making room, for a write that lacks it or in the background. Both first take dead items in any
//! shard and pages that can be emptied, and only then the living.

use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;

use super::evict::Demand;
use super::prefix_walk::WalkProgress;
use crate::cache::eviction::MOST_PASSES;
use crate::cache::item::Amount;
use crate::cache::shard::{Expirer, Need, Shard};
use crate::cache::state::Cache;
use crate::cache::time::{Deadline, Time};

/// A batch that frees something pays for this many that do not, so the work of a large write is
/// bounded in proportion to its size.
const PASSES_PER_FREEING: u32 = 4;

impl Cache {
    /// One bounded round of background work. Returns whether there may be more to do at once;
    /// if not, there is none before the next second starts or the sweeper is unparked.
    pub fn sweep(&self, now: Time) -> bool {
        let walk = self.free_invalidated(now);
        if self.expire_everywhere(now) || walk == WalkProgress::FreedBatch {
            // Compacting now may move items that are about to leave too, so only if need be.
            if self.common.is_below_low_watermark() {
                self.tidy(0, now);
            }
            return true;
        }
        self.common.policy.age_fast_classes(now, &mut self.puller(now));
        let has_limits_to_enforce =
            self.common.policy.has_limits_to_enforce() && self.enforce_queue_limits(0, now);
        let has_freed = self.tidy(0, now) || self.spill(now) || self.refill(now);
        self.lower_limit();
        let has_trimmed = self.common.descriptors.trim(self.common.options.sweep_batch);
        has_limits_to_enforce
            || has_freed
            || has_trimmed
            || self.move_down_early(now)
            || walk != WalkProgress::Idle
    }

    /// For a further sweeper: a batch of expiry in each of every `step`th shard from `first`.
    /// Returns whether there may be more.
    pub fn expire_among(&self, first: usize, step: usize, now: Time) -> bool {
        let batch = self.common.options.sweep_batch;
        let shards = (first..self.shards.len()).step_by(step).filter(|_| self.may_hold_dead(now));
        shards.fold(false, |any, shard| {
            any | self.change(shard, now, |shard| shard.expire(now, batch, Expirer::Sweeper))
        })
    }

    fn expire_everywhere(&self, now: Time) -> bool {
        // A round that only refills the reserve need not lock every shard.
        if !self.may_hold_dead(now) {
            return false;
        }
        let batch = self.common.options.sweep_batch;
        let busy_shards = self.round_from(0).filter(|&shard| {
            self.change(shard, now, |shard| shard.expire(now, batch, Expirer::Sweeper))
        });
        let expired = busy_shards.count() > 0;
        if !expired {
            self.clean_at.fetch_max(now.micros(), Relaxed);
        }
        expired
    }

    /// Brings the limit down towards a smaller `cache_memlimit`, as far as room has been made.
    fn lower_limit(&self) {
        let memory = &self.common.pool.memory;
        if memory.limit() > self.memory_limit() {
            let _turn = self.administering.lock();
            memory.set_limit(
                self.memory_limit().max(self.lowest_limit_for_now()).min(memory.limit()),
            );
        }
    }

    /// For the sweeper to call once a second.
    pub fn take_stock(&self, now: Time) {
        self.common.pool.take_stock();
        self.common.policy.pass_second(now, &mut self.puller(now));
        self.common.tier.iter().for_each(|tier| tier.tick());
        self.pace_spilling(now);
        self.update_sizing(now);
        self.check_for_ancient_items();
        for (number, member) in self.shards.iter().enumerate() {
            if member.lock.read(0, Shard::has_unused_dictionaries) {
                self.change(number, now, Shard::release_unused_dictionaries);
            }
        }
    }

    /// Lets the sizing sample follow the time and the cache's real use.
    pub(in crate::cache) fn update_sizing(&self, now: Time) {
        if let Some(sizing) = &self.sizing {
            let (mut evicted, mut stubs) = (0, Amount::default());
            for member in &self.shards {
                member.lock.read(0, |shard| {
                    evicted += shard.evictions();
                    stubs += shard.counters.stubs;
                });
            }
            sizing.set_trust(self.common.trust());
            if self.common.options.compress {
                sizing.set_compressed_share(self.compressed_share());
            }
            if let Some(bytes) = stubs.bytes.checked_div(stubs.items) {
                sizing.set_stub_bytes(bytes as usize);
            }
            sizing.take_stock(self.common.pool.memory.used(), evicted, now);
        }
    }

    /// Writers may have declared the second clean, but they leave the coarse buckets alone.
    fn move_down_early(&self, now: Time) -> bool {
        let batch = self.common.options.sweep_batch;
        let has_work =
            |&shard: &usize| self.shards[shard].lock.read(0, |shard| shard.wheel.can_move_down());
        let moved = (0..self.shards.len()).filter(has_work).map(|shard| {
            self.change(shard, now, |shard| shard.expire(now, batch, Expirer::Sweeper))
        });
        moved.fold(false, |any, moved| any | moved)
    }

    /// Evicts a batch, from when free memory falls below the low watermark until it is above the
    /// high one.
    fn refill(&self, now: Time) -> bool {
        let common = &self.common;
        let is_wanted = common.options.evict
            && (common.is_below_low_watermark()
                || (self.is_refilling.load(Relaxed) && common.is_below_high_watermark()));
        let demand = self.sweeper_demand(Need::Reserve);
        // A reserve is not worth a kept or preserved item, but staying within the limit is.
        let is_over = || common.pool.memory.used() > self.memory_limit();
        let has_freed = is_wanted.then(|| self.evict_ordinary(demand, now)).flatten();
        let has_worked =
            has_freed.is_some() || (is_wanted && is_over() && self.evict_pinned(demand, now));
        set_flag(&self.is_passing_over, has_freed == Some(false));
        set_flag(&self.is_refilling, has_worked);
        has_worked
    }

    /// Each of the sweeper's batches starts in the next shard.
    pub(in crate::cache) fn sweeper_demand(&self, need: Need) -> Demand {
        let home = self.next_shard.fetch_add(1, Relaxed) & (self.shards.len() - 1);
        Demand { need, home, is_forced: false }
    }

    #[inline]
    pub(in crate::cache) fn before_write(&self, home: usize, now: Time) {
        if self.is_passing_over.load(Relaxed) {
            self.help_sweeper(home, now);
        }
    }

    /// For after a write that may have used memory.
    #[inline(always)]
    pub(in crate::cache) fn after_write(&self, home: usize, now: Time) {
        if self.common.policy.has_limits_to_enforce() {
            self.after_growth(home, now);
        }
        self.refill_if_low();
    }

    #[inline(never)]
    fn after_growth(&self, home: usize, now: Time) {
        self.pace_spilling(now);
        self.wake_compressor_if_short();
        if self.enforce_queue_limits(home, now) {
            self.wake_sweeper();
        }
    }

    #[inline(always)]
    pub(super) fn refill_if_low(&self) {
        if !self.is_refilling.load(Relaxed)
            && self.common.options.evict
            && self.common.is_below_low_watermark()
        {
            self.is_refilling.store(true, Relaxed);
            self.wake_sweeper();
            self.wake_compressor_if_short();
        }
    }

    /// While the sweeper finds only recently read items, each write passes over a few batches of
    /// them for it. So no write has to wait for all of them, and none of them is evicted in haste.
    #[cold]
    fn help_sweeper(&self, home: usize, now: Time) {
        let demand = Demand { need: Need::Reserve, home, is_forced: false };
        for _ in 0..MOST_PASSES {
            if !self.common.is_below_low_watermark()
                || self.may_hold_dead(now)
                || self.untidy_shards.load(Relaxed) > 0
                || self.evict_ordinary(demand, now) != Some(false)
            {
                return set_flag(&self.is_passing_over, false);
            }
        }
    }

    /// Does one batch of work towards what a write to `home` needs. False if nothing can be done.
    /// `passes` counts the write's batches that have only passed over items in use.
    pub(in crate::cache) fn make_room(
        &self,
        home: usize,
        need: Need,
        passes: &mut u32,
        now: Time,
    ) -> bool {
        // Tidying comes first, since expiry alone may go a long way before it empties a page.
        if self.tidy(home, now)
            || self.expire_anywhere(home, now)
            || self.help_to_free_invalidated(now)
        {
            return true;
        }
        let demand = Demand { need, home, is_forced: *passes >= MOST_PASSES };
        let has_freed = self.evict_ordinary(demand, now);
        *passes = match has_freed {
            Some(false) => *passes + 1,
            _ => passes.saturating_sub(PASSES_PER_FREEING),
        };
        if let (None, false, Some(tier)) = (has_freed, self.common.options.evict, self.tier()) {
            tier.note_refusal();
        }
        has_freed.is_some() || (self.common.options.evict && self.evict_pinned(demand, now))
    }

    #[inline]
    pub(in crate::cache) fn may_hold_dead(&self, now: Time) -> bool {
        let clean_at = Time::from_micros(self.clean_at.load(Relaxed));
        let flush_at = Deadline(self.flush_at.load(Relaxed));
        clean_at.second() < now.second()
            || (flush_at.has_passed(now) && !flush_at.has_passed(clean_at))
    }

    fn expire_anywhere(&self, home: usize, now: Time) -> bool {
        if !self.may_hold_dead(now) {
            return false;
        }
        let batch = self.common.options.sweep_batch;
        let expired = self.round_from(home).any(|shard| {
            self.change(shard, now, |shard| shard.expire(now, batch, Expirer::Writer))
        });
        if !expired {
            self.clean_at.fetch_max(now.micros(), Relaxed);
        }
        expired
    }

    pub(in crate::cache) fn tidy(&self, first: usize, now: Time) -> bool {
        if self.untidy_shards.load(Relaxed) == 0 {
            return false;
        }
        let untidy =
            self.round_from(first).find(|&shard| self.shards[shard].is_untidy.load(Relaxed));
        let batch = self.common.options.sweep_batch;
        untidy.map(|shard| self.change(shard, now, |shard| shard.tidy(now, batch))).is_some()
    }

    pub(in crate::cache) fn round_from(&self, first: usize) -> impl Iterator<Item = usize> {
        (first..self.shards.len()).chain(0..first)
    }
}

/// Leaves the flag's line shared between cores if nothing changes.
fn set_flag(flag: &AtomicBool, value: bool) {
    if flag.load(Relaxed) != value {
        flag.store(value, Relaxed);
    }
}
