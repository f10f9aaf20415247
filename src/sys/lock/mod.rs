//! A reader-writer lock whose readers write to no common cache line, so a hot key scales.
//!
//! It may import `cpu` and `memory`.

#![allow(unsafe_code)]

mod gate;

use std::cell::UnsafeCell;
use std::sync::atomic::Ordering::Relaxed;

use crossbeam_utils::CachePadded;

use gate::Gate;

/// What the gate is built from. The model check puts loom's versions in their place.
mod sync {
    pub(super) use std::sync::atomic::{AtomicBool, AtomicU32, AtomicU64};

    pub(super) use parking_lot::{Mutex, MutexGuard};

    /// A reader leaves within this many spins unless it has lost its core.
    const SPINS: u32 = 200;

    #[inline]
    pub(super) fn lock(mutex: &Mutex<()>) -> MutexGuard<'_, ()> {
        mutex.lock()
    }

    #[inline]
    pub(super) fn try_lock(mutex: &Mutex<()>) -> Option<MutexGuard<'_, ()>> {
        mutex.try_lock()
    }

    pub(super) fn pause(attempts: u32) {
        if attempts < SPINS { std::hint::spin_loop() } else { std::thread::yield_now() }
    }

    /// `SeqCst` accesses are in order already. loom models that only through a fence.
    #[inline]
    pub(super) fn order_store_before_load() {}
}

pub(crate) struct ReadMostlyLock<T> {
    gate: CachePadded<Gate>,
    value: UnsafeCell<T>,
}

// SAFETY: the gate admits either sharers of the value or one thread that may change it.
unsafe impl<T: Send + Sync> Sync for ReadMostlyLock<T> {}

impl<T> ReadMostlyLock<T> {
    pub(crate) fn new(value: T, threads: usize) -> Self {
        Self { gate: CachePadded::new(Gate::new(threads)), value: UnsafeCell::new(value) }
    }

    /// Threads that give different numbers do not slow one another. Not reentrant.
    #[inline(always)]
    pub(crate) fn read<R>(&self, thread: usize, look: impl FnOnce(&T) -> R) -> R {
        let _reading = self.gate.read(thread);
        // SAFETY: no writer is inside until `_reading` drops, and the borrow ends before that.
        look(unsafe { &*self.value.get() })
    }

    #[inline]
    pub(crate) fn write<R>(&self, change: impl FnOnce(&mut T) -> R) -> R {
        let _writing = self.gate.write();
        // SAFETY: no one else is inside until `_writing` drops, and the borrow ends before that.
        change(unsafe { &mut *self.value.get() })
    }

    pub(crate) fn waits(&self) -> u64 {
        self.gate.waits.load(Relaxed)
    }

    pub(crate) fn reset_waits(&self) {
        self.gate.waits.store(0, Relaxed);
    }
}
