//! How much RAM to keep free, so that a disk that keeps up on average may pause for a moment.

use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use parking_lot::Mutex;

use crate::cache::time::Time;

/// The reserve of free RAM is sized to absorb this much time of writes, at the recent rate.
const COVERED: Duration = Duration::from_millis(250);
const LEAST_SPAN: Duration = Duration::from_millis(20);
/// After a burst, the reserve falls to half in about this long.
const MEMORY: Duration = Duration::from_secs(2);

#[derive(Default)]
pub struct Pace {
    wanted_bytes: AtomicUsize,
    /// The largest value that has waited for room since the last tick.
    awaited_bytes: AtomicUsize,
    /// The `grown_bytes` and the time of the last measurement.
    last: Mutex<(u64, Time)>,
}

impl Pace {
    /// `grown_bytes` is what the cache would hold if nothing had ever been moved. Overwrites do not
    /// add to it, so data that fits in RAM stays there.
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

    /// No RAM is kept free for bursts if `is_file_full`, since each value that moved to make room
    /// would only push another out of the file.
    pub fn reserve_bytes(&self, memory_bytes: usize, is_file_full: bool) -> usize {
        let least = Self::least_reserve_bytes(memory_bytes);
        let most = if is_file_full { least } else { memory_bytes / 3 };
        let paced = self.wanted_bytes.load(Relaxed).clamp(least, most);
        paced.max(least + self.awaited_bytes.load(Relaxed))
    }

    pub fn least_reserve_bytes(memory_bytes: usize) -> usize {
        memory_bytes / 40
    }

    /// Enlarges the reserve by room for one value, until the next tick.
    pub fn ask_for_room(&self, bytes: usize) {
        self.awaited_bytes.fetch_max(bytes, Relaxed);
    }

    pub(super) fn tick(&self) {
        self.awaited_bytes.store(0, Relaxed);
    }
}
