//! The tier itself: who holds which segment, and what its threads wait for.

use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicU64};
use std::sync::{Arc, OnceLock};
use std::time::Duration;

use parking_lot::{Condvar, Mutex};

use super::counters::TierCounters;
use super::disk::Disk;
use super::flash_read::ReadQueue;
use super::geometry::{Geometry, TierOptions};
use super::health::{Health, STALL_TICKS};
use super::limit::{Limit, Losses};
use super::log::FlashLog;
use super::pace::Pace;
use super::record::record_bytes;
use super::repeats::Repeats;
use super::segments::{Bookmark, FlashAddress, LogSegment, SegmentReport};
use super::tuning::TierTuning;
use crate::cache::item::Stub;
use crate::cache::memory::Account;
use crate::sys::discard;

pub struct Tier {
    pub tuning: TierTuning,
    pub geometry: Geometry,
    pub counters: TierCounters,
    pub pace: Pace,
    pub repeats: Repeats,
    /// The RAM that moving values has freed, less what their return has taken.
    pub freed_bytes: AtomicU64,
    pub(super) segments: Arc<[LogSegment]>,
    pub(super) health: Health,
    losses: Mutex<Losses>,
    pub(super) log: Mutex<FlashLog>,
    /// An append was refused, and no block or segment has come free since.
    pub(super) is_backed_up: AtomicBool,
    /// Nothing may be appended, because the file is about to be another process's or is being closed.
    pub(super) is_paused: AtomicBool,
    pub(super) has_ready_blocks: Condvar,
    /// A block has been written, or a segment has been taken.
    pub(super) has_changed: Condvar,
    pub(super) read_queue: Mutex<ReadQueue>,
    pub(super) has_reads: Condvar,
    /// The disk, if the system keeps parts of it in memory.
    pub(super) cached_disk: OnceLock<Arc<dyn Disk + Send + Sync>>,
    /// Held by the one read that may exceed the transfer budget.
    pub(super) overdraft: Arc<Account>,
}

#[derive(Clone, Copy, Default)]
pub struct TierReport {
    pub free_segments: usize,
    pub used_segments: usize,
    pub opened_segments: u64,
    pub reclaimed_segments: u64,
    pub live_bytes: u64,
    /// In segments that are in use.
    pub dead_bytes: u64,
    /// Reads, and blocks to write.
    pub queued: usize,
    pub is_failing: bool,
    pub limit: Limit,
}

impl Tier {
    pub fn new(options: &TierOptions, memory_bytes: usize) -> Self {
        let geometry = Geometry::new(options, memory_bytes);
        let segments: Arc<[_]> = (0..geometry.segments).map(|_| LogSegment::default()).collect();
        Self {
            tuning: TierTuning::new(options),
            geometry,
            losses: Mutex::default(),
            counters: TierCounters::default(),
            pace: Pace::default(),
            repeats: Repeats::new(memory_bytes),
            freed_bytes: AtomicU64::new(0),
            log: FlashLog::new(geometry, &segments, options.first_generation).into(),
            segments,
            health: Health::default(),
            is_backed_up: AtomicBool::new(false),
            is_paused: AtomicBool::new(false),
            has_ready_blocks: Condvar::new(),
            has_changed: Condvar::new(),
            read_queue: Mutex::default(),
            has_reads: Condvar::new(),
            cached_disk: OnceLock::new(),
            overdraft: Arc::new(Account::new(1)),
        }
    }

    /// All the RAM that it may take, apart from values on their way to clients.
    pub fn bytes(&self) -> usize {
        const FREE_LIST_ENTRY_BYTES: usize = 16;
        let tables = self.segments.len() * (size_of::<LogSegment>() + FREE_LIST_ENTRY_BYTES);
        self.geometry.buffer_bytes() + self.repeats.bytes() + tables
    }

    /// Advances the timeouts. The sweeper calls it once a second.
    pub fn tick(&self) {
        let has_writes = self.log.lock().queued_blocks() > 0;
        self.health.tick(has_writes);
        self.pace.tick();
        // A pause after failed writes may have ended.
        if has_writes {
            self.has_ready_blocks.notify_one();
        }
        // Wake another reader, in case the only one at work is stuck on the disk.
        if !self.read_queue.lock().waiting.is_empty() {
            self.has_reads.notify_one();
        }
        self.losses.lock().tick(&self.counters);
    }

    /// Whether values have lately been evicted mostly because the file is full.
    pub fn is_dropping(&self) -> bool {
        self.losses.lock().limit() == Limit::File
    }

    /// Records that an item was evicted for lack of `limit`.
    pub fn note_shortage(&self, limit: Limit) {
        self.losses.lock().add(limit, 1);
    }

    /// Records that a write was refused under `-M`.
    pub fn note_refusal(&self) {
        self.note_shortage(match self.is_accepting() {
            true => Limit::Keys,
            false if self.free_segments() < self.geometry.spare_segments => Limit::File,
            false => Limit::Disk,
        });
    }

    /// Whether an append is worth trying.
    #[inline]
    pub fn is_accepting(&self) -> bool {
        !self.is_backed_up.load(Relaxed) && !self.is_paused.load(Relaxed) && !self.is_failing()
    }

    /// No record is appended while the tier is paused.
    pub fn set_paused(&self, is_paused: bool) {
        let _log = self.log.lock();
        self.is_paused.store(is_paused, Relaxed);
    }

    /// For a tier that is paused and written out, so that another process can use the memory.
    pub fn free_write_buffers(&self) {
        self.log.lock().free_spare_blocks();
        discard::trim_heap();
    }

    pub fn has_stalled(&self) -> bool {
        self.health.reads.is_stuck_beyond(STALL_TICKS)
    }

    /// How many times [`tick`](Self::tick) has been called.
    pub fn ticks(&self) -> u32 {
        self.health.ticks()
    }

    pub fn is_failing(&self) -> bool {
        self.health.are_writes_paused() || self.has_stalled()
    }

    /// Marks a record as dead. Call it when its stub leaves the cache.
    pub fn release(&self, key_bytes: usize, stub: Stub) {
        let segment = self.geometry.segment_of(stub.place);
        let bytes = record_bytes(key_bytes, stub.value_bytes);
        self.segments[segment].live_bytes.fetch_sub(bytes as u32, Relaxed);
        self.let_go(segment);
    }

    /// Keeps a segment from being reused until [`let_go`](Self::let_go). Fails if it is free.
    pub fn try_hold(&self, segment: usize) -> bool {
        self.segments[segment].try_hold()
    }

    pub fn let_go(&self, segment: usize) {
        if self.segments[segment].let_go() {
            let mut log = self.log.lock();
            log.reclaim(segment);
            self.is_backed_up.store(false, Relaxed);
        }
    }

    pub fn bookmark(&self, stub: Stub) -> Bookmark {
        Bookmark::new(&self.segments, self.geometry.segment_of(stub.place))
    }

    pub fn address_of(&self, stub: Stub) -> FlashAddress {
        let segment = &self.segments[self.geometry.segment_of(stub.place)];
        FlashAddress { stub, generation: segment.generation.load(Relaxed) }
    }

    /// Marks a record from before a restart as live, and returns whether its address is valid. Call
    /// it before anything is appended, or while the segment is [held](Self::hold_earlier_segment).
    pub fn adopt(&self, key_bytes: usize, FlashAddress { stub, generation }: FlashAddress) -> bool {
        let (number, bytes) =
            (self.geometry.segment_of(stub.place), record_bytes(key_bytes, stub.value_bytes));
        let end = (stub.place.0 % self.geometry.segment_bytes as u64) as usize + bytes;
        let is_valid = end <= self.geometry.segment_bytes && (1..1 << 63).contains(&generation);
        let Some(segment) = self.segments.get(number).filter(|_| is_valid) else { return false };
        let mut log = self.log.lock();
        if log.free.remove(&number) {
            segment.generation.store(generation, Relaxed);
            segment.close(0);
            log.next_generation = log.next_generation.max(generation + 1);
        }
        let report = segment.report();
        if report.generation != generation
            || report.live_bytes + bytes > self.geometry.segment_bytes
        {
            return false;
        }
        segment.hold();
        segment.live_bytes.fetch_add(bytes as u32, Relaxed);
        segment.used_bytes.fetch_max(end as u32, Relaxed);
        true
    }

    /// The start of each segment that has a live record.
    pub fn segments_in_use(&self) -> impl Iterator<Item = FlashAddress> {
        let in_use = self.segments().filter(|(_, segment)| segment.live_bytes > 0);
        in_use.map(|(number, segment)| FlashAddress {
            stub: Stub { place: self.geometry.start_of(number), value_bytes: 0 },
            generation: segment.generation,
        })
    }

    /// Keeps the segment of an earlier run's record from being reused until [`let_go`](Self::let_go),
    /// so that the record can still be [adopted](Self::adopt) after others have been appended.
    pub fn hold_earlier_segment(&self, address: FlashAddress) -> bool {
        let is_adopted = self.adopt(0, address);
        if is_adopted {
            self.segments[self.geometry.segment_of(address.stub.place)].hold();
            self.release(0, address.stub);
        }
        is_adopted
    }

    pub fn note_failed_cleaning(&self, segment: usize) {
        self.segments[segment].failed_cleanings.fetch_add(1, Relaxed);
    }

    /// The segments that no item needs any more. They come free when their reads and writes end.
    pub fn emptied_segments(&self) -> usize {
        self.segments().filter(|(_, segment)| segment.is_closed && segment.live_bytes == 0).count()
    }

    pub fn free_segments(&self) -> usize {
        self.log.lock().free.len()
    }

    /// Whether the cleaner should try again to append a live value that the log has refused.
    pub fn can_expect_room(&self) -> bool {
        let (has_emptied, log) = (self.emptied_segments() > 0, self.log.lock());
        has_emptied || !log.free.is_empty() || log.has_end_for_survivors()
    }

    /// Blocks until a block is written or a segment is opened. The cleaner calls it when it has
    /// nothing to do, or lacks a write buffer.
    pub fn wait_for_change(&self, timeout: Duration) {
        self.has_changed.wait_for(&mut self.log.lock(), timeout);
    }

    pub fn segment(&self, number: usize) -> SegmentReport {
        self.segments[number].report()
    }

    pub fn segments(&self) -> impl Iterator<Item = (usize, SegmentReport)> + Clone {
        self.segments.iter().map(LogSegment::report).enumerate()
    }

    pub fn report(&self) -> TierReport {
        let mut report = {
            let log = self.log.lock();
            TierReport {
                free_segments: log.free.len(),
                used_segments: self.segments.len() - log.free.len(),
                opened_segments: log.opened,
                reclaimed_segments: log.reclaimed,
                queued: log.queued_blocks() + self.health.pending_reads.load(Relaxed),
                is_failing: self.is_failing(),
                limit: self.losses.lock().limit(),
                ..TierReport::default()
            }
        };
        for (_, segment) in self.segments() {
            let spent =
                if segment.is_closed { self.geometry.segment_bytes } else { segment.used_bytes };
            report.live_bytes += segment.live_bytes as u64;
            report.dead_bytes += spent.saturating_sub(segment.live_bytes) as u64;
        }
        report
    }

    pub fn reset_counters(&self) {
        self.counters.reset();
        let mut log = self.log.lock();
        (log.opened, log.reclaimed) = (0, 0);
    }
}
