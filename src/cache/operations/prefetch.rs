//! Loading buckets and items before they are needed, so that the cache misses overlap with one
//! another and with useful work.

use arrayvec::ArrayVec;

use super::handle::Handle;
use crate::cache::index::PrefetchTarget;
use crate::cache::item::{KeyHash, set_bits};
use crate::sys::cpu::Lines;

/// Items are fetched this many at a time. A fetch holds up the processor until it has found its
/// page, which in a large cache takes as long as the load, so only adjacent fetches overlap.
const STRIDE: usize = 8;
/// How many keys are served while the last overflow buckets arrive.
const OVERFLOW_DELAY: usize = 2;
/// How many keys ahead the neighbours of an item that will be written are fetched.
const NEIGHBOUR_DISTANCE: usize = 3;

/// Keys that are about to be asked for, in order.
#[derive(Default)]
pub struct Lookahead {
    hashes: ArrayVec<KeyHash, { Self::KEYS }>,
    /// How many have had their first bucket looked at.
    started: usize,
    /// Of those, the ones whose search goes on in an overflow bucket, as a mask.
    overflowing: u64,
    /// The ones that will be written, as a mask.
    writes: u64,
}

impl Lookahead {
    pub const KEYS: usize = 32;

    #[inline]
    pub fn room(&self) -> usize {
        self.hashes.remaining_capacity()
    }

    /// Says of the key that is added next whether a value comes with it.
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

    /// Starts loading the items.
    #[inline]
    pub fn prefetch_items(&self, ahead: &mut Lookahead) {
        // A lone key has nothing to overlap with.
        while ahead.started < ahead.hashes.len() && ahead.hashes.len() > 1 {
            self.load_stride(ahead);
        }
    }

    /// Starts loading what could not be known at first, once `served` keys have been.
    #[inline(always)]
    pub fn continue_prefetch(&self, ahead: &mut Lookahead, served: usize) {
        if served == OVERFLOW_DELAY && ahead.overflowing != 0 {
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
            wanted.extend(self.follow(ahead.hashes[nth], 2).map(|(lines, _)| lines));
        }
        let end = ahead.hashes.len().min(ahead.started + STRIDE);
        for nth in std::mem::replace(&mut ahead.started, end)..end {
            if let Some((lines, is_bucket)) = self.follow(ahead.hashes[nth], 1) {
                wanted.push(lines);
                ahead.overflowing |= u64::from(is_bucket) << nth;
            }
        }
        wanted.iter().for_each(|lines| lines.prefetch_start());
    }

    /// What the first `known` buckets lead to, and whether that is a bucket.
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
