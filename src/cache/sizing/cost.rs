//! What an item takes of a miniature's memory.

use crate::cache::eviction::BareItems;
use crate::cache::item::HEADER_BYTES;
use crate::cache::tier::Tier;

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
    /// The share of a payload that compression saves.
    pub(super) saved_share: f64,
}

impl Costs {
    pub fn with_flash(tier: &Tier) -> Self {
        Self {
            fixed_bytes: tier.bytes(),
            flash_bytes: tier.geometry.total_bytes() as f64 * USABLE_FLASH,
            movable_bytes: tier.tuning.least_item_bytes()..tier.geometry.most_record_bytes,
            stub_bytes: USUAL_STUB_BYTES,
            saved_share: 0.0,
        }
    }

    /// The share of the payloads that a miniature has to take off for compression. With flash,
    /// [`of`](Self::of) has done that already.
    pub(super) fn share_saved_in_miniature(&self) -> f64 {
        if self.movable_bytes.is_empty() { self.saved_share } else { 0.0 }
    }

    /// The payload with which an item counts. With flash it takes its stub, or else its share of
    /// RAM and file together, whichever runs out first.
    pub(super) fn of(&self, payload_bytes: u32, memory_bytes: usize) -> u32 {
        if self.movable_bytes.is_empty() {
            return payload_bytes;
        }
        let can_move = self.movable_bytes.contains(&(payload_bytes as usize + HEADER_BYTES));
        let payload_bytes = (f64::from(payload_bytes) * (1.0 - self.saved_share)) as u32;
        if !can_move {
            return payload_bytes;
        }
        let item_bytes = payload_bytes as usize + HEADER_BYTES;
        let (stub_bytes, memory) =
            (self.stub_bytes.saturating_sub(HEADER_BYTES), memory_bytes as f64);
        let whole_bytes = item_bytes + BareItems::footprint(stub_bytes) / 2;
        let share = (whole_bytes as f64 * memory / (memory + self.flash_bytes)) as usize;
        (stub_bytes.max(share.saturating_sub(BareItems::footprint(0))) as u32).min(payload_bytes)
    }
}
