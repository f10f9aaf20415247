//! What is known of each segment, without a lock.

use std::sync::atomic::Ordering::{AcqRel, Acquire, Relaxed, Release};
use std::sync::atomic::{AtomicBool, AtomicU32, AtomicU64};

use crate::cache::item::Stub;

#[derive(Default)]
pub(super) struct Segment {
    /// One for each stub, read and buffered block, and one while it is open. It is free at zero, so
    /// no stub can point into a segment that has been reused.
    holds: AtomicU32,
    /// Of the records that stubs point to.
    pub(super) live_bytes: AtomicU32,
    pub(super) used_bytes: AtomicU32,
    pub(super) buffered_blocks: AtomicU32,
    /// The second in which it was closed.
    pub(super) closed_second: AtomicU32,
    pub(super) is_closed: AtomicBool,
    /// Some of its records cannot be read, so their stubs have to be looked for in RAM.
    pub(super) is_damaged: AtomicBool,
    /// Rises in the order in which segments are opened.
    pub(super) generation: AtomicU64,
}

impl Segment {
    /// For a caller that already has a hold, or has the segment off the free list.
    #[inline]
    pub(super) fn hold(&self) {
        self.holds.fetch_add(1, Relaxed);
    }

    /// Fails if it is free.
    pub(super) fn try_hold(&self) -> bool {
        self.holds.fetch_update(Acquire, Relaxed, |holds| (holds > 0).then(|| holds + 1)).is_ok()
    }

    /// Returns whether that was the last hold.
    #[inline]
    pub(super) fn let_go(&self) -> bool {
        self.holds.fetch_sub(1, AcqRel) == 1
    }

    pub(super) fn close(&self, second: u32) {
        self.closed_second.store(second, Relaxed);
        self.is_closed.store(true, Release);
    }

    pub(super) fn clear(&self) {
        self.is_closed.store(false, Relaxed);
        self.is_damaged.store(false, Relaxed);
        self.used_bytes.store(0, Relaxed);
        self.generation.store(0, Relaxed);
    }

    pub(super) fn report(&self) -> SegmentReport {
        SegmentReport {
            is_closed: self.is_closed.load(Acquire),
            is_damaged: self.is_damaged.load(Relaxed),
            generation: self.generation.load(Relaxed),
            live_bytes: self.live_bytes.load(Relaxed) as usize,
            used_bytes: self.used_bytes.load(Relaxed) as usize,
            closed_second: self.closed_second.load(Relaxed),
        }
    }
}

/// All zero for a free segment.
#[derive(Clone, Copy)]
pub struct SegmentReport {
    pub is_closed: bool,
    pub is_damaged: bool,
    pub generation: u64,
    pub live_bytes: usize,
    pub used_bytes: usize,
    pub closed_second: u32,
}

/// All that is needed to find a value again after a restart.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Address {
    pub stub: Stub,
    pub generation: u64,
}
