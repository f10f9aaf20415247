//! Detects a disk that is failing or has stalled. A busy disk that still completes I/O is healthy.
//!
//! Time is counted in ticks, which the sweeper thread advances once a second. So a pause of the
//! whole process is not mistaken for a disk stall.

use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicU32, AtomicU64, AtomicUsize};

/// The disk has stalled once it has had work and finished none for more than this many ticks.
pub(super) const STALL_TICKS: u32 = 2;
/// This many consecutive failed writes are retried at once. Further failures pause writing.
const PROMPT_RETRIES: u32 = 2;
const LONGEST_PAUSE_TICKS: u32 = 64;

/// Counts the ticks for which reads, or writes, have been pending without making progress.
#[derive(Default)]
pub(super) struct StallDetector {
    steps: AtomicU64,
    steps_at_last_tick: AtomicU64,
    stuck_ticks: AtomicU32,
}

impl StallDetector {
    pub(super) fn advance(&self) {
        self.steps.fetch_add(1, Relaxed);
    }

    fn tick(&self, has_work: bool) {
        let steps = self.steps.load(Relaxed);
        let is_stuck = has_work && self.steps_at_last_tick.load(Relaxed) == steps;
        let ticks = if is_stuck { self.stuck_ticks.load(Relaxed) + 1 } else { 0 };
        self.stuck_ticks.store(ticks, Relaxed);
        self.steps_at_last_tick.store(steps, Relaxed);
    }

    pub(super) fn is_stuck_beyond(&self, ticks: u32) -> bool {
        self.stuck_ticks.load(Relaxed) > ticks
            && self.steps.load(Relaxed) == self.steps_at_last_tick.load(Relaxed)
    }
}

#[derive(Default)]
pub(super) struct Health {
    ticks: AtomicU32,
    /// Clients' reads that are queued or under way.
    pub(super) pending_reads: AtomicUsize,
    pub(super) reads: StallDetector,
    pub(super) writes: StallDetector,
    failed_writes_in_a_row: AtomicU32,
    /// After repeated failed writes, nothing is written before this tick.
    paused_until: AtomicU32,
}

impl Health {
    pub(super) fn tick(&self, has_writes: bool) {
        self.ticks.fetch_add(1, Relaxed);
        self.reads.tick(self.pending_reads.load(Relaxed) > 0);
        self.writes.tick(has_writes);
    }

    pub(super) fn ticks(&self) -> u32 {
        self.ticks.load(Relaxed)
    }

    pub(super) fn end_read(&self) {
        self.pending_reads.fetch_sub(1, Relaxed);
        self.reads.advance();
    }

    /// Records a write's outcome. Past `PROMPT_RETRIES` consecutive failures, writing pauses, and
    /// each further failure doubles the pause, up to `LONGEST_PAUSE_TICKS`.
    pub(super) fn end_write(&self, has_failed: bool) {
        self.writes.advance();
        if !has_failed {
            self.failed_writes_in_a_row.store(0, Relaxed);
        } else if !self.are_writes_paused() {
            let failures = self.failed_writes_in_a_row.fetch_add(1, Relaxed) + 1;
            if failures > PROMPT_RETRIES {
                let doublings = (failures - PROMPT_RETRIES).min(LONGEST_PAUSE_TICKS.ilog2());
                self.paused_until.store(self.ticks() + (1 << doublings), Relaxed);
            }
        }
    }

    pub(super) fn are_writes_paused(&self) -> bool {
        self.ticks() < self.paused_until.load(Relaxed)
    }
}
