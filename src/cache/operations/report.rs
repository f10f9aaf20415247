//! The cache's figures, gathered a shard at a time with no walk over the items.

use std::collections::BTreeMap;
use std::time::Duration;

use crate::cache::compression::CompressionCounters;
use crate::cache::eviction::{BandReport, LruTuning};
use crate::cache::item::{Amount, ClassId, EXPIRY_BYTES, HEADER_BYTES};
use crate::cache::shard::{CompressedValues, EventCounts, Flow, Holdings, Shard};
use crate::cache::sizing::SizingReport;
use crate::cache::state::Cache;
use crate::cache::state::PROBE_LENGTHS;
use crate::cache::tier::TierReport;
use crate::cache::time::Time;
use crate::sys::memory::PAGE_BYTES;

/// The forecast's spans end here. Two more follow: later, and never.
pub const HORIZON_SECONDS: [u64; 6] = [1, 10, 60, 600, 3600, 86_400];

#[derive(Clone, Default)]
pub struct ClassReport {
    pub holdings: Holdings,
    pub counts: EventCounts,
    pub pages: usize,
    pub free_slots: usize,
    /// How long the items that are next in line have been idle.
    pub idle_seconds: u32,
    pub evicted_idle_seconds: u32,
}

pub struct ShardReport {
    pub hits: u64,
    pub tries: u64,
    pub amount: Amount,
    pub evictions: u64,
    pub lock_waits: u64,
}

#[derive(Default)]
pub struct CompressionReport {
    pub values: CompressedValues,
    pub dictionaries: usize,
    pub overhead_bytes: usize,
    /// Values that workers have decompressed.
    pub decompressed: u64,
}

#[derive(Default)]
pub struct Report {
    pub holdings: Holdings,
    pub flow: Flow,
    pub counts: EventCounts,
    pub classes: Vec<ClassReport>,
    pub shards: Vec<ShardReport>,
    pub forecast: [Amount; HORIZON_SECONDS.len() + 2],
    /// How long ago the oldest second that still holds items ended.
    pub expiry_lag: Duration,
    /// Reads by the number of index buckets that they looked at. The last is "or more".
    pub probes: [u64; PROBE_LENGTHS],
    pub reads_of_expired: u64,
    pub reads_of_flushed: u64,
    pub reads_of_evicted: u64,
    pub saved_micros: u64,
    pub index_buckets: usize,
    pub index_bytes: usize,
    pub memory_used_bytes: usize,
    pub free_pages: usize,
    /// The whole pages of large values.
    pub value_pages: usize,
    pub compacted_pages: u64,
    pub memory_refusals: u64,
    pub rules: usize,
    pub rule_bytes: usize,
    pub rule_limit_bytes: usize,
    pub cost_trust: f32,
    /// By memcached's size class.
    pub bands: Vec<BandReport>,
    pub lru: LruTuning,
    /// The costly items that have been due in spare memory, and those of them that had been read.
    pub costly_turns: [u64; 2],
    /// The items whose values are on flash, with the RAM that they take.
    pub stubs: Amount,
    pub flash: Option<TierReport>,
    pub compression: CompressionReport,
}

impl Cache {
    pub fn report(&self, now: Time) -> Report {
        let pool = &self.common.pool;
        let mut report = Report {
            classes: vec![ClassReport::default(); ClassId::COUNT],
            memory_used_bytes: pool.memory.used(),
            free_pages: pool.free_pages(),
            memory_refusals: pool.refusals(),
            rules: self.common.rules.count(),
            rule_bytes: self.common.rules.bytes(),
            rule_limit_bytes: self.rule_limit(),
            cost_trust: self.common.trust(),
            bands: self.common.policy.band_reports(),
            lru: self.lru_tuning(),
            flash: self.tier().map(|tier| tier.report()),
            compression: CompressionReport {
                dictionaries: self.dictionaries().len(),
                overhead_bytes: self.common.compression.overhead_bytes(),
                ..CompressionReport::default()
            },
            ..Report::default()
        };
        for (number, member) in self.shards.iter().enumerate() {
            if member.lock.read(0, Shard::flush_at).has_passed(now) {
                self.change(number, now, |_| ());
            }
            let (amount, evictions) =
                member.lock.read(0, |shard| (report.add(shard, now), shard.evictions()));
            let reads = self.read_counters.iter().map(|counters| &counters.shards[number]);
            let (hits, misses) = reads
                .fold((0, 0), |sum, reads| (sum.0 + reads.hits.get(), sum.1 + reads.misses.get()));
            report.shards.push(ShardReport {
                hits,
                tries: hits + misses,
                amount,
                evictions,
                lock_waits: member.lock.waits(),
            });
        }
        for counters in &self.read_counters {
            report
                .probes
                .iter_mut()
                .zip(&counters.probes)
                .for_each(|(sum, count)| *sum += count.get());
            report.reads_of_expired += counters.expired.get();
            report.reads_of_flushed += counters.flushed.get();
            report.reads_of_evicted += counters.evicted.get();
            report.saved_micros += counters.saved_micros.get();
            report.compression.decompressed += counters.decompressed.get();
        }
        report
    }

    pub fn compression_counters(&self) -> &CompressionCounters {
        &self.common.compression.counters
    }

    /// By the class's number.
    pub fn has_items_of(&self, number: usize) -> bool {
        let holds = |shard: &Shard| {
            let class = shard.counters.classes.get(number.wrapping_sub(1));
            class.is_some_and(|class| class.holdings.amount.items > 0)
        };
        self.shards.iter().any(|member| member.lock.read(0, holds))
    }

    /// Items by size, rounded up to 32 bytes. `None` unless sizes are tracked.
    pub fn sizes(&self) -> Option<BTreeMap<usize, u64>> {
        let mut sizes = BTreeMap::new();
        for member in &self.shards {
            member.lock.read(0, |shard| {
                let counts = shard.counters.sizes.as_ref()?;
                counts.iter().for_each(|(&size, count)| *sizes.entry(size).or_default() += count);
                Some(())
            })?;
        }
        Some(sizes)
    }

    /// `None` if sampling is off.
    pub fn sizing(&self, now: Time) -> Option<SizingReport> {
        self.update_sizing(now);
        Some(self.sizing.as_ref()?.report(self.common.options.high_watermark))
    }

    pub fn reset_counters(&self) {
        for member in &self.shards {
            member.lock.write(|shard| shard.counters.reset());
            member.lock.reset_waits();
        }
        self.read_counters.iter().for_each(|counters| counters.reset());
        self.common.tier.iter().for_each(|tier| tier.reset_counters());
        self.common.compression.reset_counters();
        if let Some(sizing) = &self.sizing {
            sizing.reset();
        }
    }
}

impl Report {
    /// Returns what the shard holds.
    fn add(&mut self, shard: &Shard, now: Time) -> Amount {
        let mut held = Amount::default();
        for (class, report) in ClassId::all().zip(&mut self.classes) {
            let counters = &shard.counters.classes[class.index()];
            held += counters.holdings.amount;
            self.holdings.add(counters.holdings);
            self.counts.add(&counters.counts);
            report.holdings.add(counters.holdings);
            report.counts.add(&counters.counts);
            report.pages += shard.slabs().pages(class);
            report.free_slots += shard.slabs().free_slots(class);
            report.evicted_idle_seconds =
                report.evicted_idle_seconds.max(counters.evicted_idle_seconds);
        }
        self.add_idle_times(shard, now);
        shard.queues.add_to(&mut self.bands);
        self.costly_turns
            .iter_mut()
            .zip(shard.queues.costly_turns)
            .for_each(|(sum, own)| *sum += own);
        self.flow.add(&shard.counters.flow);
        self.compacted_pages += shard.counters.compacted_pages;
        self.stubs += shard.counters.stubs;
        self.compression.values.add(shard.counters.compressed);
        self.value_pages += shard.counters.value_pages;
        self.index_buckets += shard.index().buckets();
        self.index_bytes += shard.index().pages() * PAGE_BYTES;
        self.add_forecast(shard, held, now);
        held
    }

    /// A class is as idle as what is next in line in the bands that its items can be in.
    fn add_idle_times(&mut self, shard: &Shard, now: Time) {
        let mut least_bytes = 0;
        for (class, report) in ClassId::all().zip(&mut self.classes) {
            let slot_bytes =
                if class == ClassId::LARGE { u32::MAX as usize } else { class.slot_bytes() };
            if shard.counters.classes[class.index()].holdings.amount.items > 0 {
                let oldest =
                    shard.queues.oldest_of(least_bytes, slot_bytes + EXPIRY_BYTES - HEADER_BYTES);
                let idle_seconds = oldest.map(|at| shard.item(at).marks().idle_seconds(now));
                report.idle_seconds = idle_seconds.fold(report.idle_seconds, u32::max);
            }
            least_bytes = slot_bytes + 1 - HEADER_BYTES;
        }
    }

    /// A coarse bucket counts from its first second, so a far deadline may be put a little early.
    fn add_forecast(&mut self, shard: &Shard, held: Amount, now: Time) {
        let second = u64::from(now.second());
        let span_of = |due: u64| HORIZON_SECONDS.partition_point(|&horizon| second + horizon < due);
        let last = shard
            .flush_at()
            .remaining(now)
            .map_or(HORIZON_SECONDS.len() + 1, |left| span_of(second + left.as_secs()));
        let mut immortal = held;
        for (seconds, amount) in shard.wheel.amounts() {
            self.forecast[span_of(seconds.start).min(last)] += amount;
            immortal -= amount;
            if seconds.end <= second {
                self.expiry_lag =
                    self.expiry_lag.max(now.since(Time::from_second(seconds.end as u32)));
            }
        }
        self.forecast[last] += immortal;
    }
}
