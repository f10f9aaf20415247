//! Serving clients' reads.
//!
//! A small record that is in the page cache is read at once, by the worker. The others are queued for the
//! reader threads, which send them to the disk in groups where they can. Both of those ways make
//! one attempt. A record that they cannot verify is read again by a [`RecordReader`], which alone
//! may declare it damaged.

use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::Ordering::{Acquire, Relaxed};
use std::time::Duration;

use super::disk::{Disk, READ_BYTES, ReadBuffer};
use super::flash_read::{FlashRead, ReadQueue};
use super::log::Unwritten;
use super::reader::{IncomingRecord, RecordReader, is_intact};
use super::record::{HEAD_BYTES, Head, Unreadable, record_range};
use super::segments::FlashAddress;
use super::state::Tier;
use crate::cache::item::{MAX_KEY_BYTES, Stub};
use crate::cache::memory::{DescriptorPool, OwnedValue};
use crate::cache::time::Time;

/// A read that is quicker than this came from memory, and did not wait for the disk.
const SLOW_READ: Duration = Duration::from_micros(30);

impl Tier {
    /// Lets workers read what the system has in memory of this disk.
    pub fn use_page_cache_of(&self, disk: Arc<dyn Disk + Send + Sync>) {
        self.cached_disk.get_or_init(|| disk);
    }

    pub fn has_page_cache(&self) -> bool {
        self.cached_disk.get().is_some()
    }

    /// Reads a value into `value` if the page cache has it, and returns whether it did. The segment
    /// needs no hold, because a record that has been overwritten fails its checks.
    pub fn read_cached(&self, key: &[u8], address: FlashAddress, value: &mut Vec<u8>) -> bool {
        let (Some(disk), stub) = (self.cached_disk.get(), address.stub) else { return false };
        let start = &mut [0; HEAD_BYTES + MAX_KEY_BYTES][..HEAD_BYTES + key.len()];
        value.resize(stub.value_bytes, 0);
        if !self.is_written(key, stub) || !disk.read_cached(stub.place.0, [start, value]) {
            return false;
        }
        let mut checksum = Head::start_checksum(key, stub.value_bytes);
        checksum.update(value);
        let is_intact = is_intact(&self.geometry, (key, address), start, checksum.finalize());
        if is_intact {
            self.counters.asked_reads.add_shared(1);
            self.count_read(key, stub);
        }
        is_intact
    }

    /// Hands some reads to the readers.
    pub fn submit(&self, reads: &mut Vec<Arc<FlashRead>>) {
        self.health.pending_reads.fetch_add(reads.len(), Relaxed);
        self.counters.asked_reads.add_shared(reads.len() as u64);
        let mut queue = self.read_queue.lock();
        queue.waiting.extend(reads.drain(..));
        let is_wanted = queue.wants_a_reader();
        drop(queue);
        if is_wanted {
            self.has_reads.notify_one();
        }
    }

    /// A reader thread's work. Waits up to `timeout` for a read, and serves reads until none is
    /// left.
    pub fn read_all(
        &self,
        disk: &impl Disk,
        buffer: &mut ReadBuffer,
        descriptors: &Arc<DescriptorPool>,
        timeout: Duration,
        now: impl Fn() -> Time,
    ) {
        let mut queue = self.read_queue.lock();
        if queue.waiting.is_empty() && !timeout.is_zero() {
            self.has_reads.wait_for(&mut queue, timeout);
        }
        queue.readers += 1;
        while !queue.waiting.is_empty() {
            let mut group = take_group(&mut queue, disk);
            let is_wanted = queue.wants_a_reader();
            drop(queue);
            if is_wanted {
                self.has_reads.notify_one();
            }
            group.iter().for_each(|read| read.progress.begin_read(self.health.ticks()));
            for abandoned in group.extract_if(.., |read| Arc::strong_count(read) == 1) {
                self.counters.abandoned_reads.add_shared(1);
                self.finish(abandoned, Err(Unreadable::Unavailable));
            }
            let read_alone = |mut reads: Vec<Arc<FlashRead>>, buffer: &mut ReadBuffer| {
                while let Some(read) = reads.first() {
                    let mut reader = RecordReader::new(self, disk, descriptors, buffer, &now);
                    let value =
                        reader.value(&read.key, read.address, || self.note_progress(&reads));
                    self.finish(reads.remove(0), value);
                }
            };
            if group.len() > 1 {
                let is_buffered =
                    |read: &mut Arc<FlashRead>| !self.is_written(&read.key, read.address.stub);
                read_alone(group.extract_if(.., is_buffered).collect(), buffer);
                group = self.read_together(group, disk, buffer, descriptors, &now);
            }
            read_alone(group, buffer);
            queue = self.read_queue.lock();
            queue.note_read(buffer.time > SLOW_READ);
        }
        queue.readers -= 1;
    }

    /// Finishes the reads that succeed at once, and returns the others.
    fn read_together(
        &self,
        group: Vec<Arc<FlashRead>>,
        disk: &impl Disk,
        buffer: &mut ReadBuffer,
        descriptors: &Arc<DescriptorPool>,
        now: impl Fn() -> Time,
    ) -> Vec<Arc<FlashRead>> {
        let (mut room, alignment) = (&mut buffer.bytes.0[..], disk.read_alignment_bytes());
        let spans = group.iter().map(|read| {
            let Range { start, end } = aligned(read.range(), alignment);
            (start, room.split_off_mut(..(end - start) as usize).expect("a group fits the buffer"))
        });
        let (mut spans, started) = (spans.collect::<Vec<_>>(), now());
        let (mut unfinished, mut time) =
            (Vec::from_iter(group.into_iter().map(Some)), Duration::ZERO);
        let mut tick = self.health.ticks();
        disk.read_together(&mut spans, &mut |nth, bytes| {
            time = now().since(started);
            self.counters.disk_reads.add_shared(1);
            self.counters.disk_read_micros.add_shared(time.as_micros() as u64);
            self.counters.failed_reads.add_shared(bytes.is_none().into());
            if std::mem::replace(&mut tick, self.health.ticks()) != tick {
                self.note_progress(unfinished.iter().flatten());
            }
            let value = unfinished[nth].as_ref().zip(bytes).and_then(|(read, bytes)| {
                let Range { start, end } = read.range();
                let mut record = IncomingRecord::new(descriptors, &read.key, read.address);
                record.take_in(&bytes[start as usize % alignment..][..(end - start) as usize]);
                record.verify(&self.geometry).ok()
            });
            if let Some((value, read)) = value.and_then(|it| Some((it, unfinished[nth].take()?))) {
                self.finish(read, Ok(value));
            }
        });
        buffer.time = time;
        unfinished.into_iter().flatten().collect()
    }

    /// Whether all of the record has left the write buffers.
    fn is_written(&self, key: &[u8], stub: Stub) -> bool {
        let segment = &self.segments[self.geometry.segment_of(stub.place)];
        let Range { start, end } = record_range(key, stub);
        segment.buffered_blocks.load(Acquire) == 0
            || matches!(self.log.lock().unwritten_from(start), Unwritten::StartsAt(at) if at >= end)
    }

    /// Keeps reads from timing out while the disk works on them, or on those before them.
    fn note_progress<'a>(&self, reads: impl IntoIterator<Item = &'a Arc<FlashRead>>) {
        self.health.reads.advance();
        let tick = self.health.ticks();
        reads.into_iter().for_each(|read| read.progress.progress_tick.store(tick, Relaxed));
    }

    fn finish(&self, read: Arc<FlashRead>, value: Result<OwnedValue, Unreadable>) {
        if value.is_ok() {
            self.count_read(&read.key, read.address.stub);
        }
        if read.holds_segment {
            self.let_go(self.geometry.segment_of(read.address.stub.place));
        }
        self.health.end_read();
        read.finish(value);
    }

    fn count_read(&self, key: &[u8], stub: Stub) {
        self.counters.records_read.add_shared(1);
        self.counters.bytes_read.add_shared((HEAD_BYTES + key.len() + stub.value_bytes) as u64);
    }
}

/// Takes the next read, and those after it that fit in one buffer with it.
fn take_group(queue: &mut ReadQueue, disk: &impl Disk) -> Vec<Arc<FlashRead>> {
    let (mut bytes, alignment) = (0, disk.read_alignment_bytes());
    let fitting = queue.waiting.iter().take(disk.most_reads_together()).take_while(|read| {
        let Range { start, end } = aligned(read.range(), alignment);
        bytes += (end - start) as usize;
        bytes <= READ_BYTES
    });
    let count = fitting.count().max(1);
    queue.waiting.drain(..count).collect()
}

fn aligned(Range { start, end }: Range<u64>, alignment: usize) -> Range<u64> {
    start - start % alignment as u64..end.next_multiple_of(alignment as u64)
}
