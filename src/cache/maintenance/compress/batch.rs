//! Compressing given items, and putting the results in their place.

use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use super::method::Method;
use super::state::Compressor;
use crate::cache::compression::{Encoding, SizeGroup, TrainingSample, looks_random};
use crate::cache::item::KeyHash;
use crate::cache::memory::{OwnedValue, Value};
use crate::cache::shard::{Replacement, Shard, is_compressible};
use crate::cache::state::Cache;
use crate::cache::time::Time;
use crate::sys::memory::PAGE_BYTES;

/// About what it takes to look at a value, and to try to compress one byte.
const LOOK_NANOS: u64 = 500;
const NANOS_PER_BYTE: u64 = 4;
/// Each byte that is saved earns this much effort for values that turn out not to compress.
const EARNED_NANOS_PER_BYTE: u64 = 32;
/// Results are stored once they add up to this much, which bounds the time under a shard's lock.
const MOST_RESULT_BYTES: usize = 16 << 10;
/// Slots have to be taken before the larger ones are freed, so the compressor may exceed the memory
/// limit: by this part of it, and by no more than [`MOST_CREDIT_BYTES`].
const CREDIT_PART: usize = 128;
const MOST_CREDIT_BYTES: usize = 1 << 20;

/// What a look at an item has found.
enum Look {
    Unsuitable,
    Random,
    /// Its value has been copied.
    Copied {
        serial: u64,
    },
}

/// A compressed value that has yet to replace the plain one.
struct Pending {
    hash: KeyHash,
    serial: u64,
    group: SizeGroup,
    value_bytes: usize,
    /// Its place in [`Results::stored`].
    range: Range<usize>,
}

/// The pending values of one shard.
#[derive(Default)]
struct Results {
    shard: usize,
    pending: Vec<Pending>,
    stored: Vec<u8>,
}

impl Cache {
    /// Compresses the items that have these keys. An item whose size group has no method yet is
    /// remembered for later.
    pub(super) fn compress_items(&self, compressor: &mut Compressor, keys: &[KeyHash], now: Time) {
        let mut results = Results::default();
        for &hash in keys {
            let shard = self.shard_of(hash);
            if shard != results.shard || results.stored.len() >= MOST_RESULT_BYTES {
                self.store_results(compressor, &mut results, now);
                results.shard = shard;
            }
            if compressor.hot.members.contains(&hash) {
                continue;
            }
            let copy = |shard: &Shard| copy_if_promising(shard, hash, &mut compressor.value, now);
            match self.shards[shard].lock.read(0, copy) {
                Look::Unsuitable => {}
                Look::Random => self.count_incompressible(compressor, 0),
                Look::Copied { serial } => self.encode(compressor, hash, serial, &mut results, now),
            }
            // Otherwise the pages would count as being read when their item lets go of them.
            compressor.value.pages = None;
        }
        self.store_results(compressor, &mut results, now);
    }

    fn encode(
        &self,
        compressor: &mut Compressor,
        hash: KeyHash,
        serial: u64,
        results: &mut Results,
        now: Time,
    ) {
        let value = compressor.value.as_value();
        let (value_bytes, start) = (value.bytes(), results.stored.len());
        let Some(size_group) = SizeGroup::of(value_bytes) else { return };
        let group = &mut compressor.groups[size_group.index()];
        let sample_bytes = TrainingSample::wanted_bytes(self.memory_limit());
        group.remember(hash, value_bytes, sample_bytes, now);
        let Some(method) = &group.method else { return };
        let encoder = compressor.encoder.get_or_insert_default();
        if encoder.encode(method.tables(), value.slices(), value_bytes, &mut results.stored) {
            let range = start..results.stored.len();
            group.count(value_bytes, range.len(), sample_bytes);
            compressor.effort.earn((value_bytes - range.len()) as u64 * EARNED_NANOS_PER_BYTE);
            results.pending.push(Pending { hash, serial, group: size_group, value_bytes, range });
        } else {
            group.count(value_bytes, value_bytes, sample_bytes);
            self.count_incompressible(compressor, value_bytes);
        }
    }

    fn count_incompressible(&self, compressor: &mut Compressor, tried_bytes: usize) {
        compressor.effort.spend(LOOK_NANOS + tried_bytes as u64 * NANOS_PER_BYTE);
        self.common.compression.counters.incompressible.add(1);
    }

    fn store_results(&self, compressor: &Compressor, results: &mut Results, now: Time) {
        let Results { shard: number, pending, stored } = results;
        // Only the last value can be large enough for whole pages, since it has filled the results.
        let last = pending.last().map(|last| &stored[last.range.clone()]);
        let paged = (last.filter(|last| last.len() >= PAGE_BYTES))
            .map(|last| Value::join(&self.common.descriptors, [last.into()]));
        if last.is_none() {
            return;
        }
        let memory = &self.common.pool.memory;
        let credit_bytes = (memory.limit() / CREDIT_PART).min(MOST_CREDIT_BYTES);
        let counters = &self.common.compression.counters;
        self.change(*number, now, |shard| {
            for Pending { hash, serial, group, value_bytes, range } in pending.drain(..) {
                let value = match &paged {
                    _ if range.len() < PAGE_BYTES => stored[range].into(),
                    Some(Some(paged)) => paged.as_value(),
                    _ => continue,
                };
                let at = shard.find_by_serial(hash, serial, now);
                let Some(at) = at.filter(|&at| is_compressible(shard.item(at))) else { continue };
                let method = compressor.groups[group.index()].method.as_ref();
                let dictionary = method.and_then(Method::dictionary);
                // A dictionary from before a flush must not get items from after it.
                if dictionary.is_some_and(|it| !self.common.compression.is_current(it)) {
                    continue;
                }
                let compressed = shard.adopt_encoding(Encoding { dictionary, value_bytes });
                let is_on_credit = memory.used() < memory.limit() + credit_bytes;
                let replacement = Replacement { value, compressed, is_on_credit };
                if shard.replace_value(hash, at, replacement).is_ok() {
                    counters.compressed.add(1);
                    counters.compressed_bytes.add(value_bytes as u64);
                }
            }
            // The pages must have no other holder once the lock is released.
            drop(paged);
        });
        stored.clear();
        // Turns the freed slots into free pages, about as many as a batch can have freed.
        for _ in 0..self.common.options.sweep_batch {
            if !self.shards[*number].is_untidy.load(Relaxed) {
                break;
            }
            self.tidy(*number, now);
        }
    }
}

fn copy_if_promising(shard: &Shard, hash: KeyHash, to: &mut OwnedValue, now: Time) -> Look {
    let found = shard.find_by_hash(hash, now).map(|at| shard.found(at));
    let Some(found) = found.filter(|found| is_compressible(found.item)) else {
        return Look::Unsuitable;
    };
    // Pages that are being sent to a client would not come free.
    if found.pages().is_some_and(|pages| Arc::strong_count(pages) > 1) {
        return Look::Unsuitable;
    } else if looks_random(found.slices(), found.value_bytes()) {
        return Look::Random;
    }
    found.copy_to(to);
    Look::Copied { serial: found.serial() }
}
