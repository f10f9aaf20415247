//! Finds the compressed values that are read often, so that the compressor can make them plain.
//!
//! Each key maps to one slot of a table, which holds one candidate and its lead in reads over the
//! slot's other keys. This is the Boyer-Moore majority vote. Reads that are spread evenly over many
//! keys give no key a lead.

use std::sync::atomic::AtomicU32;
use std::sync::atomic::Ordering::Relaxed;

use parking_lot::Mutex;

use crate::cache::item::KeyHash;

/// The table has a slot for each this many bytes of the cache.
const BYTES_PER_SLOT: usize = 16 << 10;
/// A key is popular once it leads its slot by this many reads.
const POPULAR_LEAD: u32 = 8;
/// A slot's low bits hold the lead, and the others a fingerprint of the key.
const LEAD_MASK: u32 = 0xf;
const MOST_WAITING_KEYS: usize = 256;

pub struct Popularity {
    slots: Box<[AtomicU32]>,
    /// The popular keys that the compressor has yet to take.
    waiting: Mutex<Vec<KeyHash>>,
}

impl Popularity {
    pub(super) fn new(memory_bytes: usize) -> Self {
        let slots = (memory_bytes / BYTES_PER_SLOT).clamp(1 << 8, 1 << 16);
        Self { slots: (0..slots).map(|_| AtomicU32::new(0)).collect(), waiting: Mutex::default() }
    }

    pub(super) fn bytes(&self) -> usize {
        size_of_val(&*self.slots) + MOST_WAITING_KEYS * size_of::<KeyHash>()
    }

    /// Counts a read, and returns whether it has made the key popular. Two racing readers may lose
    /// one count, which is harmless.
    pub fn note_read(&self, hash: KeyHash) -> bool {
        let bits = hash.remixed();
        let slot = &self.slots[((bits >> 32) * self.slots.len() as u64) as usize >> 32];
        let (fingerprint, old) = (bits as u32 & !LEAD_MASK, slot.load(Relaxed));
        let new = match old & LEAD_MASK {
            0 => fingerprint + 1,
            _ if old & !LEAD_MASK == fingerprint => old + 1,
            _ => old - 1,
        };
        let is_popular = new & LEAD_MASK == POPULAR_LEAD;
        slot.store(if is_popular { 0 } else { new }, Relaxed);
        is_popular
    }

    /// Leaves a key for the compressor, unless many are waiting or another thread is in the way.
    pub fn offer(&self, hash: KeyHash) {
        if let Some(mut waiting) = self.waiting.try_lock()
            && waiting.len() < MOST_WAITING_KEYS
        {
            waiting.push(hash);
        }
    }

    pub fn take_waiting(&self) -> Vec<KeyHash> {
        std::mem::take(&mut self.waiting.lock())
    }
}
