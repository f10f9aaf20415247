//! What an item costs to recompute, in six bits.

/// A load time below this is mostly network and scheduling delay, so all such times count as equal.
const NOISE_MICROS: u64 = 1000;
const LEVELS_PER_DOUBLING: f32 = 4.0;

/// A fast approximation of `log2` that is good enough for ranking.
#[inline]
pub fn doublings(number: f32) -> f32 {
    number.to_bits() as f32 / (1 << 23) as f32 - 127.0
}

/// An item's load time, which is the delay between a miss and the store that followed it. It is
/// kept on a log scale, in steps of 19%.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct Weight(u8);

impl Weight {
    pub const UNKNOWN: Self = Self(0);
    /// Anything under a millisecond.
    pub(in crate::cache) const NOISE: Self = Self(1);
    pub(in crate::cache) const LEVELS: usize = 64;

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
                // Round to the nearest level: add half a step, then take the last level at or below
                // the result.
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
    pub(in crate::cache) fn from_level(level: u8) -> Self {
        Self(level)
    }

    #[inline]
    pub(in crate::cache) fn level(self) -> u8 {
        self.0
    }

    /// Whether the load time is at least two milliseconds.
    #[inline]
    pub(in crate::cache) fn is_costly(self) -> bool {
        self.doublings() >= 1.0
    }

    /// `log2` of the load time in milliseconds. A shorter or unknown time gives 0.
    #[inline]
    pub(in crate::cache) fn doublings(self) -> f32 {
        f32::from(self.0.saturating_sub(2)) / LEVELS_PER_DOUBLING
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_weight_is_within_a_tenth_of_its_load_time_and_survives_a_round_trip() {
        for micros in (NOISE_MICROS..10_000_000).step_by(997) {
            let weight = Weight::from_micros(micros);
            assert!(weight.micros().abs_diff(micros) < micros / 10, "{micros}");
            assert_eq!(Weight::from_micros(weight.micros()), weight);
        }
    }
}
