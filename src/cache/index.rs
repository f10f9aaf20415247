//! From a key's hash to its item: linear hashing over cache-line buckets, one split at a time.
//!
//! ```text
//! byte  0  11 tags
//!      11  5 ghosts; in an overflow bucket, the number of its chain's first bucket
//!      16  11 references
//!      60  the next overflow bucket, counted from 1
//! ```
//!
//! Every bucket of a chain but the last is full. A ghost is a one-byte trace of an evicted key;
//! here it costs no memory access of its own, and the history grows with the cache.

use std::sync::Arc;

use super::class::set_bits;
use super::key::KeyHash;
use super::pool::Pool;
use super::slabs::SlotRef;
use crate::sys::cpu::{self, Lines};
use crate::sys::memory::{PAGE_BYTES, Page};

const PLACES: usize = 11;
const GHOSTS: usize = 5;
const GHOSTS_AT: usize = PLACES;
const REFERENCES_AT: usize = 16;
const NEXT_AT: usize = 60;
const BUCKETS_PER_PAGE: usize = PAGE_BYTES / size_of::<Bucket>();
/// Items in two buckets, on average. Beyond this, overflow buckets cost more than splits do.
const MOST_PER_TWO_BUCKETS: usize = 17;
const FEWEST_PER_TWO_BUCKETS: usize = 11;

type Bucket = [u8; 64];

#[inline]
fn word(bucket: &Bucket, at: usize) -> [u8; 4] {
    *bucket[at..].first_chunk().expect("a word lies inside its bucket")
}

#[inline]
fn set_word(bucket: &mut Bucket, at: usize, word: [u8; 4]) {
    bucket[at..at + 4].copy_from_slice(&word);
}

/// The places that have this tag, as a mask. Tag 0 finds the empty ones.
#[inline]
fn places_with(bucket: &Bucket, tag: u8) -> u64 {
    let tags = bucket.first_chunk().expect("a bucket starts with its tags");
    u64::from(cpu::match_bytes(tags, tag)) & ((1 << PLACES) - 1)
}

#[inline]
fn reference(bucket: &Bucket, place: usize) -> Option<SlotRef> {
    SlotRef::from_bytes(word(bucket, REFERENCES_AT + 4 * place))
}

fn entries(bucket: &Bucket) -> impl Iterator<Item = (u8, SlotRef)> {
    (0..PLACES).filter_map(|place| Some((bucket[place], reference(bucket, place)?)))
}

#[inline]
fn set_entry(bucket: &mut Bucket, place: usize, tag: u8, at: Option<SlotRef>) {
    bucket[place] = tag;
    set_word(bucket, REFERENCES_AT + 4 * place, SlotRef::to_bytes(at));
}

#[inline]
fn next(bucket: &Bucket) -> Option<BucketId> {
    (u32::from_ne_bytes(word(bucket, NEXT_AT)) as usize).checked_sub(1).map(BucketId::Overflow)
}

fn set_next(bucket: &mut Bucket, overflow: Option<usize>) {
    set_word(bucket, NEXT_AT, overflow.map_or(0, |number| number as u32 + 1).to_ne_bytes());
}

/// Where a key's ghost goes in its bucket, and what it looks like.
fn ghost(hash: KeyHash) -> (usize, u8) {
    let history = hash.history();
    (GHOSTS_AT + usize::from(history >> 8) % GHOSTS, (history as u8).max(1))
}

#[derive(Clone, Copy, PartialEq)]
enum BucketId {
    First(usize),
    Overflow(usize),
}

/// A growable array of buckets in pages from the pool.
#[derive(Default)]
struct Buckets {
    pages: Vec<Page>,
    len: usize,
}

impl Buckets {
    #[inline]
    fn get(&self, number: usize) -> &Bucket {
        &self.pages[number / BUCKETS_PER_PAGE].as_chunks().0[number % BUCKETS_PER_PAGE]
    }

    #[inline]
    fn get_mut(&mut self, number: usize) -> &mut Bucket {
        &mut self.pages[number / BUCKETS_PER_PAGE].as_chunks_mut().0[number % BUCKETS_PER_PAGE]
    }

    /// Makes sure that one more bucket fits. False only if the system refuses memory.
    #[inline]
    fn reserve(&mut self, pool: &Pool) -> bool {
        self.len < self.pages.len() * BUCKETS_PER_PAGE
            || pool.buy_on_credit().map(|page| self.pages.push(page)).is_some()
    }

    fn push(&mut self, bucket: Bucket) -> usize {
        *self.get_mut(self.len) = bucket;
        self.len += 1;
        self.len - 1
    }

    /// Waits for half a page more than it returns, so that a steady size trades no pages.
    fn shrink(&mut self, pool: &Pool) {
        let is_roomy = self.len + BUCKETS_PER_PAGE * 3 / 2 <= self.pages.len() * BUCKETS_PER_PAGE;
        if let Some(page) = self.pages.pop_if(|_| is_roomy) {
            pool.sell(page);
        }
    }
}

pub(super) enum Lead {
    Bucket(Lines),
    Item(SlotRef),
}

pub(super) struct Index {
    first: Buckets,
    overflow: Buckets,
    len: usize,
    pool: Arc<Pool>,
    /// The entries of a chain that is being split or merged.
    moving: Vec<(u8, SlotRef)>,
}

impl Index {
    pub(super) fn new(pool: Arc<Pool>) -> Self {
        Self {
            first: Buckets::default(),
            overflow: Buckets::default(),
            len: 0,
            pool,
            moving: Vec::new(),
        }
    }

    #[inline]
    pub(super) fn len(&self) -> usize {
        self.len
    }

    pub(super) fn buckets(&self) -> usize {
        self.first.len
    }

    pub(super) fn pages(&self) -> usize {
        self.first.pages.len() + self.overflow.pages.len()
    }

    /// The first entry for `hash` that `is_match` accepts, and the number of buckets looked at.
    #[inline(always)]
    pub(super) fn find(
        &self,
        hash: KeyHash,
        mut is_match: impl FnMut(SlotRef) -> bool,
    ) -> (Option<SlotRef>, usize) {
        let Some(home) = self.home(hash.bucket()) else { return (None, 1) };
        let (mut bucket, mut probes) = (self.first.get(home), 1);
        loop {
            for place in set_bits(places_with(bucket, hash.tag())) {
                if let Some(at) = reference(bucket, place).filter(|&at| is_match(at)) {
                    return (Some(at), probes);
                }
            }
            let Some(id) = next(bucket) else { return (None, probes) };
            (bucket, probes) = (self.bucket(id), probes + 1);
        }
    }

    #[inline]
    pub(super) fn prefetch(&self, hash: KeyHash) {
        if let Some(Lead::Bucket(lines)) = self.lead(hash, 0) {
            lines.prefetch();
        }
    }

    /// What a search for `hash` will need next, going by the first `known` buckets of its chain.
    #[inline]
    pub(super) fn lead(&self, hash: KeyHash, known: usize) -> Option<Lead> {
        let mut bucket = self.first.get(self.home(hash.bucket())?);
        for _ in 0..known {
            if let Some(place) = set_bits(places_with(bucket, hash.tag())).next() {
                return reference(bucket, place).map(Lead::Item);
            }
            bucket = self.bucket(next(bucket)?);
        }
        Some(Lead::Bucket(Lines { start: bucket.as_ptr(), bytes: bucket.len() }))
    }

    /// Makes sure that one `insert` can follow. False only if the system refuses memory.
    #[inline]
    pub(super) fn reserve(&mut self) -> bool {
        if self.first.len == 0 && self.first.reserve(&self.pool) {
            self.first.push([0; _]);
        }
        self.first.len > 0 && self.overflow.reserve(&self.pool)
    }

    pub(super) fn insert(&mut self, hash: KeyHash, at: SlotRef) {
        self.append(self.home(hash.bucket()).expect("room was reserved"), hash.tag(), at);
        self.len += 1;
    }

    /// Splits a bucket if the index is crowded.
    #[inline]
    pub(super) fn grow(
        &mut self,
        prefetch: impl Fn(SlotRef),
        hash_of: impl Fn(SlotRef) -> KeyHash,
    ) {
        if 2 * self.len <= MOST_PER_TWO_BUCKETS * self.first.len || !self.first.reserve(&self.pool)
        {
            return;
        }
        let old = sibling(self.first.len);
        let moving = self.drain(old);
        moving.iter().for_each(|&(_, at)| prefetch(at));
        // The copy carries the ghosts, since there is no telling which side each belongs to.
        self.first.push(*self.first.get(old));
        for &(tag, at) in &moving {
            self.append(self.home(hash_of(at).bucket()).expect("there are buckets"), tag, at);
        }
        self.moving = moving;
    }

    pub(super) fn replace(&mut self, hash: KeyHash, old: SlotRef, new: SlotRef) {
        let (_, id, place) = self.locate(hash, old);
        set_entry(self.bucket_mut(id), place, hash.tag(), Some(new));
    }

    pub(super) fn remove(&mut self, hash: KeyHash, at: SlotRef) {
        let (home, id, place) = self.locate(hash, at);
        set_entry(self.bucket_mut(id), place, 0, None);
        self.len -= 1;
        if let Some(last @ BucketId::Overflow(_)) = self.chain(home).last() {
            if last != id {
                let from = self.bucket(last)[..PLACES].iter().position(|&tag| tag != 0);
                let from = from.expect("an overflow bucket is never empty");
                let (tag, filler) = (self.bucket(last)[from], reference(self.bucket(last), from));
                set_entry(self.bucket_mut(last), from, 0, None);
                set_entry(self.bucket_mut(id), place, tag, filler);
            }
            if entries(self.bucket(last)).next().is_none() {
                self.drop_last_overflow(home);
                self.overflow.shrink(&self.pool);
            }
        }
        if self.first.len > 1 && 2 * self.len < FEWEST_PER_TWO_BUCKETS * self.first.len {
            self.merge();
        }
    }

    pub(super) fn leave_ghost(&mut self, hash: KeyHash) {
        if let Some(home) = self.home(hash.bucket()) {
            let (at, trace) = ghost(hash);
            self.first.get_mut(home)[at] = trace;
        }
    }

    /// Whether the key was probably evicted not long ago.
    #[inline]
    pub(super) fn has_ghost(&self, hash: KeyHash) -> bool {
        let (at, trace) = ghost(hash);
        self.home(hash.bucket()).is_some_and(|home| self.first.get(home)[at] == trace)
    }

    /// Like [`has_ghost`](Self::has_ghost), but forgets that it was.
    pub(super) fn take_ghost(&mut self, hash: KeyHash) -> bool {
        let found = self.has_ghost(hash);
        if let Some(home) = self.home(hash.bucket()).filter(|_| found) {
            self.first.get_mut(home)[ghost(hash).0] = 0;
        }
        found
    }

    /// The items of the chain that covers `position`, and the position after that chain.
    ///
    /// A key's position is its bucket bits reversed. In that order each chain covers one range,
    /// so a scan keeps its place however the index splits and merges between steps.
    pub(super) fn scan(&self, position: u32) -> (impl Iterator<Item = SlotRef>, Option<u32>) {
        let home = self.home(position.reverse_bits());
        let depth = home.map_or(0, |home| {
            let whole = self.first.len.next_power_of_two();
            let is_unsplit = home < whole / 2 && home + whole / 2 >= self.first.len;
            whole.ilog2() - u32::from(is_unsplit)
        });
        let chain = home.into_iter().flat_map(|home| self.chain(home));
        let items = chain.flat_map(|id| entries(self.bucket(id))).map(|(_, at)| at);
        (items, (position | u32::MAX >> depth).checked_add(1))
    }

    /// Returns a page to the pool. For an index that is no longer used. False when none is left.
    pub(super) fn abandon_page(&mut self) -> bool {
        let page = self.first.pages.pop().or_else(|| self.overflow.pages.pop());
        page.map(|page| self.pool.sell(page)).is_some()
    }

    #[inline]
    fn home(&self, bits: u32) -> Option<usize> {
        let last = self.first.len.checked_sub(1)?;
        let mask = usize::MAX.unbounded_shr(last.leading_zeros());
        let number = bits as usize & mask;
        Some(if number <= last { number } else { number & mask >> 1 })
    }

    #[inline]
    fn bucket(&self, id: BucketId) -> &Bucket {
        match id {
            BucketId::First(number) => self.first.get(number),
            BucketId::Overflow(number) => self.overflow.get(number),
        }
    }

    #[inline]
    fn bucket_mut(&mut self, id: BucketId) -> &mut Bucket {
        match id {
            BucketId::First(number) => self.first.get_mut(number),
            BucketId::Overflow(number) => self.overflow.get_mut(number),
        }
    }

    #[inline]
    fn chain(&self, home: usize) -> impl Iterator<Item = BucketId> {
        std::iter::successors(Some(BucketId::First(home)), |&id| next(self.bucket(id)))
    }

    fn locate(&self, hash: KeyHash, at: SlotRef) -> (usize, BucketId, usize) {
        let found = self.home(hash.bucket()).and_then(|home| {
            self.chain(home).find_map(|id| {
                let bucket = self.bucket(id);
                let mut places = set_bits(places_with(bucket, hash.tag()));
                Some((home, id, places.find(|&place| reference(bucket, place) == Some(at))?))
            })
        });
        found.expect("every item is in the index")
    }

    fn append(&mut self, home: usize, tag: u8, at: SlotRef) {
        let last = self.chain(home).last().expect("a chain has a first bucket");
        if let Some(place) = set_bits(places_with(self.bucket(last), 0)).next() {
            return set_entry(self.bucket_mut(last), place, tag, Some(at));
        }
        let mut bucket = [0; _];
        set_entry(&mut bucket, 0, tag, Some(at));
        set_word(&mut bucket, GHOSTS_AT, (home as u32).to_ne_bytes());
        let number = self.overflow.push(bucket);
        set_next(self.bucket_mut(last), Some(number));
    }

    fn merge(&mut self) {
        if !self.overflow.reserve(&self.pool) {
            return;
        }
        let last = self.first.len - 1;
        let moving = self.drain(last);
        self.first.len = last;
        moving.iter().for_each(|&(tag, at)| self.append(sibling(last), tag, at));
        self.moving = moving;
        self.first.shrink(&self.pool);
        self.overflow.shrink(&self.pool);
    }

    /// Empties a chain, keeping its ghosts.
    fn drain(&mut self, home: usize) -> Vec<(u8, SlotRef)> {
        let mut moving = std::mem::take(&mut self.moving);
        moving.clear();
        moving.extend(self.chain(home).flat_map(|id| entries(self.bucket(id))));
        while next(self.first.get(home)).is_some() {
            self.drop_last_overflow(home);
        }
        (0..PLACES).for_each(|place| set_entry(self.first.get_mut(home), place, 0, None));
        moving
    }

    /// Frees a chain's last bucket. The very last overflow bucket fills the hole, so that those
    /// in use stay dense and their pages can go back to the pool.
    fn drop_last_overflow(&mut self, home: usize) {
        let Some(BucketId::Overflow(hole)) = self.chain(home).last() else { return };
        self.repoint(home, hole, None);
        self.overflow.len -= 1;
        if hole < self.overflow.len {
            let moved = *self.overflow.get(self.overflow.len);
            self.repoint(
                u32::from_ne_bytes(word(&moved, GHOSTS_AT)) as usize,
                self.overflow.len,
                Some(hole),
            );
            *self.overflow.get_mut(hole) = moved;
        }
    }

    fn repoint(&mut self, home: usize, from: usize, to: Option<usize>) {
        let before =
            self.chain(home).find(|&id| next(self.bucket(id)) == Some(BucketId::Overflow(from)));
        set_next(self.bucket_mut(before.expect("an overflow bucket is in its chain")), to);
    }
}

/// The bucket that bucket `number` is split from.
fn sibling(number: usize) -> usize {
    number - (1 << number.ilog2())
}
