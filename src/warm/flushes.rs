//! The flushes that this node has been sent while it warms.
//!
//! A flush is never passed on, because a source may serve other nodes too. So the node remembers
//! each one, and fetches nothing that it covers.

use std::collections::BTreeSet;
use std::ops::Bound;
use std::time::Duration;

use crate::cache::{Cache, Claim, Deadline, Time};

/// The prefixes may take the memory limit divided by this.
const PREFIX_SHARE: usize = 64;
/// A prefix's memory apart from its bytes: its part of a tree node, and the allocator's rounding.
const PREFIX_COST_BYTES: usize = 64;

pub(super) struct Flushes {
    /// When everything on the sources becomes outdated.
    all_at: Deadline,
    /// None of them starts with another, so only the last one before a key can match the key.
    prefixes: BTreeSet<Box<[u8]>>,
    claim: Claim,
    limit_bytes: usize,
}

impl Flushes {
    pub(super) fn new(cache: &Cache) -> Self {
        Self::within(cache.claim_memory(), cache.memory_limit() / PREFIX_SHARE)
    }

    fn within(claim: Claim, limit_bytes: usize) -> Self {
        Self { all_at: Deadline::NEVER, prefixes: BTreeSet::new(), claim, limit_bytes }
    }

    /// As in the cache, a flush replaces one that is still pending.
    pub(super) fn add_all(&mut self, at: Deadline, now: Time) {
        if !self.cover_all(now) {
            self.all_at = at;
        }
    }

    /// When the prefixes outgrow their memory, everything counts as flushed.
    pub(super) fn add_prefix(&mut self, prefix: &[u8], now: Time) {
        if self.cover(prefix, now) {
            return;
        }
        let from_prefix = || (Bound::Included(prefix), Bound::Unbounded);
        let mut bytes = self.claim.amount() + prefix.len() + PREFIX_COST_BYTES;
        // Each longer prefix is removed at most once, so this is cheap on average.
        while let Some(longer) = self.prefixes.range::<[u8], _>(from_prefix()).next().cloned()
            && longer.starts_with(prefix)
        {
            bytes -= longer.len() + PREFIX_COST_BYTES;
            self.prefixes.remove(&longer);
        }
        if bytes > self.limit_bytes {
            log::warn!(
                "too many prefixes have been flushed to remember, so nothing more is fetched"
            );
            self.all_at = Deadline::PAST;
            return;
        }
        self.prefixes.insert(prefix.into());
        self.claim.resize_on_credit(bytes);
    }

    /// How long until everything is covered, and the prefixes.
    pub(super) fn export(&self, now: Time) -> (Option<Duration>, Vec<Box<[u8]>>) {
        (self.all_at.remaining(now), self.prefixes.iter().cloned().collect())
    }

    pub(super) fn cover_all(&self, now: Time) -> bool {
        self.all_at.has_passed(now)
    }

    pub(super) fn cover(&self, key: &[u8], now: Time) -> bool {
        let up_to_key = (Bound::Unbounded, Bound::Included(key));
        let nearest = self.prefixes.range::<[u8], _>(up_to_key).next_back();
        self.cover_all(now) || nearest.is_some_and(|prefix| key.starts_with(prefix))
    }
}

#[cfg(test)]
mod tests {
    use std::sync::Arc;

    use super::*;
    use crate::cache::Account;

    fn flushes(limit_bytes: usize) -> Flushes {
        Flushes::within(Claim::empty(&Arc::new(Account::new(0))), limit_bytes)
    }

    #[test]
    fn a_key_is_covered_exactly_if_a_flushed_prefix_starts_it() {
        let mut random = fastrand::Rng::with_seed(26);
        let mut word =
            |least| -> Vec<u8> { (0..random.usize(least..6)).map(|_| random.u8(..3)).collect() };
        for _ in 0..200 {
            let (mut flushes, prefixes) = (flushes(usize::MAX), [(); 8].map(|()| word(1)));
            prefixes.iter().for_each(|prefix| flushes.add_prefix(prefix, Time::default()));
            for key in [(); 50].map(|()| word(0)) {
                let expected = prefixes.iter().any(|prefix| key.starts_with(prefix));
                assert_eq!(flushes.cover(&key, Time::default()), expected, "{key:?} {prefixes:?}");
            }
        }
    }

    #[test]
    fn a_later_flush_postpones_a_pending_one_but_does_not_undo_a_past_one() {
        let at = |seconds: u64| Time::from_micros(seconds * 1_000_000);
        let after = |seconds| Deadline::after(at(0), Duration::from_secs(seconds));
        let mut flushes = flushes(0);
        flushes.add_all(after(10), at(1));
        flushes.add_all(after(20), at(2));
        assert!(!flushes.cover_all(at(15)));
        flushes.add_all(after(90), at(21));
        assert!(flushes.cover_all(at(22)));
    }

    #[test]
    fn prefixes_beyond_their_memory_cover_everything() {
        let mut flushes = flushes(100);
        flushes.add_prefix(b"a", Time::default());
        assert!(!flushes.cover(b"z", Time::default()));
        flushes.add_prefix(b"b", Time::default());
        assert!(flushes.cover(b"z", Time::default()));
    }
}
