//! What the shards publish about their queues, so that all of them can be evicted from as one.

use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicU32, AtomicU64};

use crossbeam_utils::CachePadded;

use super::split::{Standing, TICKS_PER_TURNOVER};
use crate::cache::item::{Band, Queue, Weight};

/// In place of the oldest tick of an empty list.
pub(super) const EMPTY: u64 = u64::MAX;
const FRACTIONS_PER_TICK: f32 = (1 << 20) as f32;

#[derive(Default)]
pub(super) struct BandGauge {
    /// By [`Queue::ORDINARY`].
    pub(super) bytes: [AtomicU64; 3],
    pub(super) items: AtomicU64,
    /// All the bytes that have ever joined, by [`Queue::NEW`].
    pub(super) arrived: [AtomicU64; 2],
    /// The whole cache's count of those, when the last of them did.
    last_arrival: AtomicU64,
    /// How many joined then.
    newest_bytes: AtomicU64,
    /// The bits of the mean load time of new items, in doublings.
    pub(super) typical_cost: AtomicU32,
    pub(super) evictions: AtomicU64,
    /// The clock, in fractions of a tick.
    progress: AtomicU64,
}

impl BandGauge {
    pub(super) fn total_bytes(&self) -> u64 {
        self.bytes.iter().map(|bytes| bytes.load(Relaxed)).sum()
    }
}

pub(super) struct Gauges {
    /// Apart from the rest, because every hit reads them and they seldom change.
    clocks: CachePadded<[AtomicU64; Band::COUNT]>,
    bands: [CachePadded<BandGauge>; Band::COUNT],
    /// By band, queue and shard: no item of that list was last used before this tick.
    oldest: Box<[AtomicU64]>,
    shards: usize,
    pub(super) bytes_by_cost: [AtomicU64; Weight::DOUBLINGS],
    pub(super) arrived: CachePadded<AtomicU64>,
}

impl Gauges {
    pub(super) fn new(shards: usize) -> Self {
        Self {
            clocks: CachePadded::new(std::array::from_fn(|_| AtomicU64::new(0))),
            bands: std::array::from_fn(|_| CachePadded::default()),
            oldest: (0..Band::COUNT * 3 * shards).map(|_| AtomicU64::new(EMPTY)).collect(),
            shards,
            bytes_by_cost: Default::default(),
            arrived: CachePadded::default(),
        }
    }

    pub(super) fn heap_bytes(&self) -> usize {
        size_of_val(&*self.oldest)
    }

    #[inline]
    pub(super) fn band(&self, band: Band) -> &BandGauge {
        &self.bands[band.index()]
    }

    #[inline]
    pub(super) fn clock(&self, band: Band) -> u64 {
        self.clocks[band.index()].load(Relaxed)
    }

    /// Moves the band's clock on by new items, which its gauge already includes.
    pub(super) fn arrive(&self, band: Band, bytes: [u64; 2], free_bytes: u64) {
        let (gauge, sum) = (self.band(band), bytes.iter().sum());
        for (arrived, bytes) in gauge.arrived.iter().zip(bytes).filter(|&(_, bytes)| bytes > 0) {
            arrived.fetch_add(bytes, Relaxed);
        }
        gauge.last_arrival.store(self.arrived.fetch_add(sum, Relaxed) + sum, Relaxed);
        gauge.newest_bytes.store(sum, Relaxed);
        // A band that grows from nothing would otherwise age its first items by many turnovers.
        let held = gauge.total_bytes().max(sum);
        let turnover_bytes = held.max(free_bytes.min(8 * held));
        self.advance(band, sum as f32 / turnover_bytes as f32);
    }

    /// The bytes that have joined other bands since any joined this one.
    pub(super) fn since_arrival(&self, band: Band) -> u64 {
        self.arrived.load(Relaxed).saturating_sub(self.band(band).last_arrival.load(Relaxed))
    }

    /// Whether the band's new queues hold its last arrival and nothing else.
    pub(super) fn has_only_newest(&self, band: Band) -> bool {
        let gauge = self.band(band);
        let bytes = Queue::NEW.map(|queue| gauge.bytes[queue as usize].load(Relaxed));
        bytes.iter().sum::<u64>() == gauge.newest_bytes.load(Relaxed)
    }

    pub(super) fn advance(&self, band: Band, turnovers: f32) {
        let step = (turnovers * TICKS_PER_TURNOVER as f32 * FRACTIONS_PER_TICK) as u64;
        let tick =
            (self.band(band).progress.fetch_add(step, Relaxed) + step) / FRACTIONS_PER_TICK as u64;
        if tick > self.clock(band) {
            self.clocks[band.index()].fetch_max(tick, Relaxed);
        }
    }

    #[inline]
    pub(super) fn set_oldest(&self, band: Band, queue: Queue, shard: usize, tick: u64) {
        self.oldest_by_shard(band, queue)[shard].store(tick, Relaxed);
    }

    pub(super) fn standings(&self, band: Band) -> [Standing; 3] {
        Queue::ORDINARY.map(|queue| {
            let ticks = self.oldest_by_shard(band, queue).iter().map(|tick| tick.load(Relaxed));
            Standing {
                bytes: self.band(band).bytes[queue as usize].load(Relaxed),
                age: ticks.min().and_then(|tick| self.age(band, tick)),
            }
        })
    }

    /// The first shard from `first` on whose list may have an item of this age.
    pub(super) fn shard_with(
        &self,
        band: Band,
        queue: Queue,
        age: u32,
        first: usize,
    ) -> Option<usize> {
        let oldest = self.oldest_by_shard(band, queue);
        (first..self.shards)
            .chain(0..first)
            .find(|&shard| self.age(band, oldest[shard].load(Relaxed)) >= Some(age))
    }

    fn age(&self, band: Band, tick: u64) -> Option<u32> {
        // Low enough to be multiplied.
        (tick != EMPTY).then(|| self.clock(band).saturating_sub(tick).min(1 << 24) as u32)
    }

    #[inline]
    fn oldest_by_shard(&self, band: Band, queue: Queue) -> &[AtomicU64] {
        &self.oldest[(band.index() * 3 + queue as usize) * self.shards..][..self.shards]
    }
}

/// One shard's part of a gauge. Small changes wait, so that cores seldom share the gauge's line.
#[derive(Clone, Copy, Default)]
pub(super) struct Part {
    pub(super) actual: u64,
    published: u64,
}

impl Part {
    #[inline]
    pub(super) fn is_outdated(self) -> bool {
        self.actual.abs_diff(self.published) * u64::from(TICKS_PER_TURNOVER) > self.published
    }

    pub(super) fn publish(&mut self, gauge: &AtomicU64) {
        if self.actual != self.published {
            gauge.fetch_add(self.actual.wrapping_sub(self.published), Relaxed);
            self.published = self.actual;
        }
    }
}
