//! What the gate is built from. The model check puts loom's versions in their place.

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
