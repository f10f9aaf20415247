//! Checks the shard lock's gate under every interleaving that loom can reach.

#[path = "../src/sys/lock/raw.rs"]
mod raw;

use loom::cell::Cell;
use loom::sync::Arc;
use loom::thread;

use raw::RawLock;

mod sync {
    pub use loom::sync::atomic::{AtomicBool, AtomicU32, AtomicU64};
    pub use loom::sync::{Mutex, MutexGuard};

    pub fn lock(mutex: &Mutex<()>) -> MutexGuard<'_, ()> {
        mutex.lock().unwrap()
    }

    pub fn try_lock(mutex: &Mutex<()>) -> Option<MutexGuard<'_, ()>> {
        mutex.try_lock().ok()
    }

    pub fn pause(_attempts: u32) {
        loom::thread::yield_now();
    }

    pub fn order_store_before_load() {
        loom::sync::atomic::fence(std::sync::atomic::Ordering::SeqCst);
    }
}

/// loom fails the test if a write to the cell is not ordered with every other access.
fn race(writers: u32, reader_slots: &'static [usize]) {
    let mut model = loom::model::Builder::new();
    model.preemption_bound = Some(3);
    model.check(move || {
        let shared = Arc::new((RawLock::new(2), Cell::new(0)));
        let mut threads = Vec::new();
        for _ in 0..writers {
            let shared = Arc::clone(&shared);
            threads.push(thread::spawn(move || {
                let _writing = shared.0.write();
                shared.1.set(shared.1.get() + 1);
            }));
        }
        for &slot in reader_slots {
            let shared = Arc::clone(&shared);
            threads.push(thread::spawn(move || {
                let _reading = shared.0.read(slot);
                assert!(shared.1.get() <= writers);
            }));
        }
        let count = threads.len() as u64;
        threads.into_iter().for_each(|thread| thread.join().unwrap());
        assert_eq!(shared.1.get(), writers);
        assert!(shared.0.waits.load(std::sync::atomic::Ordering::Relaxed) <= count);
    });
}

#[test]
fn a_writer_excludes_readers_in_different_slots() {
    race(1, &[0, 1]);
}

#[test]
fn a_writer_excludes_readers_that_share_a_slot() {
    race(1, &[0, 2]);
}

#[test]
fn writers_exclude_each_other_and_a_reader() {
    race(2, &[1]);
}
