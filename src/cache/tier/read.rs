//! Reading the log, from the disk or from blocks that have yet to reach it.

use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::Ordering::{Acquire, Relaxed};
use std::time::Duration;

use super::disk::{BLOCK_BYTES, Disk, READ_BYTES, ReadBuffer};
use super::recall::Recall;
use super::record::{HEAD_BYTES, Head, Record, salt};
use super::state::Tier;
use crate::cache::item::{MAX_KEY_BYTES, Place};
use crate::cache::memory::{Depot, OwnedValue, ValueBuilder};
use crate::cache::time::Time;

/// A quicker read came from memory.
const SLOW_READ: Duration = Duration::from_micros(30);

impl Tier {
    /// Hands some recalls to the readers.
    pub fn submit(&self, recalls: &mut Vec<Arc<Recall>>) {
        self.health.reads.fetch_add(recalls.len(), Relaxed);
        self.counters.asked_reads.add_shared(recalls.len() as u64);
        let mut queue = self.recalls.lock();
        queue.waiting.extend(recalls.drain(..));
        let is_wanted = queue.wants_a_reader();
        drop(queue);
        if is_wanted {
            self.has_recalls.notify_one();
        }
    }

    /// For a reader. Waits up to `patience` for a recall, and then serves them until none is left.
    pub fn read_all(
        &self,
        disk: &impl Disk,
        buffer: &mut ReadBuffer,
        depot: &Arc<Depot>,
        patience: Duration,
        now: impl Fn() -> Time,
    ) {
        let mut queue = self.recalls.lock();
        if queue.waiting.is_empty() && !patience.is_zero() {
            self.has_recalls.wait_for(&mut queue, patience);
        }
        queue.readers += 1;
        while let Some(recall) = queue.waiting.pop_front() {
            let is_wanted = queue.wants_a_reader();
            drop(queue);
            if is_wanted {
                self.has_recalls.notify_one();
            }
            let value = if Arc::strong_count(&recall) == 1 {
                self.counters.abandoned_reads.add_shared(1);
                None
            } else {
                self.read_value(disk, buffer, depot, &recall, &now)
            };
            self.let_go(self.geometry.segment_of(recall.address.stub.place));
            self.health.end_read();
            recall.finish(value);
            queue = self.recalls.lock();
            queue.note_read(buffer.time > SLOW_READ);
        }
        queue.readers -= 1;
    }

    fn read_value(
        &self,
        disk: &impl Disk,
        buffer: &mut ReadBuffer,
        depot: &Arc<Depot>,
        recall: &Recall,
        now: &impl Fn() -> Time,
    ) -> Option<OwnedValue> {
        let (stub, key) = (recall.address.stub, recall.key.as_slice());
        let mut start = arrayvec::ArrayVec::<u8, { HEAD_BYTES + MAX_KEY_BYTES }>::new();
        let mut value = ValueBuilder::new(depot, stub.value_bytes);
        let mut checksum = Head::start_checksum(key, stub.value_bytes);
        let bytes = (HEAD_BYTES + key.len() + stub.value_bytes) as u64;
        let mut range = stub.place.0..stub.place.0 + bytes;
        while !range.is_empty() {
            let piece = self.read_piece(disk, buffer, &mut range, now)?;
            let (before, rest) =
                piece.split_at(piece.len().min(HEAD_BYTES + key.len() - start.len()));
            start.try_extend_from_slice(before).ok()?;
            checksum.update(rest);
            value.fill(rest);
        }
        self.counters.records_read.add_shared(1);
        self.counters.bytes_read.add_shared(bytes);
        let head = Head {
            checksum: checksum.finalize(),
            value_bytes: stub.value_bytes,
            key_bytes: key.len(),
        };
        let offset = (stub.place.0 % self.geometry.segment_bytes as u64) as usize;
        if start[..HEAD_BYTES] != head.to_bytes(salt(offset, recall.address.generation))
            || start[HEAD_BYTES..] != *key
        {
            self.counters.bad_checksums.add_shared(1);
            return None;
        }
        value.finish()
    }

    /// Takes some of the start of `range`, which has been appended to a segment that is held.
    fn read_piece<'a>(
        &self,
        disk: &impl Disk,
        ReadBuffer { bytes: buffer, time }: &'a mut ReadBuffer,
        range: &mut Range<u64>,
        now: &impl Fn() -> Time,
    ) -> Option<&'a [u8]> {
        let alignment = disk.read_alignment_bytes() as u64;
        let (at, first) = (range.start, range.start / alignment * alignment);
        let mut end = range.end.min(first + READ_BYTES as u64);
        if self.segments[self.geometry.segment_of(Place(at))].buffered_blocks.load(Acquire) > 0 {
            let log = self.log.lock();
            match log.buffered.range(at / BLOCK_BYTES as u64..).next() {
                Some((&number, block)) if number == at / BLOCK_BYTES as u64 => {
                    let rest = &block.0[at as usize % BLOCK_BYTES..];
                    let piece = &mut buffer.0[..rest.len().min((end - at) as usize)];
                    piece.copy_from_slice(&rest[..piece.len()]);
                    range.start += piece.len() as u64;
                    return Some(piece);
                }
                Some((&number, _)) => end = end.min(number * BLOCK_BYTES as u64),
                None => {}
            }
        }
        let whole = &mut buffer.0[..(end.next_multiple_of(alignment) - first) as usize];
        let started = now();
        let outcome = disk.read(first, whole);
        *time = now().since(started);
        self.counters.disk_reads.add_shared(1);
        self.counters.disk_read_micros.add_shared(time.as_micros() as u64);
        outcome.inspect_err(|_| self.counters.failed_reads.add_shared(1)).ok()?;
        range.start = end;
        Some(&whole[(at - first) as usize..(end - first) as usize])
    }

    /// Shows `visit` each record of a closed segment that is held, until it returns false. Returns
    /// false if the rest cannot be read.
    pub fn scan(
        &self,
        disk: &impl Disk,
        Scan { buffer, pending }: &mut Scan,
        number: usize,
        now: &impl Fn() -> Time,
        mut visit: impl FnMut(&Record<'_>) -> bool,
    ) -> bool {
        let (segment, start) = (self.segment(number), self.geometry.start_of(number).0);
        let (mut unread, mut offset) = (start..start + segment.used_bytes as u64, 0);
        pending.clear();
        while !unread.is_empty() {
            let Some(piece) = self.read_piece(disk, buffer, &mut unread, now) else { return false };
            pending.reserve_exact(piece.len());
            pending.extend_from_slice(piece);
            let mut rest = pending.as_slice();
            while let Some(&head) = rest.first_chunk() {
                let head = Head::from_bytes(head, salt(offset, segment.generation));
                let is_possible = offset + head.record_bytes() <= segment.used_bytes;
                let record = match rest.split_off(..head.record_bytes()) {
                    Some(bytes) => Record::check(Place(start + offset as u64), head, bytes),
                    // One of an earlier run may be too large for this one's memory.
                    None if is_possible
                        && head.record_bytes() > self.geometry.most_record_bytes =>
                    {
                        offset += head.record_bytes();
                        (unread.start, rest) = (start + offset as u64, &[]);
                        break;
                    }
                    None if is_possible => break,
                    None => None,
                };
                let Some(record) = record else {
                    self.counters.bad_checksums.add_shared(1);
                    return false;
                };
                if !visit(&record) {
                    return true;
                }
                offset += record.bytes();
            }
            pending.drain(..pending.len() - rest.len());
        }
        true
    }
}

/// The cleaner's buffers.
#[derive(Default)]
pub struct Scan {
    buffer: ReadBuffer,
    /// Starts with a record that has not been read whole.
    pending: Vec<u8>,
}
