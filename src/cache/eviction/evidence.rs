//! What recent reads say that memory is worth to each queue.
//!
//! A *late* read finds an item that a slightly smaller queue would have lost, so it shows a need
//! before anything is lost. A miss on an evicted key shows a need that reaches further.

use std::sync::atomic::AtomicU32;
use std::sync::atomic::Ordering::Relaxed;

use super::history::Regret;
use super::split::{Standing, TICKS_PER_TURNOVER, Worth};
use crate::cache::item::{Band, Queue, Weight};

/// A queue that this many reads in a row have passed by is no longer in use, unless it is known to
/// come back from such a silence.
const SILENT_READS: f32 = 64.0;
/// Unless this share of its arrivals is read late, a queue holds a scan.
const WANTED_SHARE: f32 = 0.005;
/// The share of a queue in which a read is late.
const LATE_SHARE: f32 = 0.25;

/// From which age on a read is late. `fullness` is the share of the memory that is in use.
pub(super) fn late_age(
    queue: Queue,
    standings: &[Standing; 3],
    is_growing: bool,
    fullness: f32,
) -> u32 {
    let late = |queue: Queue, share: f32| {
        (standings[queue as usize].age.unwrap_or(0) as f32 * share) as u32
    };
    let age = match queue {
        // It evicts over a range of ages below that of its oldest item, and above the new items'.
        Queue::Main => late(queue, 0.5).max(
            late(Queue::Written, 1.0 - LATE_SHARE)
                .max(late(Queue::Loaded, 1.0 - LATE_SHARE))
                .min(late(queue, 1.5)),
        ),
        _ => late(queue, 1.0 - LATE_SHARE),
    };
    // The first items of a band have seen it turn over many times, just by its growing.
    let age = age.clamp(2, if is_growing { TICKS_PER_TURNOVER } else { u32::MAX });
    // While there is free memory, the stay will be longer than any so far.
    (age as f32 / fullness) as u32
}

/// A wrapping count that only one thread adds to.
#[derive(Default)]
pub(super) struct Tick(AtomicU32);

impl Tick {
    #[inline]
    pub(super) fn add(&self, amount: u32) {
        self.0.store(self.0.load(Relaxed).wrapping_add(amount), Relaxed);
    }
}

#[derive(Default)]
pub(super) struct Hits {
    pub(super) all: Tick,
    pub(super) late: Tick,
    /// The ticks that the items had waited for them.
    pub(super) waits: Tick,
}

/// One thread's counts of its reads.
#[repr(align(128))]
pub struct Witness {
    pub(super) hits: [[Hits; 3]; Band::COUNT],
    pub(super) late_by_cost: [Tick; Weight::DOUBLINGS],
    pub(super) misses: Tick,
}

impl Default for Witness {
    fn default() -> Self {
        Self {
            hits: std::array::from_fn(|_| Default::default()),
            late_by_cost: Default::default(),
            misses: Tick::default(),
        }
    }
}

/// Follows the sum of one count over all threads.
#[derive(Clone, Copy, Default)]
struct Follower(u32);

impl Follower {
    fn news<'a>(
        &mut self,
        all: &(impl Iterator<Item = &'a Witness> + Clone),
        tick: impl Fn(&Witness) -> &Tick,
    ) -> u32 {
        let counts = all.clone().map(|witness| tick(witness).0.load(Relaxed));
        let sum = counts.fold(0, u32::wrapping_add);
        sum.wrapping_sub(std::mem::replace(&mut self.0, sum))
    }
}

#[derive(Clone, Copy, Default)]
struct Record {
    all_hits: Follower,
    late_hits: Follower,
    waits: Follower,
    has_news: bool,
    has_late_news: bool,
    /// The reads of other queues since the last of this one, and the most there have been lately.
    silence: f32,
    longest_silence: f32,
    hits: f32,
    late_reads: f32,
    waited_ticks: f32,
    regret: Regret,
}

impl Record {
    /// All that went before counts for nothing once the reads have stopped.
    fn if_current(self) -> Self {
        if self.silence < SILENT_READS.max(2.0 * self.longest_silence) {
            self
        } else {
            Self::default()
        }
    }
}

/// Counts in which old reads fade.
pub(super) struct Evidence {
    records: [[Record; 3]; Band::COUNT],
    by_cost: [Follower; Weight::DOUBLINGS],
    misses: Follower,
    pub(super) late_by_cost: [f32; Weight::DOUBLINGS],
    pub(super) reads: f32,
}

impl Evidence {
    pub(super) fn new() -> Self {
        Self {
            records: [[Record::default(); _]; _],
            by_cost: Default::default(),
            misses: Follower::default(),
            late_by_cost: Default::default(),
            reads: 0.0,
        }
    }

    /// What was known before keeps the share `kept` of its say.
    pub(super) fn gather<'a>(
        &mut self,
        witnesses: &(impl Iterator<Item = &'a Witness> + Clone),
        regrets: &[[Regret; 3]; Band::COUNT],
        (kept, kept_long): (f32, f32),
    ) {
        let mut reads = self.misses.news(witnesses, |witness| &witness.misses);
        for (number, record) in self.records.as_flattened_mut().iter_mut().enumerate() {
            let hits = record.all_hits.news(witnesses, |own| &own.hits.as_flattened()[number].all);
            let late =
                record.late_hits.news(witnesses, |own| &own.hits.as_flattened()[number].late);
            let (old, new) = (record.regret, regrets.as_flattened()[number]);
            reads = reads.saturating_add(hits);
            let waits = record.waits.news(witnesses, |own| &own.hits.as_flattened()[number].waits);
            record.has_news = hits > 0 || new.sampled > 0.0;
            record.has_late_news = late > 0;
            record.waited_ticks = fade(record.waited_ticks, kept_long) + waits as f32;
            record.hits = fade(record.hits, kept_long) + hits as f32;
            record.late_reads = fade(record.late_reads, kept) + late as f32;
            record.regret = Regret {
                sampled: fade(old.sampled, kept) + new.sampled,
                misses: fade(old.misses, kept) + new.misses,
                lacking_bytes: fade(old.lacking_bytes, kept) + new.lacking_bytes,
            };
        }
        for record in self.records.as_flattened_mut() {
            record.longest_silence = fade(record.longest_silence, kept_long);
            if record.has_news {
                record.longest_silence =
                    record.longest_silence.max(std::mem::take(&mut record.silence));
            } else if record.hits > 0.0 || record.regret.sampled > 0.0 {
                record.silence += reads as f32;
            }
        }
        for (level, (late, follower)) in
            self.late_by_cost.iter_mut().zip(&mut self.by_cost).enumerate()
        {
            *late =
                fade(*late, kept) + follower.news(witnesses, |own| &own.late_by_cost[level]) as f32;
        }
        self.reads = fade(self.reads, kept) + reads as f32;
    }

    /// `arrivals` is the number of items that joined the queue, faded like the reads.
    pub(super) fn worth(&self, band: Band, queue: Queue, bytes: u64, arrivals: f32) -> Worth {
        let Record { late_reads, regret, has_late_news, .. } =
            self.records[band.index()][queue as usize].if_current();
        // A queue of a few items says nothing about its last quarter.
        let late_bytes = (bytes as f32 * LATE_SHARE).max(band.item_bytes() as f32);
        let misses = regret.misses * (1.0 - 1.0 / regret.sampled.max(1.0));
        let mean_lack = regret.lacking_bytes / regret.misses.max(1.0);
        Worth {
            hits_per_byte: (late_reads / late_bytes).max(misses / (late_bytes + 2.0 * mean_lack)),
            reads: late_reads + regret.sampled,
            is_wanted: late_reads + misses > (WANTED_SHARE * arrivals).max(1.0),
            is_pressed: has_late_news || misses >= 1.0,
        }
    }

    /// How long the band's items have waited for the reads that came. What they spent in the
    /// cache beyond that was idle.
    pub(super) fn waited_ticks(&self, band: Band) -> f32 {
        self.records[band.index()].iter().map(|record| record.if_current().waited_ticks).sum()
    }

    pub(super) fn is_read(&self, band: Band) -> bool {
        self.records[band.index()].iter().any(|record| record.if_current().hits >= 1.0)
    }

    /// The most misses that one more byte would have prevented in any queue.
    pub(super) fn regret_per_byte(&self) -> f32 {
        let regrets = self.records.as_flattened().iter().map(|record| record.regret);
        let clear = regrets.filter(|regret| regret.sampled >= 4.0);
        clear
            .map(|regret| regret.misses * regret.misses / (2.0 * regret.lacking_bytes))
            .fold(0.0, f32::max)
    }
}

/// Ends at zero and not in denormals, which are slow.
pub(super) fn fade(count: f32, kept: f32) -> f32 {
    if count < 1e-3 { 0.0 } else { count * kept }
}
