//! The header fields that record how and when an item was used. Reads update them atomically, under
//! the shared lock.

use crate::cache::time::Time;

/// The queue that an item is in. See `eviction`.
#[derive(Clone, Copy, Debug, PartialEq, PartialOrd)]
pub enum Queue {
    /// The three segments of memcached's LRU, whose items are guaranteed.
    Hot,
    Warm,
    Cold,
    /// An item in the cold list that has been read, and is due to move to the warm list.
    Promoted,
    /// An item that memcached would have evicted, kept in spare memory.
    Spare,
    /// Like `Spare`, but the value can move to flash.
    Movable,
    /// Pinned by `--keep`.
    Kept,
    /// Pinned by `--preserve`.
    Preserved,
}

impl Queue {
    pub const GUARANTEED: [Self; 3] = [Self::Hot, Self::Warm, Self::Cold];
    pub const COLDEST_FIRST: [Self; 3] = [Self::Cold, Self::Hot, Self::Warm];

    #[inline]
    pub fn is_guaranteed(self) -> bool {
        self <= Self::Promoted
    }

    /// For a guaranteed item: the index of its LRU list in [`Self::GUARANTEED`].
    #[inline]
    pub fn segment(self) -> usize {
        (self as usize).min(Self::Cold as usize)
    }

    #[inline]
    pub fn is_pinned(self) -> bool {
        self >= Self::Kept
    }
}

/// Two packed fields: the *tick*, which is the low bits of the queue's clock when the item joined
/// the queue, and a small count of hits.
#[derive(Clone, Copy, Default)]
pub struct Stamp(pub(super) u16);

impl Stamp {
    pub(super) const BITS: u32 = 13;
    pub(super) const MASK: u16 = (1 << Self::BITS) - 1;
    /// Ticks wrap around at this value.
    pub const TICKS: u16 = 1 << 11;
    pub const MOST_HITS: usize = (Self::MASK / Self::TICKS) as usize;

    #[inline]
    pub fn tick(self) -> u16 {
        self.0 % Self::TICKS
    }

    #[inline]
    pub fn with_tick(self, clock: u64) -> Self {
        Self(self.0 - self.tick() + clock as u16 % Self::TICKS)
    }

    /// How many ticks ago `tick` was.
    #[inline]
    pub fn age(tick: u16, clock: u64) -> u16 {
        // Another thread may have seen a later clock.
        const SKEW: u16 = 64;
        ((clock as u16).wrapping_add(SKEW).wrapping_sub(tick) % Self::TICKS).saturating_sub(SKEW)
    }

    #[inline]
    pub fn hits(self) -> usize {
        (self.0 / Self::TICKS).into()
    }

    /// `hits` is at most [`MOST_HITS`](Self::MOST_HITS).
    #[inline]
    pub fn with_hits(self, hits: usize) -> Self {
        Self(self.tick() + hits as u16 * Self::TICKS)
    }
}

/// An item's last access time, its queue and its [`Mark`] flags. Two racing readers may lose one
/// update, which is harmless.
#[derive(Clone, Copy, Default, PartialEq)]
pub struct Marks(pub(super) u32);

#[derive(Clone, Copy)]
#[repr(u32)]
pub enum Mark {
    /// The item has been read since it joined its queue, not counting its first read ever.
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

    /// The seconds since the last access. Wraps around after 194 days.
    pub fn idle_seconds(self, now: Time) -> u32 {
        // Another worker's clock may be a second ahead.
        (now.second().wrapping_add(1).wrapping_sub(self.0) & Self::ACCESS_MASK).saturating_sub(1)
    }

    #[inline]
    pub fn accessed(self, now: Time) -> Self {
        Self(self.0 & !Self::ACCESS_MASK | now.second() & Self::ACCESS_MASK)
    }

    /// Sets the last access to `seconds` ago, which may be before the clock's start.
    pub fn accessed_before(self, now: Time, seconds: u32) -> Self {
        Self(self.0 & !Self::ACCESS_MASK | now.second().wrapping_sub(seconds) & Self::ACCESS_MASK)
    }

    #[inline]
    pub fn queue(self) -> Queue {
        use Queue::{Cold, Hot, Kept, Movable, Preserved, Promoted, Spare, Warm};
        // A table lookup, because a `match` compiles to a jump that is often mispredicted.
        const QUEUES: [Queue; 8] = [Hot, Warm, Cold, Promoted, Spare, Movable, Kept, Preserved];
        QUEUES[(self.0 >> Self::QUEUE_SHIFT & 7) as usize]
    }

    #[inline]
    pub fn with_queue(self, queue: Queue) -> Self {
        Self(self.0 & !(7 << Self::QUEUE_SHIFT) | (queue as u32) << Self::QUEUE_SHIFT)
    }

    pub fn is_fetched(self) -> bool {
        self.has(Mark::Fetched)
    }
}
