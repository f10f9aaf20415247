//! A reader-writer lock whose readers write to separate cache lines, so that reads of a hot key
//! scale with the number of threads.
//!
//! It may import `cpu` and `memory`.

#![allow(unsafe_code)]

mod raw;
mod sync;

use std::cell::UnsafeCell;
use std::sync::atomic::Ordering::Relaxed;

use crossbeam_utils::CachePadded;

use raw::RawLock;

pub(crate) struct ReadMostlyLock<T> {
    raw: CachePadded<RawLock>,
    value: UnsafeCell<T>,
}

// SAFETY: the raw lock admits either any number of readers or one writer.
unsafe impl<T: Send + Sync> Sync for ReadMostlyLock<T> {}

impl<T> ReadMostlyLock<T> {
    pub(crate) fn new(value: T, threads: usize) -> Self {
        Self { raw: CachePadded::new(RawLock::new(threads)), value: UnsafeCell::new(value) }
    }

    /// Calls `look` under the shared lock. Readers that pass different `thread` numbers do not
    /// contend. The lock is not reentrant.
    #[inline(always)]
    pub(crate) fn read<R>(&self, thread: usize, look: impl FnOnce(&T) -> R) -> R {
        let _reading = self.raw.read(thread);
        // SAFETY: no writer is inside until `_reading` drops, and the borrow ends before that.
        look(unsafe { &*self.value.get() })
    }

    #[inline(always)]
    pub(crate) fn write<R>(&self, change: impl FnOnce(&mut T) -> R) -> R {
        let _writing = self.raw.write();
        // SAFETY: no one else is inside until `_writing` drops, and the borrow ends before that.
        change(unsafe { &mut *self.value.get() })
    }

    /// How often a reader or a writer has had to wait.
    pub(crate) fn waits(&self) -> u64 {
        self.raw.waits.load(Relaxed)
    }

    pub(crate) fn reset_waits(&self) {
        self.raw.waits.store(0, Relaxed);
    }
}
