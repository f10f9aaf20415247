//! Sizes the reserve of free RAM that absorbs new values while writes to flash briefly lag.

use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use parking_lot::Mutex;

use crate::cache::time::Time;

/// The reserve is sized to hold this long a period of the cache's growth, at the recent rate.
const COVERED: Duration = Duration::from_millis(250);
const LEAST_SPAN: Duration = Duration::from_millis(20);
/// The time constant of the reserve's decay after a burst of writes.
const MEMORY: Duration = Duration::from_secs(2);

#[derive(Default)]
pub struct Pace {
    wanted_bytes: AtomicUsize,
    /// The size of the largest value that has waited for free RAM since the last one-second tick.
    awaited_bytes: AtomicUsize,
    /// The `grown_bytes` and the time of the last measurement.
    last: Mutex<(u64, Time)>,
}

impl Pace {
    /// Updates the reserve from the cache's growth rate. `grown_bytes` is the RAM that the cache
    /// would use if no value had moved to flash. Overwrites do not add to it, so data that fits in
    /// RAM stays there.
    pub fn measure(&self, grown_bytes: u64, now: Time) {
        let Some(mut last) = self.last.try_lock() else { return };
        let span = now.since(last.1);
        if span >= LEAST_SPAN {
            let wanted = grown_bytes.saturating_sub(last.0) as f64 * COVERED.div_duration_f64(span);
            let faded =
                self.wanted_bytes.load(Relaxed) as f64 / (1.0 + span.div_duration_f64(MEMORY));
            self.wanted_bytes.store(wanted.max(faded) as usize, Relaxed);
            *last = (grown_bytes, now);
        }
    }

    /// How much RAM to keep free. Nothing is added for bursts if `is_file_full`, since each value
    /// moved to flash would only evict another from the flash file.
    pub fn reserve_bytes(&self, memory_bytes: usize, is_file_full: bool) -> usize {
        let least = Self::least_reserve_bytes(memory_bytes);
        let most = if is_file_full { least } else { memory_bytes / 3 };
        let paced = self.wanted_bytes.load(Relaxed).clamp(least, most);
        paced.max(least + self.awaited_bytes.load(Relaxed))
    }

    pub fn least_reserve_bytes(memory_bytes: usize) -> usize {
        memory_bytes / 40
    }

    /// Keeps the reserve at least `bytes` above its minimum until the next tick, so a value can
    /// fit.
    pub fn ask_for_room(&self, bytes: usize) {
        self.awaited_bytes.fetch_max(bytes, Relaxed);
    }

    pub(super) fn tick(&self) {
        self.awaited_bytes.store(0, Relaxed);
    }
}
