//! The content of an item that is about to be stored, and the slots that it needs.

use super::class::{ClassId, MAX_SLOT_BYTES};
use super::compressed::Compressed;
use super::header::{CHUNK_BYTES, EXPIRY_BYTES, EXTENT_BYTES, HEADER_BYTES};
use super::stub::Stub;
use crate::cache::memory::Value;

/// What a client stores.
#[derive(Clone, Copy)]
pub struct Content<'a> {
    pub key: &'a [u8],
    pub flags: u32,
    pub chosen_cas: Option<u64>,
    /// As it is to be stored.
    pub value: Value<'a>,
    pub compressed: Option<Compressed>,
    /// Whether the item's header gets the fields for a deadline.
    pub may_expire: bool,
}

/// The content of an item whose value is on flash.
pub struct StubContent<'a> {
    pub key: &'a [u8],
    pub flags: u32,
    pub chosen_cas: Option<u64>,
    pub stub: Stub,
    pub compressed: Option<Compressed>,
    pub may_expire: bool,
}

impl StubContent<'_> {
    pub fn class(&self) -> ClassId {
        self.with_value(&[0; Stub::BYTES]).shape().slot_class
    }

    pub(super) fn with_value<'a>(&'a self, value: &'a [u8]) -> Content<'a> {
        Content {
            key: self.key,
            flags: self.flags,
            chosen_cas: self.chosen_cas,
            value: value.into(),
            compressed: self.compressed,
            may_expire: self.may_expire,
        }
    }
}

/// The slots that an item needs: one for its header and key, and any chunks.
#[derive(Clone, Copy)]
pub struct Shape {
    pub slot_class: ClassId,
    pub is_large: bool,
    pub chunks: usize,
}

impl Shape {
    pub fn class(self) -> ClassId {
        if self.is_large { ClassId::LARGE } else { self.slot_class }
    }
}

impl Content<'_> {
    #[inline(always)]
    pub fn size_bytes(&self) -> usize {
        self.fixed_bytes() + self.value.bytes() - self.spared_bytes()
    }

    /// As [`Item::payload_bytes`](super::Item::payload_bytes).
    #[inline(always)]
    pub(in crate::cache) fn payload_bytes(&self) -> usize {
        self.key.len()
            + 4 * usize::from(self.flags != 0)
            + self.compressed.map_or(self.value.bytes(), Compressed::value_bytes)
    }

    /// The header bytes that an item without a TTL omits.
    #[inline]
    fn spared_bytes(&self) -> usize {
        if self.may_expire { 0 } else { EXPIRY_BYTES }
    }

    /// The size without the value, assuming a header with expiry fields.
    #[inline(always)]
    fn fixed_bytes(&self) -> usize {
        let optional_bytes = 4 * usize::from(self.flags != 0)
            + 8 * usize::from(self.chosen_cas.is_some())
            + Compressed::BYTES * usize::from(self.compressed.is_some());
        HEADER_BYTES + self.key.len() + optional_bytes
    }

    #[inline(always)]
    pub fn shape(&self) -> Shape {
        let (fixed_bytes, tail_bytes) = (self.fixed_bytes(), self.value.tail.len());
        let class = |full_bytes: usize| ClassId::holding(full_bytes - self.spared_bytes());
        if self.value.pages.is_none() && fixed_bytes + tail_bytes <= MAX_SLOT_BYTES {
            return Shape {
                slot_class: class(fixed_bytes + tail_bytes),
                is_large: false,
                chunks: 0,
            };
        }
        let head_bytes = |chunks: usize| {
            fixed_bytes
                + EXTENT_BYTES
                + 4 * chunks
                + tail_bytes.saturating_sub(chunks * CHUNK_BYTES)
        };
        let whole = tail_bytes / CHUNK_BYTES;
        let chunks = whole + usize::from(head_bytes(whole) > MAX_SLOT_BYTES);
        Shape { slot_class: class(head_bytes(chunks)), is_large: true, chunks }
    }
}
