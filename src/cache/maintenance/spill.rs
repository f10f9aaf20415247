//! Sharing RAM between values that could be on flash and what cannot be: keys and tiny items.
//!
//! Nothing is evicted while values can move instead, but a part of RAM is left to the newest values
//! and to those that are read again. The small values that extstore would keep in RAM move last.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use super::evict::Demand;
use crate::cache::eviction::VictimClass;
use crate::cache::item::Queue;
use crate::cache::shard::Need;
use crate::cache::state::Cache;
use crate::cache::tier::{Disk, ReadBuffer, Tier};
use crate::cache::time::Time;

/// The part of the memory that values keep while keys without a guarantee can go instead.
const VALUES_PART: u64 = 16;

impl Cache {
    pub fn tier(&self) -> Option<&Arc<Tier>> {
        self.common.tier.as_ref()
    }

    /// For a reader of the flash tier.
    pub fn serve_flash_reads(
        &self,
        disk: &impl Disk,
        buffer: &mut ReadBuffer,
        patience: Duration,
        now: impl Fn() -> Time,
    ) {
        if let Some(tier) = &self.common.tier {
            tier.read_all(disk, buffer, &self.common.descriptors, patience, now);
        }
    }

    /// For a writer of the flash tier. Returns whether there was anything to write.
    pub fn write_blocks(
        &self,
        disk: &impl Disk,
        patience: Duration,
        now: impl Fn() -> Time,
    ) -> bool {
        let has_written = self.tier().is_some_and(|tier| tier.write_next(disk, patience, now));
        if has_written && self.is_due_to_spill() {
            self.wake_sweeper();
        }
        has_written
    }

    /// Makes room from the values that could be on flash, if it is their turn. Returns what
    /// [`evict_ordinary`](Self::evict_ordinary) does.
    pub(in crate::cache) fn move_values_for(&self, demand: Demand, now: Time) -> Option<bool> {
        let tier = self.tier().filter(|tier| !tier.is_failing())?;
        match (self.common.options.evict, tier.is_accepting()) {
            (false, is_accepting) => self.move_values(is_accepting.then_some(demand)?, false, now),
            (true, _) if !self.has_enough_movable_values() => {
                self.move_small_values(tier, demand, now)
            }
            // If the disk is behind, values in RAM are evicted rather than stubs, each of which
            // stands for a whole value.
            (true, is_accepting) => self.move_values(demand, !is_accepting, now),
        }
    }

    fn move_values(&self, demand: Demand, may_lose_items: bool, now: Time) -> Option<bool> {
        match self.common.policy.shard_with_movable(demand.home) {
            Some(shard) => {
                self.evict_in(shard, Queue::Movable, demand, may_lose_items, now).or_else(|| {
                    // The disk has only now fallen behind, which the next batch will see.
                    self.tier().filter(|tier| !tier.is_accepting()).map(|_| false)
                })
            }
            None => self.revoke_guarantee(VictimClass::Movable, demand, now),
        }
    }

    fn has_enough_movable_values(&self) -> bool {
        self.common.policy.movable_bytes() > self.memory_limit() as u64 / VALUES_PART
    }

    /// The cleaner copies guaranteed small values instead of dropping them, so they may fill only
    /// half of the file.
    fn move_small_values(&self, tier: &Tier, demand: Demand, now: Time) -> Option<bool> {
        let has_room = tier.geometry.total_bytes() >= 2 * self.memory_limit() as u64
            || tier.free_segments() > tier.geometry.segments / 2;
        let batch = self.common.options.sweep_batch;
        // A write that has run out of time does not look through more keys for a value.
        (has_room && tier.is_accepting() && !demand.is_forced).then(|| {
            self.change(demand.home, now, |shard| shard.spill_small(demand.need, now, batch))
        })?
    }

    /// For whenever the cache has grown.
    pub(in crate::cache) fn pace_spilling(&self, now: Time) {
        if let Some(tier) = &self.common.tier {
            let used_bytes = self.common.pool.memory.used() as u64;
            tier.pace.measure(tier.freed_bytes.load(Relaxed).wrapping_add(used_bytes), now);
            if self.is_due_to_spill() {
                self.wake_sweeper();
            }
        }
    }

    fn is_due_to_spill(&self) -> bool {
        let (used_bytes, limit) = (self.common.pool.memory.used(), self.memory_limit());
        self.tier().is_some_and(|tier| {
            let is_short =
                |is_file_full| used_bytes + tier.pace.reserve_bytes(limit, is_file_full) > limit;
            // Asking the tier takes a lock, so that comes last.
            tier.is_accepting() && is_short(false) && is_short(tier.is_dropping())
        })
    }

    /// For a load, which evicts nothing: moves values to flash until `bytes` of the memory are free
    /// or none can move. It waits for the disk, and returns false if that has stopped writing.
    pub fn move_values_until_free(&self, bytes: usize, now: Time) -> bool {
        const WAIT: Duration = Duration::from_millis(50);
        const MOST_WAITS: usize = 200;
        let Some(tier) = self.tier() else { return false };
        let (mut waits, mut empty_shards) = (0, 0);
        while self.free_bytes() < bytes && waits < MOST_WAITS && empty_shards < self.shards.len() {
            if self.tidy(0, now) {
                continue;
            } else if tier.is_accepting() {
                let demand = self.sweeper_demand(Need::Spill);
                let moved = self.move_values(demand, false, now);
                let moved = moved.or_else(|| self.move_small_values(tier, demand, now));
                empty_shards = if moved.is_some() { 0 } else { empty_shards + 1 };
            } else if tier.is_writing() && !tier.is_failing() {
                tier.wait_for_change(WAIT);
                waits += 1;
            } else if !tier.is_accepting() {
                return false;
            }
        }
        waits < MOST_WAITS
    }

    /// Moves a batch of values ahead of need. Returns whether it tried.
    pub(in crate::cache) fn spill(&self, now: Time) -> bool {
        let Some(tier) = self.tier().filter(|_| self.is_due_to_spill()) else { return false };
        let demand = self.sweeper_demand(Need::Spill);
        match self.has_enough_movable_values() {
            true => self.move_values(demand, false, now).is_some(),
            false => self.move_small_values(tier, demand, now).is_some(),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::cache::{
        Deadline, FakeDisk, Handle, Mode, Options, PendingReads, Reason, Store, Stored, TierOptions,
    };

    #[test]
    fn without_the_sweeper_a_disk_that_keeps_up_loses_no_large_value() {
        const SEGMENTS: usize = 200;
        let (largest, now) = (250_000, Time::default());
        let flash = TierOptions { max_item_bytes: largest, ..FakeDisk::options(SEGMENTS, 1) };
        let options = Options { flash: Some(flash), ..Options::new(4 << 20, 1) };
        let (cache, disk) = (Cache::new(options, None, now), FakeDisk::new(SEGMENTS, 1, 0.0));
        let (mut handle, request) =
            (Handle::new(&cache, 0), Store::new(Mode::Set, 0, Deadline::NEVER));
        let mut random = fastrand::Rng::with_seed(1);
        for number in 0..150_usize {
            let (name, value) = (number.to_le_bytes(), vec![0; largest - random.usize(..50_000)]);
            let (key, reads) = (handle.key(&name).unwrap(), &mut PendingReads::default());
            let stored = handle.store(key, value[..].into(), &request, reads, now).unwrap();
            assert!(matches!(stored, Stored::Done { .. }));
            disk.write_blocks(&cache, now);
        }
        assert_eq!(cache.report(now).flow.left(Reason::Evicted).items, 0);
    }
}
