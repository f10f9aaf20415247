//! What the sample predicts.

pub const SCALES_PERCENT: [usize; 5] = [25, 50, 100, 200, 400];
pub(super) const SCALES: usize = SCALES_PERCENT.len();
pub(super) const ACTUAL: usize = 2;
/// The `--guarantee` that a cache with a higher one is compared with.
pub const LOWER_GUARANTEE_PERCENT: u8 = 20;

#[derive(Clone, Copy, PartialEq)]
pub enum MissCause {
    NeverStored,
    Expired,
    Evicted,
    /// Or flushed.
    Deleted,
}

pub struct Prediction {
    /// By [`SCALES_PERCENT`].
    pub hit_ratios: [f64; SCALES],
    /// Shares of the misses, by [`MissCause`].
    pub miss_shares: [f64; 4],
    /// `None` unless the guarantee is above [`LOWER_GUARANTEE_PERCENT`].
    pub lower_guarantee: Option<LowerGuarantee>,
}

/// The same memory with a lower `--guarantee`.
pub struct LowerGuarantee {
    pub hit_ratio: f64,
    /// The time spent on loading missed keys, as a multiple of today's.
    pub load_time_ratio: f64,
    /// The share of all reads that hit today and would miss.
    pub lost_hit_ratio: f64,
}

pub struct SizingReport {
    /// The share of the keys that is sampled.
    pub rate: f64,
    pub sampled_keys: usize,
    pub sampled_reads: u64,
    /// `None` until enough reads have been seen.
    pub prediction: Option<Prediction>,
    /// The least memory with which nothing would have been evicted lately. `None` if that is
    /// beyond the largest scale.
    pub enough_bytes: Option<usize>,
    /// How long ago the last eviction was, and how long the watch has been kept.
    pub seconds_since_eviction: Option<u32>,
    pub seconds_watched: u32,
}
