//! Samples a shard's items and evictions for `stats keyspace`.
//!
//! Items are sampled by memory rather than from the index, so that a few large items are not missed
//! among millions of small ones.

use super::state::Shard;
use crate::cache::item::{Item, KeyHash, SlotRef};
use crate::cache::tier::record_bytes;
use crate::sys::memory::PAGE_BYTES;

/// A shard reports every eviction until it has had this many, and a falling share after that.
const UNSAMPLED_EVICTIONS: u64 = 2048;
const MOST_EVICTION_WEIGHT: u64 = 256;

/// The two kinds of storage, which are sampled separately. A *place* is one slab page, or one large
/// value.
#[derive(Clone, Copy)]
pub enum StorageKind {
    /// Slab pages. They represent the items whose value is smaller than a page.
    Slabs,
    /// The values that have whole pages of their own.
    ValuePages,
}

/// A sampled key, with the number of items and bytes that it stands for.
pub struct SampledItem<'a> {
    pub key: &'a [u8],
    pub items: f64,
    pub bytes: f64,
    /// The size of their records in the flash file.
    pub flash_bytes: f64,
}

impl<'a> SampledItem<'a> {
    fn of(item: Item<'a>, items: f64) -> Self {
        let (key, bytes) = (item.key(), item.size_bytes() as f64);
        let flash_bytes = item.stub().map_or(0, |stub| record_bytes(key.len(), stub.value_bytes));
        Self { key, items: 1.0, bytes, flash_bytes: flash_bytes as f64 }.times(items)
    }

    pub(in crate::cache) fn times(self, weight: f64) -> Self {
        Self {
            items: self.items * weight,
            bytes: self.bytes * weight,
            flash_bytes: self.flash_bytes * weight,
            ..self
        }
    }
}

impl Shard {
    pub fn slab_pages(&self) -> usize {
        self.live.slabs.pages_in_use()
    }

    /// The memory that a place takes, or zero if it is unused.
    pub fn bytes_in(&self, kind: StorageKind, place: usize) -> usize {
        match kind {
            StorageKind::Slabs => usize::from(self.live.slabs.is_in_use(place)) * PAGE_BYTES,
            StorageKind::ValuePages => {
                let value = self.live.pages.places().get(place).and_then(Option::as_ref);
                value.map_or(0, |(pages, _)| pages.bytes())
            }
        }
    }

    pub fn places(&self, kind: StorageKind) -> usize {
        match kind {
            StorageKind::Slabs => self.live.slabs.page_numbers(),
            StorageKind::ValuePages => self.live.pages.places().len(),
        }
    }

    /// About `most` items that together stand for everything in one place. `random` chooses them.
    pub fn sampled_items(
        &self,
        kind: StorageKind,
        place: usize,
        most: usize,
        random: usize,
    ) -> Vec<SampledItem<'_>> {
        if let StorageKind::ValuePages = kind {
            return self
                .owner_of_pages(place)
                .map(|at| SampledItem::of(self.item(at), 1.0))
                .into_iter()
                .collect();
        }
        let slabs = &self.live.slabs;
        let (items, chunks) = (slabs.items_in(place).unwrap_or_default(), slabs.chunks_in(place));
        let step = (items.len() + chunks.len()).div_ceil(most).max(1);
        let pick = |slots: Vec<SlotRef>| slots.into_iter().skip(random % step).step_by(step);
        let small = pick(items).map(|at| self.item(at)).filter(|item| !item.is_large());
        let chunked = pick(chunks).filter_map(|chunk| {
            let item = self.item(slabs.owner(chunk));
            let extent = item.extent().filter(|extent| extent.pages.is_none())?;
            Some(SampledItem::of(item, step as f64 / extent.chunks().count() as f64))
        });
        small.map(|item| SampledItem::of(item, step as f64)).chain(chunked).collect()
    }

    fn owner_of_pages(&self, number: usize) -> Option<SlotRef> {
        let &(_, hash) = self.live.pages.places().get(number)?.as_ref()?;
        let owns = |at| self.item(at).extent().is_some_and(|extent| extent.pages == Some(number));
        self.live.index.find(hash, |at| owns(at).then_some(at)).0
    }

    /// Reports a sample of evictions to the observer. Call just before the item is counted as
    /// evicted.
    #[inline]
    pub(super) fn sample_eviction(&self, hash: KeyHash, at: SlotRef) {
        let weight = (self.evictions() / UNSAMPLED_EVICTIONS + 1)
            .min(MOST_EVICTION_WEIGHT)
            .next_power_of_two();
        // Mix in the eviction count, so that a key that is evicted repeatedly has a new chance of
        // being sampled each time.
        if let Some(observer) = &self.common.observer
            && hash.remixed().wrapping_add(self.evictions()) & (weight - 1) == 0
        {
            observer.note_eviction(self.item(at).key(), weight);
        }
    }
}
