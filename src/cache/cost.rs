//! What an item costs to recompute, learned from the gap between a miss and the store after it.

use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicU32, AtomicU64};

use parking_lot::Mutex;

use super::key::KeyHash;
use super::time::Time;

/// A shorter gap is mostly the network and the scheduler.
const NOISE_MICROS: u64 = 1000;
/// A store that comes later than this has nothing to do with the miss.
const LONGEST_LOAD_MICROS: u64 = 10_000_000;
const LEVELS_PER_DOUBLING: f32 = 4.0;

/// A load time on a log scale, in steps of 19%.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct Weight(u8);

impl Weight {
    pub const UNKNOWN: Self = Self(0);
    /// Anything under a millisecond.
    pub(super) const NOISE: Self = Self(1);
    pub(super) const LEVELS: usize = 64;
    pub(super) const DOUBLINGS: usize = 16;

    const MICROS: [u32; Self::LEVELS] = {
        let mut micros = [0; _];
        micros[1] = NOISE_MICROS as u32 / 2;
        let (mut level, mut exact) = (2, NOISE_MICROS as f64);
        while level < Self::LEVELS {
            micros[level] = (exact + 0.5) as u32;
            // The fourth root of two.
            (level, exact) = (level + 1, exact * 1.189_207_115_002_721);
        }
        micros
    };

    pub fn from_micros(micros: u64) -> Self {
        match micros {
            0 => Self::UNKNOWN,
            1..NOISE_MICROS => Self::NOISE,
            _ => {
                // The nearest level is the last whose time is within half a step above this one.
                let reach = micros.saturating_add(micros / 11);
                Self(Self::MICROS.partition_point(|&level| u64::from(level) <= reach) as u8 - 1)
            }
        }
    }

    #[inline]
    pub fn micros(self) -> u64 {
        Self::MICROS[usize::from(self.0) % Self::LEVELS].into()
    }

    #[inline]
    pub(super) fn from_level(level: u8) -> Self {
        Self(level)
    }

    #[inline]
    pub(super) fn level(self) -> u8 {
        self.0
    }

    /// Below [`DOUBLINGS`](Self::DOUBLINGS).
    #[inline]
    pub(super) fn whole_doublings(self) -> usize {
        usize::from(self.0.saturating_sub(2) / LEVELS_PER_DOUBLING as u8) % Self::DOUBLINGS
    }

    /// Doublings above a millisecond. What is unknown counts as cheap.
    #[inline]
    pub(super) fn doublings(self) -> f32 {
        f32::from(self.0.saturating_sub(2)) / LEVELS_PER_DOUBLING
    }
}

/// Misses that wait for their store: 24 bits of the key's hash and 40 of the time.
#[derive(Default)]
#[repr(align(32))]
struct Waiting([AtomicU64; 4]);

const TIME_MASK: u64 = (1 << 40) - 1;

/// A fixed, lossy table of recent misses. A race loses one measurement and nothing else.
pub(super) struct LoadTimer {
    rows: Box<[Waiting]>,
    pub(super) trust: Trust,
}

impl LoadTimer {
    pub(super) fn new(memory_bytes: usize) -> Self {
        let rows =
            (memory_bytes / 1024 / size_of::<Waiting>()).clamp(256, 1 << 15).next_power_of_two();
        Self {
            rows: (0..rows).map(|_| Waiting::default()).collect(),
            trust: Trust::new(memory_bytes),
        }
    }

    pub(super) fn bytes(&self) -> usize {
        size_of_val(&*self.rows) + size_of_val(&*self.trust.last_weights)
    }

    /// Starts timing a key, unless an earlier miss already has.
    #[inline]
    pub(super) fn start(&self, hash: KeyHash, now: Time) {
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

    /// Stops timing a key and gives its load time, if that was being timed.
    #[inline]
    pub(super) fn stop(&self, hash: KeyHash, now: Time) -> Option<Weight> {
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
pub(super) struct Trust {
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
    pub(super) fn get(&self) -> f32 {
        f32::from_bits(self.bits.load(Relaxed))
    }

    fn learn(&self, hash: KeyHash, weight: Weight) {
        let bits = hash.remixed();
        if bits & self.sample_mask != 0 {
            return;
        }
        let name = (bits >> 40) as u32;
        let place = &self.last_weights[bits as usize % Self::KEYS];
        let last = place.swap(name << 8 | u32::from(weight.0), Relaxed);
        if last >> 8 != name {
            return;
        }
        let (before, after) = (Weight(last as u8).doublings(), weight.doublings());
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
    use crate::cache::key::KeyHasher;

    #[test]
    fn a_weight_is_within_a_tenth_of_its_load_time_and_survives_a_round_trip() {
        for micros in (NOISE_MICROS..LONGEST_LOAD_MICROS).step_by(997) {
            let weight = Weight::from_micros(micros);
            assert!(weight.micros().abs_diff(micros) < micros / 10, "{micros}");
            assert_eq!(Weight::from_micros(weight.micros()), weight);
        }
    }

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
