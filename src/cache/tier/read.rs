//! The queue of clients' reads, and the work of the threads that serve it.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use super::disk::{Disk, ReadBuffer};
use super::flash_read::FlashRead;
use super::reader::RecordReader;
use super::record::{HEAD_BYTES, Unreadable};
use super::state::Tier;
use crate::cache::memory::{DescriptorPool, OwnedValue};
use crate::cache::time::Time;

/// A read that is quicker than this came from memory, and did not wait for the disk.
const SLOW_READ: Duration = Duration::from_micros(30);

impl Tier {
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
        while let Some(read) = queue.waiting.pop_front() {
            let is_wanted = queue.wants_a_reader();
            drop(queue);
            if is_wanted {
                self.has_reads.notify_one();
            }
            read.progress.begin_read(self.health.ticks());
            let value = if Arc::strong_count(&read) == 1 {
                self.counters.abandoned_reads.add_shared(1);
                Err(Unreadable::Unavailable)
            } else {
                self.read_for_client(
                    RecordReader::new(self, disk, descriptors, buffer, &now),
                    &read,
                )
            };
            if read.holds_segment {
                self.let_go(self.geometry.segment_of(read.address.stub.place));
            }
            self.health.end_read();
            read.finish(value);
            queue = self.read_queue.lock();
            queue.note_read(buffer.time > SLOW_READ);
        }
        queue.readers -= 1;
    }

    fn read_for_client(
        &self,
        mut reader: RecordReader<'_, impl Disk>,
        read: &FlashRead,
    ) -> Result<OwnedValue, Unreadable> {
        let value = reader.value(&read.key, read.address, || {
            self.health.reads.advance();
            read.progress.progress_tick.store(self.health.ticks(), Relaxed);
        })?;
        let bytes = HEAD_BYTES + read.key.len() + read.address.stub.value_bytes;
        self.counters.records_read.add_shared(1);
        self.counters.bytes_read.add_shared(bytes as u64);
        Ok(value)
    }
}
