//! The layout of an item in its slot.
//!
//! ```text
//! byte  0  marks, atomic: last access 24, queue 3, active, fetched, stale, leased, binary key
//!       4  atomic: stamp 13, expiry level 3
//!       6  queue links: newer, older
//!      14  expiry links: newer, older
//!      22  deadline 38, key length 8, slack 6, weight 6, has flags, has CAS, is large, serial 35
//!      34  key
//!          client flags (4)   only if not zero
//!          client's CAS (8)   only if one was chosen
//!          extent             only if large: value length (4), pages (4), n (1), n chunks (4 each)
//!          or a stub          only if large and on flash, with nothing after it: see `stub`
//!          the value, or what of it is in neither pages nor chunks
//! ```
//!
//! A chunk's slot is its item's reference and then [`CHUNK_BYTES`] of the value.

use std::sync::atomic::Ordering::Relaxed;

use super::band::Band;
use super::class::{ClassId, MAX_SLOT_BYTES};
use super::marks::{Marks, Stamp};
use super::slot::SlotRef;
use super::stub::Stub;
use super::weight::Weight;
use crate::cache::memory::Value;
use crate::cache::time::Deadline;
use crate::sys::memory::{Atomics, PAGE_BYTES};

pub const HEADER_BYTES: usize = 34;
pub const CHUNK_BYTES: usize = MAX_SLOT_BYTES - WORD;
const MAX_CHUNKS: usize = PAGE_BYTES.div_ceil(CHUNK_BYTES);
pub type Chunks = arrayvec::ArrayVec<SlotRef, MAX_CHUNKS>;
const EXTENT_BYTES: usize = 9;
/// Offsets below leave out the atomics.
const WORD: usize = Atomics::BYTES;
const KEY_AT: usize = HEADER_BYTES - WORD;

/// Some bits of the eight bytes at `at`.
#[derive(Clone, Copy)]
pub struct Field {
    at: usize,
    shift: u32,
    pub max: u64,
}

impl Field {
    const DEADLINE: Self = Self::new(16, 0, Deadline::BITS);
    const KEY_BYTES: Self = Self::new(16, 38, 8);
    /// The unused end of the slot, which gives the value's length in fewer bits.
    const SLACK: Self = Self::new(16, 46, 6);
    const WEIGHT: Self = Self::new(16, 52, 6);
    const HAS_FLAGS: Self = Self::new(16, 58, 1);
    const HAS_CAS: Self = Self::new(16, 59, 1);
    const IS_LARGE: Self = Self::new(16, 60, 1);
    /// The low bits of the shard's write count, from which the CAS token comes.
    pub const SERIAL: Self = Self::new(20, 29, 35);

    const fn new(at: usize, shift: u32, bits: u32) -> Self {
        Self { at, shift, max: (1 << bits) - 1 }
    }
}

/// One of an item's four links, by its offset.
#[derive(Clone, Copy)]
pub struct Link(usize);

/// The pair of links that threads one kind of list.
#[derive(Clone, Copy)]
pub struct Links {
    pub newer: Link,
    pub older: Link,
}

impl Links {
    pub const QUEUE: Self = Self { newer: Link(0), older: Link(4) };
    pub const EXPIRY: Self = Self { newer: Link(8), older: Link(12) };
}

/// Where the rest of a large item's value is.
pub struct Extent<'a> {
    pub value_bytes: usize,
    /// The shard's number for the value's whole pages, if it has any.
    pub pages: Option<usize>,
    chunks: &'a [[u8; 4]],
}

impl<'a> Extent<'a> {
    pub fn chunks(&self) -> impl Iterator<Item = SlotRef> + use<'a> {
        self.chunks.iter().filter_map(|&bytes| SlotRef::from_bytes(bytes))
    }
}

#[derive(Clone, Copy)]
pub struct Item<'a> {
    atomics: Atomics<'a>,
    bytes: &'a [u8],
}

impl<'a> Item<'a> {
    #[inline]
    pub fn new((atomics, bytes): (Atomics<'a>, &'a [u8])) -> Self {
        assert!(bytes.len() > KEY_AT);
        Self { atomics, bytes }
    }

    #[inline]
    fn array<const N: usize>(self, at: usize) -> [u8; N] {
        *self.bytes[at..].first_chunk().expect("a field lies inside its slot")
    }

    #[inline]
    pub fn get(self, field: Field) -> u64 {
        u64::from_le_bytes(self.array(field.at)) >> field.shift & field.max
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

    #[inline]
    pub fn deadline(self) -> Deadline {
        Deadline(self.get(Field::DEADLINE))
    }

    #[inline]
    pub fn weight(self) -> Weight {
        Weight::from_level(self.get(Field::WEIGHT) as u8)
    }

    #[inline]
    pub fn is_large(self) -> bool {
        self.get(Field::IS_LARGE) == 1 && !self.is_stub()
    }

    #[inline]
    pub fn is_stub(self) -> bool {
        self.get(Field::IS_LARGE) == 1
            && Stub::is_last_byte(self.bytes[self.extent_at() + Stub::BYTES - 1])
    }

    #[inline]
    pub fn stub(self) -> Option<Stub> {
        self.is_stub().then(|| Stub::from_bytes(self.array(self.extent_at())))
    }

    /// Its size if its value were on flash.
    #[inline]
    pub fn stub_bytes(self) -> usize {
        WORD + self.extent_at() + Stub::BYTES
    }

    #[inline]
    pub fn slot_class(self) -> ClassId {
        ClassId::holding(WORD + self.bytes.len())
    }

    #[inline]
    pub fn band(self) -> Band {
        if self.is_stub() { Band::STUBS } else { Band::holding(self.size_bytes()) }
    }

    /// The class whose figures the item belongs to.
    #[inline]
    pub fn class(self) -> ClassId {
        if self.is_large() { ClassId::LARGE } else { self.slot_class() }
    }

    #[inline]
    pub fn key(self) -> &'a [u8] {
        &self.bytes[KEY_AT..self.flags_at()]
    }

    #[inline]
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

    #[inline]
    pub fn extent(self) -> Option<Extent<'a>> {
        self.is_large().then(|| {
            let at = self.extent_at();
            let value_bytes = u32::from_le_bytes(self.array(at)) as usize;
            let pages = u32::from_le_bytes(self.array(at + 4)) as usize;
            let chunks = &self.bytes[at + EXTENT_BYTES..][..4 * usize::from(self.bytes[at + 8])];
            let pages = (value_bytes >= PAGE_BYTES).then_some(pages);
            Extent { value_bytes, pages, chunks: chunks.as_chunks().0 }
        })
    }

    /// The end of the value, which for all but large items is the whole of it. Not for a stub.
    #[inline]
    pub fn inline_value(self) -> &'a [u8] {
        let extent_bytes = self.extent().map_or(0, |extent| EXTENT_BYTES + 4 * extent.chunks.len());
        &self.bytes[self.extent_at() + extent_bytes..self.end()]
    }

    #[inline]
    pub fn value_bytes(self) -> usize {
        self.stub().map_or_else(|| self.held_value_bytes(), |stub| stub.value_bytes)
    }

    /// What RAM holds for the value.
    #[inline]
    pub fn held_value_bytes(self) -> usize {
        self.extent().map_or_else(|| self.end() - self.extent_at(), |extent| extent.value_bytes)
    }

    /// The header, the key and the value or its stub, without rounding.
    #[inline]
    pub fn size_bytes(self) -> usize {
        WORD + self.extent_at() + self.held_value_bytes()
    }

    /// Its size with its value, wherever that lies.
    #[inline]
    pub fn whole_bytes(self) -> usize {
        WORD + self.extent_at() + self.value_bytes()
    }

    /// The class that it has with its value.
    #[inline]
    pub fn whole_class(self) -> ClassId {
        match self.is_stub().then(|| self.whole_bytes()) {
            None => self.class(),
            Some(bytes @ ..=MAX_SLOT_BYTES) => ClassId::holding(bytes),
            Some(_) => ClassId::LARGE,
        }
    }

    #[inline]
    fn flags_at(self) -> usize {
        KEY_AT + self.get(Field::KEY_BYTES) as usize
    }

    #[inline]
    fn cas_at(self) -> usize {
        self.flags_at() + 4 * self.get(Field::HAS_FLAGS) as usize
    }

    #[inline]
    fn extent_at(self) -> usize {
        self.cas_at() + 8 * self.get(Field::HAS_CAS) as usize
    }

    #[inline]
    fn end(self) -> usize {
        self.bytes.len() - self.get(Field::SLACK) as usize
    }
}

/// What a client stores.
#[derive(Clone, Copy)]
pub struct Content<'a> {
    pub key: &'a [u8],
    pub flags: u32,
    pub chosen_cas: Option<u64>,
    pub value: Value<'a>,
}

/// An item whose value is on flash.
pub struct StubContent<'a> {
    pub key: &'a [u8],
    pub flags: u32,
    pub chosen_cas: Option<u64>,
    pub stub: Stub,
}

impl StubContent<'_> {
    pub fn class(&self) -> ClassId {
        self.with_value(&[0; Stub::BYTES]).shape().slot_class
    }

    fn with_value<'a>(&'a self, value: &'a [u8]) -> Content<'a> {
        Content {
            key: self.key,
            flags: self.flags,
            chosen_cas: self.chosen_cas,
            value: value.into(),
        }
    }
}

/// How some content is spread over slots.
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
    #[inline]
    pub fn size_bytes(&self) -> usize {
        self.fixed_bytes() + self.value.bytes()
    }

    #[inline]
    fn fixed_bytes(&self) -> usize {
        let optional_bytes =
            4 * usize::from(self.flags != 0) + 8 * usize::from(self.chosen_cas.is_some());
        HEADER_BYTES + self.key.len() + optional_bytes
    }

    #[inline]
    pub fn shape(&self) -> Shape {
        let (fixed_bytes, tail_bytes) = (self.fixed_bytes(), self.value.tail.len());
        if self.value.pages.is_none() && fixed_bytes + tail_bytes <= MAX_SLOT_BYTES {
            let slot_class = ClassId::holding(fixed_bytes + tail_bytes);
            return Shape { slot_class, is_large: false, chunks: 0 };
        }
        let head_bytes = |chunks: usize| {
            fixed_bytes
                + EXTENT_BYTES
                + 4 * chunks
                + tail_bytes.saturating_sub(chunks * CHUNK_BYTES)
        };
        let whole = tail_bytes / CHUNK_BYTES;
        let chunks = whole + usize::from(head_bytes(whole) > MAX_SLOT_BYTES);
        Shape { slot_class: ClassId::holding(head_bytes(chunks)), is_large: true, chunks }
    }
}

pub struct ItemMut<'a> {
    atomics: Atomics<'a>,
    bytes: &'a mut [u8],
}

impl<'a> ItemMut<'a> {
    #[inline]
    pub fn new((atomics, bytes): (Atomics<'a>, &'a mut [u8])) -> Self {
        assert!(bytes.len() > KEY_AT);
        Self { atomics, bytes }
    }

    #[inline]
    pub fn view(&self) -> Item<'_> {
        Item { atomics: self.atomics, bytes: self.bytes }
    }

    /// Keeps the low bits of `value`.
    #[inline]
    pub fn set(&mut self, field: Field, value: u64) {
        let word = u64::from_le_bytes(self.view().array(field.at)) & !(field.max << field.shift);
        self.put(field.at, &(word | (value & field.max) << field.shift).to_le_bytes());
    }

    #[inline]
    pub fn set_link(&mut self, link: Link, to: Option<SlotRef>) {
        self.put(link.0, &SlotRef::to_bytes(to));
    }

    #[inline]
    pub fn set_deadline(&mut self, deadline: Deadline) {
        self.set(Field::DEADLINE, deadline.0);
    }

    #[inline]
    pub fn set_expiry_level(&mut self, level: usize) {
        self.atomics.half.store(self.view().stamp().0 | (level as u16) << Stamp::BITS, Relaxed);
    }

    #[inline]
    pub fn set_weight(&mut self, weight: Weight) {
        self.set(Field::WEIGHT, weight.level().into());
    }

    /// Writes the content, and leaves the links and the other fields alone. A large item is told
    /// the number of its pages, and the chunks that hold the start of its tail.
    #[inline]
    pub fn write(&mut self, content: &Content<'_>, extent: Option<(usize, &[SlotRef])>) {
        let mut at = self.put(KEY_AT, content.key);
        if content.flags != 0 {
            at = self.put(at, &content.flags.to_le_bytes());
        }
        if let Some(cas) = content.chosen_cas {
            at = self.put(at, &cas.to_le_bytes());
        }
        let mut inline = content.value.tail;
        if let Some((pages, chunks)) = extent {
            at = self.put(at, &(content.value.bytes() as u32).to_le_bytes());
            at = self.put(at, &(pages as u32).to_le_bytes());
            at = self.put(at, &[chunks.len() as u8]);
            for &chunk in chunks {
                at = self.put(at, &SlotRef::to_bytes(Some(chunk)));
            }
            inline = inline.get(chunks.len() * CHUNK_BYTES..).unwrap_or_default();
        }
        at = self.put(at, inline);
        self.set(Field::KEY_BYTES, content.key.len() as u64);
        self.set(Field::SLACK, (self.bytes.len() - at) as u64);
        self.set(Field::HAS_FLAGS, (content.flags != 0).into());
        self.set(Field::HAS_CAS, content.chosen_cas.is_some().into());
        self.set(Field::IS_LARGE, extent.is_some().into());
    }

    /// Like [`write`](Self::write).
    pub fn write_stub(&mut self, content: &StubContent<'_>) {
        self.write(&content.with_value(&content.stub.to_bytes()), None);
        self.set(Field::IS_LARGE, 1);
    }

    /// For an item that is a stub already.
    pub fn set_stub(&mut self, stub: Stub) {
        self.put(self.view().extent_at(), &stub.to_bytes());
    }

    pub fn replace_chunk(&mut self, old: SlotRef, new: SlotRef) {
        let nth =
            self.view().extent().and_then(|extent| extent.chunks().position(|chunk| chunk == old));
        let at = self.view().extent_at() + EXTENT_BYTES + 4 * nth.expect("a chunk's item lists it");
        self.put(at, &SlotRef::to_bytes(Some(new)));
    }

    #[inline]
    fn put(&mut self, at: usize, bytes: &[u8]) -> usize {
        self.bytes[at..][..bytes.len()].copy_from_slice(bytes);
        at + bytes.len()
    }
}
