//! A reader-writer lock whose readers write to no common cache line, so a hot key scales.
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

// SAFETY: the gate admits either sharers of the value or one thread that may change it.
unsafe impl<T: Send + Sync> Sync for ReadMostlyLock<T> {}

impl<T> ReadMostlyLock<T> {
    pub(crate) fn new(value: T, threads: usize) -> Self {
        Self { raw: CachePadded::new(RawLock::new(threads)), value: UnsafeCell::new(value) }
    }

    /// Threads that give different numbers do not slow one another. Not reentrant.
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

    pub(crate) fn waits(&self) -> u64 {
        self.raw.waits.load(Relaxed)
    }

    pub(crate) fn reset_waits(&self) {
        self.raw.waits.store(0, Relaxed);
    }
}
