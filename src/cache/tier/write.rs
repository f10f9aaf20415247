//! From a value to a block, and from blocks to the disk.

use std::io::IoSlice;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use super::disk::{ALIGNMENT_BYTES, BLOCK_BYTES, Disk};
use super::health::STALL_TICKS;
use super::log::{FlashLog, LogStream};
use super::record::{Head, record_bytes};
use super::state::Tier;
use crate::cache::item::{ClassId, Item, Queue, Stub};
use crate::cache::memory::Pages;
use crate::cache::time::Time;

/// With the pauses between them, these tries take at least 14 s. The records in a run that is given
/// up fail their checksums when they are next read.
const WRITE_TRIES: u32 = 6;

impl Tier {
    /// Whether moving the item's value would save memory, and is allowed. `slot_bytes` is the size
    /// of its slot in memcached, which is what extstore compares with `ext_item_size`.
    #[inline]
    pub fn can_take(&self, item: Item<'_>, slot_bytes: usize) -> bool {
        // An item that was queued to move before the threshold was raised still moves. Otherwise it
        // would block the queue.
        let is_large_enough = || {
            slot_bytes >= self.tuning.least_item_bytes() || item.marks().queue() == Queue::Movable
        };
        (item.is_large() || ClassId::holding(item.stub_bytes()).index() < item.class().index())
            && is_large_enough()
            && record_bytes(item.key().len(), item.stored_bytes())
                <= self.geometry.most_record_bytes
    }

    /// Appends a record, or returns `None` at once if the log has no room. `value` is the whole
    /// value, and begins with `pages`. The caller must [release](Self::release) the stub when it
    /// goes.
    pub fn append<'a>(
        &self,
        stream: LogStream,
        key: &'a [u8],
        value: impl Iterator<Item = &'a [u8]> + Clone,
        pages: Option<&Arc<Pages>>,
        now: Time,
    ) -> Option<Stub> {
        let value_bytes = value.clone().map(<[u8]>::len).sum();
        let bytes = record_bytes(key.len(), value_bytes);
        // Check for room first, so that a large value's checksum is not computed in vain.
        if bytes > BLOCK_BYTES {
            let log = self.log.lock();
            if !log.has_buffers_for(bytes) {
                self.is_backed_up.store(true, Relaxed);
                return None;
            }
        }
        let head = Head::of(key, value.clone(), value_bytes);
        let mut log = self.log.lock();
        if self.is_paused.load(Relaxed) {
            return None;
        }
        let before = (log.queued_blocks(), log.free.len());
        let place = log.append(stream, head, [key].into_iter().chain(value), pages, now);
        if log.queued_blocks() > before.0 {
            self.has_ready_blocks.notify_one();
        }
        if log.free.len() < before.1.min(self.geometry.spare_segments) {
            self.has_changed.notify_all();
        }
        match place {
            Some(_) => self.counters.records_written.add(1),
            None => self.is_backed_up.store(true, Relaxed),
        }
        Some(Stub { place: place?, value_bytes: head.value_bytes })
    }

    /// Whether the writers are keeping up, with at most a quarter of the buffers waiting for them.
    pub fn has_buffers_to_spare(&self) -> bool {
        self.is_accepting() && self.log.lock().queued_blocks() <= self.geometry.blocks / 4
    }

    /// Whether blocks are on their way to a disk that is taking them.
    pub fn is_writing(&self) -> bool {
        self.log.lock().queued_blocks() > 0
            && !self.health.are_writes_paused()
            && !self.health.writes.is_stuck_beyond(STALL_TICKS)
    }

    /// A writer thread's work. Waits up to `timeout` for blocks, and returns whether it tried to
    /// write.
    pub fn write_next(&self, disk: &impl Disk, timeout: Duration, now: impl Fn() -> Time) -> bool {
        let may_write =
            |log: &FlashLog| log.has_run() && (log.is_draining || !self.health.are_writes_paused());
        let mut run = {
            let mut log = self.log.lock();
            if !may_write(&log) && !timeout.is_zero() {
                self.has_ready_blocks.wait_for(&mut log, timeout);
            }
            let Some(run) = may_write(&log).then(|| log.take_run()).flatten() else { return false };
            if log.has_run() {
                self.has_ready_blocks.notify_one();
            }
            run
        };
        let (offset, bytes) =
            (run.first * BLOCK_BYTES as u64, run.bytes.next_multiple_of(ALIGNMENT_BYTES));
        let starts = run.blocks.iter().zip((0..).step_by(BLOCK_BYTES));
        let mut slices: Vec<_> = starts
            .map(|(block, start)| IoSlice::new(&block.0[..BLOCK_BYTES.min(bytes - start)]))
            .collect();
        let started = now();
        let has_failed = disk.write(offset, &mut slices).is_err();
        self.counters.disk_writes.add_shared(1);
        self.counters.disk_write_micros.add_shared(now().since(started).as_micros() as u64);
        self.health.end_write(has_failed);
        if has_failed {
            self.counters.failed_writes.add_shared(1);
            run.failures += 1;
        } else {
            self.counters.bytes_written.add_shared(bytes as u64);
        }
        let mut log = self.log.lock();
        if has_failed && run.failures < WRITE_TRIES {
            log.retry(run);
            return true;
        }
        log.retire(run);
        if self.is_backed_up.swap(false, Relaxed) || log.queued_blocks() == 0 {
            self.has_changed.notify_all();
        }
        true
    }

    /// Hands the writers all that is buffered. False if they make no progress for `timeout`.
    pub fn write_out(&self, timeout: Duration, now: Time) -> bool {
        let mut log = self.log.lock();
        log.close_all(now);
        log.is_draining = log.queued_blocks() > 0;
        self.has_ready_blocks.notify_all();
        while let blocks @ 1.. = log.queued_blocks() {
            let has_timed_out = self.has_changed.wait_for(&mut log, timeout).timed_out();
            if has_timed_out && log.queued_blocks() == blocks {
                return false;
            }
        }
        true
    }
}
