//! One read of a value, shared by the client that waits for it and the reader that makes it.

use std::collections::VecDeque;
use std::ops::Range;
use std::sync::atomic::Ordering::{AcqRel, Relaxed, Release};
use std::sync::atomic::{AtomicU32, AtomicUsize};
use std::sync::{Arc, OnceLock};
use std::task::Waker;

use parking_lot::Mutex;

use super::admission::Grant;
use super::record::{RecordKey, Unreadable, record_range};
use super::segments::FlashAddress;
use crate::cache::memory::OwnedValue;

pub struct FlashRead {
    pub(super) key: RecordKey,
    pub(super) address: FlashAddress,
    /// False if the segment was already free. The record's checksum then tells whether it is still
    /// there.
    pub(super) holds_segment: bool,
    /// The read's part of the transfer budget. The value's pages take over their share of it when
    /// the read finishes.
    pub(super) grant: Mutex<Grant>,
    pub(super) value: OnceLock<Result<OwnedValue, Unreadable>>,
    pub(super) progress: Arc<BatchProgress>,
}

/// The progress of the reads that one connection waits for together.
pub(super) struct BatchProgress {
    pub(super) pending: AtomicUsize,
    /// The pending reads that no reader has begun.
    pub(super) queued: AtomicUsize,
    /// The tick at which one of the reads last began or got further.
    pub(super) progress_tick: AtomicU32,
    pub(super) waker: Waker,
}

impl BatchProgress {
    pub(super) fn new(waker: Waker) -> Arc<Self> {
        Arc::new(Self { pending: 0.into(), queued: 0.into(), progress_tick: 0.into(), waker })
    }

    pub(super) fn begin_read(&self, tick: u32) {
        self.progress_tick.store(tick, Relaxed);
        self.queued.fetch_sub(1, Release);
    }
}

impl FlashRead {
    pub(super) fn range(&self) -> Range<u64> {
        record_range(&self.key, self.address.stub)
    }

    pub(super) fn finish(self: Arc<Self>, value: Result<OwnedValue, Unreadable>) {
        // A slow client can keep the pages long after the read has gone.
        if let Some(pages) = value.as_ref().ok().and_then(|value| value.pages.as_ref()) {
            pages.bill_to(&mut self.grant.lock().claim);
        }
        self.value.get_or_init(|| value);
        let progress = Arc::clone(&self.progress);
        drop(self);
        if progress.pending.fetch_sub(1, AcqRel) == 1 {
            progress.waker.wake_by_ref();
        }
    }
}

/// The reads that no reader has begun.
#[derive(Default)]
pub(super) struct ReadQueue {
    pub(super) waiting: VecDeque<Arc<FlashRead>>,
    /// How many reader threads are at work.
    pub(super) readers: usize,
    /// A bit for each of the last 16 reads, set if the read had to wait for the disk.
    slow_reads: u16,
}

impl ReadQueue {
    /// While reads are served from memory, another reader is woken only if each has this many
    /// queued.
    const QUICK_READS_PER_READER: usize = 256;

    pub(super) fn note_read(&mut self, is_slow: bool) {
        self.slow_reads = self.slow_reads << 1 | u16::from(is_slow);
    }

    pub(super) fn wants_a_reader(&self) -> bool {
        // One or two slow reads may only mean that their thread was preempted.
        let each = if self.slow_reads.count_ones() > 2 { 0 } else { Self::QUICK_READS_PER_READER };
        self.waiting.len() > self.readers * each
    }
}
