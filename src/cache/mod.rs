//! The cache: no sockets, no clock and no protocol. docs/architecture.md gives the overview.
//!
//! A thread works through its own [`Handle`]. It holds at most one shard's lock at a time.
//! `administering` and `joining` come before a shard's lock, and every other lock after it.

mod account;
mod band;
mod budget;
mod class;
mod cost;
mod eviction;
mod expiry;
mod found;
mod handle;
mod index;
mod item;
mod key;
mod ledger;
mod list;
#[cfg(test)]
mod model;
mod pages;
#[cfg(test)]
mod parity;
mod pool;
mod report;
mod room;
mod shard;
mod sharding;
mod shelf;
mod sizing;
mod slabs;
mod time;
mod value;
mod walk;

use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicU64, AtomicUsize};
use std::sync::{Arc, OnceLock};
use std::thread::Thread;

use crossbeam_utils::CachePadded;
use parking_lot::Mutex;
use regex::bytes::RegexSet;

use crate::sys::lock::ReadMostlyLock;
pub use account::{Account, Claim};
pub use budget::{Budget, LineAllowance, Standing, UploadAllowance};
pub use class::ClassId;
pub use cost::Weight;
pub use eviction::doublings;
pub use found::{Event, Facts, Found, Observer};
pub use handle::{
    Adjust, Adjusted, Delete, Deleted, Fetch, Handle, Hit, Lookahead, Mode, Restored, Store, Stored,
};
pub use key::{Key, KeyHash, MAX_KEY_BYTES};
pub use ledger::{Count, Reason};
pub use report::{HORIZON_SECONDS, Report};
pub use sizing::{MissCause, Prediction, SCALES_PERCENT, SizingReport};
pub use time::{Deadline, Time};
pub use value::{Pages, Value, ValueBuilder};
pub use walk::{Cursor, Exported};

use cost::LoadTimer;
use eviction::Policy;
use handle::Tally;
use key::KeyHasher;
use pages::Depot;
use pool::{PAGE_COST_BYTES, Pool};
use shard::Shard;
use sizing::Sizing;

#[derive(Clone)]
pub struct Options {
    pub memory_bytes: usize,
    pub transfer_bytes: usize,
    pub max_items: Option<usize>,
    /// The number of handles that will be used at once.
    pub threads: usize,
    pub evict: bool,
    pub cas: bool,
    pub weigh_cost: bool,
    pub preserve: usize,
    pub keep: Option<RegexSet>,
    /// This and the watermarks are shares of the memory, from 0 to 1.
    pub keep_share: f64,
    pub low_watermark: f64,
    pub high_watermark: f64,
    pub sweep_batch: usize,
    pub huge_pages: bool,
    pub track_sizes: bool,
    pub sizing: bool,
    /// For tests that must repeat.
    pub hash_seed: Option<u64>,
}

#[cfg(any(test, feature = "internals"))]
impl Options {
    /// What the server's flags default to.
    pub fn new(memory_bytes: usize, threads: usize) -> Self {
        Self {
            memory_bytes,
            transfer_bytes: 32 << 20,
            max_items: None,
            threads,
            evict: true,
            cas: true,
            weigh_cost: true,
            preserve: 10,
            keep: None,
            keep_share: 0.25,
            low_watermark: 0.0025,
            high_watermark: 0.005,
            sweep_batch: 64,
            huge_pages: false,
            track_sizes: false,
            sizing: true,
            hash_seed: None,
        }
    }
}

/// What the shards have in common.
struct Common {
    options: Options,
    hasher: KeyHasher,
    shard_bits: u32,
    pool: Arc<Pool>,
    depot: Arc<Depot>,
    /// What the pool's limit is being brought to. It comes down no faster than room is made.
    target_bytes: AtomicUsize,
    /// Present with `--max-items`.
    item_count: Option<Account>,
    /// The bytes that `--keep` protects.
    kept: Account,
    policy: Arc<Policy>,
    load_timer: LoadTimer,
    observer: Option<Arc<dyn Observer>>,
}

impl Common {
    #[inline]
    fn listener(&self) -> Option<&dyn Observer> {
        self.observer.as_deref().filter(|observer| observer.is_listening())
    }

    #[inline]
    fn keeps(&self, key: &[u8]) -> bool {
        self.options.keep.as_ref().is_some_and(|patterns| patterns.is_match(key))
    }

    #[inline]
    fn trust(&self) -> f32 {
        if self.options.weigh_cost { self.load_timer.trust.get() } else { 0.0 }
    }

    fn is_below_low_watermark(&self) -> bool {
        self.has_less_free_than(self.options.low_watermark, 1)
    }

    fn is_below_high_watermark(&self) -> bool {
        self.has_less_free_than(self.options.high_watermark, 2)
    }

    /// A reserve is of use only in whole pages.
    fn has_less_free_than(&self, share: f64, least_pages: usize) -> bool {
        let limit = self.target_bytes.load(Relaxed).min(self.pool.memory.limit());
        let least = if share > 0.0 { least_pages * PAGE_COST_BYTES } else { 0 };
        self.pool.memory.used() + ((limit as f64 * share) as usize).max(least) > limit
    }
}

/// A shard, and what others may know of it without its lock.
struct Member {
    lock: ReadMostlyLock<Shard>,
    is_untidy: AtomicBool,
}

pub struct Cache {
    shards: Box<[Member]>,
    common: Arc<Common>,
    tallies: Box<[Arc<Tally>]>,
    sizing: Option<Sizing>,
    untidy_shards: CachePadded<AtomicUsize>,
    /// The last time at which no shard had anything overdue, in microseconds.
    clean_at: AtomicU64,
    /// The latest flush's deadline.
    flush_at: AtomicU64,
    /// Keeps flushes and resizes from interleaving.
    administering: Mutex<()>,
    /// Held while appending to a large value.
    joining: Mutex<()>,
    sweeper: OnceLock<Thread>,
    /// Set from the low watermark until the high one is reached.
    is_refilling: AtomicBool,
    /// Set while the sweeper finds only items that have to be spared.
    is_passing_over: AtomicBool,
    /// The shard in which the sweeper looks first for its next victims.
    next_shard: CachePadded<AtomicUsize>,
}

impl Cache {
    pub fn new(options: Options, observer: Option<Arc<dyn Observer>>, now: Time) -> Arc<Self> {
        let memory_bytes = options.memory_bytes;
        let shard_bits = sharding::shard_bits(memory_bytes, options.threads);
        let pool = Pool::new(memory_bytes, options.transfer_bytes, options.huge_pages);
        let pool = Arc::new(pool.sparse_for(sharding::sparse_bytes(shard_bits)));
        let common = Arc::new(Common {
            hasher: KeyHasher::new(options.hash_seed),
            shard_bits,
            depot: Depot::new(&pool),
            target_bytes: AtomicUsize::new(memory_bytes),
            item_count: options.max_items.map(Account::new),
            kept: Account::new((memory_bytes as f64 * options.keep_share) as usize),
            policy: Arc::new(Policy::new(&pool.memory, 1 << shard_bits, options.preserve)),
            pool,
            load_timer: LoadTimer::new(memory_bytes),
            observer,
            options,
        });
        let threads = common.options.threads;
        let member = |number| Member {
            lock: ReadMostlyLock::new(Shard::new(&common, number, now), threads),
            is_untidy: AtomicBool::new(false),
        };
        let cache = Self {
            shards: (0..1 << shard_bits).map(member).collect(),
            tallies: (0..threads).map(|_| Arc::new(Tally::new(1 << shard_bits))).collect(),
            sizing: common.options.sizing.then(|| Sizing::new(memory_bytes)),
            common,
            untidy_shards: CachePadded::default(),
            clean_at: AtomicU64::new(now.micros()),
            flush_at: AtomicU64::new(Deadline::NEVER.0),
            administering: Mutex::new(()),
            joining: Mutex::new(()),
            sweeper: OnceLock::new(),
            is_refilling: AtomicBool::new(false),
            is_passing_over: AtomicBool::new(false),
            next_shard: CachePadded::default(),
        };
        cache.common.pool.memory.charge(cache.fixed_bytes());
        Arc::new(cache)
    }

    /// Ends the life of every item that is present at `at`, in place of any earlier request.
    pub fn flush(&self, at: Deadline, now: Time) {
        let _turn = self.administering.lock();
        for shard in 0..self.shards.len() {
            self.change(shard, now, |shard| shard.schedule_flush(at, now));
        }
        self.flush_at.store(at.0, Relaxed);
        if let Some(sizing) = &self.sizing {
            sizing.flush(at, now);
        }
        self.wake_sweeper();
    }

    pub fn pending_flush(&self, now: Time) -> Option<Deadline> {
        let at = self.shards[0].lock.read(0, Shard::flush_at);
        (at != Deadline::NEVER && !at.has_passed(now)).then_some(at)
    }

    pub fn memory_limit(&self) -> usize {
        self.common.target_bytes.load(Relaxed)
    }

    /// What the limit allows beyond what is in use.
    pub fn free_bytes(&self) -> usize {
        self.common.pool.memory.available()
    }

    /// Below this there would be no room for items, since the tables that were sized at the start
    /// stay, and each shard needs a few pages to hold anything.
    pub fn least_memory(&self) -> usize {
        self.fixed_bytes() + self.shards.len() * 8 * PAGE_COST_BYTES
    }

    /// Growth is immediate. Shrinking is left to the sweeper, so that no write pays for it.
    pub fn set_memory_limit(&self, bytes: usize) {
        let _turn = self.administering.lock();
        let Common { pool, target_bytes, kept, options, .. } = &*self.common;
        target_bytes.store(bytes, Relaxed);
        pool.memory.set_limit(bytes.max(pool.memory.used().min(pool.memory.limit())));
        self.common.policy.resize(bytes);
        kept.set_limit((bytes as f64 * options.keep_share) as usize);
        if let Some(sizing) = &self.sizing {
            sizing.resize(bytes);
        }
        self.wake_sweeper();
    }

    /// Takes the page faults for about `bytes` of items. For a spare thread, while a cache loads.
    pub fn warm_up(&self, bytes: usize) {
        // Short of the limit, since the loader may map pages of its own meanwhile.
        self.common.pool.warm_up(bytes.min(self.memory_limit() / 8 * 7));
    }

    /// The budget for transfers in progress.
    pub fn transfers(&self) -> &Arc<Account> {
        &self.common.pool.transfers
    }

    /// The rules for sharing that budget.
    pub fn budget(&self) -> &Arc<Budget> {
        &self.common.pool.budget
    }

    /// No token so far is greater.
    pub fn latest_cas(&self) -> u64 {
        self.shards.iter().map(|member| member.lock.read(0, Shard::latest_cas)).max().unwrap_or(0)
    }

    /// Makes every later token greater than `cas`. For a cache that is still empty.
    pub fn issue_cas_above(&self, cas: u64) {
        self.shards.iter().for_each(|member| member.lock.write(|shard| shard.issue_cas_above(cas)));
    }

    /// What the cache takes when it is empty.
    fn fixed_bytes(&self) -> usize {
        self.shards.len() * Shard::FIXED_BYTES
            + self.tallies.iter().map(|tally| tally.bytes()).sum::<usize>()
            + self.common.load_timer.bytes()
            + self.common.policy.bytes()
            + self.sizing.as_ref().map_or(0, Sizing::bytes)
    }

    #[inline]
    fn shard_of(&self, hash: KeyHash) -> usize {
        hash.shard() & (self.shards.len() - 1)
    }

    /// Every change to a shard goes through here.
    #[inline]
    fn change<R>(&self, shard: usize, now: Time, change: impl FnOnce(&mut Shard) -> R) -> R {
        let member = &self.shards[shard];
        member.lock.write(|shard| {
            shard.flush_if_due(now);
            let outcome = change(shard);
            // Published only on a real change, to keep this line shared between cores.
            let is_untidy = shard.is_untidy();
            if is_untidy != member.is_untidy.load(Relaxed) {
                member.is_untidy.store(is_untidy, Relaxed);
                self.untidy_shards.fetch_add(if is_untidy { 1 } else { usize::MAX }, Relaxed);
            }
            outcome
        })
    }
}
