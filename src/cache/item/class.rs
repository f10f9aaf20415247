//! Size classes: 8 bytes apart for small items and 2% to 7% apart above.

use crate::sys::memory::{PAGE_BYTES, SlottedPage};

/// The largest slot. A *large* item, one that does not fit in it, keeps part of its value in
/// further slots of this size, called chunks.
pub const MAX_SLOT_BYTES: usize = 1024;
const MIN_SLOT_BYTES: usize = SlottedPage::LEAST_SLOT_BYTES;
const STEP_BYTES: usize = 8;

/// From this size on, each number of slots in a page has a class. Below it, classes are at least
/// 3% apart, which keeps them within the 63 that memcached's tools know.
const EVERY_COUNT_FROM_BYTES: usize = 424;

/// The sizes of the classes, and how many there are before [`ClassId::LARGE`].
const SIZES: ([u16; 64], usize) = {
    let mut sizes = [MAX_SLOT_BYTES as u16; 64];
    let (mut count, mut size) = (0, MIN_SLOT_BYTES);
    while size < MAX_SLOT_BYTES {
        // Widen the slot as far as possible without fitting fewer slots in a page.
        size = PAGE_BYTES / (PAGE_BYTES / size) / STEP_BYTES * STEP_BYTES;
        sizes[count] = size as u16;
        count += 1;
        let gap = if size < EVERY_COUNT_FROM_BYTES { size / 32 } else { STEP_BYTES };
        size = (size + gap).next_multiple_of(STEP_BYTES);
    }
    (sizes, if sizes[count - 1] as usize == MAX_SLOT_BYTES { count } else { count + 1 })
};

/// The smallest class that holds each multiple of [`STEP_BYTES`].
const BY_STEPS: [u8; MAX_SLOT_BYTES / STEP_BYTES + 1] = {
    let mut classes = [0; _];
    let (mut steps, mut class) = (0, 0);
    while steps < classes.len() {
        if (SIZES.0[class] as usize) < steps * STEP_BYTES {
            class += 1;
        }
        classes[steps] = class as u8;
        steps += 1;
    }
    classes
};

/// By class. A table, because dividing is slow.
const SLOTS_PER_PAGE: [u16; 64] = {
    let (mut slots, mut class) = (SIZES.0, 0);
    while class < slots.len() {
        slots[class] = PAGE_BYTES as u16 / slots[class];
        class += 1;
    }
    slots
};

// memcached's tools ask only about classes 1 to 63.
const _: () = assert!(ClassId::COUNT <= 63);

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct ClassId(u8);

impl ClassId {
    pub const COUNT: usize = SIZES.1 + 1;
    /// The class whose slots are the chunks of large items. Statistics count large items under this
    /// class.
    pub const LARGE: Self = Self(SIZES.1 as u8);

    pub fn all() -> impl Iterator<Item = Self> {
        (0..Self::COUNT as u8).map(Self)
    }

    /// The smallest class that holds `bytes`, which must be at most [`MAX_SLOT_BYTES`].
    #[inline]
    pub(in crate::cache) fn holding(bytes: usize) -> Self {
        Self(BY_STEPS[bytes.div_ceil(STEP_BYTES)])
    }

    #[inline]
    pub fn index(self) -> usize {
        self.0.into()
    }

    /// The class's number in `stats`, which counts from 1.
    pub fn number(self) -> usize {
        self.index() + 1
    }

    #[inline]
    pub fn slot_bytes(self) -> usize {
        SIZES.0[self.index()].into()
    }

    #[inline]
    pub fn slots_per_page(self) -> usize {
        SLOTS_PER_PAGE[self.index()].into()
    }
}

#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct ClassSet(u64);

impl ClassSet {
    #[inline]
    pub fn set(&mut self, class: ClassId, present: bool) {
        self.0 = self.0 & !(1 << class.0) | u64::from(present) << class.0;
    }

    #[cfg(test)]
    pub fn contains(self, class: ClassId) -> bool {
        self.0 >> class.0 & 1 == 1
    }

    #[inline]
    pub fn iter(self) -> impl Iterator<Item = ClassId> {
        set_bits(self.0).map(|bit| ClassId(bit as u8))
    }
}

/// The positions of the set bits in `mask`, lowest first.
#[inline]
pub fn set_bits(mut mask: u64) -> impl Iterator<Item = usize> {
    std::iter::from_fn(move || {
        let bit = (mask != 0).then(|| mask.trailing_zeros() as usize);
        mask &= mask.wrapping_sub(1);
        bit
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_size_gets_the_tightest_class_and_wastes_under_64_bytes() {
        for bytes in MIN_SLOT_BYTES..=MAX_SLOT_BYTES {
            let class = ClassId::holding(bytes);
            assert_eq!(Some(class), ClassId::all().find(|class| class.slot_bytes() >= bytes));
            assert!(class != ClassId::LARGE && class.slot_bytes() - bytes < 64);
        }
    }

    /// Without one of these, a full cache that an earlier release saved might not fit again.
    #[test]
    fn every_released_slot_size_remains() {
        let larger = [
            304, 320, 336, 352, 368, 384, 408, 424, 440, 448, 464, 480, 496, 512, 528, 544, 560,
            584, 600, 624, 648, 680, 712, 744, 776, 816, 856, 904, 960, 1024,
        ];
        for bytes in (40..=288).step_by(8).chain(larger) {
            assert_eq!(ClassId::holding(bytes).slot_bytes(), bytes);
        }
    }
}
