//! The state of each segment of the flash log, kept in atomics so that it needs no lock.

use std::sync::Arc;
use std::sync::atomic::Ordering::{AcqRel, Acquire, Relaxed, Release};
use std::sync::atomic::{AtomicBool, AtomicU32, AtomicU64};

use crate::cache::item::Stub;

#[derive(Default)]
pub(super) struct LogSegment {
    /// A reference count: one for each stub (an item whose value is in the segment), each read and
    /// each buffered block, and one while the segment is open for appends. The segment is reused
    /// only at zero, so no stub can point into a reused segment.
    holds: AtomicU32,
    /// How many [`Bookmark`]s it has.
    pub(super) bookmarks: AtomicU32,
    /// The size of the records that stubs point to.
    pub(super) live_bytes: AtomicU32,
    pub(super) used_bytes: AtomicU32,
    pub(super) buffered_blocks: AtomicU32,
    /// The second in which the segment was closed to appends. Meaningful only if `is_closed`.
    pub(super) closed_second: AtomicU32,
    pub(super) is_closed: AtomicBool,
    /// How many times cleaning this segment was abandoned because a live record could not be read.
    pub(super) failed_cleanings: AtomicU32,
    /// A sequence number assigned each time the segment is opened. Zero while it is free.
    pub(super) generation: AtomicU64,
}

impl LogSegment {
    /// Takes a reference. The caller must already have one, or have taken the segment off the free
    /// list.
    #[inline]
    pub(super) fn hold(&self) {
        self.holds.fetch_add(1, Relaxed);
    }

    /// Takes a reference, unless the segment is free. Returns whether it did.
    pub(super) fn try_hold(&self) -> bool {
        self.holds.fetch_update(Acquire, Relaxed, |holds| (holds > 0).then(|| holds + 1)).is_ok()
    }

    /// Drops a reference, and returns whether it was the last.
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
        self.failed_cleanings.store(0, Relaxed);
        self.used_bytes.store(0, Relaxed);
        self.generation.store(0, Relaxed);
    }

    pub(super) fn report(&self) -> SegmentReport {
        SegmentReport {
            is_closed: self.is_closed.load(Acquire),
            failed_cleanings: self.failed_cleanings.load(Relaxed),
            generation: self.generation.load(Relaxed),
            live_bytes: self.live_bytes.load(Relaxed) as usize,
            used_bytes: self.used_bytes.load(Relaxed) as usize,
            closed_second: self.closed_second.load(Relaxed),
        }
    }
}

/// A weak reference to a segment that a reply may need to read again. The segment can still be
/// freed, so a stalled client cannot block the log, but it is reused after all other free segments.
pub struct Bookmark {
    segments: Arc<[LogSegment]>,
    number: usize,
}

impl Bookmark {
    pub(super) fn new(segments: &Arc<[LogSegment]>, number: usize) -> Self {
        segments[number].bookmarks.fetch_add(1, Relaxed);
        Self { segments: Arc::clone(segments), number }
    }
}

impl Drop for Bookmark {
    fn drop(&mut self) {
        self.segments[self.number].bookmarks.fetch_sub(1, Relaxed);
    }
}

/// A snapshot of a segment's state. A free segment is not closed, and has generation zero.
#[derive(Clone, Copy)]
pub struct SegmentReport {
    pub is_closed: bool,
    pub failed_cleanings: u32,
    pub generation: u64,
    pub live_bytes: usize,
    pub used_bytes: usize,
    pub closed_second: u32,
}

/// A value's location on flash, with the segment's generation to detect reuse of the segment. It is
/// enough to find the value again after a restart.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct FlashAddress {
    pub stub: Stub,
    pub generation: u64,
}
