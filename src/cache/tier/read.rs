//! The queue of clients' reads, and the work of the threads that serve it.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use super::disk::{Disk, ReadBuffer};
use super::reader::Reader;
use super::recall::Recall;
use super::record::{HEAD_BYTES, Unreadable};
use super::state::Tier;
use crate::cache::memory::{Depot, OwnedValue};
use crate::cache::time::Time;

/// A quicker read came from memory.
const SLOW_READ: Duration = Duration::from_micros(30);

impl Tier {
    /// Hands some recalls to the readers.
    pub fn submit(&self, recalls: &mut Vec<Arc<Recall>>) {
        self.health.pending_reads.fetch_add(recalls.len(), Relaxed);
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
            recall.party.begin_read(self.health.ticks());
            let value = if Arc::strong_count(&recall) == 1 {
                self.counters.abandoned_reads.add_shared(1);
                Err(Unreadable::Unavailable)
            } else {
                self.read_for_client(Reader::new(self, disk, depot, buffer, &now), &recall)
            };
            if recall.holds_segment {
                self.let_go(self.geometry.segment_of(recall.address.stub.place));
            }
            self.health.end_read();
            recall.finish(value);
            queue = self.recalls.lock();
            queue.note_read(buffer.time > SLOW_READ);
        }
        queue.readers -= 1;
    }

    fn read_for_client(
        &self,
        mut reader: Reader<'_, impl Disk>,
        recall: &Recall,
    ) -> Result<OwnedValue, Unreadable> {
        let value = reader.value(&recall.key, recall.address, || {
            self.health.reads.advance();
            recall.party.progress_tick.store(self.health.ticks(), Relaxed);
        })?;
        let bytes = HEAD_BYTES + recall.key.len() + recall.address.stub.value_bytes;
        self.counters.records_read.add_shared(1);
        self.counters.bytes_read.add_shared(bytes as u64);
        Ok(value)
    }
}
