//! An item as the cache's callers see it, for as long as its shard is locked.

use std::sync::Arc;

use super::class::ClassId;
use super::cost::Weight;
use super::item::{CHUNK_BYTES, Extent, Item, Mark};
use super::ledger::Reason;
use super::shard::{Draft, Shard};
use super::time::{Deadline, Time};
use super::value::{OwnedValue, Pages};
use crate::sys::memory::PAGE_BYTES;

/// Everything about an item but its value and CAS token.
#[derive(Clone, Copy, Debug)]
pub struct Facts<'a> {
    pub key: &'a [u8],
    /// The client that stored the key sent it in base64.
    pub binary_key: bool,
    pub class: ClassId,
    /// Header, key and value.
    pub size_bytes: usize,
    pub value_bytes: usize,
    pub flags: u32,
    pub deadline: Deadline,
    pub idle_seconds: u32,
    pub fetched: bool,
    pub stale: bool,
    /// Some client has been told to recompute the value.
    pub leased: bool,
    pub weight: Weight,
}

impl<'a> Facts<'a> {
    #[inline]
    pub(super) fn of(item: Item<'a>, now: Time) -> Self {
        let marks = item.marks();
        Self {
            key: item.key(),
            binary_key: marks.has(Mark::BinaryKey),
            class: item.class(),
            size_bytes: item.size_bytes(),
            value_bytes: item.value_bytes(),
            flags: item.flags(),
            deadline: item.deadline(),
            idle_seconds: marks.idle_seconds(now),
            fetched: marks.has(Mark::Fetched),
            stale: marks.has(Mark::Stale),
            leased: marks.has(Mark::Leased),
            weight: item.weight(),
        }
    }

    pub(super) fn of_draft(draft: &Draft<'a>) -> Self {
        let content = &draft.content;
        Self {
            key: content.key,
            binary_key: draft.marks.has(Mark::BinaryKey),
            class: content.shape().class(),
            size_bytes: content.size_bytes(),
            value_bytes: content.value.bytes(),
            flags: content.flags,
            deadline: draft.deadline,
            idle_seconds: 0,
            fetched: false,
            stale: false,
            leased: false,
            weight: Weight::UNKNOWN,
        }
    }
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Event {
    Stored,
    Left(Reason),
}

/// Hears of items as they come and go. It is called under a shard's lock, so it must be quick and
/// must not call the cache.
pub trait Observer: Send + Sync {
    fn is_listening(&self) -> bool;
    fn observe(&self, event: Event, item: &Facts<'_>, now: Time);
}

#[derive(Clone, Copy)]
pub struct Found<'a> {
    pub(super) item: Item<'a>,
    pub(super) shard: &'a Shard,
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
    pub fn copy_tail(self, to: &mut Vec<u8>) {
        if let Some(extent) = self.item.extent() {
            self.copy_chunks(&extent, to);
        }
        to.extend_from_slice(self.item.inline_value());
    }

    fn copy_chunks(self, extent: &Extent<'_>, to: &mut Vec<u8>) {
        let slabs = self.shard.slabs();
        extent.chunks().for_each(|chunk| slabs.prefetch(chunk, 1));
        let mut missing = extent.value_bytes % PAGE_BYTES;
        let mut following = extent.chunks().skip(1);
        for chunk in extent.chunks() {
            if let Some(next) = following.next() {
                slabs.prefetch(next, CHUNK_BYTES);
            }
            let bytes = missing.min(CHUNK_BYTES);
            to.extend_from_slice(&slabs.slot(chunk).1[..bytes]);
            missing -= bytes;
        }
    }

    pub fn to_value(self) -> OwnedValue {
        let mut tail = Vec::new();
        self.copy_tail(&mut tail);
        OwnedValue { pages: self.pages().cloned(), tail }
    }
}
