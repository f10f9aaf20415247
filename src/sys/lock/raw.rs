//! The lock without its data: admits many readers or one writer. `protocol-tests/lock_model.rs`
//! checks it with loom.
//!
//! A reader marks its own slot and then checks for a writer. A writer sets its flag and then checks
//! every reader slot. So at least one of the two sees the other.

use std::hint::cold_path;
use std::sync::atomic::Ordering::{Relaxed, Release, SeqCst};

use crossbeam_utils::CachePadded;

use super::sync::{self, AtomicBool, AtomicU32, AtomicU64, Mutex, MutexGuard};

/// A writer has to check every slot, so beyond this many threads, readers share slots.
const MAX_READER_SLOTS: usize = 16;

pub(super) struct RawLock {
    /// The length is a power of two.
    slots: Box<[CachePadded<ReaderSlot>]>,
    writing: AtomicBool,
    /// Held by the current writer. Other writers queue on it, and so do readers that find a writer
    /// active.
    writer_lock: Mutex<()>,
    /// How often a reader or writer could not enter at once.
    pub(super) waits: AtomicU64,
}

/// The active readers of one slot. The first reader uses the flag, so that it can unlock with a
/// plain store, which is faster than an atomic decrement. Any further readers use the counter.
#[derive(Default)]
struct ReaderSlot {
    is_taken: AtomicBool,
    others: AtomicU32,
}

pub(super) struct ReadGuard<'a> {
    slot: &'a ReaderSlot,
    is_first: bool,
}

impl ReaderSlot {
    #[inline(always)]
    fn enter(&self) -> ReadGuard<'_> {
        let is_first = self.is_taken.compare_exchange(false, true, SeqCst, Relaxed).is_ok();
        if !is_first {
            cold_path();
            self.others.fetch_add(1, SeqCst);
        }
        ReadGuard { slot: self, is_first }
    }

    #[inline]
    fn is_empty(&self) -> bool {
        !self.is_taken.load(SeqCst) && self.others.load(SeqCst) == 0
    }
}

pub(super) struct WriteGuard<'a> {
    writing: &'a AtomicBool,
    _writer_lock: MutexGuard<'a, ()>,
}

impl RawLock {
    pub(super) fn new(threads: usize) -> Self {
        let slots = threads.next_power_of_two().min(MAX_READER_SLOTS);
        Self {
            slots: (0..slots).map(|_| CachePadded::default()).collect(),
            writing: AtomicBool::new(false),
            writer_lock: Mutex::new(()),
            waits: AtomicU64::new(0),
        }
    }

    #[inline(always)]
    pub(super) fn read(&self, thread: usize) -> ReadGuard<'_> {
        let reading = self.slots[thread & (self.slots.len() - 1)].enter();
        sync::order_store_before_load();
        if self.writing.load(SeqCst) { self.read_after_writer(reading) } else { reading }
    }

    #[cold]
    fn read_after_writer<'a>(&self, early: ReadGuard<'a>) -> ReadGuard<'a> {
        let slot = early.slot;
        drop(early);
        self.waits.fetch_add(1, Relaxed);
        let _writer_lock = sync::lock(&self.writer_lock);
        slot.enter()
    }

    #[inline]
    pub(super) fn write(&self) -> WriteGuard<'_> {
        let writer_lock = sync::try_lock(&self.writer_lock);
        let mut waited = writer_lock.is_none();
        let writer_lock = writer_lock.unwrap_or_else(|| sync::lock(&self.writer_lock));
        self.writing.store(true, SeqCst);
        sync::order_store_before_load();
        for slot in &self.slots {
            let mut attempts = 0_u32;
            while !slot.is_empty() {
                sync::pause(attempts);
                attempts = attempts.saturating_add(1);
                waited = true;
            }
        }
        if waited {
            self.waits.fetch_add(1, Relaxed);
        }
        WriteGuard { writing: &self.writing, _writer_lock: writer_lock }
    }
}

impl Drop for ReadGuard<'_> {
    #[inline(always)]
    fn drop(&mut self) {
        if self.is_first {
            self.slot.is_taken.store(false, Release);
        } else {
            cold_path();
            self.slot.others.fetch_sub(1, Release);
        }
    }
}

impl Drop for WriteGuard<'_> {
    #[inline]
    fn drop(&mut self) {
        self.writing.store(false, Release);
    }
}
