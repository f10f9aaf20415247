//! What the hit ratio would be with more or less memory.
//!
//! A fixed share of the key space is played through miniature caches, each that same share of the
//! size it stands for. The share falls as needed to keep the sample at a fixed size.

mod miniature;
mod sample;

use std::sync::atomic::AtomicU32;
use std::sync::atomic::Ordering::Relaxed;

use parking_lot::Mutex;

use super::eviction::Split;
use super::key::KeyHash;
use super::time::{Deadline, Time};
use sample::Sample;

pub const SCALES_PERCENT: [usize; 5] = [25, 50, 100, 200, 400];
const SCALES: usize = SCALES_PERCENT.len();
const ACTUAL: usize = 2;
/// A batch is passed on when it has this many accesses, or stands for this many reads.
const BATCH_ACCESSES: usize = 64;
const BATCH_READS: u32 = 4096;
const MOST_WAITING_ACCESSES: usize = 2048;

#[derive(Clone, Copy, PartialEq)]
pub(super) enum Access {
    Hit { bytes: usize, deadline: Deadline },
    Miss,
    Store { bytes: usize, deadline: Deadline },
    Touch { deadline: Deadline },
    Delete,
}

/// What one handle has seen since it last took the sample's lock.
#[derive(Default)]
pub(super) struct Batch {
    accesses: Vec<(u32, Access)>,
    /// These two count every key, sampled or not.
    reads: u32,
    misses: u32,
}

#[derive(Clone, Copy, PartialEq)]
pub enum MissCause {
    NeverStored,
    Expired,
    Evicted,
    /// Or flushed.
    Deleted,
}

pub struct Prediction {
    /// By [`SCALES_PERCENT`].
    pub hit_ratios: [f64; SCALES],
    /// Shares of the misses, by [`MissCause`].
    pub miss_shares: [f64; 4],
}

pub struct SizingReport {
    /// The share of the keys that is sampled.
    pub rate: f64,
    pub sampled_keys: usize,
    pub sampled_reads: u64,
    /// `None` until enough reads have been seen.
    pub prediction: Option<Prediction>,
    /// The least memory with which nothing would have been evicted lately. `None` if that is
    /// beyond the largest scale.
    pub enough_bytes: Option<usize>,
    /// How long ago the last eviction was, and how long the watch has been kept.
    pub seconds_since_eviction: Option<u32>,
    pub seconds_watched: u32,
}

pub(super) struct Sizing {
    /// A key is sampled if its name is below this.
    threshold: AtomicU32,
    sample: Mutex<Sample>,
}

impl Sizing {
    pub(super) fn new(memory_bytes: usize) -> Self {
        let sample = Sample::new(memory_bytes);
        Self { threshold: sample.threshold().into(), sample: sample.into() }
    }

    pub(super) fn bytes(&self) -> usize {
        self.sample.lock().bytes()
    }

    #[inline(always)]
    pub(super) fn note(&self, batch: &mut Batch, hash: KeyHash, access: Access, now: Time) {
        batch.reads += u32::from(matches!(access, Access::Hit { .. } | Access::Miss));
        batch.misses += u32::from(matches!(access, Access::Miss));
        let name = (hash.remixed() >> 24) as u32;
        if name < self.threshold.load(Relaxed) || batch.reads == BATCH_READS {
            self.note_sampled(batch, (name, access), now);
        }
    }

    #[cold]
    fn note_sampled(&self, batch: &mut Batch, noted: (u32, Access), now: Time) {
        // A run of hits on one key teaches nothing new, and would make the lock a hot spot.
        let is_repeat =
            matches!(noted.1, Access::Hit { .. }) && batch.accesses.ends_with(&[noted, noted]);
        if !is_repeat {
            batch.accesses.push(noted);
        }
        if batch.accesses.len() >= BATCH_ACCESSES || batch.reads >= BATCH_READS {
            self.take(batch, now);
        }
    }

    /// The batch waits if it has no sampled key, or if it can and the sample is busy.
    pub(super) fn take(&self, batch: &mut Batch, now: Time) {
        let sample = match batch.accesses.len() {
            0 => None,
            1..MOST_WAITING_ACCESSES => self.sample.try_lock(),
            _ => Some(self.sample.lock()),
        };
        let Some(mut sample) = sample else { return };
        sample.play(batch, now);
        self.publish(&sample);
        batch.accesses.clear();
        (batch.reads, batch.misses) = (0, 0);
    }

    fn publish(&self, sample: &Sample) {
        if self.threshold.load(Relaxed) != sample.threshold() {
            self.threshold.store(sample.threshold(), Relaxed);
        }
    }

    pub(super) fn flush(&self, at: Deadline, now: Time) {
        self.sample.lock().schedule_flush(at, now);
    }

    /// If the sample is busy, the next call will do.
    pub(super) fn follow(&self, split: Split) {
        if let Some(mut sample) = self.sample.try_lock() {
            sample.follow(split);
        }
    }

    pub(super) fn resize(&self, memory_bytes: usize) {
        self.sample.lock().resize(memory_bytes);
    }

    pub(super) fn take_stock(&self, used_bytes: usize, evictions: u64, now: Time) {
        let mut sample = self.sample.lock();
        sample.take_stock(used_bytes, evictions, now);
        self.publish(&sample);
    }

    /// `reserve` is the share of the memory that the sweeper keeps free.
    pub(super) fn report(&self, reserve: f64) -> SizingReport {
        self.sample.lock().report(reserve)
    }

    pub(super) fn reset(&self) {
        self.sample.lock().reset();
    }
}
