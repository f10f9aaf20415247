//! Picks the sampled keys out of all requests, and shares the sample between threads.

use std::sync::atomic::AtomicU32;
use std::sync::atomic::Ordering::Relaxed;

use parking_lot::Mutex;

use super::batch::{Access, Batch};
use super::cost::Costs;
use super::report::SizingReport;
use super::sample::Sample;
use crate::cache::eviction::{Guarantee, LruTuning};
use crate::cache::item::KeyHash;
use crate::cache::time::{Deadline, Time};

/// A batch is passed on when it has this many accesses, or stands for this many reads.
const BATCH_ACCESSES: usize = 64;
const BATCH_READS: u32 = 4096;
const MOST_WAITING_ACCESSES: usize = 2048;

pub struct Sizing {
    /// A key is sampled if its name is below this.
    threshold: AtomicU32,
    sample: Mutex<Sample>,
}

impl Sizing {
    pub fn new(memory_bytes: usize, costs: Costs, guarantee: &Guarantee) -> Self {
        let sample = Sample::new(memory_bytes, costs, guarantee);
        Self { threshold: sample.threshold().into(), sample: sample.into() }
    }

    pub fn bytes(&self) -> usize {
        self.sample.lock().bytes()
    }

    #[inline(always)]
    pub fn note(&self, batch: &mut Batch, hash: KeyHash, access: Access, now: Time) {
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
    pub fn take(&self, batch: &mut Batch, now: Time) {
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

    pub fn flush(&self, at: Deadline, now: Time) {
        self.sample.lock().schedule_flush(at, now);
    }

    pub fn tune(&self, tuning: LruTuning) {
        self.sample.lock().policies().for_each(|policy| policy.tune(|old| *old = tuning));
    }

    pub fn set_trust(&self, trust: f32) {
        self.sample.lock().policies().for_each(|policy| policy.set_trust(trust));
    }

    pub fn resize(&self, memory_bytes: usize) {
        self.sample.lock().resize(memory_bytes);
    }

    pub fn set_stub_bytes(&self, bytes: usize) {
        self.sample.lock().costs.stub_bytes = bytes;
    }

    /// `share` of the items' keys and values remains after compression.
    pub fn set_compressed_share(&self, share: f32) {
        self.sample.lock().set_saved_share(1.0 - f64::from(share));
    }

    pub fn take_stock(&self, used_bytes: usize, evictions: u64, now: Time) {
        let mut sample = self.sample.lock();
        sample.take_stock(used_bytes, evictions, now);
        self.publish(&sample);
    }

    /// `reserve` is the share of the memory that the sweeper keeps free.
    pub fn report(&self, reserve: f64) -> SizingReport {
        self.sample.lock().report(reserve)
    }

    pub fn reset(&self) {
        self.sample.lock().reset();
    }
}
