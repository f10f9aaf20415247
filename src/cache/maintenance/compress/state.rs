//! What the compressor's thread keeps between calls.

use std::collections::VecDeque;
use std::time::Duration;

use super::allowance::Allowance;
use super::method::Group;
use crate::cache::compression::{Decompressor, Encoder, Overhead, SizeGroup, TrainingSample};
use crate::cache::item::KeyHash;
use crate::cache::memory::OwnedValue;
use crate::cache::state::Cache;
use crate::cache::time::Time;

/// Looks at values that do not compress may take this part of a core, beyond what the values that
/// do compress have earned. A burst may take [`MOST_EFFORT`].
const FRUITLESS_PART: u64 = 400;
const MOST_EFFORT: Duration = Duration::from_millis(10);
/// Dictionaries are retrained once in this long on average, and this many times in a burst.
pub(super) const TRAINING_INTERVAL: Duration = Duration::from_secs(2);
const MOST_TRAININGS: u64 = 8;
/// A size group that has had no value for this long lets go of its dictionary.
const IDLE_GROUP: Duration = Duration::from_secs(60);
/// The values that are kept plain may take this part of the memory.
pub(super) const HOT_PART: usize = 16;

/// A key whose value is kept plain.
#[derive(Clone, Copy)]
pub(super) struct HotKey {
    pub(super) hash: KeyHash,
    pub(super) value_bytes: u32,
    /// When it was last known to be popular.
    pub(super) second: u32,
}

pub(super) struct HotKeys {
    /// Oldest first.
    pub(super) queue: VecDeque<HotKey>,
    pub(super) members: foldhash::HashSet<KeyHash>,
    pub(super) value_bytes: usize,
    /// How many more bytes may be made plain.
    pub(super) allowance: Allowance,
    /// How much the workers had decompressed when the allowance last grew.
    pub(super) decompressed_bytes: u64,
}

pub struct Compressor {
    pub(super) groups: [Group; SizeGroup::COUNT],
    /// Present while some group is in use.
    pub(super) encoder: Option<Encoder>,
    pub(super) decompressor: Decompressor,
    /// The copy of the value that is being worked on.
    pub(super) value: OwnedValue,
    pub(super) hot: HotKeys,
    /// In nanoseconds, as estimated from the bytes that were handled.
    pub(super) effort: Allowance,
    /// In microseconds. A training costs [`TRAINING_INTERVAL`].
    pub(super) trainings: Allowance,
    /// How many times a shard has been asked for a batch.
    pub(super) turns: usize,
    pub(super) has_slept: bool,
    pub(super) surveyed_at: Option<Time>,
    /// The cache's count of flushes, when the groups were last emptied.
    flushes: u64,
    /// The highest memory limit since then, less any flash buffers.
    highest_limit: usize,
    updated_at: Time,
    overhead: Overhead,
}

impl Compressor {
    pub fn new(cache: &Cache, now: Time) -> Self {
        let compression = &cache.common.compression;
        Self {
            groups: Default::default(),
            encoder: None,
            decompressor: Decompressor::new(compression, &cache.common.descriptors),
            value: OwnedValue::default(),
            hot: HotKeys {
                queue: VecDeque::new(),
                members: foldhash::HashSet::default(),
                value_bytes: 0,
                allowance: Allowance::full((cache.memory_limit() / HOT_PART) as u64),
                decompressed_bytes: 0,
            },
            effort: Allowance::full(MOST_EFFORT.as_nanos() as u64),
            trainings: Allowance::full(MOST_TRAININGS * TRAINING_INTERVAL.as_micros() as u64),
            turns: 0,
            has_slept: false,
            surveyed_at: None,
            flushes: compression.flushes(),
            highest_limit: cache.limit_less_flash_buffers(),
            updated_at: now,
            overhead: compression.new_overhead(),
        }
    }

    /// Refills the allowances, and lets go of what is no longer of use.
    pub(super) fn catch_up(&mut self, cache: &Cache, now: Time) {
        let micros = now.since(std::mem::replace(&mut self.updated_at, now)).as_micros() as u64;
        self.effort.earn(micros.saturating_mul(1000) / FRUITLESS_PART);
        self.trainings.earn(micros);
        self.forget_if_flushed(cache);
        // What was sized for a much larger cache would crowd out the items.
        let limit = cache.limit_less_flash_buffers();
        self.highest_limit = self.highest_limit.max(limit);
        let has_shrunk = limit < self.highest_limit / 4 || !cache.is_large_enough_to_compress();
        if has_shrunk {
            self.highest_limit = limit;
        }
        let is_outdated = |group: &&mut Group| has_shrunk || now.since(group.used_at) > IDLE_GROUP;
        self.groups.iter_mut().filter(is_outdated).for_each(Group::retire);
        if self.groups.iter().all(|group| group.method.is_none()) {
            self.encoder = None;
        }
    }

    /// After a flush, drops all that was made from the flushed values. Returns whether it did.
    pub(super) fn forget_if_flushed(&mut self, cache: &Cache) -> bool {
        let is_flushed = self.flushes != cache.common.compression.flushes();
        if is_flushed {
            *self = Self { turns: self.turns, ..Self::new(cache, self.updated_at) };
        }
        is_flushed
    }

    /// Charges the compressor's memory to `-m`, with room for the next training. Pages that were
    /// freed only then would not leave the process in time.
    ///
    /// That room is taken only out of what compression has saved, so that it costs no guaranteed
    /// item. While there `is_more` to compress, the same goes for the rest: charged all at once, it
    /// would make a small cache evict.
    pub(super) fn update_overhead(&mut self, cache: &Cache, is_more: bool) {
        let groups: usize = self.groups.iter().map(Group::memory_bytes).sum();
        let hot = self.hot.queue.capacity() * size_of::<HotKey>()
            + self.hot.members.capacity() * (size_of::<KeyHash>() + 2);
        let mut bytes = groups + hot + self.value.tail.capacity();
        if let Some(encoder) = &self.encoder {
            let saved =
                cache.of_each_shard(|shard| shard.counters.compressed.total().saved_bytes());
            let affordable_bytes = saved.sum::<u64>() as usize / 2;
            // The trainer takes one and a half times as much as its sample.
            let training_bytes = TrainingSample::wanted_bytes(cache.memory_limit()) * 5 / 2;
            bytes += encoder.memory_bytes();
            bytes += training_bytes.min(affordable_bytes.saturating_sub(bytes));
            if is_more {
                bytes = bytes.min(affordable_bytes.max(self.overhead.bytes()));
            }
        }
        self.overhead.set(bytes);
    }
}
