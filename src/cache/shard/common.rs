//! What the shards have in common.

use std::sync::Arc;
use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::Relaxed;

use super::events::Observer;
use super::options::Options;
use crate::cache::compression::Compression;
use crate::cache::eviction::{LoadTimer, Policy};
use crate::cache::invalidation::Rules;
use crate::cache::item::{Item, KeyHasher, Queue};
use crate::cache::memory::{Account, DescriptorPool, PAGE_COST_BYTES, Pool};
use crate::cache::tier::Tier;
use crate::cache::time::Deadline;

pub struct Common {
    pub options: Options,
    pub hasher: KeyHasher,
    pub shard_bits: u32,
    pub pool: Arc<Pool>,
    pub descriptors: Arc<DescriptorPool>,
    /// What the pool's limit is being brought to. It comes down no faster than room is made.
    pub target_bytes: AtomicUsize,
    /// Free memory that items from another process are going to need.
    pub promised_bytes: AtomicUsize,
    /// Present with `--max-items`.
    pub item_count: Option<Account>,
    pub policy: Arc<Policy>,
    /// Present with a flash file.
    pub tier: Option<Arc<Tier>>,
    pub compression: Compression,
    pub load_timer: LoadTimer,
    pub rules: Rules,
    pub observer: Option<Arc<dyn Observer>>,
}

impl Common {
    #[inline]
    pub fn listener(&self) -> Option<&dyn Observer> {
        self.observer.as_deref().filter(|observer| observer.is_listening())
    }

    #[inline]
    pub fn keeps(&self, key: &[u8]) -> bool {
        self.options.keep.as_ref().is_some_and(|patterns| patterns.is_match(key))
    }

    #[inline]
    pub fn can_spill(&self, item: Item<'_>) -> bool {
        let slot_bytes = || self.policy.slot_bytes_for(item.payload_bytes());
        self.tier.as_ref().is_some_and(|tier| tier.can_take(item, slot_bytes()))
    }

    /// The queue for an item that has no guarantee.
    #[inline]
    pub(super) fn queue_after_guarantee(&self, item: Item<'_>) -> Queue {
        match () {
            () if self.can_spill(item) => Queue::Movable,
            () if self.keeps(item.key()) => Queue::Kept,
            () => Queue::Spare,
        }
    }

    /// Whether an item with this deadline is to have room for one. Where nothing may be evicted all
    /// have, since a later `touch` could not make that room.
    #[inline]
    pub fn may_expire(&self, deadline: Deadline) -> bool {
        deadline != Deadline::NEVER || !self.options.evict
    }

    #[inline]
    pub fn trust(&self) -> f32 {
        if self.options.weigh_cost { self.load_timer.trust.get() } else { 0.0 }
    }

    /// Whether flushed items cannot simply be dropped by the page.
    pub(super) fn minds_each_item(&self) -> bool {
        self.tier.is_some() || self.listener().is_some()
    }

    /// For when an item goes, in case it is a stub.
    #[inline]
    pub(super) fn release_record(&self, item: Item<'_>) {
        if let (Some(stub), Some(tier)) = (item.stub(), &self.tier) {
            tier.release(item.key().len(), stub);
        }
    }

    pub fn is_below_low_watermark(&self) -> bool {
        self.has_less_free_than(self.options.low_watermark, 1)
    }

    pub fn is_below_high_watermark(&self) -> bool {
        self.has_less_free_than(self.options.high_watermark, 2)
    }

    /// A reserve is of use only in whole pages.
    fn has_less_free_than(&self, share: f64, least_pages: usize) -> bool {
        let limit = self.target_bytes.load(Relaxed).min(self.pool.memory.limit());
        let least = if share > 0.0 { least_pages * PAGE_COST_BYTES } else { 0 };
        self.pool.memory.used() + ((limit as f64 * share) as usize).max(least) > limit
    }
}
