//! What an item costs to recompute, learned from the gap between a miss and the store after it.

use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicU32, AtomicU64};

use parking_lot::Mutex;

use crate::cache::item::{KeyHash, Weight};
use crate::cache::time::Time;
use crate::sys::cpu;

/// A store that comes later than this has nothing to do with the miss.
const LONGEST_LOAD_MICROS: u64 = 10_000_000;
/// Misses that wait for their store: 24 bits of the key's hash and 40 of the time.
#[derive(Default)]
#[repr(align(32))]
struct Waiting([AtomicU64; 4]);

const TIME_MASK: u64 = (1 << 40) - 1;

/// A fixed, lossy table of recent misses. A race loses one measurement and nothing else.
pub struct LoadTimer {
    rows: Box<[Waiting]>,
    pub trust: Trust,
}

impl LoadTimer {
    pub fn new(memory_bytes: usize) -> Self {
        let rows =
            (memory_bytes / 1024 / size_of::<Waiting>()).clamp(256, 1 << 15).next_power_of_two();
        Self {
            rows: (0..rows).map(|_| Waiting::default()).collect(),
            trust: Trust::new(memory_bytes),
        }
    }

    pub fn bytes(&self) -> usize {
        size_of_val(&*self.rows) + size_of_val(&*self.trust.last_weights)
    }

    /// Starts timing a key, unless an earlier miss already has.
    #[inline]
    pub fn start(&self, hash: KeyHash, now: Time) {
        let (row, name) = self.row(hash);
        let (mut oldest, mut oldest_age) = (&row[0], 0);
        for place in row {
            let entry = place.load(Relaxed);
            let age = if entry == 0 { u64::MAX } else { age_micros(entry, now) };
            if entry & !TIME_MASK == name {
                if age > LONGEST_LOAD_MICROS {
                    place.store(name | now.micros() & TIME_MASK, Relaxed);
                }
                return;
            }
            if age > oldest_age {
                (oldest, oldest_age) = (place, age);
            }
        }
        oldest.store(name | now.micros() & TIME_MASK, Relaxed);
    }

    /// Starts loading what [`stop`](Self::stop) will read.
    #[inline(always)]
    pub fn prefetch(&self, hash: KeyHash) {
        cpu::prefetch(self.row(hash).0.as_ptr().cast());
    }

    /// Stops timing a key and gives its load time, if that was being timed.
    #[inline(always)]
    pub fn stop(&self, hash: KeyHash, now: Time) -> Option<Weight> {
        let (row, name) = self.row(hash);
        let (place, entry) = row
            .iter()
            .map(|place| (place, place.load(Relaxed)))
            .find(|(_, entry)| entry & !TIME_MASK == name)?;
        place.store(0, Relaxed);
        let micros = age_micros(entry, now);
        let weight = (micros <= LONGEST_LOAD_MICROS).then(|| Weight::from_micros(micros.max(1)))?;
        self.trust.learn(hash, weight);
        Some(weight)
    }

    #[inline]
    fn row(&self, hash: KeyHash) -> (&[AtomicU64; 4], u64) {
        let bits = hash.remixed();
        (&self.rows[bits as usize & (self.rows.len() - 1)].0, (bits | 1 << 63) & !TIME_MASK)
    }
}

#[inline]
fn age_micros(entry: u64, now: Time) -> u64 {
    // Another worker may have read its clock a little later than this one did.
    const SKEW_MICROS: u64 = 1_000_000;
    ((now.micros() + SKEW_MICROS).wrapping_sub(entry) & TIME_MASK).saturating_sub(SKEW_MICROS)
}

/// How well a key's load time predicts its next one, from 0 to 1. Where load times are mere
/// jitter, keeping the "costly" items would only add misses.
pub struct Trust {
    /// For a sample of keys: 24 bits of the hash, and the last weight.
    last_weights: Box<[AtomicU32]>,
    /// A key is in the sample when none of these bits of its hash is set.
    sample_mask: u64,
    moments: Mutex<Moments>,
    bits: AtomicU32,
}

/// Running means over pairs of one key's successive load times, in doublings.
struct Moments {
    mean: f32,
    variance: f32,
    covariance: f32,
    pairs: f32,
}

impl Trust {
    const KEYS: usize = 2048;
    const PAIRS_REMEMBERED: f32 = 512.0;
    /// Trust starts whole, as if this many pairs had agreed.
    const PAIRS_ASSUMED: f32 = 8.0;

    fn new(memory_bytes: usize) -> Self {
        // Sparse enough that a key is still here when it has been evicted and is loaded again.
        let one_in = (memory_bytes / (Self::KEYS * 512)).next_power_of_two();
        Self {
            last_weights: (0..Self::KEYS).map(|_| AtomicU32::new(0)).collect(),
            sample_mask: (one_in as u64 - 1) << 11,
            moments: Mutex::new(Moments { mean: 0.0, variance: 1.0, covariance: 1.0, pairs: 0.0 }),
            bits: AtomicU32::new(1_f32.to_bits()),
        }
    }

    #[inline]
    pub fn get(&self) -> f32 {
        f32::from_bits(self.bits.load(Relaxed))
    }

    fn learn(&self, hash: KeyHash, weight: Weight) {
        let bits = hash.remixed();
        if bits & self.sample_mask != 0 {
            return;
        }
        let name = (bits >> 40) as u32;
        let place = &self.last_weights[bits as usize % Self::KEYS];
        let last = place.swap(name << 8 | u32::from(weight.level()), Relaxed);
        if last >> 8 != name {
            return;
        }
        let (before, after) = (Weight::from_level(last as u8).doublings(), weight.doublings());
        let mut moments = self.moments.lock();
        moments.pairs = (moments.pairs + 1.0).min(Self::PAIRS_REMEMBERED);
        moments.mean += ((before + after) / 2.0 - moments.mean) / moments.pairs;
        let (before, after) = (before - moments.mean, after - moments.mean);
        let share = 1.0 / (moments.pairs + Self::PAIRS_ASSUMED);
        moments.variance += ((before * before + after * after) / 2.0 - moments.variance) * share;
        moments.covariance += (before * after - moments.covariance) * share;
        // With no spread to speak of there is no evidence either way, and trust returns.
        let correlation = (moments.covariance + 0.01) / (moments.variance + 0.01);
        self.bits.store(((correlation - 0.2) * 2.0).clamp(0.0, 1.0).to_bits(), Relaxed);
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::cache::item::KeyHasher;

    fn trust_after(mut load_micros: impl FnMut(u64) -> u64) -> f32 {
        let (timer, hasher) = (LoadTimer::new(1 << 20), KeyHasher::new(Some(1)));
        let mut now = 0;
        for key in (0..500_u64).cycle().take(5000) {
            let hash = hasher.hash(&key.to_le_bytes());
            timer.start(hash, Time::from_micros(now));
            now += load_micros(key);
            timer.stop(hash, Time::from_micros(now)).unwrap();
        }
        timer.trust.get()
    }

    #[test]
    fn load_times_are_trusted_only_when_they_belong_to_the_key() {
        let mut random = fastrand::Rng::with_seed(1);
        assert_eq!(trust_after(|key| 1000 << (key % 8)), 1.0);
        assert_eq!(trust_after(|_| 1000 << random.u32(..8)), 0.0);
    }
}
