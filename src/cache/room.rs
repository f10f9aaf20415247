//! Making room, for a write that lacks it or in the background. Both first take dead items in any
//! shard and pages that can be emptied, and only then the living.

use std::sync::atomic::Ordering::Relaxed;
use std::thread::Thread;

use super::Cache;
use super::queues::MOST_LOAD_BYTES;
use super::shard::{Expirer, Need, Shard, Tier};
use super::time::{Deadline, Time};

impl Cache {
    /// Names the thread that calls [`sweep`](Self::sweep), to be unparked when there is work.
    pub fn set_sweeper(&self, thread: Thread) {
        self.sweeper.get_or_init(|| thread);
    }

    pub fn wake_sweeper(&self) {
        if let Some(sweeper) = self.sweeper.get() {
            sweeper.unpark();
        }
    }

    /// One bounded round of background work. Returns whether there may be more to do at once;
    /// if not, there is none before the next second starts or the sweeper is unparked.
    pub fn sweep(&self, now: Time) -> bool {
        if self.expire_everywhere(now) {
            // Compacting now may move items that are about to expire too, so only if need be.
            if self.common.is_below_low_watermark() {
                self.tidy(0, now);
            }
            return true;
        }
        let has_freed = self.tidy(0, now) || self.refill(now);
        self.lower_limit();
        let has_trimmed = self.common.depot.trim(self.common.options.sweep_batch);
        has_freed || has_trimmed || self.move_down_early(now)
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
            memory.set_limit(self.memory_limit().max(memory.used()).min(memory.limit()));
        }
    }

    /// For the sweeper to call once a second.
    pub fn take_stock(&self, now: Time) {
        self.common.pool.take_stock();
        self.update_sizing(now);
    }

    /// Lets the sizing sample follow the time and the cache's real use.
    pub(super) fn update_sizing(&self, now: Time) {
        if let Some(sizing) = &self.sizing {
            let evicted =
                self.shards.iter().map(|member| member.lock.read(0, Shard::evictions)).sum();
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
        // A reserve is not worth a kept or preserved item, but staying within the limit is.
        let tiers: &[_] = if common.pool.memory.used() > self.memory_limit() {
            &Tier::ALL
        } else {
            &[Tier::Ordinary]
        };
        let evicted = is_wanted && self.evict(self.fullest(), tiers, Need::Reserve, now);
        self.is_refilling.store(evicted, Relaxed);
        evicted
    }

    /// For after a write that may have used memory.
    #[inline]
    pub(super) fn watch_reserve(&self) {
        if !self.is_refilling.load(Relaxed)
            && self.common.options.evict
            && self.common.is_below_low_watermark()
        {
            self.is_refilling.store(true, Relaxed);
            self.wake_sweeper();
        }
    }

    /// Does one batch of work towards what a write to `home` needs. False if nothing can be done.
    /// `rival` is any other shard, and should differ from call to call.
    pub(super) fn make_room(&self, home: usize, rival: usize, need: Need, now: Time) -> bool {
        // Tidying comes first, since expiry alone may go a long way before it empties a page.
        if self.tidy(home, now) || self.expire_anywhere(home, now) {
            return true;
        }
        // Keys spread evenly, so a shard with clearly more load has been keeping worse items.
        let load = |shard: usize| self.shards[shard].load.load(Relaxed);
        let slack = if let Need::Item(_) = need { 0 } else { MOST_LOAD_BYTES };
        let rival = rival & (self.shards.len() - 1);
        let is_lopsided = load(rival) > load(home) + (load(home) / 16).max(slack);
        let (first, need) = if is_lopsided { (rival, need.elsewhere()) } else { (home, need) };
        self.common.options.evict && self.evict(first, &Tier::ALL, need, now)
    }

    #[inline]
    fn may_hold_dead(&self, now: Time) -> bool {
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

    fn tidy(&self, first: usize, now: Time) -> bool {
        if self.untidy_shards.load(Relaxed) == 0 {
            return false;
        }
        let untidy =
            self.round_from(first).find(|&shard| self.shards[shard].is_untidy.load(Relaxed));
        let batch = self.common.options.sweep_batch;
        untidy.map(|shard| self.change(shard, now, |shard| shard.tidy(now, batch))).is_some()
    }

    fn evict(&self, first: usize, tiers: &[Tier], need: Need, now: Time) -> bool {
        let evict_in = |shard, tier| {
            let need = if shard == first { need } else { need.elsewhere() };
            self.change(shard, now, |shard| {
                shard.evict(tier, need, now, self.common.options.sweep_batch)
            })
        };
        tiers.iter().any(|&tier| match tier {
            Tier::Ordinary | Tier::Kept => {
                self.round_from(first).any(|shard| evict_in(shard, tier))
            }
            Tier::Preserved => {
                let lightest = |shard: usize| {
                    Some((self.shards[shard].lock.read(0, Shard::lightest_preserved)?.0, shard))
                };
                self.round_from(first)
                    .filter_map(lightest)
                    .min()
                    .is_some_and(|(_, shard)| evict_in(shard, tier))
            }
        })
    }

    fn fullest(&self) -> usize {
        (0..self.shards.len())
            .max_by_key(|&shard| self.shards[shard].load.load(Relaxed))
            .unwrap_or(0)
    }

    fn round_from(&self, first: usize) -> impl Iterator<Item = usize> {
        (first..self.shards.len()).chain(0..first)
    }
}
