//! The primitives that the raw lock is built from. The model test replaces them with loom's.

pub(super) use std::sync::atomic::{AtomicBool, AtomicU32, AtomicU64};

pub(super) use parking_lot::{Mutex, MutexGuard};

/// A reader unlocks within this many spins, unless its thread has been descheduled.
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

/// Does nothing here, because `SeqCst` accesses are already ordered. loom needs a fence at this
/// point to model that.
#[inline]
pub(super) fn order_store_before_load() {}
