//! The hash table. It uses linear hashing: it grows by splitting one bucket at a time, so it never
//! pauses to rehash.

use std::sync::Arc;

use super::bucket::{
    Bucket, BucketId, Buckets, GHOSTS_AT, PLACES, entries, ghost, next, places_with, reference,
    set_entry, set_next, set_word, word,
};
use crate::cache::item::{KeyHash, SlotRef, set_bits};
use crate::cache::memory::Pool;
use crate::sys::cpu::{self, Lines};

/// The load limits, as items per two buckets. Above the first a bucket is split, and below the
/// second two are merged. At a higher load, overflow buckets would cost more than splits do.
const MOST_PER_TWO_BUCKETS: usize = 17;
const FEWEST_PER_TWO_BUCKETS: usize = 11;

/// The memory that a lookup will read next.
pub enum PrefetchTarget {
    Bucket(Lines),
    Item(SlotRef),
}

pub struct Index {
    first: Buckets,
    /// Masks a hash to the fewest low bits that can number all the buckets in `first`.
    mask: usize,
    overflow: Buckets,
    len: usize,
    pool: Arc<Pool>,
    /// A reusable buffer for the entries of a chain that is being split or merged.
    moving: Vec<(u8, SlotRef)>,
}

impl Index {
    pub fn new(pool: Arc<Pool>) -> Self {
        Self {
            first: Buckets::default(),
            mask: 0,
            overflow: Buckets::default(),
            len: 0,
            pool,
            moving: Vec::new(),
        }
    }

    #[inline]
    pub fn len(&self) -> usize {
        self.len
    }

    pub fn buckets(&self) -> usize {
        self.first.len
    }

    pub fn pages(&self) -> usize {
        self.first.pages.len() + self.overflow.pages.len()
    }

    /// Calls `accept` on each entry whose tag matches `hash`, until it returns `Some`. Returns that
    /// result and the number of buckets that were read.
    #[inline(always)]
    pub fn find<T>(
        &self,
        hash: KeyHash,
        mut accept: impl FnMut(SlotRef) -> Option<T>,
    ) -> (Option<T>, usize) {
        let Some(home) = self.home(hash.bucket()) else { return (None, 1) };
        let (mut bucket, mut probes) = (self.first.get(home), 1);
        loop {
            for place in set_bits(places_with(bucket, hash.tag())) {
                if let Some(at) = reference(bucket, place)
                    && let Some(found) = accept(at)
                {
                    return (Some(found), probes);
                }
            }
            let Some(id) = next(bucket) else { return (None, probes) };
            (bucket, probes) = (self.bucket(id), probes + 1);
        }
    }

    #[inline(always)]
    pub fn prefetch(&self, hash: KeyHash) {
        if let Some(home) = self.home(hash.bucket()) {
            cpu::prefetch(self.first.get(home).as_ptr());
        }
    }

    /// Starts loading the overflow bucket, if the key's first bucket has one.
    #[inline(always)]
    pub fn prefetch_overflow(&self, hash: KeyHash) {
        if let Some(id) = self.home(hash.bucket()).and_then(|home| next(self.first.get(home))) {
            cpu::prefetch(self.bucket(id).as_ptr());
        }
    }

    /// What a lookup of `hash` will read next, given that the first `known` buckets of its chain
    /// have been prefetched.
    #[inline(always)]
    pub fn lead(&self, hash: KeyHash, known: usize) -> Option<PrefetchTarget> {
        let mut bucket = self.first.get(self.home(hash.bucket())?);
        for _ in 0..known {
            if let Some(place) = set_bits(places_with(bucket, hash.tag())).next() {
                return reference(bucket, place).map(PrefetchTarget::Item);
            }
            bucket = self.bucket(next(bucket)?);
        }
        Some(PrefetchTarget::Bucket(Lines { start: bucket.as_ptr(), bytes: bucket.len() }))
    }

    /// Makes room for one `insert`. Returns false only if the system refuses memory.
    #[inline]
    pub fn reserve(&mut self) -> bool {
        if self.first.len == 0 && self.first.reserve(&self.pool) {
            self.first.push([0; _]);
        }
        self.first.len > 0 && self.overflow.reserve(&self.pool)
    }

    pub fn insert(&mut self, hash: KeyHash, at: SlotRef) {
        self.append(self.home(hash.bucket()).expect("room was reserved"), hash.tag(), at);
        self.len += 1;
    }

    /// Splits a bucket if the index is crowded.
    #[inline(always)]
    pub fn grow(&mut self, prefetch: impl Fn(SlotRef), hash_of: impl Fn(SlotRef) -> KeyHash) {
        if 2 * self.len <= MOST_PER_TWO_BUCKETS * self.first.len || !self.first.reserve(&self.pool)
        {
            return;
        }
        let old = sibling(self.first.len);
        let moving = self.drain(old);
        moving.iter().for_each(|&(_, at)| prefetch(at));
        // Both buckets keep the ghosts, because a ghost does not say which of the two its key
        // belongs to.
        self.first.push(*self.first.get(old));
        self.mask = self.first.len.next_power_of_two() - 1;
        for &(tag, at) in &moving {
            self.append(self.home(hash_of(at).bucket()).expect("there are buckets"), tag, at);
        }
        self.moving = moving;
    }

    /// Gives an empty index the buckets that `items` would make it grow to, as far as they fit in
    /// `most_bytes`. An index with items stays as it is.
    pub fn presize(&mut self, items: usize, most_bytes: usize) {
        let wanted = (items / MOST_PER_TWO_BUCKETS * 2).min(most_bytes / size_of::<Bucket>());
        while self.len == 0 && self.first.len < wanted && self.first.reserve(&self.pool) {
            self.first.push([0; _]);
            self.mask = self.first.len.next_power_of_two() - 1;
        }
    }

    /// Gives up the buckets that [`presize`](Self::presize) added for items that never came.
    pub fn trim(&mut self) {
        let needed = (2 * self.len).div_ceil(MOST_PER_TWO_BUCKETS).max(1);
        (needed..self.first.len).for_each(|_| self.merge());
    }

    pub fn replace(&mut self, hash: KeyHash, old: SlotRef, new: SlotRef) {
        let (_, id, place) = self.locate(hash, old);
        set_entry(self.bucket_mut(id), place, hash.tag(), Some(new));
    }

    pub fn remove(&mut self, hash: KeyHash, at: SlotRef) {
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

    pub fn leave_ghost(&mut self, hash: KeyHash) {
        if let Some(home) = self.home(hash.bucket()) {
            let (at, trace) = ghost(hash);
            self.first.get_mut(home)[at] = trace;
        }
    }

    /// Whether the key was probably evicted not long ago.
    #[inline]
    pub fn has_ghost(&self, hash: KeyHash) -> bool {
        let (at, trace) = ghost(hash);
        self.home(hash.bucket()).is_some_and(|home| self.first.get(home)[at] == trace)
    }

    /// Like [`has_ghost`](Self::has_ghost), but also erases the ghost.
    #[inline(always)]
    pub fn take_ghost(&mut self, hash: KeyHash) -> bool {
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
    pub fn scan(&self, position: u32) -> (impl Iterator<Item = SlotRef>, Option<u32>) {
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

    /// Returns one page to the pool, to dismantle an index that is no longer used. Returns false
    /// when no page is left.
    pub fn abandon_page(&mut self) -> bool {
        let page = self.first.pages.pop().or_else(|| self.overflow.pages.pop());
        page.map(|page| self.pool.sell(page)).is_some()
    }

    /// The number of the first bucket in the chain for these hash bits. `None` while the index has
    /// no buckets.
    #[inline]
    fn home(&self, bits: u32) -> Option<usize> {
        let number = bits as usize & self.mask;
        let home = if number < self.first.len { number } else { number & self.mask >> 1 };
        (self.first.len > 0).then_some(home)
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

    #[inline(always)]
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
        (self.first.len, self.mask) = (last, last.next_power_of_two() - 1);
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
