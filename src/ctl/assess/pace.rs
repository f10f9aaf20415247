//! Limits the rate at which a server is read.

use std::thread;
use std::time::{Duration, Instant};

/// A shorter wait is saved up, so that sleeping costs little.
const LEAST_SLEEP: Duration = Duration::from_millis(5);
/// After a stall, work may catch up by this much.
const MOST_BURST: Duration = Duration::from_millis(50);

pub(super) struct Pace {
    keys_per_second: f64,
    /// When the work so far is due to be finished.
    due: Instant,
}

impl Pace {
    pub(super) fn new(keys_per_second: u32) -> Self {
        Self { keys_per_second: keys_per_second.into(), due: Instant::now() }
    }

    /// Waits if work worth this many listed keys takes the reader ahead of its rate.
    pub(super) fn spend(&mut self, keys: usize) {
        let now = Instant::now();
        let earliest = now.checked_sub(MOST_BURST).unwrap_or(now);
        self.due =
            self.due.max(earliest) + Duration::from_secs_f64(keys as f64 / self.keys_per_second);
        if self.due >= now + LEAST_SLEEP {
            thread::sleep(self.due - now);
        }
    }
}
