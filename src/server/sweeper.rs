//! The thread that frees dead items and keeps a reserve of memory, and those that help it to expire.

use std::sync::atomic::Ordering::Relaxed;
use std::thread;
use std::time::Duration;

use super::control::Control;
use crate::cache::Cache;

/// One sweeper frees items about as fast as this many workers can store them.
const WORKERS_PER_SWEEPER: usize = 4;

pub(super) fn helpers(workers: usize) -> usize {
    (workers - 1) / WORKERS_PER_SWEEPER
}

pub(super) fn help(cache: &Cache, control: &Control, number: usize, helpers: usize) {
    while !control.is_stopping.load(Relaxed) {
        let now = control.clock.now().time;
        if !cache.expire_among(number, helpers, now) {
            thread::park_timeout(now.until_next_second());
        }
    }
}

pub(super) fn run(cache: &Cache, control: &Control) {
    cache.set_sweeper(thread::current());
    let (mut stocked_second, mut next_yield) = (None, Duration::ZERO);
    while !control.is_stopping.load(Relaxed) {
        let now = control.clock.now().time;
        if stocked_second.replace(now.second()) != Some(now.second()) {
            cache.take_stock(now);
        }
        if !cache.sweep(now) {
            thread::park_timeout(now.until_next_second());
            continue;
        }
        // Between batches no lock is held, so this is the moment to let a worker have the core.
        // On a busy core a yield is long, so the sweeper then works for as long as it waited.
        let before = control.clock.running();
        if before >= next_yield {
            thread::yield_now();
            next_yield = control.clock.running() * 2 - before;
        }
    }
}
