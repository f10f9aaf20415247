//! The shards as one cache, and what applies to all of them at once.

use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicU64, AtomicUsize};
use std::sync::{Arc, OnceLock};
use std::thread::Thread;

use crossbeam_utils::CachePadded;
use parking_lot::Mutex;

use super::read_counters::ReadCounters;
use super::walker::Walker;
use crate::cache::compression::Compression;
use crate::cache::eviction::{LoadTimer, Policy, Queues};
use crate::cache::invalidation::Rules;
use crate::cache::item::{KeyHash, KeyHasher};
use crate::cache::memory::{Account, DescriptorPool, PAGE_COST_BYTES, Pool, TransferBudget};
use crate::cache::shard::{Common, Observer, Options, Shard, shard_bits, sparse_bytes};
use crate::cache::sizing::{Costs, Sizing};
use crate::cache::tier::Tier;
use crate::cache::time::{Deadline, Time};
use crate::sys::lock::ReadMostlyLock;

/// A shard, and what others may know of it without its lock.
pub(in crate::cache) struct Member {
    pub(in crate::cache) lock: ReadMostlyLock<Shard>,
    pub(in crate::cache) is_untidy: AtomicBool,
}

pub struct Cache {
    pub(in crate::cache) shards: Box<[Member]>,
    pub(in crate::cache) common: Arc<Common>,
    pub(in crate::cache) read_counters: Box<[Arc<ReadCounters>]>,
    pub(in crate::cache) sizing: Option<Sizing>,
    pub(in crate::cache) untidy_shards: CachePadded<AtomicUsize>,
    /// The last time at which no shard had anything overdue, in microseconds.
    pub(in crate::cache) clean_at: AtomicU64,
    /// The latest flush's deadline.
    pub(in crate::cache) flush_at: AtomicU64,
    /// Keeps flushes and resizes from interleaving.
    pub(in crate::cache) administering: Mutex<()>,
    /// Held while appending to a large value.
    pub(in crate::cache) joining: Mutex<()>,
    pub(in crate::cache) walker: CachePadded<Walker>,
    pub(in crate::cache) sweeper: OnceLock<Thread>,
    /// Set from the low watermark until the high one is reached.
    pub(in crate::cache) is_refilling: AtomicBool,
    /// Set while the sweeper finds only items that have to be spared.
    pub(in crate::cache) is_passing_over: AtomicBool,
    /// The shard in which the sweeper looks first for its next victims.
    pub(in crate::cache) next_shard: CachePadded<AtomicUsize>,
}

impl Cache {
    pub fn new(options: Options, observer: Option<Arc<dyn Observer>>, now: Time) -> Arc<Self> {
        let memory_bytes = options.memory_bytes;
        let shard_bits = shard_bits(memory_bytes, options.threads);
        let pool = Pool::new(memory_bytes, options.transfer_bytes, options.huge_pages);
        let pool = Arc::new(pool.sparse_for(sparse_bytes(shard_bits)));
        let hasher = KeyHasher::new(options.hash_seed);
        let common = Arc::new(Common {
            rules: Rules::new(&pool, hasher.hash(b"rules").remixed()),
            hasher,
            shard_bits,
            descriptors: DescriptorPool::new(&pool),
            target_bytes: AtomicUsize::new(memory_bytes),
            promised_bytes: AtomicUsize::new(0),
            item_count: options.max_items.map(Account::new),
            policy: Arc::new(Policy::new(
                &options.guarantee_in_ram(),
                1 << shard_bits,
                options.preserve,
            )),
            tier: options.flash.as_ref().map(|flash| Arc::new(Tier::new(flash, memory_bytes))),
            compression: Compression::new(&pool.memory, options.compress),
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
        let costs = common.tier.as_deref().map(Costs::with_flash).unwrap_or_default();
        let cache = Self {
            shards: (0..1 << shard_bits).map(member).collect(),
            read_counters: (0..threads)
                .map(|_| Arc::new(ReadCounters::new(1 << shard_bits)))
                .collect(),
            sizing: common
                .options
                .sizing
                .then(|| Sizing::new(memory_bytes, costs, &common.options.guarantee)),
            common,
            untidy_shards: CachePadded::default(),
            clean_at: AtomicU64::new(now.micros()),
            flush_at: AtomicU64::new(Deadline::NEVER.0),
            administering: Mutex::new(()),
            joining: Mutex::new(()),
            walker: CachePadded::default(),
            sweeper: OnceLock::new(),
            is_refilling: AtomicBool::new(false),
            is_passing_over: AtomicBool::new(false),
            next_shard: CachePadded::default(),
        };
        cache.resize_policy(memory_bytes);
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

    /// Names the thread that calls [`sweep`](Self::sweep), to be unparked when there is work.
    pub fn set_sweeper(&self, thread: Thread) {
        self.sweeper.get_or_init(|| thread);
    }

    pub fn wake_sweeper(&self) {
        if let Some(sweeper) = self.sweeper.get() {
            sweeper.unpark();
        }
    }

    /// How many threads may have a [`Handle`](crate::cache::Handle) at once.
    pub fn threads(&self) -> usize {
        self.common.options.threads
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
        let Common { pool, target_bytes, .. } = &*self.common;
        target_bytes.store(bytes, Relaxed);
        pool.memory.set_limit(bytes.max(self.lowest_limit_for_now().min(pool.memory.limit())));
        self.resize_policy(bytes);
        if let Some(sizing) = &self.sizing {
            sizing.resize(bytes);
        }
        self.wake_sweeper();
    }

    /// How far writes can be held to a lowered limit so far. The memory in use stays allowed until
    /// the sweeper has freed it. So does room for a value beside the compressor's tables, which no
    /// eviction frees and which go only when the compressor next runs.
    pub(in crate::cache) fn lowest_limit_for_now(&self) -> usize {
        let (least, tables) = (self.least_memory(), self.common.compression.overhead_bytes());
        // `cache_memlimit` leaves room for two of the largest values.
        let room = self.memory_limit().saturating_sub(least) / 2;
        self.common.pool.memory.used().max(least + tables + room)
    }

    fn resize_policy(&self, bytes: usize) {
        let Common { policy, options, .. } = &*self.common;
        policy.resize(bytes, 1.0);
        policy.kept.set_limit((bytes as f64 * options.keep_share) as usize);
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
    pub fn budget(&self) -> &Arc<TransferBudget> {
        &self.common.pool.budget
    }

    /// No token so far is greater.
    pub fn latest_cas(&self) -> u64 {
        self.of_each_shard(Shard::latest_cas).max().unwrap_or(0)
    }

    /// Holds one shared lock at a time.
    pub(in crate::cache) fn of_each_shard<T>(
        &self,
        look: impl Fn(&Shard) -> T,
    ) -> impl Iterator<Item = T> {
        self.shards.iter().map(move |member| member.lock.read(0, &look))
    }

    /// Makes every later token greater than `cas`. For a cache that is still empty.
    pub fn issue_cas_above(&self, cas: u64) {
        self.shards.iter().for_each(|member| member.lock.write(|shard| shard.issue_cas_above(cas)));
    }

    /// What the cache takes when it is empty.
    pub(in crate::cache) fn fixed_bytes(&self) -> usize {
        self.shards.len() * (Shard::FIXED_BYTES + Queues::heap_bytes(&self.common.policy))
            + self.read_counters.iter().map(|counters| counters.bytes()).sum::<usize>()
            + self.common.load_timer.bytes()
            + self.common.policy.bytes()
            + self.common.compression.fixed_bytes()
            + self.common.rules.fixed_bytes()
            + self.common.tier.as_ref().map_or(0, |tier| tier.bytes())
            + self.sizing.as_ref().map_or(0, Sizing::bytes)
    }

    #[inline]
    pub(in crate::cache) fn shard_of(&self, hash: KeyHash) -> usize {
        hash.shard() & (self.shards.len() - 1)
    }

    /// Every change to a shard goes through here.
    #[inline(always)]
    pub(in crate::cache) fn change<R>(
        &self,
        shard: usize,
        now: Time,
        change: impl FnOnce(&mut Shard) -> R,
    ) -> R {
        let member = &self.shards[shard];
        member.lock.write(
            #[inline(always)]
            |shard| {
                shard.flush_if_due(now);
                let outcome = change(shard);
                // Published only on a real change, to keep this line shared between cores.
                let is_untidy = shard.is_untidy();
                if is_untidy != member.is_untidy.load(Relaxed) {
                    member.is_untidy.store(is_untidy, Relaxed);
                    self.untidy_shards.fetch_add(if is_untidy { 1 } else { usize::MAX }, Relaxed);
                }
                outcome
            },
        )
    }
}
