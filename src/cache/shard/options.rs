//! How a cache is set up.

use regex::bytes::RegexSet;

use crate::cache::eviction::Guarantee;
use crate::cache::tier::TierOptions;

#[derive(Clone)]
pub struct Options {
    pub memory_bytes: usize,
    pub transfer_bytes: usize,
    pub max_items: Option<usize>,
    /// The number of handles that will be used at once.
    pub threads: usize,
    pub evict: bool,
    pub cas: bool,
    pub compress: bool,
    pub guarantee: Guarantee,
    pub weigh_cost: bool,
    pub preserve: usize,
    /// Otherwise the preserved items have only spare memory.
    pub preserve_outranks_guarantee: bool,
    pub keep: Option<RegexSet>,
    /// This and the watermarks are shares of the memory, from 0 to 1.
    pub keep_share: f64,
    pub low_watermark: f64,
    pub high_watermark: f64,
    pub sweep_batch: usize,
    pub huge_pages: bool,
    pub track_sizes: bool,
    pub sizing: bool,
    pub flash: Option<TierOptions>,
    /// For tests that must repeat.
    pub hash_seed: Option<u64>,
}

impl Options {
    /// The guarantee as the policy follows it, which depends on the flash file.
    pub(in crate::cache) fn guarantee_in_ram(&self) -> Guarantee {
        /// memcached's default for `ext_item_size`.
        const EXT_ITEM_BYTES: usize = 512;
        let Some(flash) = &self.flash else { return self.guarantee.clone() };
        let least_bytes = flash.least_item_bytes;
        Guarantee {
            // Where nothing is evicted there is nothing to guarantee, and any value may move.
            percent: if self.evict { self.guarantee.percent } else { 0 },
            flash_item_bytes: Some(if least_bytes == 0 { EXT_ITEM_BYTES } else { least_bytes }),
            ..self.guarantee.clone()
        }
    }
}

impl Options {
    /// What the server's flags default to.
    pub fn new(memory_bytes: usize, threads: usize) -> Self {
        Self {
            memory_bytes,
            transfer_bytes: 32 << 20,
            max_items: None,
            threads,
            evict: true,
            cas: true,
            compress: false,
            guarantee: Guarantee::default(),
            weigh_cost: true,
            preserve: 10,
            preserve_outranks_guarantee: false,
            keep: None,
            keep_share: 0.25,
            low_watermark: 0.0025,
            high_watermark: 0.005,
            sweep_batch: 64,
            huge_pages: false,
            track_sizes: false,
            sizing: true,
            flash: None,
            hash_seed: None,
        }
    }
}
