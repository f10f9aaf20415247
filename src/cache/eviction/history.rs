//! A sample of the evicted keys, which tells whose misses more memory would have prevented.
//!
//! A key is sampled in proportion to its item's size, so that the table reaches back over about
//! twice the memory, whatever the sizes are. A race loses one entry and nothing else.

use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicU32, AtomicU64};

use parking_lot::Mutex;

use crate::cache::item::{Band, KeyHash, Queue};

/// An entry is this many bits of the hash, then the band and queue, then the queue's position.
const NAME_SHIFT: u32 = 40;
const LIST_SHIFT: u32 = 32;

/// Misses on keys that one queue evicted.
#[derive(Clone, Copy, Default)]
pub(super) struct Regret {
    pub(super) sampled: f32,
    /// Scaled up from the sample.
    pub(super) misses: f32,
    /// The sum, over those, of how much larger the queue would have had to be.
    pub(super) lacking_bytes: f32,
}

pub(super) struct History {
    entries: Box<[AtomicU64]>,
    /// What one entry stands for.
    unit_bytes: usize,
    /// How many units each queue has evicted.
    positions: [[AtomicU32; 3]; Band::COUNT],
    regrets: Mutex<[[Regret; 3]; Band::COUNT]>,
}

impl History {
    pub(super) fn new(memory_bytes: usize) -> Self {
        let entries = (memory_bytes >> 14).clamp(256, 8192).next_power_of_two();
        Self {
            entries: (0..entries).map(|_| AtomicU64::new(0)).collect(),
            unit_bytes: (2 * memory_bytes).div_ceil(entries),
            positions: std::array::from_fn(|_| Default::default()),
            regrets: Mutex::new([[Regret::default(); _]; _]),
        }
    }

    pub(super) fn heap_bytes(&self) -> usize {
        size_of_val(&*self.entries)
    }

    #[inline]
    pub(super) fn remember(&self, hash: KeyHash, band: Band, queue: Queue, bytes: u64) {
        let lot = u64::from(hash.bucket().reverse_bits());
        if (lot * (self.unit_bytes as u64).min(1 << 32)) >> 32 >= band.item_bytes() as u64 {
            return;
        }
        let units = ((bytes as usize + self.unit_bytes / 2) / self.unit_bytes).max(1) as u32;
        let position = self.positions[band.index()][queue as usize].fetch_add(units, Relaxed);
        let (place, name) = self.place(hash);
        let list = (band.index() * 3 + queue as usize) as u64;
        place.store(name << NAME_SHIFT | list << LIST_SHIFT | u64::from(position), Relaxed);
    }

    /// For a miss. `reach` gives how much larger a queue could possibly be.
    #[inline]
    pub(super) fn recall(&self, hash: KeyHash, reach: impl FnOnce(Band, usize) -> u64) {
        let (place, name) = self.place(hash);
        let entry = place.load(Relaxed);
        if entry >> NAME_SHIFT != name {
            return;
        }
        place.store(0, Relaxed);
        let list = usize::from((entry >> LIST_SHIFT) as u8);
        let (band, queue) = (Band::all().nth(list / 3).expect("an entry names a band"), list % 3);
        let units = self.positions[band.index()][queue].load(Relaxed).wrapping_sub(entry as u32);
        let lacking_bytes = u64::from(units) * self.unit_bytes as u64;
        if lacking_bytes <= reach(band, queue) {
            let misses = (self.unit_bytes as f32 / band.item_bytes() as f32).max(1.0);
            let regret = &mut self.regrets.lock()[band.index()][queue];
            regret.sampled += 1.0;
            regret.misses += misses;
            regret.lacking_bytes += misses * lacking_bytes as f32;
        }
    }

    /// Since the last call.
    pub(super) fn take_regrets(&self) -> [[Regret; 3]; Band::COUNT] {
        std::mem::replace(&mut self.regrets.lock(), [[Regret::default(); _]; _])
    }

    #[inline]
    fn place(&self, hash: KeyHash) -> (&AtomicU64, u64) {
        let bits = hash.remixed();
        (&self.entries[bits as usize & (self.entries.len() - 1)], (bits >> NAME_SHIFT).max(1))
    }
}
