//! What the policy needs to know of items. The cache and its miniatures each provide it.

use crate::cache::item::{Item, Linked, Marks, Slabs, SlotRef, Stamp, Weight};

/// One item's header. Readers change the marks and the stamp under a shared lock.
pub trait Header: Copy {
    fn marks(self) -> Marks;
    fn set_marks(self, marks: Marks);
    /// Changes nothing, and returns false, if the marks are no longer `old`.
    fn replace_marks(self, old: Marks, new: Marks) -> bool;
    fn stamp(self) -> Stamp;
    fn set_stamp(self, stamp: Stamp);
    fn weight(self) -> Weight;
    /// The key, the client's flags unless they are zero, and the value wherever it lies.
    fn payload_bytes(self) -> usize;
    /// The part of the payload that is on flash.
    fn flash_bytes(self) -> Option<usize>;
    /// The part of the payload that takes no RAM, because it is on flash or compressed.
    fn absent_bytes(self) -> usize;
    /// The memory that it takes here.
    fn footprint(self) -> u64;

    /// As [`Item::if_simple`]. It is only a hint to the compiler, so `None` is always right.
    #[inline(always)]
    fn if_simple(self) -> Option<Self> {
        None
    }

    /// Stamps it with a clock's low bits, and returns those.
    #[inline(always)]
    fn set_tick(self, clock: u64) -> u16 {
        let stamp = self.stamp().with_tick(clock);
        self.set_stamp(stamp);
        stamp.tick()
    }
}

/// The items of one shard.
pub trait Items: Linked {
    fn header(&self, at: SlotRef) -> impl Header;

    /// Starts loading an item's header.
    fn prefetch(&self, _at: SlotRef) {}
}

impl Items for Slabs {
    #[inline(always)]
    fn header(&self, at: SlotRef) -> impl Header {
        self.item(at)
    }

    #[inline(always)]
    fn prefetch(&self, at: SlotRef) {
        self.prefetch_header(at);
    }
}

impl Header for Item<'_> {
    #[inline(always)]
    fn marks(self) -> Marks {
        Item::marks(self)
    }

    #[inline(always)]
    fn set_marks(self, marks: Marks) {
        Item::set_marks(self, marks);
    }

    #[inline(always)]
    fn replace_marks(self, old: Marks, new: Marks) -> bool {
        Item::replace_marks(self, old, new)
    }

    #[inline(always)]
    fn stamp(self) -> Stamp {
        Item::stamp(self)
    }

    #[inline(always)]
    fn set_stamp(self, stamp: Stamp) {
        Item::set_stamp(self, stamp);
    }

    #[inline(always)]
    fn weight(self) -> Weight {
        Item::weight(self)
    }

    #[inline(always)]
    fn payload_bytes(self) -> usize {
        Item::payload_bytes(self)
    }

    #[inline(always)]
    fn flash_bytes(self) -> Option<usize> {
        self.is_stub().then(|| self.value_bytes())
    }

    #[inline(always)]
    fn if_simple(self) -> Option<Self> {
        Item::if_simple(self)
    }

    #[inline(always)]
    fn absent_bytes(self) -> usize {
        match () {
            () if self.is_simple() => 0,
            () if self.is_stub() => self.value_bytes(),
            () => self.value_bytes() - self.held_value_bytes(),
        }
    }

    #[inline(always)]
    fn footprint(self) -> u64 {
        Item::footprint(self)
    }
}
