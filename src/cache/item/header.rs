//! The layout of an item in its slot.
//!
//! ```text
//! byte  0  marks, atomic: last access 24, queue 3, active, fetched, stale, leased, binary key
//!       4  atomic: tick 11, hits 2, expiry level 3
//!       6  queue links: newer, older
//!      14  key length 8, slack 6, weight 6, may expire, has flags, is compressed, has CAS,
//!          is large, top of the deadline 6, serial 33
//!      22  expiry links: newer, older (8), and the rest of the deadline (4)   only if it may expire
//!          key
//!          client flags (4)   only if not zero
//!          client's CAS (8)   only if one was chosen
//!          compression (4)    only if compressed: see `compressed`
//!          extent             only if large: value length (4), pages (4), n (1), n chunks (4 each)
//!          or a stub          only if large and on flash, with nothing after it: see `stub`
//!          the value, or what of it is in neither pages nor chunks
//! ```
//!
//! A chunk's slot holds a reference to the item that owns it, and then [`CHUNK_BYTES`] of the
//! value.
//!
//! A compressed value is laid out as any other of its *stored* length. Its *value* length is the
//! one that clients see.

use std::sync::atomic::Ordering::Relaxed;

use super::class::{ClassId, MAX_SLOT_BYTES};
use super::compressed::Compressed;
use super::marks::{Marks, Stamp};
use super::slot::SlotRef;
use super::stub::Stub;
use super::weight::Weight;
use crate::cache::time::Deadline;
use crate::sys::memory::{Atomics, PAGE_BYTES};

/// The size of a *full* header, one with the expiry fields. Whether an item is large is decided
/// with this size, so that adding a TTL never makes an item large.
pub const HEADER_BYTES: usize = 34;
/// The size of the expiry fields, which an item without a TTL omits.
pub const EXPIRY_BYTES: usize = 12;
pub const CHUNK_BYTES: usize = MAX_SLOT_BYTES - WORD;
const MAX_CHUNKS: usize = PAGE_BYTES.div_ceil(CHUNK_BYTES);
pub type Chunks = arrayvec::ArrayVec<SlotRef, MAX_CHUNKS>;
pub(super) const EXTENT_BYTES: usize = 9;
/// The size of the atomic fields at the start of a slot. The offsets below count from their end.
const WORD: usize = Atomics::BYTES;
pub(super) const FIELDS_AT: usize = 8;
pub(super) const EXPIRY_AT: usize = 16;
pub(super) const DEADLINE_AT: usize = EXPIRY_AT + 8;
const _: () = assert!(WORD + EXPIRY_AT + EXPIRY_BYTES == HEADER_BYTES);

/// A bit field within the eight bytes at [`FIELDS_AT`].
#[derive(Clone, Copy)]
pub struct Field {
    pub(super) shift: u32,
    pub max: u64,
}

impl Field {
    pub(super) const KEY_BYTES: Self = Self::new(0, 8);
    /// The unused bytes at the end of the slot. The value's length follows from this, and would
    /// take more bits to store.
    pub(super) const SLACK: Self = Self::new(8, 6);
    pub(super) const WEIGHT: Self = Self::new(14, 6);
    pub(super) const MAY_EXPIRE: Self = Self::new(20, 1);
    pub(super) const HAS_FLAGS: Self = Self::new(21, 1);
    pub(super) const IS_COMPRESSED: Self = Self::new(22, 1);
    pub(super) const HAS_CAS: Self = Self::new(23, 1);
    /// The two bits above as one number, which is the length of their fields in units of 4 bytes.
    const OPTIONAL_WORDS: Self = Self::new(22, 2);
    pub(super) const IS_LARGE: Self = Self::new(24, 1);
    pub(super) const DEADLINE_TOP: Self = Self::new(25, Deadline::BITS - u32::BITS);
    /// The low bits of the shard's write count, from which the CAS token comes.
    pub const SERIAL: Self = Self::new(31, 33);

    const fn new(shift: u32, bits: u32) -> Self {
        Self { shift, max: (1 << bits) - 1 }
    }

    #[inline(always)]
    pub(super) fn put(self, fields: u64, value: u64) -> u64 {
        fields & !(self.max << self.shift) | (value & self.max) << self.shift
    }
}

const NOT_SIMPLE: u64 = 1 << Field::IS_LARGE.shift | 1 << Field::IS_COMPRESSED.shift;

/// One of an item's four links, by its offset.
#[derive(Clone, Copy, PartialEq)]
pub struct Link(pub(super) usize);

/// The pair of links that one kind of list uses.
#[derive(Clone, Copy)]
pub struct Links {
    pub newer: Link,
    pub older: Link,
}

impl Links {
    pub const QUEUE: Self = Self { newer: Link(0), older: Link(4) };
    pub const EXPIRY: Self = Self { newer: Link(EXPIRY_AT), older: Link(EXPIRY_AT + 4) };
}

/// Where the rest of a large item's value is.
pub struct Extent<'a> {
    pub stored_bytes: usize,
    /// The value's index in the shard's table of whole pages. `None` if the value is smaller than a
    /// page.
    pub pages: Option<usize>,
    chunks: &'a [[u8; 4]],
}

impl<'a> Extent<'a> {
    fn read(bytes: &'a [u8]) -> Self {
        let ([a, b, c, d, e, f, g, h, count], rest) =
            bytes.split_first_chunk().expect("an extent lies inside its slot");
        let stored_bytes = u32::from_le_bytes([*a, *b, *c, *d]) as usize;
        let pages =
            (stored_bytes >= PAGE_BYTES).then(|| u32::from_le_bytes([*e, *f, *g, *h]) as usize);
        Self { stored_bytes, pages, chunks: rest[..4 * usize::from(*count)].as_chunks().0 }
    }

    fn bytes(&self) -> usize {
        EXTENT_BYTES + 4 * self.chunks.len()
    }

    pub fn chunks(&self) -> impl Iterator<Item = SlotRef> + use<'a> {
        self.chunks.iter().filter_map(|&bytes| SlotRef::from_bytes(bytes))
    }
}

/// A read-only view of an item in its slot. Only the atomic fields can be changed through it.
#[derive(Clone, Copy)]
pub struct Item<'a> {
    atomics: Atomics<'a>,
    bytes: &'a [u8],
    /// A copy of the bit fields. Without it, the compiler reloads them for each access.
    pub(super) fields: u64,
}

impl<'a> Item<'a> {
    #[inline(always)]
    pub(super) fn new((atomics, bytes): (Atomics<'a>, &'a [u8])) -> Self {
        assert!(bytes.len() > HEADER_BYTES - WORD);
        let fields = bytes[FIELDS_AT..].first_chunk().expect("a field lies inside its slot");
        Self { atomics, bytes, fields: u64::from_le_bytes(*fields) }
    }

    #[inline]
    pub(super) fn array<const N: usize>(self, at: usize) -> [u8; N] {
        *self.bytes[at..].first_chunk().expect("a field lies inside its slot")
    }

    #[inline(always)]
    pub fn get(self, field: Field) -> u64 {
        self.fields >> field.shift & field.max
    }

    #[inline]
    pub fn link(self, link: Link) -> Option<SlotRef> {
        SlotRef::from_bytes(self.array(link.0))
    }

    #[inline]
    pub fn marks(self) -> Marks {
        Marks(self.atomics.word.load(Relaxed))
    }

    #[inline]
    pub fn set_marks(self, marks: Marks) {
        self.atomics.word.store(marks.0, Relaxed);
    }

    /// Changes nothing, and returns false, if the marks are no longer `old`.
    #[inline]
    pub fn replace_marks(self, old: Marks, new: Marks) -> bool {
        self.atomics.word.compare_exchange(old.0, new.0, Relaxed, Relaxed).is_ok()
    }

    #[inline]
    pub fn stamp(self) -> Stamp {
        Stamp(self.atomics.half.load(Relaxed) & Stamp::MASK)
    }

    #[inline]
    pub fn set_stamp(self, stamp: Stamp) {
        self.atomics.half.store(self.atomics.half.load(Relaxed) & !Stamp::MASK | stamp.0, Relaxed);
    }

    #[inline]
    pub fn expiry_level(self) -> usize {
        (self.atomics.half.load(Relaxed) >> Stamp::BITS).into()
    }

    /// Whether the header has the expiry fields.
    #[inline(always)]
    pub fn may_expire(self) -> bool {
        self.get(Field::MAY_EXPIRE) == 1
    }

    #[inline(always)]
    pub fn deadline(self) -> Deadline {
        let rest = u64::from(u32::from_le_bytes(self.array(DEADLINE_AT)));
        let deadline = Deadline(self.get(Field::DEADLINE_TOP) << u32::BITS | rest);
        if self.may_expire() { deadline } else { Deadline::NEVER }
    }

    #[inline]
    pub fn weight(self) -> Weight {
        Weight::from_level(self.get(Field::WEIGHT) as u8)
    }

    /// Whether the whole value is in the item's own slot.
    #[inline(always)]
    pub fn is_small(self) -> bool {
        self.get(Field::IS_LARGE) == 0
    }

    /// Whether the value is small and not compressed, as on the fast paths.
    #[inline(always)]
    pub fn is_simple(self) -> bool {
        self.fields & NOT_SIMPLE == 0
    }

    /// The item, if it [is simple](Self::is_simple). Clearing the two bits changes nothing, but lets
    /// the compiler drop every later test of them.
    #[inline(always)]
    pub fn if_simple(self) -> Option<Self> {
        self.is_simple().then_some(Self { fields: self.fields & !NOT_SIMPLE, ..self })
    }

    #[inline(always)]
    pub fn is_compressed(self) -> bool {
        self.get(Field::IS_COMPRESSED) == 1
    }

    #[inline(always)]
    pub fn compressed(self) -> Option<Compressed> {
        let read = || Compressed::from_bytes(self.array(self.extent_at() - Compressed::BYTES));
        if self.is_compressed() { read() } else { None }
    }

    #[inline(always)]
    pub fn is_large(self) -> bool {
        !self.is_small() && !self.is_stub()
    }

    #[inline(always)]
    pub fn is_stub(self) -> bool {
        !self.is_small() && Stub::is_last_byte(self.bytes[self.extent_at() + Stub::BYTES - 1])
    }

    #[inline(always)]
    pub fn stub(self) -> Option<Stub> {
        if self.is_stub() { Some(Stub::from_bytes(self.array(self.extent_at()))) } else { None }
    }

    /// The size that the item would have with its value on flash.
    #[inline]
    pub fn stub_bytes(self) -> usize {
        WORD + self.extent_at() + Stub::BYTES
    }

    #[inline(always)]
    pub fn slot_class(self) -> ClassId {
        ClassId::holding(WORD + self.bytes.len())
    }

    /// The class that statistics count the item under.
    #[inline(always)]
    pub fn class(self) -> ClassId {
        if self.is_large() { ClassId::LARGE } else { self.slot_class() }
    }

    #[inline(always)]
    pub fn key(self) -> &'a [u8] {
        &self.bytes[self.key_at()..self.flags_at()]
    }

    #[inline(always)]
    pub fn flags(self) -> u32 {
        if self.get(Field::HAS_FLAGS) == 1 {
            u32::from_le_bytes(self.array(self.flags_at()))
        } else {
            0
        }
    }

    pub fn chosen_cas(self) -> Option<u64> {
        (self.get(Field::HAS_CAS) == 1).then(|| u64::from_le_bytes(self.array(self.cas_at())))
    }

    #[inline(always)]
    pub fn extent(self) -> Option<Extent<'a>> {
        if self.is_large() { Some(Extent::read(&self.bytes[self.extent_at()..])) } else { None }
    }

    /// The part of the value that is in the item's own slot: all of a small value, or the end of a
    /// large one. Do not call this on a stub.
    #[inline(always)]
    pub fn inline_value(self) -> &'a [u8] {
        let rest = &self.bytes[self.extent_at()..self.end()];
        if self.is_small() { rest } else { &rest[Extent::read(rest).bytes()..] }
    }

    /// The value's length as clients see it.
    #[inline(always)]
    pub fn value_bytes(self) -> usize {
        if self.is_simple() {
            return self.end() - self.extent_at();
        }
        self.compressed().map_or_else(|| self.stored_bytes(), Compressed::value_bytes)
    }

    /// The value's length as it is stored, in RAM or on flash.
    #[inline(always)]
    pub fn stored_bytes(self) -> usize {
        if let Some(stub) = self.stub() { stub.value_bytes } else { self.held_value_bytes() }
    }

    /// The bytes in RAM for the value: its length, or the stub's length if the value is on flash.
    #[inline(always)]
    pub fn held_value_bytes(self) -> usize {
        match self.is_large() {
            true => u32::from_le_bytes(self.array(self.extent_at())) as usize,
            false => self.end() - self.extent_at(),
        }
    }

    /// The size of the header, the key and the value or its stub, not rounded up to a slot.
    #[inline(always)]
    pub fn size_bytes(self) -> usize {
        WORD + if self.is_small() { self.end() } else { self.extent_at() + self.held_value_bytes() }
    }

    /// The size of what the client stored: the key, the flags unless they are zero, and the value.
    #[inline(always)]
    pub fn payload_bytes(self) -> usize {
        self.cas_at() - self.key_at() + self.value_bytes()
    }

    /// The memory that the item takes, including the unused end of a small item's slot.
    #[inline(always)]
    pub fn footprint(self) -> u64 {
        (if self.is_large() { self.size_bytes() } else { WORD + self.bytes.len() }) as u64
    }

    /// The item's size including its plain value, even if the value is compressed or on flash.
    #[inline(always)]
    pub fn whole_bytes(self) -> usize {
        let compression_bytes = Compressed::BYTES * usize::from(self.is_compressed());
        WORD + self.extent_at() - compression_bytes + self.value_bytes()
    }

    /// The item's class with its plain value in RAM, even if the value is compressed or on flash.
    #[inline(always)]
    pub fn whole_class(self) -> ClassId {
        match (self.is_stub() || self.is_compressed()).then(|| self.whole_bytes()) {
            None => self.class(),
            Some(bytes) if bytes + self.spared_bytes() <= MAX_SLOT_BYTES => ClassId::holding(bytes),
            Some(_) => ClassId::LARGE,
        }
    }

    /// The used part of the slot, from the key onwards.
    pub(super) fn after_header(self) -> &'a [u8] {
        &self.bytes[self.key_at()..self.end()]
    }

    /// The header bytes that an item without a TTL omits.
    #[inline(always)]
    fn spared_bytes(self) -> usize {
        if self.may_expire() { 0 } else { EXPIRY_BYTES }
    }

    #[inline(always)]
    fn key_at(self) -> usize {
        HEADER_BYTES - WORD - self.spared_bytes()
    }

    #[inline]
    fn flags_at(self) -> usize {
        self.key_at() + self.get(Field::KEY_BYTES) as usize
    }

    #[inline]
    fn cas_at(self) -> usize {
        self.flags_at() + 4 * self.get(Field::HAS_FLAGS) as usize
    }

    #[inline]
    pub(super) fn extent_at(self) -> usize {
        self.cas_at() + 4 * self.get(Field::OPTIONAL_WORDS) as usize
    }

    #[inline]
    fn end(self) -> usize {
        self.bytes.len() - self.get(Field::SLACK) as usize
    }
}
