//! What an item takes of a miniature's memory.

use crate::cache::tier::Tier;

/// What an item takes beyond its size: its share of the index, and rounding.
const OVERHEAD_BYTES: usize = 14;
/// The part of a full flash file that holds live values.
const USABLE_FLASH: f64 = 0.9;
/// With a key of 20 bytes. It stands until there are stubs to measure.
const USUAL_STUB_BYTES: usize = 64;

#[derive(Clone, Default)]
pub struct Costs {
    /// What the cache takes with no item in it, apart from the sample.
    pub(super) fixed_bytes: usize,
    flash_bytes: f64,
    movable_bytes: std::ops::Range<usize>,
    pub(super) stub_bytes: usize,
}

impl Costs {
    pub fn with_flash(tier: &Tier) -> Self {
        Self {
            fixed_bytes: tier.bytes(),
            flash_bytes: tier.geometry.total_bytes() as f64 * USABLE_FLASH,
            movable_bytes: tier.geometry.least_item_bytes..tier.geometry.most_record_bytes,
            stub_bytes: USUAL_STUB_BYTES,
        }
    }

    /// With flash an item takes its stub, or else its share of RAM and file together, whichever
    /// runs out first.
    pub(super) fn of(&self, item_bytes: usize, memory_bytes: usize) -> u32 {
        let in_ram = |bytes: usize| (bytes + bytes / 64 + OVERHEAD_BYTES) as u32;
        if !self.movable_bytes.contains(&item_bytes) {
            return in_ram(item_bytes);
        }
        let (stub, memory) = (in_ram(self.stub_bytes), memory_bytes as f64);
        let share =
            (item_bytes as f64 + f64::from(stub) / 2.0) * memory / (memory + self.flash_bytes);
        stub.max(share as u32).min(in_ram(item_bytes))
    }
}
