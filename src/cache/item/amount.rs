//! A count of items with their size.

use std::ops::{AddAssign, SubAssign};

use super::header::Item;

/// A number of items, and their total size.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct Amount {
    pub items: u64,
    pub bytes: u64,
}

impl Amount {
    #[inline]
    pub(in crate::cache) fn of(item: Item<'_>) -> Self {
        Self { items: 1, bytes: item.size_bytes() as u64 }
    }
}

impl AddAssign for Amount {
    #[inline]
    fn add_assign(&mut self, other: Self) {
        self.items += other.items;
        self.bytes += other.bytes;
    }
}

impl SubAssign for Amount {
    #[inline]
    fn sub_assign(&mut self, other: Self) {
        self.items -= other.items;
        self.bytes -= other.bytes;
    }
}
