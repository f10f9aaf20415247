//! The time of a request, and conversions between memcached's expiry times and deadlines.

use std::ops::RangeInclusive;
use std::time::Duration;

use crate::cache::{Deadline, Time};

/// An expiry time above this is a Unix time.
const LONGEST_RELATIVE_SECONDS: i64 = 30 * 24 * 60 * 60;
/// Some clients send a negative expiry as an unsigned 32-bit number, which reads as a date up to
/// 2106. Times in this range count as already expired. The range starts in 2101, because clients
/// often use a date in 2100 to mean "never expire".
const WRAPPED_NEGATIVE: RangeInclusive<i64> = 4_133_980_800..=u32::MAX as i64;

/// The current time, on both the cache's clock and the wall clock.
#[derive(Clone, Copy, Debug, Default)]
pub struct Now {
    pub time: Time,
    /// Since the Unix epoch.
    pub wall: Duration,
}

impl Now {
    #[inline]
    pub(super) fn deadline(self, expiry: i64) -> Deadline {
        let seconds = Duration::from_secs(expiry.unsigned_abs());
        match expiry {
            0 => Deadline::NEVER,
            ..0 => Deadline::PAST,
            1..=LONGEST_RELATIVE_SECONDS => Deadline::after(self.time, seconds),
            _ if WRAPPED_NEGATIVE.contains(&expiry) => Deadline::PAST,
            _ => self.deadline_at(seconds),
        }
    }

    pub(crate) fn deadline_at(self, wall: Duration) -> Deadline {
        wall.checked_sub(self.wall).map_or(Deadline::PAST, |left| Deadline::after(self.time, left))
    }

    /// The Unix time of a deadline, or `None` for one that never comes.
    pub(crate) fn wall_time_of(self, deadline: Deadline) -> Option<Duration> {
        Some(self.wall + deadline.remaining(self.time)?)
    }

    /// Whole seconds left, rounded up, or -1 for never.
    pub(super) fn ttl(self, deadline: Deadline) -> i64 {
        deadline.remaining(self.time).map_or(-1, |left| left.as_micros().div_ceil(1_000_000) as i64)
    }

    /// The expiry time that a client would send for this deadline.
    pub(super) fn expiry_for(self, deadline: Deadline) -> i64 {
        match self.ttl(deadline) {
            -1 => 0,
            0 => -1,
            seconds @ ..=LONGEST_RELATIVE_SECONDS => seconds,
            _ => self.unix_expiry(deadline).map_or(0, u64::cast_signed),
        }
    }

    /// The Unix second of a deadline. Deadlines are stored rounded down to 1/128 s. Adding 10 ms
    /// undoes that, so that a Unix time reads back as it was given.
    pub(super) fn unix_expiry(self, deadline: Deadline) -> Option<u64> {
        Some((self.wall_time_of(deadline)? + Duration::from_millis(10)).as_secs())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_jump_of_the_wall_clock_moves_no_deadline() {
        let at = |seconds: u64, wall| Now {
            time: Time::from_micros(seconds * 1_000_000),
            wall: Duration::from_secs(wall),
        };
        let start = at(5, 1_800_000_000);
        for deadline in [start.deadline(100), start.deadline(1_800_000_100)] {
            for wall in [1_000_000_000, 2_500_000_000] {
                assert_eq!(at(65, wall).ttl(deadline), 40);
                assert_eq!(at(65, wall).unix_expiry(deadline), Some(wall + 40));
            }
        }
        assert_eq!(at(65, 2_500_000_000).deadline(1_800_000_100), Deadline::PAST);
    }
}
