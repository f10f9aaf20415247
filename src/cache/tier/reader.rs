//! Reading records, from the disk or from the write buffers, and telling damage from failure.

use std::io::ErrorKind;
use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::Ordering::Acquire;

use arrayvec::ArrayVec;

use super::disk::{Disk, READ_BYTES, ReadBuffer};
use super::geometry::Geometry;
use super::log::Unwritten;
use super::record::{HEAD_BYTES, Head, RecordKey, Unreadable, record_range, salt};
use super::segments::FlashAddress;
use super::state::Tier;
use crate::cache::item::{MAX_KEY_BYTES, Place, Stub};
use crate::cache::memory::{DescriptorPool, OwnedValue, ValueBuilder};
use crate::cache::time::Time;

/// How often a failing disk call is made, and how often a record that seems wrong is read.
const TRIES: usize = 4;

/// What went wrong with one attempt.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum ReadFault {
    Error,
    /// The file ends before the record does.
    CutShort,
    /// The record fails its checks. The number is a checksum of the bytes that were read.
    Mismatch(u32),
}

/// A record whose bytes arrive in order, and are checked against what its stub expects.
pub(super) struct IncomingRecord<'a> {
    key: &'a [u8],
    address: FlashAddress,
    /// The head and the key, as they were read.
    start: ArrayVec<u8, { HEAD_BYTES + MAX_KEY_BYTES }>,
    value: ValueBuilder,
    checksum: crc32fast::Hasher,
}

impl<'a> IncomingRecord<'a> {
    pub(super) fn new(
        descriptors: &Arc<DescriptorPool>,
        key: &'a [u8],
        address: FlashAddress,
    ) -> Self {
        let value = ValueBuilder::new(descriptors, address.stub.value_bytes);
        let checksum = Head::start_checksum(key, address.stub.value_bytes);
        Self { key, address, start: ArrayVec::new(), value, checksum }
    }

    pub(super) fn take_in(&mut self, piece: &[u8]) {
        let missing_bytes = HEAD_BYTES + self.key.len() - self.start.len();
        let (before, rest) = piece.split_at(piece.len().min(missing_bytes));
        self.start.try_extend_from_slice(before).expect("no key is longer");
        self.checksum.update(rest);
        self.value.fill(rest);
    }

    /// Call it once all of [`record_range`] has been taken in.
    pub(super) fn verify(self, geometry: &Geometry) -> Result<OwnedValue, ReadFault> {
        let checksum = self.checksum.finalize();
        if !is_intact(geometry, (self.key, self.address), &self.start, checksum) {
            return Err(ReadFault::Mismatch(crc32fast::hash(&self.start) ^ checksum));
        }
        self.value.finish().ok_or(ReadFault::Error)
    }
}

/// Whether a record is the one that a key's stub expects. `start` is its head and its key as they
/// were read, and `checksum` is from the value that was read.
pub(super) fn is_intact(
    geometry: &Geometry,
    (key, FlashAddress { stub, generation }): (&[u8], FlashAddress),
    start: &[u8],
    checksum: u32,
) -> bool {
    let head = Head { checksum, value_bytes: stub.value_bytes, key_bytes: key.len() };
    let offset = (stub.place.0 % geometry.segment_bytes as u64) as usize;
    start[..HEAD_BYTES] == head.to_bytes(salt(offset, generation)) && start[HEAD_BYTES..] == *key
}

/// Reads one client's value, or from one segment for the cleaner. It keeps the bytes that it read
/// last, so it must not be used again once that segment may have been reused.
pub struct RecordReader<'a, D> {
    tier: &'a Tier,
    disk: &'a D,
    descriptors: &'a Arc<DescriptorPool>,
    now: &'a dyn Fn() -> Time,
    buffer: &'a mut ReadBuffer,
    /// The part of the log that is at the start of the buffer.
    window: Range<u64>,
    /// A read may run on to this offset, so that the records that follow need no call of their own.
    read_ahead_end: u64,
}

impl<'a, D: Disk> RecordReader<'a, D> {
    pub fn new(
        tier: &'a Tier,
        disk: &'a D,
        descriptors: &'a Arc<DescriptorPool>,
        buffer: &'a mut ReadBuffer,
        now: &'a dyn Fn() -> Time,
    ) -> Self {
        Self { tier, disk, descriptors, now, buffer, window: 0..0, read_ahead_end: 0 }
    }

    /// Reads and verifies a value. `on_progress` is called for each piece that arrives.
    pub fn value(
        &mut self,
        key: &[u8],
        address: FlashAddress,
        on_progress: impl Fn(),
    ) -> Result<OwnedValue, Unreadable> {
        let mut previous = None;
        for _ in 0..TRIES {
            let fault = match self.try_value(key, address, &on_progress) {
                Ok(value) => return Ok(value),
                Err(fault) => fault,
            };
            // The fault may have been in the bytes that were read ahead, and not in this record.
            let has_read_ahead = self.read_ahead_end > 0;
            self.stop_reading_ahead();
            match fault {
                ReadFault::Error if !has_read_ahead => break,
                ReadFault::Error => {}
                _ if previous.replace(fault) == Some(fault) => return Err(Unreadable::Damaged),
                _ => {}
            }
        }
        Err(Unreadable::Unavailable)
    }

    /// Reads the key and lengths of the record at `place`, in a closed segment whose records stop
    /// at `end`. Nothing is verified. `None` if the bytes cannot be read or cannot be a record.
    pub fn key_at(&mut self, place: Place, end: Place) -> Option<(RecordKey, Stub)> {
        self.read_ahead_end = end.0;
        let key_start = place.0 + HEAD_BYTES as u64;
        let mut head = ArrayVec::<u8, HEAD_BYTES>::new();
        self.each_piece(place.0..key_start.min(end.0), |piece| head.extend(piece.iter().copied()))
            .ok()?;
        let head = Head::from_bytes(head.into_inner().ok()?, 0);
        if head.key_bytes > MAX_KEY_BYTES || place.0 + head.record_bytes() as u64 > end.0 {
            return None;
        }
        let (mut key, key_end) = (RecordKey::new(), key_start + head.key_bytes as u64);
        self.each_piece(key_start..key_end, |piece| key.extend(piece.iter().copied())).ok()?;
        (head.key_bytes + head.value_bytes > 0)
            .then_some((key, Stub { place, value_bytes: head.value_bytes }))
    }

    /// Forgets the buffered bytes too.
    pub fn stop_reading_ahead(&mut self) {
        (self.window, self.read_ahead_end) = (0..0, 0);
    }

    fn try_value(
        &mut self,
        key: &[u8],
        address: FlashAddress,
        on_progress: &impl Fn(),
    ) -> Result<OwnedValue, ReadFault> {
        let mut record = IncomingRecord::new(self.descriptors, key, address);
        self.each_piece(record_range(key, address.stub), |piece| {
            record.take_in(piece);
            on_progress();
        })?;
        record.verify(&self.tier.geometry)
    }

    fn each_piece(
        &mut self,
        Range { mut start, end }: Range<u64>,
        mut take: impl FnMut(&[u8]),
    ) -> Result<(), ReadFault> {
        while start < end {
            if !self.window.contains(&start) {
                self.window = 0..0;
                self.window = self.load(start..end.max(self.read_ahead_end))?;
            }
            let (first, piece_end) = (self.window.start, end.min(self.window.end));
            take(&self.buffer.bytes.0[(start - first) as usize..(piece_end - first) as usize]);
            start = piece_end;
        }
        Ok(())
    }

    /// Fills the buffer with some of the start of `wanted`, and returns what it then holds.
    fn load(&mut self, wanted: Range<u64>) -> Result<Range<u64>, ReadFault> {
        let Tier { geometry, segments, log, counters, .. } = self.tier;
        let (buffer, alignment) =
            (&mut self.buffer.bytes.0, self.disk.read_alignment_bytes() as u64);
        let (at, first) = (wanted.start, wanted.start / alignment * alignment);
        let mut end = wanted.end.min(first + READ_BYTES as u64);
        if segments[geometry.segment_of(Place(at))].buffered_blocks.load(Acquire) > 0 {
            match log.lock().unwritten_from(at) {
                Unwritten::Here(bytes) => {
                    let count = bytes.len().min((end - at) as usize);
                    buffer[..count].copy_from_slice(&bytes[..count]);
                    return Ok(at..at + count as u64);
                }
                Unwritten::StartsAt(offset) => end = end.min(offset),
            }
        }
        let whole = &mut buffer[..(end.next_multiple_of(alignment) - first) as usize];
        let mut fault = ReadFault::Error;
        for _ in 0..TRIES {
            let started = (self.now)();
            let outcome = self.disk.read(first, whole);
            self.buffer.time = (self.now)().since(started);
            counters.disk_reads.add_shared(1);
            counters.disk_read_micros.add_shared(self.buffer.time.as_micros() as u64);
            let Err(error) = outcome else { return Ok(first..end) };
            counters.failed_reads.add_shared(1);
            let is_cut_short = error.kind() == ErrorKind::UnexpectedEof;
            fault = if is_cut_short { ReadFault::CutShort } else { ReadFault::Error };
        }
        Err(fault)
    }
}
