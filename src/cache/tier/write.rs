//! From a value to a block, and from blocks to the disk.

use std::io::IoSlice;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use super::disk::{ALIGNMENT_BYTES, BLOCK_BYTES, Disk};
use super::log::Stream;
use super::record::{Head, Record, record_bytes};
use super::state::Tier;
use crate::cache::item::{ClassId, Item, Place, Stub};
use crate::cache::time::Time;

impl Tier {
    /// Whether moving the item's value would save memory, and is allowed.
    #[inline]
    pub fn can_take(&self, item: Item<'_>) -> bool {
        (item.is_large() || ClassId::holding(item.stub_bytes()).index() < item.class().index())
            && item.full_bytes() >= self.geometry.least_item_bytes
            && record_bytes(item.key().len(), item.value_bytes()) <= self.geometry.most_record_bytes
    }

    /// Never waits. The stub is [released](Self::release) when it goes.
    pub fn append<'a>(
        &self,
        stream: Stream,
        key: &'a [u8],
        value: impl Iterator<Item = &'a [u8]> + Clone,
        now: Time,
    ) -> Option<Stub> {
        let head = Head::of(key, value.clone(), value.clone().map(<[u8]>::len).sum());
        self.append_record(stream, head, [key].into_iter().chain(value), now)
    }

    pub fn append_survivor(&self, record: &Record<'_>, now: Time) -> Option<Stub> {
        self.append_record(
            Stream::Survivors,
            record.head,
            [record.key, record.value].into_iter(),
            now,
        )
    }

    fn append_record<'a>(
        &self,
        stream: Stream,
        head: Head,
        body: impl Iterator<Item = &'a [u8]>,
        now: Time,
    ) -> Option<Stub> {
        let mut log = self.log.lock();
        let before = (log.ready.len(), log.free.len());
        let place = log.append(stream, head, body, now);
        if log.ready.len() > before.0 {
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

    /// For a writer. Waits up to `patience` for some blocks, and returns whether it wrote any.
    pub fn write_next(&self, disk: &impl Disk, patience: Duration, now: impl Fn() -> Time) -> bool {
        let run = {
            let mut log = self.log.lock();
            if log.ready.is_empty() && !patience.is_zero() {
                self.has_ready_blocks.wait_for(&mut log, patience);
            }
            let Some(run) = log.take_run() else { return false };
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
            self.note_damage(self.geometry.segment_of(Place(offset)), started);
        } else {
            self.counters.bytes_written.add_shared(bytes as u64);
        }
        let mut log = self.log.lock();
        log.retire(run);
        if self.is_backed_up.swap(false, Relaxed) || log.buffered.is_empty() {
            self.has_changed.notify_all();
        }
        true
    }

    /// Hands the writers all that is buffered. False if they make no progress for `patience`.
    pub fn write_out(&self, patience: Duration, now: Time) -> bool {
        let mut log = self.log.lock();
        log.close_all(now);
        self.has_ready_blocks.notify_all();
        while let blocks @ 1.. = log.buffered.len() {
            let has_timed_out = self.has_changed.wait_for(&mut log, patience).timed_out();
            if has_timed_out && log.buffered.len() == blocks {
                return false;
            }
        }
        true
    }
}
