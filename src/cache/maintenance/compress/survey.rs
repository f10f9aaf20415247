//! Estimating what compression saves, for the sizing sample.
//!
//! A full cache shows that by what it holds. One with room to spare compresses nothing, so a small
//! sample is compressed for trial now and then, with a dictionary that is then thrown away.

use std::time::Duration;

use super::state::Compressor;
use crate::cache::compression::{Encoder, looks_random};
use crate::cache::item::{Compressed, EXPIRY_BYTES, HEADER_BYTES, KeyHash};
use crate::cache::shard::{Found, is_compressible};
use crate::cache::sizing::SCALES_PERCENT;
use crate::cache::state::Cache;
use crate::cache::time::Time;

const INTERVAL: Duration = Duration::from_secs(60);
/// It takes about 10 ms to train on this much.
const SAMPLE_BYTES: usize = 256 << 10;
const SURVEYED_ITEMS: usize = 1024;

/// The keys and values of some items, in bytes.
#[derive(Default)]
struct Survey {
    items: usize,
    payload_bytes: usize,
    /// What compression has saved of that already.
    saved_bytes: usize,
    /// The plain values that are worth a trial.
    promising: Vec<KeyHash>,
    promising_bytes: usize,
}

impl Survey {
    fn add(&mut self, found: Found<'_>, hash: KeyHash) {
        self.items += 1;
        self.payload_bytes += found.item.payload_bytes();
        if found.item.is_compressed() {
            self.saved_bytes +=
                found.value_bytes().saturating_sub(found.stored_bytes() + Compressed::BYTES);
        } else if is_compressible(found.item) && !looks_random(found.slices(), found.value_bytes())
        {
            self.promising.push(hash);
            self.promising_bytes += found.value_bytes();
        }
    }
}

impl Cache {
    /// The share of the items' keys and values that remains in a full cache, from 0 to 1.
    pub(in crate::cache) fn compressed_share(&self) -> f32 {
        let compression = &self.common.compression;
        if !self.is_nearly_full() {
            return compression.surveyed_share();
        }
        let on_flash = self.tier().map_or(0, |tier| tier.report().live_bytes);
        let (mut payload_bytes, mut saved_bytes) = (on_flash, 0);
        for (held, compressed) in
            self.of_each_shard(|it| (it.counters.held(), it.counters.compressed))
        {
            let header_bytes = held.items * (HEADER_BYTES - EXPIRY_BYTES / 2) as u64;
            payload_bytes += held.bytes.saturating_sub(header_bytes);
            saved_bytes += compressed.in_ram.saved_bytes() + compressed.on_flash.saved_bytes();
        }
        let with_overhead = payload_bytes + compression.overhead_bytes() as u64;
        ((with_overhead + 1) as f32 / (payload_bytes + saved_bytes + 1) as f32).min(1.0)
    }

    pub(super) fn survey_if_due(&self, compressor: &mut Compressor, now: Time) {
        // Below the smallest size that is predicted, every prediction is the same.
        let least_bytes = self.memory_limit() / 100 * SCALES_PERCENT[0] / 2;
        if self.sizing.is_none()
            || compressor.surveyed_at.is_some_and(|at| now.since(at) < INTERVAL)
            || self.common.pool.memory.used() < least_bytes + self.fixed_bytes()
            || self.is_nearly_full()
        {
            return;
        }
        compressor.surveyed_at = Some(now);
        let survey = self.survey();
        let sample = self.sample_values(compressor, &survey.promising, SAMPLE_BYTES, now);
        let mut saved_bytes = survey.saved_bytes as f32;
        if sample.bytes() > 0 {
            let tables = sample.train().and_then(|dictionary| dictionary.prepare());
            let mut encoder = Encoder::default();
            let share = sample.remaining_share(&mut encoder, tables.as_ref());
            saved_bytes += survey.promising_bytes as f32 * (1.0 - share);
            self.common.pool.note_freed_heap(sample.bytes() + encoder.memory_bytes());
        }
        let share = 1.0 - saved_bytes / survey.payload_bytes.max(1) as f32;
        self.common.compression.set_surveyed_share(share);
    }

    /// The index is in the order of the keys' hashes, so its first items are a random sample.
    fn survey(&self) -> Survey {
        let mut survey = Survey::default();
        for member in &self.shards {
            let mut next = Some(0);
            while let Some(position) = next.filter(|_| survey.items < SURVEYED_ITEMS) {
                next = member.lock.read(0, |shard| {
                    let (items, next) = shard.index().scan(position);
                    items.for_each(|at| survey.add(shard.found(at), shard.hash_of(at)));
                    next
                });
            }
        }
        survey
    }
}
