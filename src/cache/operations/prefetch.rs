//! Loading buckets and items before they are needed, so that the cache misses overlap with one
//! another and with useful work.

use arrayvec::ArrayVec;

use super::handle::Handle;
use crate::cache::index::PrefetchTarget;
use crate::cache::item::{KeyHash, set_bits};
use crate::sys::cpu::Lines;

/// Items are prefetched this many at a time, back to back. A prefetch stalls the processor on a TLB
/// miss, which is common in a large cache, and only adjacent prefetches overlap those stalls.
const STRIDE: usize = 4;
/// An item is prefetched about this many keys before its turn. The processor loads only a few dozen
/// cache lines at once, so prefetching a whole batch would stall it with no work to overlap.
const ITEM_DISTANCE: usize = 8;
/// An overflow bucket is followed at least this many keys before its key's turn.
const OVERFLOW_DISTANCE: usize = 4;
/// An overwrite relinks the item's list neighbours. They are prefetched this many keys before it.
const NEIGHBOUR_DISTANCE: usize = 3;

/// Keys that are about to be asked for, in order.
#[derive(Default)]
pub struct Lookahead {
    hashes: ArrayVec<KeyHash, { Self::KEYS }>,
    /// How many of the keys have had their first bucket searched.
    started: usize,
    /// A bit for each key whose search goes on in an overflow bucket.
    overflowing: u64,
    /// A bit for each key that will be written, and may have an item.
    writes: u64,
}

impl Lookahead {
    pub const KEYS: usize = 32;

    #[inline]
    pub fn room(&self) -> usize {
        self.hashes.remaining_capacity()
    }

    /// Records whether the key that is added next will be written.
    #[inline]
    pub fn mark_write(&mut self, is_write: bool) {
        self.writes |= u64::from(is_write) << self.hashes.len();
    }
}

impl Handle {
    /// Adds a key, for which there must be room, and starts loading its bucket.
    #[inline(always)]
    pub fn prefetch_bucket(&self, ahead: &mut Lookahead, hash: KeyHash) {
        ahead.hashes.push(hash);
        self.read_shard(
            hash,
            #[inline(always)]
            |shard| shard.index().prefetch(hash),
        );
    }

    /// Starts loading all the items, for keys that several connections will ask for.
    #[inline]
    pub fn prefetch_items(&self, ahead: &mut Lookahead) {
        // A lone key has nothing to overlap with.
        while ahead.started < ahead.hashes.len() && ahead.hashes.len() > 1 {
            self.load_stride(ahead);
        }
    }

    /// Starts loading what the next few keys will need. Call it before each key, with the number of
    /// keys served so far.
    #[inline(always)]
    pub fn continue_prefetch(&self, ahead: &mut Lookahead, served: usize) {
        let keys = ahead.hashes.len();
        while (ahead.started < keys.min(served + ITEM_DISTANCE) && keys > 1)
            || ahead.overflowing.trailing_zeros() as usize <= served + OVERFLOW_DISTANCE
        {
            self.load_stride(ahead);
        }
        if ahead.writes >> (served + NEIGHBOUR_DISTANCE) & 1 == 1 {
            self.load_neighbours(ahead.hashes[served + NEIGHBOUR_DISTANCE]);
        }
    }

    #[inline(never)]
    fn load_stride(&self, ahead: &mut Lookahead) {
        let mut wanted = ArrayVec::<Lines, { 2 * STRIDE }>::new();
        for nth in set_bits(std::mem::take(&mut ahead.overflowing)) {
            match self.follow(ahead.hashes[nth], 2) {
                Some((lines, _)) => wanted.push(lines),
                None => ahead.writes &= !(1 << nth),
            }
        }
        let end = ahead.hashes.len().min(ahead.started + STRIDE);
        for nth in std::mem::replace(&mut ahead.started, end)..end {
            if let Some((lines, is_bucket)) = self.follow(ahead.hashes[nth], 1) {
                wanted.push(lines);
                ahead.overflowing |= u64::from(is_bucket) << nth;
            } else {
                ahead.writes &= !(1 << nth);
            }
        }
        wanted.iter().for_each(|lines| lines.prefetch_start());
    }

    /// Searches the key's first `known` buckets. Returns the memory to load next, and whether that
    /// is an overflow bucket and not the item.
    #[inline(always)]
    fn follow(&self, hash: KeyHash, known: usize) -> Option<(Lines, bool)> {
        self.read_shard(
            hash,
            #[inline(always)]
            |shard| match shard.index().lead(hash, known)? {
                PrefetchTarget::Item(at) => Some((shard.slabs().lines(at, usize::MAX), false)),
                PrefetchTarget::Bucket(lines) => Some((lines, true)),
            },
        )
    }

    #[inline(never)]
    fn load_neighbours(&self, hash: KeyHash) {
        self.read_shard(hash, |shard| {
            if let Some(PrefetchTarget::Item(at)) = shard.index().lead(hash, 2) {
                shard.prefetch_neighbours(at);
            }
        });
    }
}
