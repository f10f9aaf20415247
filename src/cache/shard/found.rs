//! An item as the cache's callers see it, for as long as its shard is locked.

use std::sync::Arc;

use bytes::BufMut;

use super::events::Facts;
use super::state::Shard;
use crate::cache::item::{CHUNK_BYTES, ClassId, Extent, Item, SlotRef};
use crate::cache::memory::{OwnedValue, Pages};
use crate::cache::time::Time;
use crate::sys::memory::PAGE_BYTES;

#[derive(Clone, Copy)]
pub struct Found<'a> {
    pub(in crate::cache) item: Item<'a>,
    pub(in crate::cache) shard: &'a Shard,
}

impl Shard {
    #[inline]
    pub fn found(&self, at: SlotRef) -> Found<'_> {
        Found { item: self.item(at), shard: self }
    }
}

impl<'a> Found<'a> {
    #[inline]
    pub fn facts(self, now: Time) -> Facts<'a> {
        Facts::of(self.item, now)
    }

    #[inline]
    pub fn flags(self) -> u32 {
        self.item.flags()
    }

    #[inline]
    pub fn class(self) -> ClassId {
        self.item.class()
    }

    #[inline]
    pub fn cas(self) -> u64 {
        self.shard.cas_of(self.item)
    }

    pub fn chosen_cas(self) -> Option<u64> {
        self.item.chosen_cas()
    }

    #[inline]
    pub fn value_bytes(self) -> usize {
        self.item.value_bytes()
    }

    /// The start of a large value. A clone stays readable whatever happens to the item.
    #[inline]
    pub fn pages(self) -> Option<&'a Arc<Pages>> {
        Some(self.shard.pages(self.item.extent()?.pages?))
    }

    /// Appends what follows the [`pages`](Self::pages): less than a page, and usually everything.
    #[inline(always)]
    pub fn copy_tail(self, to: &mut impl BufMut) {
        if let Some(extent) = self.item.extent() {
            self.copy_chunks(&extent, to);
        }
        to.put_slice(self.item.inline_value());
    }

    fn copy_chunks(self, extent: &Extent<'_>, to: &mut impl BufMut) {
        let slabs = self.shard.slabs();
        extent.chunks().for_each(|chunk| slabs.prefetch(chunk, 1));
        let mut missing = extent.value_bytes % PAGE_BYTES;
        let mut following = extent.chunks().skip(1);
        for chunk in extent.chunks() {
            if let Some(next) = following.next() {
                slabs.prefetch(next, CHUNK_BYTES);
            }
            let bytes = missing.min(CHUNK_BYTES);
            to.put_slice(&slabs.slot(chunk).1[..bytes]);
            missing -= bytes;
        }
    }

    pub fn to_value(self) -> OwnedValue {
        let mut tail = Vec::new();
        self.copy_tail(&mut tail);
        OwnedValue { pages: self.pages().cloned(), tail }
    }
}
