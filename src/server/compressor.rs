//! The thread that compresses values, with `--compress`.

use std::sync::atomic::Ordering::Relaxed;
use std::thread;
use std::time::Duration;

use super::clock::thread_time;
use super::control::Control;
use crate::cache::{Cache, Compressor, Rest};
use crate::sys::discard;

pub(super) fn run(cache: &Cache, control: &Control) {
    // Training takes a few megabytes for a moment.
    discard::return_large_blocks();
    if !cache.is_large_enough_to_compress() {
        log::warn!(
            "--compress does nothing unless -m is 2 MiB, plus 0.5 MiB for each thread and any \
             flash buffers"
        );
    }
    cache.set_compressor(thread::current());
    let mut compressor = Compressor::new(cache, control.clock.now().time);
    let mut counted_micros = 0;
    while !control.is_stopping.load(Relaxed) {
        let now = control.clock.now().time;
        let rest = cache.compress(&mut compressor, now);
        let used_micros = thread_time().as_micros() as u64;
        cache.count_compression_time(Duration::from_micros(used_micros - counted_micros));
        counted_micros = used_micros;
        match rest {
            Rest::None => {}
            Rest::Nap(time) => thread::park_timeout(time),
            Rest::Sleep => thread::park_timeout(now.until_next_second()),
        }
    }
}
