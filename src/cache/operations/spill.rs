//! Sharing RAM between values that could be on flash and what cannot be: keys and tiny items.
//!
//! Nothing is evicted while values can move instead, but a part of RAM is left to the newest values
//! and to those that are read again.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use super::cache::Cache;
use super::evict::Demand;
use crate::cache::eviction::Payer;
use crate::cache::item::Queue;
use crate::cache::shard::Need;
use crate::cache::tier::{Disk, ReadBuffer, Tier};
use crate::cache::time::Time;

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
    pub(super) fn move_values_for(&self, demand: Demand, now: Time) -> Option<bool> {
        let tier = self.tier().filter(|tier| !tier.is_failing())?;
        match (self.common.options.evict, tier.is_accepting()) {
            (false, is_accepting) => self.move_values(is_accepting.then_some(demand)?, false, now),
            (true, _) if !self.common.has_values_to_spare() => None,
            // A stub stands for far more than its RAM, so a disk that is behind costs none.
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
            None => self.give_up(Payer::Movable, demand, now),
        }
    }

    /// For whenever the cache has grown.
    pub(super) fn pace_spilling(&self, now: Time) {
        if let Some(tier) = &self.common.tier {
            let used_bytes = self.common.pool.memory.used() as u64;
            tier.pace.measure(tier.freed_bytes.load(Relaxed).wrapping_add(used_bytes), now);
            if self.is_due_to_spill() {
                self.wake_sweeper();
            }
        }
    }

    fn is_due_to_spill(&self) -> bool {
        self.common.is_due_to_spill() && self.common.has_values_to_spare()
    }

    /// Moves a batch of values ahead of need. Returns whether it tried.
    pub(super) fn spill(&self, now: Time) -> bool {
        self.is_due_to_spill()
            && self.move_values(self.sweeper_demand(Need::Spill), false, now).is_some()
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::cache::{
        Deadline, FakeDisk, Handle, Mode, Options, Reason, Store, Stored, TierOptions,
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
            let stored = handle.store(handle.key(&name).unwrap(), value[..].into(), &request, now);
            assert!(matches!(stored, Stored::Done { .. }));
            disk.write_blocks(&cache, now);
        }
        assert_eq!(cache.report(now).flow.left(Reason::Evicted).items, 0);
    }
}
