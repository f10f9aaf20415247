//! The compressor, which compresses values instead of letting them be evicted.
//!
//! `batch` compresses the items that a shard offers, with the `method` that each size group has
//! been given by `train`. `hot` keeps popular values plain, and `survey` estimates for the sizing
//! sample what compression would save. `state` is what the thread keeps between calls.
//!
//! A value is copied under its shard's shared lock and compressed under none. The result replaces
//! it only if the item has not been written meanwhile.

mod allowance;
mod batch;
mod hot;
mod method;
mod state;
mod survey;
mod train;

use std::sync::atomic::Ordering::Relaxed;
use std::thread::Thread;
use std::time::Duration;

use crate::cache::eviction::CompressionOrder;
use crate::cache::state::Cache;
use crate::cache::time::Time;
pub use state::Compressor;

/// Memory is short when less than this part of it is free, beyond the sweeper's own reserve. The
/// margin takes bursts of writes, and those that arrive while a dictionary is trained.
const RESERVE_PART: usize = 10;
/// Nothing is compressed in a cache that has less than this, and as much again for each four
/// workers. The codec's working memory would take most of it.
const LEAST_MEMORY_BYTES: usize = 2 << 20;
/// More than the tables, the training and a new dictionary take together.
const MOST_WORKING_BYTES: usize = 6 << 20;
/// A nap lasts as long as fast writes take to fill 1/256 of the memory, within these bounds.
const WRITTEN_BYTES_PER_MICRO: usize = 200;
const SHORTEST_NAP: Duration = Duration::from_millis(4);
const LONGEST_NAP: Duration = Duration::from_millis(100);

/// When the compressor should be called again.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Rest {
    None,
    /// After this long, so that its next batches are full.
    Nap(Duration),
    /// When its thread is unparked, or else within a second.
    Sleep,
}

impl Cache {
    /// Names the thread that calls [`compress`](Self::compress), to be unparked when there is work.
    pub fn set_compressor(&self, thread: Thread) {
        self.common.compression.set_compressor(thread);
    }

    /// Adds to the processor time that the compressor's thread has used.
    pub fn count_compression_time(&self, time: Duration) {
        self.common.compression.counters.micros.add(time.as_micros() as u64);
    }

    /// Whether the memory limit leaves room for the codec.
    pub fn is_large_enough_to_compress(&self) -> bool {
        self.limit_less_flash_buffers()
            >= LEAST_MEMORY_BYTES + self.threads() * LEAST_MEMORY_BYTES / 4
    }

    /// The flash tier's buffers keep their size when the limit is lowered.
    fn limit_less_flash_buffers(&self) -> usize {
        self.memory_limit().saturating_sub(self.tier().map_or(0, |tier| tier.bytes()))
    }

    /// One bounded round of the compressor's work: at most a batch in each shard.
    pub fn compress(&self, compressor: &mut Compressor, now: Time) -> Rest {
        let compression = &self.common.compression;
        compression.is_asleep.store(false, Relaxed);
        compressor.catch_up(self, now);
        let has_hot_keys = self.tend_hot_values(compressor, now);
        self.survey_if_due(compressor, now);
        let rest = match self.compress_in_each_shard(compressor, now) {
            Rest::Sleep if has_hot_keys => self.nap(),
            rest => rest,
        };
        compressor.update_overhead(self, rest == Rest::None);
        compression.is_asleep.store(rest == Rest::Sleep, Relaxed);
        // The overhead may have grown, and a page may have been taken on credit.
        self.refill_if_low();
        rest
    }

    fn compress_in_each_shard(&self, compressor: &mut Compressor, now: Time) -> Rest {
        let (mut rest, mut batch) = (Rest::Sleep, Vec::new());
        for _ in 0..self.shards.len() {
            if !self.is_short_of_memory() {
                return if rest == Rest::Sleep { rest } else { self.nap() };
            } else if compressor.effort.is_spent() {
                return Rest::Nap(LONGEST_NAP);
            }
            let order = match self.is_nearly_full() {
                true => CompressionOrder::NewFirst,
                false => CompressionOrder::ColdestFirst,
            };
            compressor.turns += 1;
            let (shard, round) =
                (compressor.turns % self.shards.len(), compressor.turns / self.shards.len());
            let budget = self.common.options.sweep_batch;
            batch.clear();
            let offer = self.change(shard, now, |shard| {
                shard.next_to_compress(order, round, budget, &mut batch, now)
            });
            self.compress_items(compressor, &batch, now);
            self.train_where_due(compressor, false, now);
            if offer.is_break() {
                rest = Rest::None;
            } else if rest == Rest::Sleep && !batch.is_empty() {
                rest = self.nap();
            }
        }
        if rest != Rest::None {
            self.train_where_due(compressor, true, now);
        }
        // Without a nap, every write to a full cache would wake the thread.
        let has_been_woken = std::mem::replace(&mut compressor.has_slept, rest == Rest::Sleep);
        if rest == Rest::Sleep && has_been_woken {
            compressor.has_slept = false;
            return self.nap();
        }
        rest
    }

    fn nap(&self) -> Rest {
        let micros = self.memory_limit() / 256 / WRITTEN_BYTES_PER_MICRO;
        Rest::Nap(Duration::from_micros(micros as u64).clamp(SHORTEST_NAP, LONGEST_NAP))
    }

    /// For when the cache has grown.
    #[inline]
    pub(in crate::cache) fn wake_compressor_if_short(&self) {
        if self.common.compression.is_asleep.load(Relaxed) && self.is_short_of_memory() {
            self.common.compression.wake_compressor();
        }
    }

    fn is_short_of_memory(&self) -> bool {
        self.is_large_enough_to_compress()
            && self.is_within_bytes_of_full(self.memory_limit() / RESERVE_PART)
    }

    /// What must stay free for the compressor's own memory to grow without evicting. It is less
    /// than the margin at which compression starts, so keeping it free never stops the compressor.
    pub(in crate::cache) fn compressor_headroom_bytes(&self) -> usize {
        match self.common.options.compress && self.is_large_enough_to_compress() {
            true => (self.memory_limit() / RESERVE_PART / 8 * 7).min(MOST_WORKING_BYTES),
            false => 0,
        }
    }

    /// Whether the compressor has failed to keep most of its reserve, because it is behind or has
    /// nothing left to compress.
    pub(in crate::cache) fn is_nearly_full(&self) -> bool {
        self.is_within_bytes_of_full(self.memory_limit() / RESERVE_PART / 4)
    }

    /// The cache counts as full where the sweeper stops evicting, or stops moving values to flash.
    fn is_within_bytes_of_full(&self, bytes: usize) -> bool {
        let limit = self.memory_limit().min(self.common.pool.memory.limit());
        let for_eviction = (limit as f64 * self.common.options.high_watermark) as usize;
        let for_flash = self.tier().map_or(0, |tier| tier.pace.reserve_bytes(limit, false));
        self.common.pool.memory.used() + bytes + for_eviction.max(for_flash) > limit
    }
}
