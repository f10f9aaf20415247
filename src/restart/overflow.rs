//! Loading more values than the RAM holds, by moving some of them to flash on the way.

use std::collections::BTreeSet;
use std::sync::Arc;
use std::time::Duration;

use super::format::Record;
use crate::cache::{Cache, FlashAddress, HEADER_BYTES, Tier, Time};

/// About what an item takes of the RAM beyond its key, once its value is on flash.
const STUB_BYTES: u64 = 56;
/// The keys and the values may fill this much of the free RAM and of the file. The rest is for the
/// values that stay in RAM, and for the ends of segments.
const USABLE_PERCENT: u64 = 80;
/// How long the disk may take to write the last buffers.
const PATIENCE: Duration = Duration::from_secs(10);

/// What a file's items would need with their values on flash.
pub(super) struct Overflow {
    tier: Arc<Tier>,
    /// What stays in RAM, and what goes to flash.
    ram_bytes: u64,
    record_bytes: u64,
    /// The segments that items of the file point into. Nothing new may be written there, even
    /// before those items have been loaded.
    held_segments: BTreeSet<usize>,
}

impl Overflow {
    /// `None` without flash.
    pub(super) fn new(cache: &Cache) -> Option<Self> {
        let tier = Arc::clone(cache.tier()?);
        Some(Self { tier, ram_bytes: 0, record_bytes: 0, held_segments: BTreeSet::new() })
    }

    /// `address` is that of a value which is on flash already.
    pub(super) fn add(&mut self, record: &Record<'_>, address: Option<FlashAddress>) {
        let value_bytes = address.map_or(record.value_bytes, |address| address.stub.value_bytes);
        let (bytes, geometry) = (record.key.len() + value_bytes, self.tier.geometry);
        let can_move = address.is_some()
            || (self.tier.tuning.least_item_bytes()..geometry.most_record_bytes)
                .contains(&(bytes + HEADER_BYTES));
        self.ram_bytes += STUB_BYTES + if can_move { record.key.len() } else { bytes } as u64;
        self.record_bytes += if can_move { bytes as u64 } else { 0 };
        if let Some(address) = address {
            let segment = self.tier.geometry.segment_of(address.stub.place);
            if !self.held_segments.contains(&segment) && self.tier.hold_earlier_segment(address) {
                self.held_segments.insert(segment);
            }
        }
    }

    /// Whether the cache can hold every item that has been added.
    pub(super) fn fits(&self, cache: &Cache) -> bool {
        self.ram_bytes * 100 <= cache.free_bytes() as u64 * USABLE_PERCENT
            && self.record_bytes * 100 <= self.tier.geometry.total_bytes() * USABLE_PERCENT
    }

    /// For after the load, so that a save which follows at once finds every value on the disk.
    pub(super) fn write_out(&self, now: Time) {
        self.tier.write_out(PATIENCE, now);
    }
}

impl Drop for Overflow {
    fn drop(&mut self) {
        self.held_segments.iter().for_each(|&segment| self.tier.let_go(segment));
    }
}
