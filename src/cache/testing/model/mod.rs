//! Random operations and clock jumps against a plain map, with every list, bucket and counter
//! checked along the way. `EBBCACHE_SEED=N` replays one run.

mod compression;
mod flash;
mod steps;

use std::collections::{HashMap, HashSet};
use std::sync::Arc;
use std::time::Duration;

use fastrand::Rng;
use parking_lot::Mutex;
use regex::bytes::RegexSet;

use crate::cache::shard::Shard;
use crate::cache::{
    Cache, Compressor, Cursor, Deadline, Event, FakeDisk, Handle, ItemInfo, Observer, Options,
    PendingReads, Reason, Time, Weight,
};

const MIB: usize = 1 << 20;
const KEPT_PREFIX: &[u8] = b"keep";

#[derive(Clone, Debug, PartialEq)]
struct Entry {
    value: Vec<u8>,
    flags: u32,
    deadline: Deadline,
    cas: u64,
}

#[derive(Default)]
struct Events(Mutex<Vec<(Event, Vec<u8>, Weight)>>);

impl Observer for Events {
    fn is_listening(&self) -> bool {
        true
    }

    fn observe(&self, event: Event, item: &ItemInfo<'_>, _: Time) {
        self.0.lock().push((event, item.key.into(), item.weight));
    }
}

struct Model {
    random: Rng,
    cache: Arc<Cache>,
    handle: Handle,
    reads: PendingReads,
    disk: FakeDisk,
    compressor: Option<Compressor>,
    events: Arc<Events>,
    now: Time,
    keys: usize,
    largest_value_bytes: usize,
    living: HashMap<Vec<u8>, Entry>,
    flush_at: Deadline,
    /// Items that have died in the running second, and so may still hold memory.
    newly_dead: usize,
    /// The keys of items that were invalidated and have not left yet.
    invalidated: HashSet<Vec<u8>>,
    /// How many items the cache has reported as stored and not yet as gone.
    resident: usize,
    weights: HashMap<Vec<u8>, Weight>,
    stored: u64,
    left: HashMap<u8, u64>,
}

impl Model {
    fn new(
        seed: u64,
        options: Options,
        keys: usize,
        largest_value_bytes: usize,
        faults: f64,
    ) -> Self {
        let (events, now) = (Arc::<Events>::default(), Time::default());
        let options = Options { hash_seed: Some(seed), track_sizes: true, ..options };
        let disk =
            FakeDisk::new(options.flash.as_ref().map_or(0, |flash| flash.segments), seed, faults);
        let cache = Cache::new(options, Some(events.clone()), now);
        Self {
            random: Rng::with_seed(seed),
            handle: Handle::new(&cache, 0),
            reads: PendingReads::default(),
            cache,
            disk,
            compressor: None,
            events,
            now,
            keys,
            largest_value_bytes,
            living: HashMap::new(),
            flush_at: Deadline::NEVER,
            newly_dead: 0,
            invalidated: HashSet::new(),
            resident: 0,
            weights: HashMap::new(),
            stored: 0,
            left: HashMap::new(),
        }
    }

    fn advance(&mut self, by: Duration) {
        let before = self.now;
        self.now = Time::from_micros(before.micros() + by.as_micros() as u64);
        if self.now.second() > before.second() {
            self.cache.tier().inspect(|tier| tier.tick());
            self.newly_dead = 0;
        }
        if self.flush_at.has_passed(self.now) {
            self.flush_at = Deadline::NEVER;
            self.living.clear();
        }
        let now = self.now;
        let dead = self.living.extract_if(|_, entry| entry.deadline.has_passed(now));
        self.newly_dead +=
            dead.filter(|(_, entry)| entry.deadline.second() == now.second()).count();
    }

    /// Applies the events of the last call. The model cannot predict evictions, so it accepts each
    /// after checking that the rules allow it.
    fn absorb_events(&mut self) {
        let events = std::mem::take(&mut *self.events.0.lock());
        for (event, key, weight) in events {
            let Event::Left(reason) = event else {
                (self.resident, self.stored) = (self.resident + 1, self.stored + 1);
                self.weights.insert(key, weight);
                continue;
            };
            if reason == Reason::Evicted {
                self.check_eviction(&key, weight);
                assert!(self.living.remove(&key).is_some(), "a dead item was counted as evicted");
            }
            if reason == Reason::Lost {
                assert!(self.disk.faults > 0.0, "a sound disk lost a value");
                assert!(self.living.remove(&key).is_some(), "a dead item was counted as lost");
            }
            let is_live = self.living.contains_key(&key);
            assert!(reason != Reason::Invalidated || !is_live, "a live item was invalidated");
            // What a flush left behind may share its key with an item of the new generation.
            if !matches!(reason, Reason::Flushed | Reason::Expired) {
                self.invalidated.remove(&key);
            }
            self.resident -= 1;
            *self.left.entry(reason as u8).or_default() += 1;
        }
    }

    fn check_eviction(&self, key: &[u8], weight: Weight) {
        assert!(
            self.resident <= self.living.len() + self.newly_dead + self.invalidated.len(),
            "evicted while a dead item held memory"
        );
        let options = &self.cache.common.options;
        // A segment that is dropped takes whatever is in it.
        if weight > Weight::NOISE && options.flash.is_none() {
            let as_heavy = self.living.keys().filter(|key| self.weights[*key] >= weight).count();
            let is_only_heavy_left = as_heavy == self.living.len();
            let heavy = self.living.iter().filter(|(key, _)| self.weights[*key] >= weight);
            let heavy_bytes: usize =
                heavy.map(|(key, entry)| key.len() + entry.value.len() + 128).sum();
            let has_used_share = heavy_bytes > self.cache.memory_limit() / 100;
            // One that died within the second may still have its place among the preserved.
            assert!(
                as_heavy + self.newly_dead + self.invalidated.len() > options.preserve
                    || is_only_heavy_left
                    || has_used_share,
                "one of the heaviest was evicted"
            );
        }
        if options.keep.is_some() && options.keep_share > 0.8 {
            assert!(!key.starts_with(KEPT_PREFIX), "a kept item was evicted within its share");
        }
    }

    fn sweep_to_the_end(&mut self) {
        while self.cache.sweep(self.now) {}
        self.absorb_events();
    }

    fn audit(&mut self) {
        let audit_shards = |cache: &Cache| cache.of_each_shard(Shard::audit).sum::<usize>();
        audit_shards(&self.cache);
        self.reads.clear();
        self.check_dump();
        self.work_the_compressor();
        self.sweep_to_the_end();
        if self.cache.common.rules.count() > 0 {
            self.advance(Duration::from_secs(1));
            self.sweep_to_the_end();
        }
        self.invalidated.clear();
        let report = self.cache.report(self.now);
        assert_eq!((report.rules, report.rule_bytes), (0, 0));
        assert_eq!(report.memory_used_bytes, audit_shards(&self.cache) + self.unsharded_bytes());
        // The index may buy a page or two on credit, which only eviction pays back.
        // So may compression, for its working memory.
        let credit = match self.cache.common.options.evict {
            true => 0,
            false => (64 << 10) + report.compression.overhead_bytes,
        };
        assert!(report.memory_used_bytes <= self.cache.memory_limit() + credit);
        assert_eq!(self.cache.transfers().used(), 0);
        assert_eq!(report.expiry_lag, Duration::ZERO);

        let present = report.holdings.amount.items;
        assert_eq!((present as usize, report.flow.stored), (self.resident, self.stored));
        assert!((self.living.len()..=self.living.len() + self.newly_dead).contains(&self.resident));
        assert!(
            self.cache
                .common
                .item_count
                .as_ref()
                .is_none_or(|count| count.used() == self.resident && !count.is_overdrawn())
        );
        for reason in [
            Reason::Replaced,
            Reason::Deleted,
            Reason::Expired,
            Reason::Evicted,
            Reason::Lost,
            Reason::Flushed,
            Reason::Invalidated,
        ] {
            let announced = self.left.get(&(reason as u8)).copied().unwrap_or(0);
            assert_eq!(report.flow.left(reason).items, announced, "{reason:?}");
        }
        assert_eq!(report.forecast.iter().map(|amount| amount.items).sum::<u64>(), present);
        self.check_dump();
    }

    fn unsharded_bytes(&self) -> usize {
        let common = &self.cache.common;
        self.cache.fixed_bytes() + common.descriptors.bytes() + common.compression.overhead_bytes()
    }

    fn check_dump(&self) {
        let (mut walked, mut cursor) = (HashMap::new(), Some(Cursor::default()));
        while let Some(at) = cursor {
            cursor = self.cache.walk(at, self.now, |found| {
                let entry = if found.is_on_flash() || found.compressed().is_some() {
                    let value = self.living[found.item.key()].value.clone();
                    assert_eq!(value.len(), found.value_bytes());
                    steps::entry_with(value, found, self.now)
                } else {
                    steps::entry_of(found, self.now)
                };
                assert!(walked.insert(found.item.key().to_vec(), entry).is_none());
            });
        }
        assert!(walked == self.living, "the cache and the model hold different items");
    }
}

/// What happened in all the runs, to show that a test has reached what it is for.
#[derive(Debug, Default)]
struct Totals {
    evictions: u64,
    page_moves: u64,
    lost: u64,
    flash_hits: u64,
    returned_to_ram: u64,
    rescued: u64,
    dropped: u64,
    compressed: u64,
    decompressed: u64,
    expanded: u64,
    trainings: u64,
}

impl Totals {
    fn add(&mut self, cache: &Cache, now: Time) {
        let report = cache.report(now);
        assert!(report.flow.left(Reason::Invalidated).items > 0);
        self.evictions += report.flow.left(Reason::Evicted).items;
        self.lost += report.flow.left(Reason::Lost).items;
        self.page_moves += report.compacted_pages;
        self.decompressed += report.compression.decompressed;
        self.compressed += cache.compression_counters().compressed.get();
        self.expanded += cache.compression_counters().expanded.get();
        self.trainings += cache.compression_counters().trainings.get();
        if let Some(counters) = cache.tier().map(|tier| &tier.counters) {
            self.flash_hits += counters.hits.get();
            self.returned_to_ram += counters.returned_to_ram.get();
            self.rescued += counters.rescued.get();
            self.dropped += counters.dropped_records.get();
        }
    }
}

fn run(options: &Options, keys: usize, largest_value_bytes: usize, resizes: bool) -> Totals {
    run_with_faults(options, keys, largest_value_bytes, resizes, 0.0)
}

/// Runs each seed.
fn run_with_faults(
    options: &Options,
    keys: usize,
    largest_value_bytes: usize,
    resizes: bool,
    faults: f64,
) -> Totals {
    let chosen = std::env::var("EBBCACHE_SEED").ok().map(|seed| seed.parse().unwrap());
    let mut totals = Totals::default();
    for seed in chosen.map_or(1..4, |seed| seed..seed + 1) {
        println!("EBBCACHE_SEED={seed}");
        let mut model = Model::new(seed, options.clone(), keys, largest_value_bytes, faults);
        for _ in 0..20 {
            (0..4000).for_each(|_| model.step());
            if resizes {
                model.cache.set_memory_limit(model.random.usize(2 * MIB..8 * MIB));
                (0..100).for_each(|_| model.step());
            }
            model.audit();
        }
        totals.add(&model.cache, model.now);
        model.flush(Deadline::PAST);
        model.audit();
        model.check_that_flash_is_free();
        model.work_the_compressor();
        model.cache.take_stock(model.now);
        assert!(model.cache.dictionaries().is_empty());
        assert_eq!(model.cache.common.pool.memory.used(), model.unsharded_bytes());
        assert_eq!(
            (model.cache.common.policy.kept.used(), model.cache.common.policy.pins.displaced()),
            (0, None)
        );
    }
    totals
}

fn keeping(keep_share: f64, options: Options) -> Options {
    let keep = RegexSet::new(["^keep"]).ok();
    Options { keep, keep_share, preserve_outranks_guarantee: true, ..options }
}

#[test]
fn with_room_to_spare_nothing_is_lost() {
    let Totals { evictions, page_moves, .. } =
        run(&Options::new(128 * MIB, 1), 20_000, 50_000, false);
    assert!(evictions == 0 && page_moves > 0);
}

#[test]
fn a_full_cache_evicts_by_the_rules() {
    let Totals { evictions, page_moves, .. } =
        run(&keeping(0.9, Options::new(4 * MIB, 1)), 20_000, 20_000, false);
    assert!(evictions > 0 && page_moves > 0);
}

#[test]
fn several_shards_shrink_and_grow() {
    let options = Options { sweep_batch: 3, ..keeping(0.001, Options::new(32 * MIB, 1)) };
    assert!(run(&options, 20_000, 200_000, true).evictions > 0);
}

#[test]
fn the_item_limit_holds_across_shards() {
    let options = Options {
        max_items: Some(300),
        preserve_outranks_guarantee: true,
        ..Options::new(64 * MIB, 1)
    };
    assert!(run(&options, 2000, 2000, false).evictions > 0);
}

#[test]
fn without_eviction_a_refused_write_changes_nothing() {
    let options = Options { evict: false, ..Options::new(2 * MIB, 1) };
    assert_eq!(run(&options, 5000, 100_000, false).evictions, 0);
}
