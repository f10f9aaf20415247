//! The pending rules. A *walk* is the sweeper's scan of the index for items that match a rule. The
//! rules are kept in two halves: those that the current walk will retire, and those added since it
//! began.

use std::mem;
use std::sync::Arc;
use std::sync::atomic::Ordering::{Acquire, Relaxed, Release};
use std::sync::atomic::{AtomicU64, AtomicUsize};

use crossbeam_utils::CachePadded;
use parking_lot::{Mutex, RwLock};

use super::filter::Filter;
use crate::cache::memory::Pool;

/// The rules are spread over this many tables, so that readers rarely share a lock and no table
/// takes long to grow.
const STRIPES: usize = 32;
/// A rule's memory apart from its prefix: an entry in a table that has just doubled, and the
/// allocator's rounding.
const RULE_COST_BYTES: usize = 96;

/// Later rules have higher numbers. The first is 1.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct RuleNumber(u64);

type RuleTable = foldhash::HashMap<Box<[u8]>, RuleNumber>;

pub struct Rules {
    newest: AtomicU64,
    filter: Filter,
    stripes: Box<[CachePadded<RwLock<[RuleTable; 2]>>]>,
    /// The half that takes new rules. Lock this before any stripe.
    filling: CachePadded<Mutex<usize>>,
    count: CachePadded<AtomicUsize>,
    bytes: CachePadded<AtomicUsize>,
    pool: Arc<Pool>,
}

impl Rules {
    pub fn new(pool: &Arc<Pool>, seed: u64) -> Self {
        Self {
            newest: AtomicU64::new(0),
            filter: Filter::new(pool.memory.limit(), seed),
            stripes: (0..STRIPES).map(|_| CachePadded::default()).collect(),
            filling: CachePadded::default(),
            count: CachePadded::default(),
            bytes: CachePadded::default(),
            pool: Arc::clone(pool),
        }
    }

    pub fn fixed_bytes(&self) -> usize {
        self.filter.bytes() + size_of_val(&*self.stripes)
    }

    /// The memory of the pending rules, including the shards' boundaries for them.
    pub fn bytes(&self) -> usize {
        self.bytes.load(Relaxed)
    }

    pub fn count(&self) -> usize {
        self.count.load(Relaxed)
    }

    #[inline]
    pub fn newest(&self) -> RuleNumber {
        RuleNumber(self.newest.load(Acquire))
    }

    /// Adds a rule, or returns false if the rules would then exceed `limit_bytes`. The prefix must
    /// be non-empty and no longer than a key.
    pub fn add(&self, prefix: &[u8], limit_bytes: usize) -> bool {
        let half = self.filling.lock();
        if self.bytes() + cost_bytes(prefix) > limit_bytes {
            return false;
        }
        let number = self.newest().0 + 1;
        let mut stripe = self.stripe(self.filter.insert(*half, prefix)).write();
        if stripe[*half].insert(prefix.into(), RuleNumber(number)).is_none() {
            self.count.fetch_add(1, Relaxed);
            self.charge(cost_bytes(prefix));
        }
        // Publish the number under the stripe's lock, so that a thread that sees either the rule or
        // its number also sees the other.
        self.newest.store(number, Release);
        true
    }

    /// Whether `applies` holds for the latest rule of some prefix of `key`.
    #[inline]
    pub(super) fn any_for(&self, key: &[u8], applies: impl Fn(RuleNumber) -> bool) -> bool {
        self.filter.any(key, |prefix, hash| self.latest(prefix, hash).is_some_and(&applies))
    }

    #[inline(never)]
    fn latest(&self, prefix: &[u8], hash: u64) -> Option<RuleNumber> {
        self.stripe(hash).read().iter().filter_map(|table| table.get(prefix)).max().copied()
    }

    /// Hands the existing rules to a new walk, and returns the newest of them. The previous walk
    /// must have [retired](Self::retire) its rules.
    pub fn set_aside(&self) -> RuleNumber {
        let mut half = self.filling.lock();
        *half ^= 1;
        self.newest()
    }

    /// Drops the rules that were set aside.
    pub fn retire(&self) {
        let half = *self.filling.lock() ^ 1;
        self.filter.clear(half);
        for stripe in &self.stripes {
            let table = mem::take(&mut stripe.write()[half]);
            let bytes = table.keys().map(|prefix| cost_bytes(prefix)).sum();
            self.count.fetch_sub(table.len(), Relaxed);
            self.refund(bytes);
        }
    }

    /// Charges the cache's memory, even past its limit. Eviction frees the excess afterwards.
    pub(super) fn charge(&self, bytes: usize) {
        self.bytes.fetch_add(bytes, Relaxed);
        self.pool.memory.charge(bytes);
    }

    pub(super) fn refund(&self, bytes: usize) {
        self.bytes.fetch_sub(bytes, Relaxed);
        self.pool.memory.refund(bytes);
        self.pool.note_freed_heap(bytes);
    }

    fn stripe(&self, hash: u64) -> &RwLock<[RuleTable; 2]> {
        &self.stripes[(hash >> 16) as usize % STRIPES]
    }
}

fn cost_bytes(prefix: &[u8]) -> usize {
    prefix.len() + RULE_COST_BYTES
}
