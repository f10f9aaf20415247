//! The thread that frees dead items and keeps a reserve of memory.

use std::sync::atomic::Ordering::Relaxed;
use std::thread;

use super::control::Control;
use crate::cache::Cache;

pub(super) fn run(cache: &Cache, control: &Control) {
    cache.set_sweeper(thread::current());
    let mut stocked_second = None;
    while !control.is_stopping.load(Relaxed) {
        let now = control.clock.now().time;
        if stocked_second.replace(now.second()) != Some(now.second()) {
            cache.take_stock(now);
        }
        if cache.sweep(now) {
            // Between batches no lock is held, so this is the moment to let a worker have the core.
            thread::yield_now();
        } else {
            thread::park_timeout(now.until_next_second());
        }
    }
}
