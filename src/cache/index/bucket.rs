//! One bucket of the index, which fills one cache line.
//!
//! ```text
//! byte  0  11 tags
//!      11  5 ghosts; in an overflow bucket, the number of its chain's first bucket
//!      16  11 references
//!      60  the next overflow bucket, counted from 1
//! ```
//!
//! An entry is a *tag*, one byte of the key's hash, and a reference to the item's slot. Every
//! bucket of a chain but the last is full.
//!
//! A *ghost* is a one-byte fingerprint of a key that was evicted. Keeping ghosts in the bucket
//! costs no extra memory access, and lets their number grow with the cache.

use crate::cache::item::{KeyHash, SlotRef};
use crate::cache::memory::Pool;
use crate::sys::cpu;
use crate::sys::memory::{PAGE_BYTES, Page};

pub(super) const PLACES: usize = 11;
pub(super) const GHOSTS: usize = 5;
pub(super) const GHOSTS_AT: usize = PLACES;
const REFERENCES_AT: usize = 16;
const NEXT_AT: usize = 60;
const BUCKETS_PER_PAGE: usize = PAGE_BYTES / size_of::<Bucket>();

pub(super) type Bucket = [u8; 64];

#[inline]
pub(super) fn word(bucket: &Bucket, at: usize) -> [u8; 4] {
    *bucket[at..].first_chunk().expect("a word lies inside its bucket")
}

#[inline]
pub(super) fn set_word(bucket: &mut Bucket, at: usize, word: [u8; 4]) {
    bucket[at..at + 4].copy_from_slice(&word);
}

/// A bit mask of the entries that have this tag. Tag 0 finds the empty entries.
#[inline]
pub(super) fn places_with(bucket: &Bucket, tag: u8) -> u64 {
    let tags = bucket.first_chunk().expect("a bucket starts with its tags");
    u64::from(cpu::match_bytes(tags, tag)) & ((1 << PLACES) - 1)
}

#[inline]
pub(super) fn reference(bucket: &Bucket, place: usize) -> Option<SlotRef> {
    SlotRef::from_bytes(word(bucket, REFERENCES_AT + 4 * place))
}

pub(super) fn entries(bucket: &Bucket) -> impl Iterator<Item = (u8, SlotRef)> {
    (0..PLACES).filter_map(|place| Some((bucket[place], reference(bucket, place)?)))
}

#[inline]
pub(super) fn set_entry(bucket: &mut Bucket, place: usize, tag: u8, at: Option<SlotRef>) {
    bucket[place] = tag;
    set_word(bucket, REFERENCES_AT + 4 * place, SlotRef::to_bytes(at));
}

#[inline]
pub(super) fn next(bucket: &Bucket) -> Option<BucketId> {
    (u32::from_ne_bytes(word(bucket, NEXT_AT)) as usize).checked_sub(1).map(BucketId::Overflow)
}

pub(super) fn set_next(bucket: &mut Bucket, overflow: Option<usize>) {
    set_word(bucket, NEXT_AT, overflow.map_or(0, |number| number as u32 + 1).to_ne_bytes());
}

/// The offset of a key's ghost in its bucket, and the ghost's value.
pub(super) fn ghost(hash: KeyHash) -> (usize, u8) {
    let history = hash.history();
    (GHOSTS_AT + usize::from(history >> 8) % GHOSTS, (history as u8).max(1))
}

#[derive(Clone, Copy, PartialEq)]
pub(super) enum BucketId {
    First(usize),
    Overflow(usize),
}

/// A growable array of buckets in pages from the pool.
#[derive(Default)]
pub(super) struct Buckets {
    pub(super) pages: Vec<Page>,
    pub(super) len: usize,
}

impl Buckets {
    #[inline]
    pub(super) fn get(&self, number: usize) -> &Bucket {
        &self.pages[number / BUCKETS_PER_PAGE].as_chunks().0[number % BUCKETS_PER_PAGE]
    }

    #[inline]
    pub(super) fn get_mut(&mut self, number: usize) -> &mut Bucket {
        &mut self.pages[number / BUCKETS_PER_PAGE].as_chunks_mut().0[number % BUCKETS_PER_PAGE]
    }

    /// Makes room for one more bucket. Returns false only if the system refuses memory.
    #[inline]
    pub(super) fn reserve(&mut self, pool: &Pool) -> bool {
        self.len < self.pages.len() * BUCKETS_PER_PAGE
            || pool.buy_on_credit().map(|page| self.pages.push(page)).is_some()
    }

    pub(super) fn push(&mut self, bucket: Bucket) -> usize {
        *self.get_mut(self.len) = bucket;
        self.len += 1;
        self.len - 1
    }

    /// Returns a page to the pool once one and a half pages are unused. The margin keeps an index
    /// of steady size from freeing and allocating the same page repeatedly.
    pub(super) fn shrink(&mut self, pool: &Pool) {
        let is_roomy = self.len + BUCKETS_PER_PAGE * 3 / 2 <= self.pages.len() * BUCKETS_PER_PAGE;
        if let Some(page) = self.pages.pop_if(|_| is_roomy) {
            pool.sell(page);
        }
    }
}
