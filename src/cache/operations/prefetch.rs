//! Loading buckets and items before they are needed, so that the cache misses overlap with one
//! another and with useful work.

use arrayvec::ArrayVec;

use super::handle::Handle;
use crate::cache::index::Lead;
use crate::cache::item::KeyHash;

/// How much of an item is fetched ahead. The processor follows on by itself from there.
const ITEM_BYTES: usize = 256;
/// How many keys ahead an item is fetched: far enough to hide the wait, and near enough that the
/// processor has room for all the loads.
const DISTANCE: usize = 6;

/// Keys that are about to be asked for, in order.
#[derive(Default)]
pub struct Lookahead {
    hashes: ArrayVec<KeyHash, { Self::KEYS }>,
    /// How many have had their first bucket looked at.
    started: usize,
    /// Of those, the ones whose search goes on in an overflow bucket, as a mask.
    overflowing: u64,
}

impl Lookahead {
    pub const KEYS: usize = 32;

    #[inline]
    pub fn room(&self) -> usize {
        self.hashes.remaining_capacity()
    }
}

impl Handle {
    /// Adds a key, for which there must be room, and starts loading its bucket.
    #[inline(always)]
    pub fn expect(&self, ahead: &mut Lookahead, hash: KeyHash) {
        ahead.hashes.push(hash);
        self.follow(hash, 0);
    }

    /// Starts loading the items a little way past the first `served` keys.
    #[inline(always)]
    pub fn keep_ahead(&self, ahead: &mut Lookahead, served: usize) {
        // A lone key has nothing to overlap with.
        let wanted =
            if ahead.hashes.len() > 1 { ahead.hashes.len().min(served + DISTANCE) } else { 0 };
        while ahead.started < wanted {
            let overflows = self.follow(ahead.hashes[ahead.started], 1);
            ahead.overflowing |= u64::from(overflows) << ahead.started;
            ahead.started += 1;
        }
        while let nth = ahead.overflowing.trailing_zeros() as usize
            && nth < served + DISTANCE / 2
        {
            self.follow(ahead.hashes[nth], 2);
            ahead.overflowing &= ahead.overflowing - 1;
        }
    }

    /// Starts loading every item at once.
    pub fn load_ahead(&self, ahead: &mut Lookahead) {
        self.keep_ahead(ahead, Lookahead::KEYS);
    }

    /// Starts loading what the first `known` buckets lead to, and returns whether that is a bucket.
    #[inline(always)]
    fn follow(&self, hash: KeyHash, known: usize) -> bool {
        let lead = self.look(
            hash,
            #[inline(always)]
            |shard| match shard.index().lead(hash, known)? {
                Lead::Item(at) => Some((shard.slabs().lines(at, ITEM_BYTES), false)),
                Lead::Bucket(lines) => Some((lines, true)),
            },
        );
        // Outside the lock, whose release would wait for each load to find its page.
        lead.is_some_and(|(lines, is_bucket)| {
            lines.prefetch();
            is_bucket
        })
    }
}
