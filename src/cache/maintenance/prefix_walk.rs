//! The walk over the index that frees the items which `flush_prefix` has invalidated, and then
//! retires its rules.

use std::sync::atomic::Ordering::Relaxed;

use crate::cache::item::KeyHash;
use crate::cache::shard::Shard;
use crate::cache::sizing::{Access, Batch};
use crate::cache::state::Cache;
use crate::cache::state::Walk;
use crate::cache::time::Time;

/// Checking an item is about this many times faster than freeing it.
pub(in crate::cache) const LOOKS_PER_REMOVAL: usize = 4;

/// The result of one step of the walk.
#[derive(Clone, Copy, PartialEq)]
pub(in crate::cache) enum WalkProgress {
    Idle,
    Looked,
    FreedSome,
    FreedBatch,
}

impl Cache {
    /// Requests a walk if a shard has had billions of writes since its last one. Even without
    /// rules, the walk must renew old items' serial numbers before they wrap around.
    pub(in crate::cache) fn check_for_ancient_items(&self) {
        if self.shards.iter().any(|member| member.lock.read(0, Shard::is_due_a_walk)) {
            self.walker.is_wanted.store(true, Relaxed);
        }
    }

    /// One step of the walk, for the sweeper. Retires the rules once the walk has covered every
    /// shard.
    pub(in crate::cache) fn free_invalidated(&self, now: Time) -> WalkProgress {
        let mut walk = self.walker.walk.lock();
        if let Some(Walk { rule, .. }) = walk.take_if(|walk| walk.shard == self.shards.len()) {
            self.common.rules.retire();
            for shard in 0..self.shards.len() {
                self.change(shard, now, |shard| shard.end_walk(rule));
            }
        }
        let may_start = self.walker.next_second.load(Relaxed) <= now.second();
        self.step(&mut walk, may_start, now)
    }

    /// One step of the walk, for a write that needs room. The step is taken only if it is likely to
    /// avoid an eviction or a refused write. Returns whether it freed anything.
    pub(in crate::cache) fn help_to_free_invalidated(&self, now: Time) -> bool {
        let walk = match self.common.options.evict {
            true if self.walker.is_freeing_batches.load(Relaxed) => self.walker.walk.try_lock(),
            false if self.common.rules.count() > 0 => Some(self.walker.walk.lock()),
            _ => None,
        };
        let Some(mut walk) = walk else { return false };
        let progress = self.step(&mut walk, !self.common.options.evict, now);
        self.wake_sweeper();
        matches!(progress, WalkProgress::FreedSome | WalkProgress::FreedBatch)
    }

    fn step(&self, walk: &mut Option<Walk>, may_start: bool, now: Time) -> WalkProgress {
        let walker = &self.walker;
        if walk.is_none() && may_start && walker.is_wanted.swap(false, Relaxed) {
            walker.next_second.store(now.second() + 1, Relaxed);
            *walk = Some(Walk { rule: self.common.rules.set_aside(), shard: 0, position: 0 });
        }
        let batch = self.common.options.sweep_batch;
        let unfinished = walk.as_mut().filter(|walk| walk.shard < self.shards.len());
        let progress = match unfinished.map(|walk| self.advance(walk, now)) {
            None => WalkProgress::Idle,
            Some(0) => WalkProgress::Looked,
            Some(freed) if freed < batch => WalkProgress::FreedSome,
            Some(_) => WalkProgress::FreedBatch,
        };
        walker.is_freeing_batches.store(progress == WalkProgress::FreedBatch, Relaxed);
        progress
    }

    /// Checks the next items, and returns how many it freed. The check holds only the shared lock,
    /// so a walk that finds nothing blocks no read.
    fn advance(&self, walk: &mut Walk, now: Time) -> usize {
        let (number, batch) = (walk.shard, self.common.options.sweep_batch);
        let find_pending =
            |shard: &Shard| shard.find_pending(walk.position, LOOKS_PER_REMOVAL * batch);
        let (found, next) = self.shards[number].lock.read(0, find_pending);
        (walk.shard, walk.position) = next.map_or((number + 1, 0), |position| (number, position));
        let mut freed = Vec::new();
        for hashes in found.chunks(batch) {
            self.change(number, now, |shard| {
                freed.extend(hashes.iter().filter(|&&hash| shard.remove_or_renew(hash, now)));
            });
        }
        self.tell_sample(&freed, now);
        freed.len()
    }

    /// Reports the invalidated keys to the sizing sample as deletes. Otherwise the sample would
    /// blame later misses on eviction.
    fn tell_sample(&self, invalidated: &[KeyHash], now: Time) {
        if let Some(sizing) = &self.sizing {
            let mut batch = Batch::default();
            invalidated.iter().for_each(|&hash| sizing.note(&mut batch, hash, Access::Delete, now));
            sizing.take(&mut batch, now);
        }
    }
}
