//! Recent reads and their misses in each miniature, and the predictions that follow from them.

use super::report::{ACTUAL, LowerGuarantee, MissCause, Prediction, SCALES};
use crate::cache::item::Weight;

/// The number of the miniature that has a lower guarantee.
const LOWER: usize = SCALES;
/// A load whose time is unknown counts as this long, as the cheapest do in eviction.
const LEAST_LOAD_MICROS: u64 = 1000;

/// The counts are scaled up from the sample to all keys.
#[derive(Default)]
pub(super) struct Counts {
    /// These two are the real cache's.
    pub(super) reads: f64,
    pub(super) misses: f64,
    /// By miniature.
    simulated_misses: [f64; SCALES + 1],
    /// The load times of the misses with today's guarantee, and with the lower one.
    load_micros: [f64; 2],
    /// Reads that hit with today's guarantee and miss with the lower one.
    lost_hits: f64,
    /// By [`MissCause`].
    pub(super) causes: [f64; 4],
    /// Not scaled up.
    pub(super) sampled_reads: f64,
}

impl Counts {
    /// Counts a sampled read that stands for `reads`. `is_hit` plays it in a miniature.
    pub(super) fn add_read(
        &mut self,
        is_hit: impl FnMut(usize) -> bool,
        weight: Weight,
        reads: f64,
    ) {
        let hits: [bool; SCALES + 1] = std::array::from_fn(is_hit);
        let missed = hits.map(|is_hit| if is_hit { 0.0 } else { reads });
        self.simulated_misses.iter_mut().zip(missed).for_each(|(sum, misses)| *sum += misses);
        for (sum, miniature) in self.load_micros.iter_mut().zip([ACTUAL, LOWER]) {
            *sum += missed[miniature] * weight.micros().max(LEAST_LOAD_MICROS) as f64;
        }
        self.lost_hits += if hits[ACTUAL] { missed[LOWER] } else { 0.0 };
    }

    /// Corrects the load time of a miss on a key that no miniature had, once its store has told it.
    pub(super) fn add_first_load(&mut self, weight: Weight, reads: f64) {
        let micros = weight.micros().saturating_sub(LEAST_LOAD_MICROS) as f64;
        self.load_micros.iter_mut().for_each(|sum| *sum += reads * micros);
    }

    pub(super) fn fade(&mut self, half_lives: f64) {
        // Near enough to a power of a half, and `powf` alone would map the whole maths library.
        let factor = (1.0 + half_lives * std::f64::consts::LN_2 / 64.0).powi(-64);
        let lists =
            self.simulated_misses.iter_mut().chain(&mut self.causes).chain(&mut self.load_micros);
        lists
            .chain([
                &mut self.reads,
                &mut self.misses,
                &mut self.lost_hits,
                &mut self.sampled_reads,
            ])
            .for_each(|count| *count *= factor);
    }

    /// The miniatures give the curve's shape, and the real misses its level. That cancels most of
    /// the luck of which keys were sampled. `rate` is the share of the keys that are.
    pub(super) fn predict(&self, rate: f64, has_lower_guarantee: bool) -> Prediction {
        let Self { reads, misses, simulated_misses, causes, load_micros, .. } = *self;
        let total = causes.iter().sum::<f64>().max(f64::MIN_POSITIVE);
        let miss_shares = causes.map(|count| count / total);
        // No memory and no policy prevents a miss that eviction did not cause.
        let least_misses = misses * (1.0 - miss_shares[MissCause::Evicted as usize]);
        // As if a hundred sampled misses had agreed, since a few say little about the level.
        let prior = 100.0 / rate;
        let level = (misses + prior) / (simulated_misses[ACTUAL] + prior);
        let hit_ratio = |miniature: usize| {
            let misses = misses + (simulated_misses[miniature] - simulated_misses[ACTUAL]) * level;
            (1.0 - misses.max(least_misses) / reads).clamp(0.0, 1.0)
        };
        let mut hit_ratios: [f64; SCALES] = std::array::from_fn(hit_ratio);
        // More memory does not lose hits; a sample that says so is noise.
        for scale in (0..ACTUAL).rev() {
            hit_ratios[scale] = hit_ratios[scale].min(hit_ratios[scale + 1]);
        }
        for scale in ACTUAL + 1..SCALES {
            hit_ratios[scale] = hit_ratios[scale].max(hit_ratios[scale - 1]);
        }
        let least_load_time_ratio = if least_misses < misses { 0.0 } else { 1.0 };
        let lower_guarantee = has_lower_guarantee.then(|| LowerGuarantee {
            hit_ratio: hit_ratio(LOWER),
            load_time_ratio: ((load_micros[1] + 1.0) / (load_micros[0] + 1.0))
                .max(least_load_time_ratio),
            lost_hit_ratio: (self.lost_hits * level / reads).min(1.0),
        });
        Prediction { hit_ratios, miss_shares, lower_guarantee }
    }
}
