//! The options of `-o` that change what memcached keeps, and so what the guarantee covers.

use std::ops::RangeInclusive;

use super::settings::LruOptions;
use super::values::{KIB, MIB, number};

/// memcached refuses hot and warm queues that leave less than a fifth to the cold one.
const MOST_HOT_AND_WARM_PERCENT: u32 = 80;
const POSITIVE: RangeInclusive<f64> = 0.000_001..=1_000_000.0;

impl LruOptions {
    /// Applies one `-o` option. Returns false if it is not an LRU or slab option.
    pub(super) fn apply(&mut self, name: &str, value: &str) -> Result<bool, String> {
        match name {
            "hot_lru_pct" => self.hot_percent = number(1..=79)(value)?,
            "warm_lru_pct" => self.warm_percent = number(1..=79)(value)?,
            "hot_max_factor" => self.hot_max_factor = number(POSITIVE)(value)?,
            "warm_max_factor" => self.warm_max_factor = number(POSITIVE)(value)?,
            "lru_maintainer" => self.is_segmented = true,
            "no_lru_maintainer" => self.is_segmented = false,
            "slab_automove" if value.is_empty() => self.automove = 1,
            "slab_automove" => self.automove = number(0..=2)(value)?,
            "no_slab_automove" | "no_slab_reassign" => self.automove = 0,
            "slab_automove_ratio" => self.automove_ratio = number(0.000_001..=1.0)(value)?,
            "slab_automove_window" => self.automove_window = number(3..=1800)(value)?,
            "slab_chunk_max" => self.max_chunk_bytes = number(1..=KIB)(value)? * KIB,
            "no_chunked_items" => self.max_chunk_bytes = MIB,
            "no_modern" => {
                (self.is_segmented, self.automove, self.max_chunk_bytes) = (false, 0, MIB)
            }
            "slab_sizes" => self.slab_sizes = slab_sizes(value)?,
            _ => return Ok(false),
        }
        Ok(true)
    }

    /// Resets a combination that memcached would refuse to its defaults, and returns a warning.
    pub(super) fn check(&mut self) -> Option<String> {
        (self.hot_percent + self.warm_percent > MOST_HOT_AND_WARM_PERCENT).then(|| {
            let default = Self::default();
            (self.hot_percent, self.warm_percent) = (default.hot_percent, default.warm_percent);
            "ignoring -o hot_lru_pct and warm_lru_pct, which add up to more than 80".into()
        })
    }
}

fn slab_sizes(text: &str) -> Result<Vec<usize>, String> {
    let sizes: Vec<_> = text.split('-').map(number(1..=MIB)).collect::<Result<_, _>>()?;
    match sizes.is_sorted() {
        true => Ok(sizes),
        false => Err("expected sizes from the smallest to the largest, such as 100-200-400".into()),
    }
}
