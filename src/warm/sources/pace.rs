//! How many keys a copy asks for at a time, and how often.
//!
//! A listing does not tell what a key will cost, since it gives the size of the stub for a value on
//! flash. So each batch is sized by how the previous one went.

use std::time::{Duration, Instant};

const FIRST_BATCH_KEYS: usize = 4;
const MOST_BATCH_KEYS: usize = 512;
const BATCH_BYTES: usize = 512 << 10;
/// A batch should take no longer than the timeout divided by this, because clients' fetches queue
/// behind it.
const TIMEOUT_SHARE: u32 = 4;

pub(super) struct Pace {
    bytes_per_second: Option<u64>,
    batch_time: Duration,
    pub(super) batch_keys: usize,
    /// When the rate allows the next batch.
    pub(super) next_batch_at: Instant,
}

/// A batch that has been fetched.
pub(super) struct Fetched {
    pub(super) keys: usize,
    pub(super) bytes: u64,
    pub(super) sent_at: Instant,
    pub(super) ended_at: Instant,
}

impl Pace {
    pub(super) fn new(bytes_per_second: Option<u64>, timeout: Duration, now: Instant) -> Self {
        let batch_time = timeout / TIMEOUT_SHARE;
        Self { bytes_per_second, batch_time, batch_keys: FIRST_BATCH_KEYS, next_batch_at: now }
    }

    pub(super) fn note(&mut self, batch: &Fetched) {
        let by_time = self.batch_time.div_duration_f64(batch.ended_at - batch.sent_at);
        let by_size = BATCH_BYTES as f64 / batch.bytes as f64;
        let keys = (batch.keys as f64 * by_time.min(by_size).min(2.0)) as usize;
        self.batch_keys = keys.clamp(1, MOST_BATCH_KEYS);
        let seconds = self.bytes_per_second.map_or(0.0, |rate| batch.bytes as f64 / rate as f64);
        self.next_batch_at =
            self.next_batch_at.max(batch.sent_at) + Duration::from_secs_f64(seconds);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// The pace after 20 batches from a source with this cost for each key, and the time they took.
    fn settle(rate: Option<u64>, key_bytes: u64, key_micros: u64) -> (Pace, Duration) {
        let start = Instant::now();
        let (mut pace, mut now) = (Pace::new(rate, Duration::from_millis(100), start), start);
        for _ in 0..20 {
            let (keys, sent_at) = (pace.batch_keys, now.max(pace.next_batch_at));
            now = sent_at + Duration::from_micros(keys as u64 * key_micros);
            pace.note(&Fetched { keys, bytes: keys as u64 * key_bytes, sent_at, ended_at: now });
        }
        (pace, now - start)
    }

    #[test]
    fn batches_are_small_for_large_values_and_for_a_slow_source() {
        assert_eq!(settle(None, 100, 0).0.batch_keys, MOST_BATCH_KEYS);
        assert_eq!(settle(None, 100_000, 1).0.batch_keys, 5);
        assert_eq!(settle(None, 100, 2000).0.batch_keys, 12);
        assert_eq!(settle(None, 5_000_000, 90_000).0.batch_keys, 1);
    }

    #[test]
    fn the_rate_is_of_the_bytes_that_came() {
        let (_, time) = settle(Some(1_000_000), 1_000_000, 1000);
        assert_eq!(time.as_secs(), FIRST_BATCH_KEYS as u64 + 18);
    }
}
