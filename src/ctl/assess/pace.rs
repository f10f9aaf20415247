//! Limits the rate at which a server's values are read.

use std::thread;
use std::time::{Duration, Instant};

/// A shorter wait is saved up, so that sleeping costs little.
const LEAST_SLEEP: Duration = Duration::from_millis(5);
/// After a stall, work may catch up by this much.
const MOST_BURST: Duration = Duration::from_millis(50);

pub(super) struct Pace {
    values_per_second: f64,
    /// When the work so far is due to be finished.
    due: Instant,
}

impl Pace {
    pub(super) fn new(values_per_second: u32) -> Self {
        Self { values_per_second: values_per_second.into(), due: Instant::now() }
    }

    /// Waits if this many values take the reader ahead of its rate.
    pub(super) fn spend(&mut self, values: usize) {
        let now = Instant::now();
        let earliest = now.checked_sub(MOST_BURST).unwrap_or(now);
        self.due = self.due.max(earliest)
            + Duration::from_secs_f64(values as f64 / self.values_per_second);
        if self.due >= now + LEAST_SLEEP {
            thread::sleep(self.due - now);
        }
    }
}
