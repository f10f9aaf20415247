//! Predicts the memory limit that some items need, without storing them. For `ebbctl assess`.

use super::cache::Cache;
use crate::cache::item::{ClassId, Compressed, Content, MAX_KEY_BYTES, Shape};
use crate::cache::memory::PAGE_COST_BYTES;
use crate::cache::shard::Options;
use crate::cache::time::Time;
use crate::sys::memory::PAGE_BYTES;

/// An item's share of the index's buckets, with those that overflow.
const INDEX_BYTES: f64 = 9.0;
const MIB: usize = 1 << 20;
const LEAST_LIMIT_BYTES: usize = 2 * MIB;
/// The cache's tables are measured at no more than this limit, and are next to nothing beside it.
const MOST_MEASURED_BYTES: usize = 64 << 30;

#[derive(Clone, Copy)]
pub struct ItemSize {
    pub key_bytes: usize,
    /// As it is stored.
    pub value_bytes: usize,
    pub may_expire: bool,
    pub is_compressed: bool,
}

impl ItemSize {
    /// The slots for all but the value's whole pages.
    fn shape(self) -> Shape {
        static ZEROS: [u8; PAGE_BYTES] = [0; _];
        // Only lengths matter here, so the fields of a compressed item count as a part of its key.
        let header_bytes = Compressed::BYTES * usize::from(self.is_compressed);
        let key = &ZEROS[..self.key_bytes.min(MAX_KEY_BYTES) + header_bytes];
        let value = ZEROS[..self.value_bytes % PAGE_BYTES].into();
        Content {
            key,
            flags: 0,
            chosen_cas: None,
            value,
            compressed: None,
            may_expire: self.may_expire,
        }
        .shape()
    }

    /// What the item is charged: its slots, its pages and its part of the index.
    pub fn memory_bytes(self) -> f64 {
        let slot_bytes = |class: ClassId| PAGE_COST_BYTES as f64 / class.slots_per_page() as f64;
        let shape = self.shape();
        slot_bytes(shape.slot_class)
            + slot_bytes(ClassId::LARGE) * shape.chunks as f64
            + (self.value_bytes / PAGE_BYTES * PAGE_COST_BYTES) as f64
            + INDEX_BYTES
    }
}

/// Adds up items, for a cache with the default flags.
#[derive(Clone)]
pub struct MemoryEstimate {
    item_bytes: f64,
    /// By class: how many items have their header there.
    items: [u64; ClassId::COUNT],
}

impl Default for MemoryEstimate {
    fn default() -> Self {
        Self { item_bytes: 0.0, items: [0; _] }
    }
}

impl MemoryEstimate {
    pub fn add(&mut self, size: ItemSize) {
        self.item_bytes += size.memory_bytes();
        self.items[size.shape().slot_class.index()] += 1;
    }

    /// The same items, once compression has left `share` of their memory and taken some of its own.
    pub fn compressed(&self, share: f64, overhead_bytes: usize) -> Self {
        // Compressed sizes vary, and spread the items over all the classes.
        let items = [self.items.iter().sum::<u64>() / ClassId::COUNT as u64; _];
        Self { item_bytes: self.item_bytes * share + overhead_bytes as f64, items }
    }

    /// The lowest `-m` at which a cache with this many workers holds the items without evicting.
    pub fn limit_mib(&self, threads: usize) -> u64 {
        // The tables and the number of shards depend on the limit, so this closes in on it.
        let first = (self.item_bytes as usize).max(LEAST_LIMIT_BYTES);
        (0..3).fold(first, |limit, _| self.needed_beside_tables_of(limit, threads)).div_ceil(MIB)
            as u64
    }

    fn needed_beside_tables_of(&self, limit_bytes: usize, threads: usize) -> usize {
        let options = Options::new(limit_bytes.min(MOST_MEASURED_BYTES), threads);
        let reserve = options.high_watermark;
        let cache = Cache::new(options, None, Time::default());
        let shards = cache.shards.len() as f64;
        // Each class's last page in a shard is half empty, or emptier if the class has few items.
        let unused_pages = ClassId::all().map(|class| {
            let items = self.items[class.index()] as f64;
            let used_shards = shards * (1.0 - (1.0 - 1.0 / shards).powf(items));
            (used_shards - items / class.slots_per_page() as f64).max(used_shards / 2.0)
        });
        // The same goes for the chunks, and for the index's two kinds of buckets.
        let unused_pages = unused_pages.sum::<f64>() + 1.5 * shards;
        let bytes = self.item_bytes + unused_pages * PAGE_COST_BYTES as f64;
        (((bytes + cache.fixed_bytes() as f64) / (1.0 - reserve)) as usize).max(LEAST_LIMIT_BYTES)
    }
}
