//! A compact reference to an item's slot.

use std::num::NonZeroU32;

pub(super) const SLOT_BITS: u32 = 9;

/// Identifies a slot within a shard, by a page number, which is never zero, and the slot's index in
/// that page.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct SlotRef(pub(super) NonZeroU32);

impl SlotRef {
    pub(super) fn new(page: usize, slot: u16) -> Self {
        Self(
            NonZeroU32::new((page as u32) << SLOT_BITS | u32::from(slot))
                .expect("page 0 is unused"),
        )
    }

    /// A reference to a simulated item, as in the sizing sample. Such items are numbered from 1 and
    /// have no slab. `None` for 0.
    #[inline]
    pub fn from_number(number: u32) -> Option<Self> {
        NonZeroU32::new(number).map(Self)
    }

    #[inline]
    pub fn number(self) -> u32 {
        self.0.get()
    }

    #[inline]
    pub fn from_bytes(bytes: [u8; 4]) -> Option<Self> {
        NonZeroU32::new(u32::from_ne_bytes(bytes)).map(Self)
    }

    #[inline]
    pub fn to_bytes(slot: Option<Self>) -> [u8; 4] {
        slot.map_or(0, |slot| slot.0.get()).to_ne_bytes()
    }

    #[inline]
    pub(super) fn page(self) -> usize {
        (self.0.get() >> SLOT_BITS) as usize
    }

    #[inline]
    pub(super) fn slot(self) -> u16 {
        (self.0.get() & ((1 << SLOT_BITS) - 1)) as u16
    }
}
