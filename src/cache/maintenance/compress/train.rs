//! Choosing a size group's dictionary: one that exists, a newly trained one, or none.

use std::sync::Arc;

use super::method::{Method, VALUE_PART};
use super::state::{Compressor, TRAINING_INTERVAL};
use crate::cache::compression::{Encoder, SharedDictionary, SizeGroup, TrainingSample};
use crate::cache::item::KeyHash;
use crate::cache::shard::Shard;
use crate::cache::state::Cache;
use crate::cache::time::Time;

/// With nothing else to do, the compressor gives a group its first method once it has this part of
/// a sample.
const FIRST_SAMPLE_PART: usize = 8;
/// How many of the newest dictionaries are tried on a sample.
const MOST_TRIED: usize = 16;
/// Another existing dictionary is taken if it makes the sample this much smaller.
const LEAST_GAIN_TO_SWITCH: f32 = 0.02;
/// The same for a new dictionary: the first figure while there is no other, rising to the second
/// as their room is used up. So the last of the room is left for data that has really changed.
const LEAST_GAINS_TO_ADD: [f32; 2] = [0.08, 0.5];
/// The dictionaries may take this part of the memory, or this much in a small cache.
const DICTIONARIES_PART: usize = 32;
const LEAST_DICTIONARIES_BYTES: usize = 256 << 10;
/// Half of the numbers are left for the dictionaries of another process.
const MOST_DICTIONARIES: usize = 127;

impl Cache {
    pub(super) fn train_where_due(&self, compressor: &mut Compressor, is_idle: bool, now: Time) {
        let sample_bytes = TrainingSample::wanted_bytes(self.memory_limit());
        for index in 0..SizeGroup::COUNT {
            let group = &compressor.groups[index];
            let is_due = match group.method {
                None if is_idle => group.has_sample_of(sample_bytes / FIRST_SAMPLE_PART),
                None => group.has_sample_of(sample_bytes) || group.seen_bytes >= sample_bytes,
                Some(_) => {
                    group.is_due_for_review()
                        && group.has_sample_of(sample_bytes)
                        && !compressor.trainings.is_spent()
                }
            };
            if is_due {
                self.train(compressor, index, sample_bytes, now);
            }
        }
    }

    fn train(&self, compressor: &mut Compressor, index: usize, sample_bytes: usize, now: Time) {
        let mut keys = compressor.groups[index].recent_keys();
        let sample = self.sample_values(compressor, &keys, sample_bytes, now);
        let current = compressor.groups[index].method.as_ref();
        let is_first = current.is_none();
        // The trainer needs as much memory as the encoder has, so they take turns.
        compressor.encoder = None;
        let method = self.choose_method(&sample, current);
        self.common.pool.note_freed_heap(sample.bytes());
        drop(sample);
        compressor.encoder = Some(Encoder::default());
        self.common.compression.counters.trainings.add(1);
        compressor.groups[index].decide(method);
        if compressor.forget_if_flushed(self) {
            return;
        }
        if is_first {
            keys.sort_by_key(|&hash| self.shard_of(hash));
            self.compress_items(compressor, &keys, now);
        } else {
            compressor.trainings.spend(TRAINING_INTERVAL.as_micros() as u64);
        }
    }

    /// The plain values of those of the keys that are still in RAM, newest first.
    pub(super) fn sample_values(
        &self,
        compressor: &mut Compressor,
        keys: &[KeyHash],
        sample_bytes: usize,
        now: Time,
    ) -> TrainingSample {
        let (mut sample, mut start) = (TrainingSample::default(), Vec::new());
        for &hash in keys.iter().rev() {
            if sample.bytes() >= sample_bytes {
                break;
            }
            if self.copy_plain_value(compressor, hash, now).is_some() {
                start.clear();
                for slice in compressor.value.as_value().slices() {
                    let missing_bytes = sample_bytes / VALUE_PART - start.len();
                    start.extend_from_slice(&slice[..slice.len().min(missing_bytes)]);
                }
                sample.add(&start);
            }
        }
        compressor.value.pages = None;
        sample
    }

    /// Copies an item's value to `compressor.value`, decompressed if need be. Returns the item's
    /// serial number, or `None` if it is absent, on flash or damaged.
    pub(super) fn copy_plain_value(
        &self,
        Compressor { decompressor, value, .. }: &mut Compressor,
        hash: KeyHash,
        now: Time,
    ) -> Option<u64> {
        let copy = |shard: &Shard| {
            let found = shard.found(shard.find_by_hash(hash, now)?);
            let compressed = (!found.is_on_flash()).then(|| found.to_compressed_copy())?;
            if compressed.is_none() {
                found.copy_to(value);
            }
            Some((found.serial(), compressed))
        };
        let (serial, compressed) = self.shards[self.shard_of(hash)].lock.read(0, copy)?;
        let is_plain = compressed.is_none_or(|it| decompressor.decompress_copy(&it, value).is_ok());
        is_plain.then_some(serial)
    }

    /// `None` if the current method is to stay.
    fn choose_method(&self, sample: &TrainingSample, current: Option<&Method>) -> Option<Method> {
        let compression = &self.common.compression;
        let existing = compression.dictionaries();
        let is_other = |other: &&Arc<SharedDictionary>| {
            compression.is_current(other)
                && current.and_then(Method::dictionary).is_none_or(|own| own.id != other.id)
        };
        let others = existing.iter().rev().filter(is_other).take(MOST_TRIED);
        let method_with = |dictionary: Option<&Arc<SharedDictionary>>| match dictionary {
            Some(shared) => Some(Method::With(Arc::clone(shared), shared.dictionary.prepare()?)),
            None => Some(Method::WithoutDictionary),
        };
        let (mut best, mut encoder) = (None, Encoder::default());
        let mut best_share = current.map_or(f32::INFINITY, |current| {
            sample.remaining_share(&mut encoder, current.tables())
        });
        for dictionary in [None].into_iter().chain(others.map(Some)) {
            let Some(method) = method_with(dictionary) else { continue };
            let share = sample.remaining_share(&mut encoder, method.tables());
            if share < best_share * (1.0 - LEAST_GAIN_TO_SWITCH) {
                (best, best_share) = (Some(dictionary), share);
            }
        }
        drop(encoder);
        self.train_to_beat(best_share, sample, &existing).or_else(|| method_with(best?))
    }

    /// A new dictionary, if there is room for one and it leaves clearly less than `share`.
    fn train_to_beat(
        &self,
        share: f32,
        sample: &TrainingSample,
        existing: &[Arc<SharedDictionary>],
    ) -> Option<Method> {
        let most_bytes = (self.memory_limit() / DICTIONARIES_PART).max(LEAST_DICTIONARIES_BYTES);
        let bytes: usize = existing.iter().map(|shared| shared.dictionary.memory_bytes()).sum();
        let fullness = (bytes as f32 / most_bytes as f32)
            .max(existing.len() as f32 / MOST_DICTIONARIES as f32);
        let dictionary = (fullness < 1.0).then(|| sample.train())??;
        let tables = dictionary.prepare()?;
        let [least, most] = LEAST_GAINS_TO_ADD;
        let share_to_beat = share * (1.0 - least - (most - least) * fullness * fullness);
        if sample.remaining_share(&mut Encoder::default(), Some(&tables)) >= share_to_beat {
            return None;
        }
        Some(Method::With(self.common.compression.add(dictionary, most_bytes)?, tables))
    }
}
