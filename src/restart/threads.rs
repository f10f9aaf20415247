//! Spreads a save or a load over several threads.

use std::thread;

use crate::cache::Cache;

/// Reading and writing the file is done by one thread at a time, which more threads cannot outrun.
const MOST_THREADS: usize = 8;
/// Each thread's buffers come on top of `-m`, so a cache gets one thread for this much memory.
const MEMORY_BYTES_PER_THREAD: usize = 256 << 20;
/// Any cache can afford this many.
pub(super) const LEAST_THREADS: usize = 2;

/// One thread for each worker, as far as the processors and the memory allow.
pub(super) fn count(cache: &Cache) -> usize {
    let processors = thread::available_parallelism().map_or(1, usize::from);
    let affordable = cache.memory_limit() / MEMORY_BYTES_PER_THREAD;
    cache.threads().min(processors).min(affordable.clamp(LEAST_THREADS, MOST_THREADS))
}

/// Calls `work` with each number below `count`, each on its own thread. If a thread cannot start,
/// the caller's thread does its work too. Returns the first error.
pub(super) fn spread<E: Send>(
    count: usize,
    work: impl Fn(usize) -> Result<(), E> + Sync,
) -> Result<(), E> {
    let work = &work;
    thread::scope(|scope| {
        let spawn = |number| thread::Builder::new().spawn_scoped(scope, move || work(number));
        let others: Vec<_> = (1..count).map(|number| (number, spawn(number))).collect();
        others.into_iter().fold(work(0), |outcome, (number, thread)| match thread {
            Ok(thread) => outcome.and(thread.join().expect("a panic ends the process")),
            Err(_) => outcome.and_then(|()| work(number)),
        })
    })
}
