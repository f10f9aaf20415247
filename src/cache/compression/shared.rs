//! What the workers and the compressor share: the dictionaries in use, and the counters.
//!
//! Every cache has this, since one without `--compress` may still be given compressed items by a
//! restart file or by the process that it replaces.

use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicU32, AtomicU64};
use std::sync::{Arc, OnceLock, Weak};
use std::thread::Thread;

use crossbeam_utils::CachePadded;
use parking_lot::Mutex;

use super::codec::Dictionary;
use super::popularity::Popularity;
use super::screen::{SizeGroup, most_stored_bytes};
use crate::cache::item::{Compressed, DictionaryId};
use crate::cache::memory::{Account, Claim};
use crate::counter::Counter;

/// Heap memory that compression uses. It is charged to `-m`, even past the limit, and eviction then
/// makes room for it.
pub struct Overhead {
    in_memory: Claim,
    in_total: Claim,
}

impl Overhead {
    pub fn bytes(&self) -> usize {
        self.in_total.amount()
    }

    pub fn set(&mut self, bytes: usize) {
        self.in_memory.resize_on_credit(bytes);
        self.in_total.resize_on_credit(bytes);
    }
}

/// A dictionary that items can refer to by number. It is freed when the last shard that has such
/// items, and the compressor, have let go of it.
pub struct SharedDictionary {
    pub id: DictionaryId,
    pub dictionary: Dictionary,
    /// The count of [`Compression::flushes`] when it was added.
    flushes: u64,
    _overhead: Overhead,
}

/// How a value has been compressed.
#[derive(Clone, Copy)]
pub struct Encoding<'a> {
    pub dictionary: Option<&'a Arc<SharedDictionary>>,
    /// The length before compression.
    pub value_bytes: usize,
}

impl Encoding<'_> {
    /// Whether the compressor could have made `stored_bytes` of a value of this length.
    pub fn is_possible_for(self, stored_bytes: usize) -> bool {
        SizeGroup::of(self.value_bytes).is_some()
            && (1..=most_stored_bytes(self.value_bytes)).contains(&stored_bytes)
    }

    pub fn for_header(self) -> Option<Compressed> {
        let id = self.dictionary.map_or(DictionaryId::NONE, |dictionary| dictionary.id);
        Compressed::new(id, self.value_bytes)
    }
}

#[derive(Default)]
pub struct CompressionCounters {
    pub(crate) compressed: Counter,
    /// The length of those values before compression.
    pub(crate) compressed_bytes: Counter,
    /// Looks at values that seemed random or did not shrink enough.
    pub(crate) incompressible: Counter,
    /// Values that were made plain again.
    pub(crate) expanded: Counter,
    pub(crate) trainings: Counter,
    /// Values that failed to decompress.
    pub(crate) damaged: Counter,
    /// The processor time of the compressor's thread.
    pub(crate) micros: Counter,
}

pub struct Compression {
    memory: Arc<Account>,
    overhead: Arc<Account>,
    /// Oldest first.
    dictionaries: Mutex<Vec<Weak<SharedDictionary>>>,
    flushes: AtomicU64,
    /// Present with `--compress`.
    pub popularity: Option<Popularity>,
    pub counters: CachePadded<CompressionCounters>,
    /// The bits of the last survey's estimate.
    surveyed_share: AtomicU32,
    compressor: OnceLock<Thread>,
    /// Set while the compressor waits to be woken.
    pub is_asleep: AtomicBool,
}

impl Compression {
    pub fn new(memory: &Arc<Account>, is_enabled: bool) -> Self {
        Self {
            memory: Arc::clone(memory),
            overhead: Arc::new(Account::new(usize::MAX / 2)),
            dictionaries: Mutex::default(),
            flushes: AtomicU64::new(0),
            popularity: is_enabled.then(|| Popularity::new(memory.limit())),
            counters: CachePadded::default(),
            surveyed_share: AtomicU32::new(1_f32.to_bits()),
            compressor: OnceLock::new(),
            is_asleep: AtomicBool::new(false),
        }
    }

    /// What it takes in an empty cache.
    pub fn fixed_bytes(&self) -> usize {
        self.popularity.as_ref().map_or(0, Popularity::bytes)
    }

    pub fn new_overhead(&self) -> Overhead {
        Overhead { in_memory: Claim::empty(&self.memory), in_total: Claim::empty(&self.overhead) }
    }

    /// The sum of every [`Overhead`].
    pub fn overhead_bytes(&self) -> usize {
        self.overhead.used()
    }

    /// Oldest first.
    pub fn dictionaries(&self) -> Vec<Arc<SharedDictionary>> {
        self.dictionaries.lock().iter().filter_map(Weak::upgrade).collect()
    }

    /// Whether the dictionary was added after the last flush. An older one holds fragments of
    /// flushed values, and must not be given to new items.
    pub fn is_current(&self, dictionary: &SharedDictionary) -> bool {
        dictionary.flushes == self.flushes()
    }

    /// Gives a dictionary a number, or returns an equal one that has a number already. `None` if
    /// all numbers are taken, or all dictionaries together would take more than `most_bytes`.
    pub fn add(&self, dictionary: Dictionary, most_bytes: usize) -> Option<Arc<SharedDictionary>> {
        let mut list = self.dictionaries.lock();
        let present = Vec::from_iter(list.iter().filter_map(Weak::upgrade));
        let mut current = present.iter().filter(|other| self.is_current(other));
        if let Some(equal) = current.find(|other| other.dictionary.bytes() == dictionary.bytes()) {
            return Some(Arc::clone(equal));
        }
        let mut ids = (1..=u8::MAX).map(DictionaryId);
        let id = ids.find(|&id| present.iter().all(|other| other.id != id))?;
        let bytes: usize = present.iter().map(|other| other.dictionary.memory_bytes()).sum();
        if bytes + dictionary.memory_bytes() > most_bytes {
            return None;
        }
        let mut _overhead = self.new_overhead();
        _overhead.set(dictionary.memory_bytes());
        let added =
            Arc::new(SharedDictionary { id, dictionary, flushes: self.flushes(), _overhead });
        *list = present.iter().chain([&added]).map(Arc::downgrade).collect();
        Some(added)
    }

    /// How many times a shard has been flushed.
    pub fn flushes(&self) -> u64 {
        self.flushes.load(Relaxed)
    }

    pub fn note_flush(&self) {
        self.flushes.fetch_add(1, Relaxed);
        self.wake_compressor();
    }

    /// The share of the items' keys and values that would remain if all were compressed.
    pub fn surveyed_share(&self) -> f32 {
        f32::from_bits(self.surveyed_share.load(Relaxed))
    }

    pub fn set_surveyed_share(&self, share: f32) {
        self.surveyed_share.store(share.to_bits(), Relaxed);
    }

    pub fn set_compressor(&self, thread: Thread) {
        self.compressor.get_or_init(|| thread);
    }

    /// Does nothing unless the compressor is asleep.
    pub fn wake_compressor(&self) {
        if self.is_asleep.load(Relaxed) && self.is_asleep.swap(false, Relaxed) {
            self.compressor.get().inspect(|thread| thread.unpark());
        }
    }

    pub fn reset_counters(&self) {
        let it = &self.counters;
        let values = [&it.compressed, &it.compressed_bytes, &it.incompressible, &it.expanded];
        values.into_iter().chain([&it.trainings, &it.damaged, &it.micros]).for_each(Counter::reset);
    }
}
