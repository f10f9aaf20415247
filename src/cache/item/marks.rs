//! The part of the header that readers change: how an item was used, and when.

use crate::cache::time::Time;

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Queue {
    /// New, and stored before anyone asked for it: its first read is still to come.
    Written,
    /// New, and stored after a miss, which was its first read.
    Loaded,
    Main,
    Kept,
    Preserved,
}

impl Queue {
    pub const NEW: [Self; 2] = [Self::Written, Self::Loaded];
    pub const ORDINARY: [Self; 3] = [Self::Written, Self::Loaded, Self::Main];

    #[inline]
    pub fn is_pinned(self) -> bool {
        matches!(self, Self::Kept | Self::Preserved)
    }
}

/// The low bits of its band's clock when an item arrived or, once it is active, was last used.
#[derive(Clone, Copy, Default)]
pub struct Stamp(pub(super) u16);

impl Stamp {
    pub(super) const BITS: u32 = 13;
    pub(super) const MASK: u16 = (1 << Self::BITS) - 1;

    #[inline]
    pub fn of(tick: u64) -> Self {
        Self(tick as u16 & Self::MASK)
    }

    /// Right if it is under 2^13 ticks, and otherwise too low.
    #[inline]
    pub fn age(self, clock: u64) -> u32 {
        // Another reader may have seen a later clock, and `clock` itself may still be low.
        const SKEW: u16 = 64;
        let age = ((clock as u16).wrapping_add(SKEW).wrapping_sub(self.0) & Self::MASK)
            .saturating_sub(SKEW);
        u64::from(age).min(clock) as u32
    }

    /// The first tick from `start` on that has this stamp.
    #[inline]
    pub fn first_tick_from(self, start: u64) -> u64 {
        start + u64::from(self.0.wrapping_sub(start as u16) & Self::MASK)
    }
}

/// The part of the header that readers change. Two readers may race and lose one use, harmlessly.
#[derive(Clone, Copy, Default, PartialEq)]
pub struct Marks(pub(super) u32);

#[derive(Clone, Copy)]
#[repr(u32)]
pub enum Mark {
    /// Read at least twice, or in the main queue.
    Active = 1 << 27,
    Fetched = 1 << 28,
    Stale = 1 << 29,
    Leased = 1 << 30,
    BinaryKey = 1 << 31,
}

impl Marks {
    const ACCESS_MASK: u32 = (1 << 24) - 1;
    const QUEUE_SHIFT: u32 = 24;

    #[inline]
    pub fn has(self, mark: Mark) -> bool {
        self.0 & mark as u32 != 0
    }

    #[inline]
    pub fn with(self, mark: Mark, present: bool) -> Self {
        Self(self.0 & !(mark as u32) | if present { mark as u32 } else { 0 })
    }

    /// Wraps after 194 days.
    pub fn idle_seconds(self, now: Time) -> u32 {
        // Another worker's clock may be a second ahead.
        (now.second().wrapping_add(1).wrapping_sub(self.0) & Self::ACCESS_MASK).saturating_sub(1)
    }

    #[inline]
    pub fn accessed(self, now: Time) -> Self {
        Self(self.0 & !Self::ACCESS_MASK | now.second() & Self::ACCESS_MASK)
    }

    #[inline]
    pub fn queue(self) -> Queue {
        use Queue::{Kept, Loaded, Main, Preserved, Written};
        // A `match` would be a jump that depends on the item, and is often mispredicted.
        const QUEUES: [Queue; 8] =
            [Written, Loaded, Main, Kept, Preserved, Preserved, Preserved, Preserved];
        QUEUES[(self.0 >> Self::QUEUE_SHIFT & 7) as usize]
    }

    #[inline]
    pub fn with_queue(self, queue: Queue) -> Self {
        Self(self.0 & !(7 << Self::QUEUE_SHIFT) | (queue as u32) << Self::QUEUE_SHIFT)
    }

    pub fn is_fetched(self) -> bool {
        self.has(Mark::Fetched)
    }

    /// Whether it has been read often enough for the main queue.
    #[inline]
    pub fn is_proven(self) -> bool {
        self.has(Mark::Active) || self.queue() == Queue::Main
    }
}
