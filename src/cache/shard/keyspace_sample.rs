//! Samples of a shard's items for `stats keyspace`.
//!
//! They are drawn from the memory and not from the index, so that a few large items are not
//! overlooked among millions of small ones.

use super::state::Shard;
use crate::cache::item::{Item, KeyHash, SlotRef};
use crate::sys::memory::PAGE_BYTES;

/// Every eviction is in the sample until a shard has had this many.
const UNSAMPLED_EVICTIONS: u64 = 2048;
const MOST_EVICTION_WEIGHT: u64 = 256;

/// The two kinds of place where items lie.
#[derive(Clone, Copy)]
pub enum StorageKind {
    /// Pages of slots. They stand for the items that have no whole page.
    Slabs,
    /// The values that do.
    ValuePages,
}

/// A key, and how much it stands for.
pub struct SampledItem<'a> {
    pub key: &'a [u8],
    pub items: f64,
    pub bytes: f64,
}

impl<'a> SampledItem<'a> {
    fn of(item: Item<'a>, items: f64) -> Self {
        Self { key: item.key(), items, bytes: items * item.size_bytes() as f64 }
    }

    pub(in crate::cache) fn times(self, weight: f64) -> Self {
        Self { items: self.items * weight, bytes: self.bytes * weight, ..self }
    }
}

impl Shard {
    pub fn slab_pages(&self) -> usize {
        self.live.slabs.pages_in_use()
    }

    /// Zero for a vacant place.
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

    /// About `most` sampled_items that stand for all that is in one place. `random` picks them.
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

    /// For an item that is about to be counted as evicted.
    #[inline]
    pub(super) fn sample_eviction(&self, hash: KeyHash, at: SlotRef) {
        let weight = (self.evictions() / UNSAMPLED_EVICTIONS + 1)
            .min(MOST_EVICTION_WEIGHT)
            .next_power_of_two();
        // With the count mixed in, a key that is evicted again and again has a new chance each time.
        if let Some(observer) = &self.common.observer
            && hash.remixed().wrapping_add(self.evictions()) & (weight - 1) == 0
        {
            observer.note_eviction(self.item(at).key(), weight);
        }
    }
}
