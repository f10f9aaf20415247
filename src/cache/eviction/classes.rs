//! memcached's size classes, and what an item would take of one.
//!
//! They only decide which items compete with one another. Items are stored in the much finer
//! classes of `item`.

use super::items::Header;
use super::tuning::{
    FLASH_LOCATION_BYTES, Guarantee, HEADER_BYTES, MOST_CLASSES, PAGE_BYTES, TERMINATOR_BYTES,
};

const ALIGNMENT_BYTES: usize = 8;
/// Sizes up to this are looked up in a table, and larger ones searched for.
const TABLE_BYTES: usize = 4096;

/// Where memcached would put an item.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) struct MemcachedSlot {
    pub(super) class: usize,
    /// The size of its slot. An item too large for any takes several.
    pub(super) bytes: u64,
}

pub(super) struct Classes {
    /// The size of each class's slots, smallest first.
    sizes: Vec<u32>,
    /// The class of each multiple of [`ALIGNMENT_BYTES`].
    table: [u8; TABLE_BYTES / ALIGNMENT_BYTES + 1],
    /// What memcached adds to an item's payload.
    overhead_bytes: usize,
    /// From this class on, extstore moves values to flash.
    first_movable: usize,
}

impl Classes {
    pub(super) fn new(guarantee: &Guarantee) -> Self {
        let Guarantee { growth_factor, max_chunk_bytes, .. } = *guarantee;
        let aligned = |size: usize| size.next_multiple_of(ALIGNMENT_BYTES);
        let grown =
            std::iter::successors(Some(HEADER_BYTES + guarantee.min_chunk_bytes), |&size| {
                Some((aligned(size) as f64 * growth_factor) as usize)
            });
        let grown =
            grown.take_while(|&size| (size as f64) < max_chunk_bytes as f64 / growth_factor);
        let mut sizes: Vec<_> = match guarantee.slab_sizes.as_slice() {
            [] => grown.take(MOST_CLASSES - 1).collect(),
            chosen => chosen.iter().copied().take(MOST_CLASSES - 1).collect(),
        };
        sizes.push(max_chunk_bytes);
        let sizes: Vec<_> =
            sizes.into_iter().map(|size| aligned(size.min(max_chunk_bytes)) as u32).collect();
        let class_of = |bytes| search(&sizes, bytes);
        Self {
            table: std::array::from_fn(|steps| class_of(steps * ALIGNMENT_BYTES) as u8),
            overhead_bytes: HEADER_BYTES
                + TERMINATOR_BYTES
                + size_of::<u64>() * usize::from(guarantee.cas),
            first_movable: guarantee.flash_item_bytes.map_or(usize::MAX, class_of),
            sizes,
        }
    }

    pub(super) fn count(&self) -> usize {
        self.sizes.len()
    }

    #[inline]
    pub(super) fn slot_bytes(&self, class: usize) -> u64 {
        self.sizes[class].into()
    }

    /// The slots of one page, added up.
    pub(super) fn bytes_per_page(&self, class: usize) -> u64 {
        PAGE_BYTES - PAGE_BYTES % self.slot_bytes(class)
    }

    /// `None` for the last class, which has no limit.
    pub(super) fn largest_payload_bytes(&self, class: usize) -> Option<usize> {
        (class + 1 < self.count())
            .then(|| (self.sizes[class] as usize).saturating_sub(self.overhead_bytes))
    }

    /// Whether extstore would move the class's values to flash.
    #[inline]
    pub(super) fn is_movable(&self, class: usize) -> bool {
        class >= self.first_movable
    }

    /// A value that extstore would have kept in RAM counts as if it were still there.
    #[inline(always)]
    pub(super) fn slot_of(&self, item: impl Header) -> MemcachedSlot {
        let slot = self.slot_for(item.payload_bytes());
        match item.flash_bytes() {
            Some(moved) if self.is_movable(slot.class) => {
                self.slot_for(item.payload_bytes() - moved + FLASH_LOCATION_BYTES)
            }
            _ => slot,
        }
    }

    #[inline(always)]
    pub(super) fn slot_for(&self, payload_bytes: usize) -> MemcachedSlot {
        let bytes = payload_bytes + self.overhead_bytes;
        match self.table.get(bytes.div_ceil(ALIGNMENT_BYTES)).map(|&class| usize::from(class)) {
            Some(class) if class + 1 < self.count() => {
                MemcachedSlot { class, bytes: self.slot_bytes(class) }
            }
            _ => self.slot_beyond_table(bytes),
        }
    }

    /// An item larger than any slot takes whole slots of the last class, and one that fits the rest.
    #[inline(never)]
    fn slot_beyond_table(&self, bytes: usize) -> MemcachedSlot {
        let class = search(&self.sizes, bytes);
        let whole_bytes = (bytes as u64 - 1) / self.slot_bytes(class) * self.slot_bytes(class);
        let rest = search(&self.sizes, bytes - whole_bytes as usize);
        MemcachedSlot { class, bytes: whole_bytes + self.slot_bytes(rest) }
    }
}

/// The smallest class whose slots hold `bytes`, or else the last.
fn search(sizes: &[u32], bytes: usize) -> usize {
    sizes.partition_point(|&size| (size as usize) < bytes).min(sizes.len() - 1)
}
