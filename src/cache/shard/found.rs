//! An item as the cache's callers see it, for as long as its shard is locked.
//!
//! A read that asks for the value gets it plain. Any other way to an item, such as a walk or an
//! export, gives the value as it is stored: see [`Found::compressed`].

use std::sync::Arc;

use bytes::BufMut;

use super::events::ItemInfo;
use super::state::Shard;
use crate::cache::item::{CHUNK_BYTES, Chunks, ClassId, Compressed, Extent, Item, SlotRef};
use crate::cache::memory::{OwnedValue, Pages};
use crate::cache::tier::{Bookmark, FlashAddress};
use crate::cache::time::Time;
use crate::sys::memory::PAGE_BYTES;

/// How many chunks are being loaded while one is copied.
const CHUNKS_AHEAD: usize = 3;

#[derive(Clone, Copy)]
pub struct Found<'a> {
    pub(in crate::cache) item: Item<'a>,
    pub(in crate::cache) shard: &'a Shard,
    /// The value, once it has been read from flash or decompressed.
    value: Option<&'a OwnedValue>,
}

impl Shard {
    #[inline]
    pub fn found(&self, at: SlotRef) -> Found<'_> {
        self.show(self.item(at))
    }

    /// Wraps an item, which must belong to this shard.
    #[inline(always)]
    pub fn show<'a>(&'a self, item: Item<'a>) -> Found<'a> {
        Found { item, shard: self, value: None }
    }
}

impl<'a> Found<'a> {
    #[inline(always)]
    pub fn facts(self, now: Time) -> ItemInfo<'a> {
        ItemInfo::of(self.item, now)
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

    /// The value's length as clients see it.
    #[inline(always)]
    pub fn value_bytes(self) -> usize {
        self.item.value_bytes()
    }

    /// The value's length as it is stored, in RAM or on flash.
    #[inline]
    pub fn stored_bytes(self) -> usize {
        self.item.stored_bytes()
    }

    /// `None` if the value is stored plain.
    #[inline]
    pub fn compressed(self) -> Option<Compressed> {
        self.item.compressed()
    }

    /// Whether the value is on flash. If so, it is available only to a read that asked for it.
    #[inline]
    pub fn is_on_flash(self) -> bool {
        self.item.is_stub()
    }

    pub fn address(self) -> Option<FlashAddress> {
        Some(self.shard.common.tier.as_ref()?.address_of(self.item.stub()?))
    }

    pub(in crate::cache) fn bookmark(self) -> Option<Bookmark> {
        Some(self.shard.common.tier.as_ref()?.bookmark(self.item.stub()?))
    }

    /// The number of the value's segment, and its offset there.
    pub fn spot_on_flash(self) -> Option<(usize, u64)> {
        let (geometry, place) =
            (self.shard.common.tier.as_ref()?.geometry, self.item.stub()?.place);
        let segment = geometry.segment_of(place);
        Some((segment, place.0 - geometry.start_of(segment).0))
    }

    /// A number that tells this write of the key from any other.
    #[inline]
    pub(in crate::cache) fn serial(self) -> u64 {
        self.shard.serial_of(self.item)
    }

    /// A number that identifies the stored bytes. Compression changes it, though not the serial.
    #[inline]
    pub(in crate::cache) fn version(self) -> u64 {
        let form = self.compressed().map_or(0, |it| it.dictionary().index() as u64 + 1);
        self.serial() ^ form << 55
    }

    pub(in crate::cache) fn with_value(self, value: &'a OwnedValue) -> Self {
        Self { value: Some(value), ..self }
    }

    #[inline]
    pub(in crate::cache) fn has_value(self) -> bool {
        self.value.is_some()
    }

    /// The whole value. Call it only for a value that fits in one slot.
    pub(in crate::cache) fn short_value(self) -> &'a [u8] {
        self.value.map_or_else(|| self.item.inline_value(), |value| &value.tail)
    }

    /// The pieces of the stored value, in order. Call it only for a value that is in RAM.
    pub(in crate::cache) fn slices(self) -> impl Iterator<Item = &'a [u8]> + Clone {
        let extent = self.item.extent();
        let tail_bytes = extent.as_ref().map_or(0, |extent| extent.stored_bytes % PAGE_BYTES);
        let chunks: Chunks = extent.iter().flat_map(Extent::chunks).collect();
        let chunks = chunks.into_iter().enumerate().map(move |(nth, chunk)| {
            &self.shard.slabs().slot(chunk).1[..CHUNK_BYTES.min(tail_bytes - nth * CHUNK_BYTES)]
        });
        let pages = self.pages().into_iter().flat_map(|pages| pages.slices(0));
        pages.chain(chunks).chain([self.item.inline_value()])
    }

    /// The value, if it is plain and in one piece in the item's own slot.
    #[inline(always)]
    pub fn small_value(self) -> Option<&'a [u8]> {
        if self.item.is_simple() { Some(self.item.inline_value()) } else { None }
    }

    /// The whole pages that a large value starts with. A clone stays readable whatever happens to
    /// the item.
    #[inline]
    pub fn pages(self) -> Option<&'a Arc<Pages>> {
        match self.value {
            None => Some(self.shard.pages(self.item.extent()?.pages?)),
            Some(value) => value.pages.as_ref(),
        }
    }

    /// Appends what follows the [`pages`](Self::pages): less than a page, and usually everything.
    #[inline]
    pub fn copy_tail(self, to: &mut impl BufMut) {
        if let Some(value) = self.value {
            return to.put_slice(&value.tail);
        }
        debug_assert!(!self.is_on_flash());
        if let Some(extent) = self.item.extent() {
            self.copy_chunks(&extent, to);
        }
        to.put_slice(self.item.inline_value());
    }

    fn copy_chunks(self, extent: &Extent<'_>, to: &mut impl BufMut) {
        let slabs = self.shard.slabs();
        extent.chunks().for_each(|chunk| slabs.prefetch(chunk, 1));
        let mut missing = extent.stored_bytes % PAGE_BYTES;
        let mut following = extent.chunks();
        following.by_ref().take(CHUNKS_AHEAD).for_each(|chunk| slabs.prefetch(chunk, CHUNK_BYTES));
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
        let mut value = OwnedValue::default();
        self.copy_to(&mut value);
        value
    }

    /// Like [`to_value`](Self::to_value), but reuses the memory of `to`.
    pub(in crate::cache) fn copy_to(self, to: &mut OwnedValue) {
        to.pages = self.pages().cloned();
        to.tail.clear();
        self.copy_tail(&mut to.tail);
    }
}
