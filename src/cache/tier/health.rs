//! Whether the disk is failing or has stalled.
//!
//! Time is counted in the sweeper's ticks, so that a pause of the whole process is no stall.

use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicU32, AtomicU64, AtomicUsize};

/// The disk has stalled once no read has ended for this many ticks.
const STALL_TICKS: u32 = 2;
const LONGEST_REST_TICKS: u32 = 64;

#[derive(Default)]
pub(super) struct Health {
    ticks: AtomicU32,
    /// Queued or under way.
    pub(super) reads: AtomicUsize,
    ended_reads: AtomicU64,
    /// As of the last tick.
    ended_reads_before: AtomicU64,
    ticks_without_progress: AtomicU32,
    /// After a failed write, nothing is moved before this tick.
    rest_until: AtomicU32,
    /// Doubles with each failure in a row.
    rest_ticks: AtomicU32,
}

impl Health {
    pub(super) fn tick(&self) {
        self.ticks.fetch_add(1, Relaxed);
        let ended = self.ended_reads.load(Relaxed);
        let is_stuck =
            self.ended_reads_before.swap(ended, Relaxed) == ended && self.reads.load(Relaxed) > 0;
        let ticks = if is_stuck { self.ticks_without_progress.load(Relaxed) + 1 } else { 0 };
        self.ticks_without_progress.store(ticks, Relaxed);
    }

    pub(super) fn ticks(&self) -> u32 {
        self.ticks.load(Relaxed)
    }

    pub(super) fn end_read(&self) {
        self.reads.fetch_sub(1, Relaxed);
        self.ended_reads.fetch_add(1, Relaxed);
    }

    pub(super) fn has_stalled(&self) -> bool {
        self.ticks_without_progress.load(Relaxed) > STALL_TICKS
            && self.ended_reads.load(Relaxed) == self.ended_reads_before.load(Relaxed)
    }

    pub(super) fn end_write(&self, has_failed: bool) {
        if !has_failed {
            self.rest_ticks.store(0, Relaxed);
        } else if !self.is_resting() {
            let rest = (2 * self.rest_ticks.load(Relaxed)).clamp(2, LONGEST_REST_TICKS);
            self.rest_ticks.store(rest, Relaxed);
            self.rest_until.store(self.ticks() + rest, Relaxed);
        }
    }

    pub(super) fn is_resting(&self) -> bool {
        self.ticks() < self.rest_until.load(Relaxed)
    }
}
