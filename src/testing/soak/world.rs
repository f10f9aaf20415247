//! The clock, the sweeper, the compressor, the disk's threads and the operator.

use std::cell::Cell;
use std::collections::BTreeMap;
use std::io::Cursor;
use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;
use std::{mem, thread};

use fastrand::Rng;

use super::client::{Client, Round, Tokens};
use super::flood::{MOST_OVERDRAFT_BYTES, flood};
use super::losses::{CLIENTS, LossTracker};
use super::upgrade;
use crate::cache::{
    Cache, Compressor, Deadline, FakeDisk, Options, ReadBuffer, Reason, Rest, Scan, TierOptions,
    Time,
};
use crate::config::Config;
use crate::flash::Layout;
use crate::protocol::{Now, cache_options};
use crate::restart::{self, Boot, ClockReading};
use crate::stats::{Sources, Traffic};

const OPERATIONS_PER_ROUND: u64 = 2000;
const MIB: usize = 1 << 20;
/// The times at which three clocks wrap: an item's last access, its deadline, and the load timer.
const CLOCK_WRAPS_MICROS: [u64; 3] = [1_000_000 << 24, 1_000_000 << 25, 1 << 40];
/// An item keeps this much of its shard's write count.
const SERIAL_WRAP: u64 = 1 << 33;
const FIRST_WALL_TIME: Duration = Duration::from_secs(1_900_000_000);
/// Segments, the chance that a call goes wrong, and whether that may destroy what is written.
pub(super) const DISKS: [(usize, f64, bool); 6] = [
    (0, 0.0, false),
    (200, 0.0, false),
    (32, 0.0, false),
    (64, 0.002, true),
    (32, 0.01, false),
    (200, 0.01, false),
];
const FLAGS: [&str; 4] = ["-M", "--max-items=9000", "--keep=7$", "--sweep-batch=3"];
/// How many ticks a busy disk spends on its backlog in a round. It is longer than any timeout.
const BUSY_TICKS: u32 = 30;

/// How the disk behaves in a round.
#[derive(Clone, Copy, PartialEq)]
enum Condition {
    Fine,
    /// It does nothing until the cache has noticed.
    Stalled,
    /// It serves few reads per tick, so the others wait in the queue.
    Busy,
    /// Every read fails.
    Unreadable,
}

pub(super) type SoakTotals = BTreeMap<&'static str, u64>;

pub(super) struct World {
    random: Rng,
    setup: Setup,
    server: Sources,
    clients: Vec<Client>,
    scan: Scan,
    /// Present with `--compress`, once it has been run.
    compressor: Option<Compressor>,
    now: Time,
    flush_at: Deadline,
    /// The memory limit, or more while the cache has yet to shrink to it.
    highest_limit: usize,
    /// How many restarts there have been. They alternate between a disk and a RAM disk.
    restarts: u64,
}

/// What outlasts a restart.
struct Setup {
    seed: u64,
    flags: String,
    flash: Option<TierOptions>,
    disk: Arc<FakeDisk>,
    losses: Arc<LossTracker>,
}

impl Setup {
    fn start(&self, now: Time) -> Sources {
        let config = Config::from_flags(&self.flags.split(' ').collect::<Vec<_>>()).unwrap();
        let flash =
            self.flash.clone().map(|flash| TierOptions { first_generation: now.micros(), ..flash });
        let options = Options { hash_seed: Some(self.seed), ..cache_options(&config, flash) };
        let cache = Cache::new(options, Some(self.losses.clone()), now);
        if let Some(tier) = cache.tier().filter(|_| self.seed % 3 == 1) {
            tier.use_page_cache_of(self.disk.clone());
        }
        Sources::new(config, cache, Arc::default(), Traffic::new(b':').into())
    }
}

impl World {
    /// Consecutive seeds cycle through [`DISKS`]. The other options are chosen at random.
    pub(super) fn new(seed: u64) -> Self {
        let mut random = Rng::with_seed(seed);
        let (segments, faults, drops_writes) = DISKS[seed as usize % DISKS.len()];
        let mut flags = format!("-m{} -t{CLIENTS}", [8, 8, 32][random.usize(..3)]);
        // The short run has one seed of each kind, and the last of them checks -M with flash.
        let is_last_kind = seed as usize % DISKS.len() == DISKS.len() - 1;
        for flag in FLAGS {
            if random.u8(..4) == 0 || (flag == "-M" && is_last_kind) {
                flags = format!("{flags} {flag}");
            }
        }
        // The short run compresses without flash, with flash, and under -M.
        if [0, 2, 5].contains(&seed) || (seed >= DISKS.len() as u64 && random.bool()) {
            flags += " --compress";
        }
        let mut disk = FakeDisk::new(segments, seed, faults);
        disk.drops_writes = drops_writes;
        let flash = (segments > 0).then(|| TierOptions {
            least_item_bytes: [0, 0, 300][random.usize(..3)],
            most_compacted_share: [0.8, 0.8, 0.5, 0.95][random.usize(..4)],
            recache_rate: random.u8(..4).into(),
            ..FakeDisk::options(segments, 1)
        });
        println!("{flags}, {flash:?}");
        let setup = Setup {
            seed,
            flags,
            flash,
            disk: disk.into(),
            losses: LossTracker::new(drops_writes).into(),
        };
        let wrap_micros = CLOCK_WRAPS_MICROS[random.usize(..3)] * random.u64(1..=8);
        let now = Time::from_micros(wrap_micros - 10_000_000);
        let server = setup.start(now);
        let shards = server.cache.report(now).shards.len() as u64;
        server.cache.issue_cas_above(SERIAL_WRAP * shards - 50_000);
        let clients =
            (0..CLIENTS).map(|thread| Client::new(&server.cache, thread, random.fork())).collect();
        Self {
            highest_limit: server.cache.memory_limit(),
            random,
            setup,
            server,
            clients,
            scan: Scan::default(),
            compressor: None,
            now,
            flush_at: Deadline::NEVER,
            restarts: seed,
        }
    }

    pub(super) fn run(mut self, rounds: u64, totals: &mut SoakTotals) {
        for round in 1..=rounds {
            self.play_round(totals);
            self.pass_time();
            match self.random.u8(..200) {
                _ if round == rounds / 2 => self.restart(totals),
                _ if round == rounds * 3 / 4 => self.upgrade(totals),
                0 => self.restart(totals),
                1 => self.flush(),
                2 => self.upgrade(totals),
                _ => {}
            }
        }
        *totals.entry("checked operations").or_default() +=
            rounds * CLIENTS as u64 * OPERATIONS_PER_ROUND;
        self.compressor = None;
        self.empty_the_cache();
        let refusals = flood(&self.server.cache, &self.setup.disk, &mut self.random, self.now);
        assert_eq!(refusals > 0, !self.server.config.cache.evict, "{refusals} stores were refused");
        self.empty_the_cache();
        self.take_stock(totals);
        let report = self.server.cache.report(self.now);
        let on_flash =
            report.flash.map_or(0, |flash| flash.live_bytes + flash.used_segments as u64);
        assert_eq!((report.holdings.amount.bytes, on_flash), (0, 0), "something has leaked");
        self.server.cache.take_stock(self.now);
        assert!(self.server.cache.dictionaries().is_empty(), "a dictionary has leaked");
        self.server.cache.abandon(self.now);
    }

    fn empty_the_cache(&mut self) {
        self.flush_at = Deadline::PAST;
        self.server.cache.flush(self.flush_at, self.now);
        while self.server.cache.sweep(self.now) {}
    }

    fn play_round(&mut self, totals: &mut SoakTotals) {
        let (cache, Setup { disk, losses, .. }, now) = (&*self.server.cache, &self.setup, self.now);
        let faulty = [Condition::Stalled, Condition::Busy, Condition::Unreadable];
        let condition = faulty.get(self.random.usize(..15)).filter(|_| disk.faults > 0.0);
        let condition = condition.copied().unwrap_or(Condition::Fine);
        let is_stalled =
            &AtomicBool::new(matches!(condition, Condition::Stalled | Condition::Busy));
        disk.is_unreadable.store(condition == Condition::Unreadable, Relaxed);
        let new_limit = (self.random.u8(..10) == 0).then(|| self.random.usize(5 * MIB..16 * MIB));
        let round = Round {
            cache,
            disk,
            is_stalled,
            losses,
            now,
            may_refuse: !self.server.config.cache.evict,
            may_miss: matches!(condition, Condition::Stalled | Condition::Unreadable),
            may_fail_changes: condition == Condition::Unreadable,
        };
        self.highest_limit = self.highest_limit.max(new_limit.unwrap_or(0));
        let (mut has_stalled, mut busy_ticks, mut buffer) = (false, 0, ReadBuffer::default());
        let clock_reads = Cell::new(0_u32);
        let is_over = &AtomicBool::new(false);
        let compressor = (self.server.config.cache.compress)
            .then(|| self.compressor.get_or_insert_with(|| Compressor::new(cache, now)));
        thread::scope(|scope| {
            if let Some(compressor) = compressor {
                scope.spawn(move || {
                    while !is_over.load(Relaxed) {
                        if cache.compress(compressor, now) != Rest::None {
                            thread::sleep(Duration::from_micros(300));
                        }
                    }
                });
            }
            let clients = self.clients.iter_mut();
            let clients: Vec<_> = clients
                .map(|client| scope.spawn(move || client.run(round, OPERATIONS_PER_ROUND)))
                .collect();
            new_limit.into_iter().for_each(|bytes| cache.set_memory_limit(bytes));
            while !clients.iter().all(|client| client.is_finished()) {
                let has_cleaned = match cache.tier().filter(|_| is_stalled.load(Relaxed)) {
                    None => disk.write_and_clean(cache, &mut self.scan, now),
                    Some(tier) if condition == Condition::Busy => {
                        // Each call of the disk reads the clock twice, and takes half a tick.
                        cache.serve_flash_reads(&**disk, &mut buffer, Duration::ZERO, || {
                            clock_reads.set(clock_reads.get() + 1);
                            if clock_reads.get().is_multiple_of(4) {
                                tier.tick();
                            }
                            now
                        });
                        busy_ticks = clock_reads.get() / 4;
                        is_stalled.store(busy_ticks < BUSY_TICKS, Relaxed);
                        false
                    }
                    Some(tier) => {
                        // The disk comes back a moment after the cache has noticed the stall.
                        is_stalled.store(!has_stalled, Relaxed);
                        tier.tick();
                        has_stalled |= tier.has_stalled();
                        false
                    }
                };
                if !(cache.sweep(now) | has_cleaned) {
                    thread::sleep(Duration::from_micros(300));
                }
            }
            is_over.store(true, Relaxed);
        });
        disk.is_unreadable.store(false, Relaxed);
        // Reads that were given up still hold their segments.
        disk.serve_flash_reads(cache, &mut buffer, now);
        // A smaller limit is reached only as items leave, but nothing may grow past the old one.
        let (report, limit) = (cache.report(now), self.highest_limit);
        let used_bytes = report.memory_used_bytes;
        // Under -M nothing is evicted to pay for the compressor's tables, if it starts in a full cache.
        let unpaid_bytes = if round.may_refuse { report.compression.overhead_bytes } else { 0 };
        assert!(
            used_bytes <= limit + MOST_OVERDRAFT_BYTES + unpaid_bytes,
            "{used_bytes} bytes are in use under a limit of {limit}"
        );
        self.highest_limit = limit.min(used_bytes.max(cache.memory_limit()));
        assert_eq!(losses.unexplained_losses(), 0, "an intact item was lost");
        let mut add = |name, count: bool| *totals.entry(name).or_default() += u64::from(count);
        add("disk stalls", has_stalled);
        add("spells of a busy disk", busy_ticks >= BUSY_TICKS);
        add("spells of failing reads", condition == Condition::Unreadable);
        add("rounds without eviction", round.may_refuse && cache.tier().is_some());
    }

    fn pass_time(&mut self) {
        let most_micros = if self.random.u8(..50) == 0 { 1 << 34 } else { 1 << 20 };
        let before = self.now;
        self.now = Time::from_micros(
            before.micros() + (self.random.u64(..most_micros) >> self.random.u32(..4)),
        );
        if self.now.second() != before.second() {
            self.server.cache.take_stock(self.now);
        }
        self.follow_flush();
    }

    fn flush(&mut self) {
        let later = Deadline::after(self.now, Duration::from_secs(2));
        self.flush_at = if self.random.bool() { Deadline::PAST } else { later };
        self.server.cache.flush(self.flush_at, self.now);
        self.follow_flush();
    }

    fn follow_flush(&mut self) {
        if self.flush_at.has_passed(self.now) {
            self.flush_at = Deadline::NEVER;
            self.clients.iter_mut().for_each(Client::forget_all);
        }
    }

    /// Writes out what is buffered, checks the counters and adds them to the totals.
    fn take_stock(&self, totals: &mut SoakTotals) {
        let cache = &self.server.cache;
        let mut add = |name, count| *totals.entry(name).or_default() += count;
        if let Some(tier) = cache.tier() {
            self.setup.disk.write_out(cache, self.now);
            add("flash hits", tier.counters.hits.get());
            add("flash records copied", tier.counters.rescued.get());
        }
        let report = cache.report(self.now);
        let records = [
            ("items replaced", Reason::Replaced),
            ("items deleted", Reason::Deleted),
            ("items expired", Reason::Expired),
            ("items evicted", Reason::Evicted),
            ("items lost to disk faults", Reason::Lost),
            ("items flushed", Reason::Flushed),
            ("items invalidated", Reason::Invalidated),
        ];
        let left = records.map(|(name, reason)| (name, report.flow.left(reason).items));
        left.iter().for_each(|&(name, count)| add(name, count));
        add("page moves", report.compacted_pages);
        let compression = cache.compression_counters();
        add("values compressed", compression.compressed.get());
        add("values decompressed", report.compression.decompressed);
        add("values made plain again", compression.expanded.get());
        add("compressed values on flash at a stop", report.compression.values.on_flash.items);
        add(
            "dictionaries beyond the first at a stop",
            report.compression.dictionaries.saturating_sub(1) as u64,
        );
        assert_eq!(compression.damaged.get(), 0, "a value did not decompress");
        assert_eq!(
            report.flow.stored,
            report.holdings.amount.items + left.iter().map(|fate| fate.1).sum::<u64>()
        );
        let counted = cache.tier().map_or(0, |tier| {
            tier.counters.lost_to_damage.get() + tier.counters.lost_to_changes.get()
        });
        assert_eq!(report.flow.left(Reason::Lost).items, counted, "the log would miscount losses");
        assert!(
            self.server.config.cache.evict || report.flow.left(Reason::Evicted).items == 0,
            "an item was evicted under -M"
        );
        assert_eq!(cache.transfers().used(), 0);
    }

    /// A load may move values to flash, and then waits for them to be written.
    fn with_writer<R>(&self, load: impl FnOnce() -> R) -> R {
        let (is_done, disk, cache, now) =
            (AtomicBool::new(false), &self.setup.disk, &self.server.cache, self.now);
        thread::scope(|scope| {
            scope.spawn(|| {
                while !is_done.load(Relaxed) {
                    disk.write_blocks(cache, now);
                    thread::sleep(Duration::from_millis(1));
                }
            });
            let loaded = load();
            is_done.store(true, Relaxed);
            loaded
        })
    }

    /// Puts an empty cache in the place of the present one. Returns that, and its flash file's layout.
    fn replace_cache(&mut self, totals: &mut SoakTotals) -> (Arc<Cache>, Layout) {
        self.take_stock(totals);
        self.compressor = None;
        let old = mem::replace(&mut self.server, self.setup.start(self.now)).cache;
        self.highest_limit = self.server.cache.memory_limit();
        let whole = old.tier().map(|tier| (1, 0..tier.geometry.total_bytes()));
        (old, Layout(whole.into_iter().collect()))
    }

    fn upgrade(&mut self, totals: &mut SoakTotals) {
        let (old, layout) = self.replace_cache(totals);
        let (cache, used_bytes) = (&self.server.cache, old.used_bytes());
        let held = upgrade::hold_segments(&old, cache);
        let lost = self.with_writer(|| upgrade::move_items(&old, &self.server, &layout, self.now));
        held.into_iter().for_each(|segment| cache.tier().unwrap().let_go(segment));
        old.abandon(self.now);
        *totals.entry("upgrades").or_default() += 1;
        let limit = cache.memory_limit();
        assert!(lost == 0 || used_bytes > limit - limit / 16, "{lost} lost of {used_bytes} bytes");
        for client in &mut self.clients {
            client.reconnect(cache, &self.setup.losses, (lost > 0, Tokens::Kept), self.now);
        }
    }

    fn restart(&mut self, totals: &mut SoakTotals) {
        let (stopped, layout) = self.replace_cache(totals);
        let wall = FIRST_WALL_TIME + self.now.since(Time::default());
        let moment = ClockReading { now: Now { time: self.now, wall }, boot: Boot::default() };
        let used_bytes = stopped.report(self.now).memory_used_bytes;
        self.restarts += 1;
        let (kind, loaded) = if self.restarts.is_multiple_of(2) {
            let file = restart::save_to_ram_disk(&stopped, &layout, moment);
            let loaded = self
                .with_writer(|| restart::load_from_ram_disk(&file, &self.server, &layout, moment));
            ("restarts through a RAM disk", loaded.unwrap())
        } else {
            let mut file = Cursor::new(Vec::new());
            restart::save(&stopped, &layout, moment, &mut file, || Ok(())).unwrap();
            let loaded = self.with_writer(|| {
                restart::load(file, &self.server, &layout, moment, &AtomicBool::new(false))
            });
            ("restarts through a disk", loaded.unwrap())
        };
        stopped.abandon(self.now);
        *totals.entry(kind).or_default() += 1;
        assert_eq!((loaded.expired, loaded.too_large, loaded.without_flash), (0, 0, 0));
        assert_eq!(loaded.without_dictionary, 0);
        let (cache, is_lossy) = (&self.server.cache, loaded.restored < loaded.saved);
        let (limit, free_bytes) = (cache.memory_limit(), cache.free_bytes());
        let lacks_room = used_bytes > limit - limit / 16 && free_bytes < limit / 5;
        assert!(
            lacks_room || !is_lossy,
            "{used_bytes} bytes became {loaded}, with {free_bytes} free"
        );
        for client in &mut self.clients {
            client.reconnect(cache, &self.setup.losses, (is_lossy, Tokens::New), self.now);
        }
    }
}
