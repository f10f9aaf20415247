//! The cache's idea of time. It reads no clock: every operation is told the time.

use std::time::Duration;

const MICROS_PER_SECOND: u64 = 1_000_000;
/// A tick is 7.8 ms, which keeps a TTL exact to within 10 ms.
const TICKS_PER_SECOND: u64 = 128;

/// Microseconds on a clock that starts near zero and never goes back.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct Time(u64);

impl Time {
    /// About 63 years. A clock must stop here, short of what a [`Deadline`] can hold.
    pub const MAX: Self = Self(2_000_000_000 * MICROS_PER_SECOND);

    pub fn from_micros(micros: u64) -> Self {
        Self(micros.min(Self::MAX.0))
    }

    pub fn micros(self) -> u64 {
        self.0
    }

    pub fn second(self) -> u32 {
        (self.0 / MICROS_PER_SECOND) as u32
    }

    pub fn until_next_second(self) -> Duration {
        Duration::from_micros(MICROS_PER_SECOND - self.0 % MICROS_PER_SECOND)
    }

    pub fn since(self, earlier: Self) -> Duration {
        Duration::from_micros(self.0.saturating_sub(earlier.0))
    }

    pub(in crate::cache) fn from_second(second: u32) -> Self {
        Self(u64::from(second) * MICROS_PER_SECOND)
    }
}

/// The first tick at which an item is no longer served.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Deadline(pub(in crate::cache) u64);

impl Deadline {
    pub(in crate::cache) const BITS: u32 = 38;
    pub const NEVER: Self = Self((1 << Self::BITS) - 1);
    /// Later than any item's deadline, even never.
    pub const BEYOND: Self = Self(Self::NEVER.0 + 1);
    pub const PAST: Self = Self(0);

    /// Rounds down, so that nothing is served late.
    #[inline]
    pub fn after(now: Time, lifetime: Duration) -> Self {
        let micros = now.0 + lifetime.as_micros().min(u128::from(2 * Time::MAX.0)) as u64;
        Self((micros * TICKS_PER_SECOND / MICROS_PER_SECOND).min(Self::NEVER.0 - 1))
    }

    /// The latest deadline that has passed at `now`.
    pub(in crate::cache) fn at(now: Time) -> Self {
        Self::after(now, Duration::ZERO)
    }

    #[inline]
    pub fn has_passed(self, now: Time) -> bool {
        self.0 * MICROS_PER_SECOND <= now.0 * TICKS_PER_SECOND
    }

    /// `None` for never.
    pub fn remaining(self, now: Time) -> Option<Duration> {
        (self != Self::NEVER).then(|| self.time().since(now))
    }

    /// The second that the deadline falls in.
    pub(in crate::cache) fn second(self) -> u32 {
        (self.0 / TICKS_PER_SECOND) as u32
    }

    pub(in crate::cache) fn time(self) -> Time {
        Time((self.0 * MICROS_PER_SECOND).div_ceil(TICKS_PER_SECOND))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_deadline_is_at_most_eight_milliseconds_early_and_never_late() {
        let mut random = fastrand::Rng::with_seed(1);
        for _ in 0..10_000 {
            let (start, seconds) = (random.u64(..1 << 45), random.u64(1..1 << 30));
            let deadline = Deadline::after(Time(start), Duration::from_secs(seconds));
            let end = start + seconds * MICROS_PER_SECOND;
            assert!(deadline.has_passed(Time(end)) && !deadline.has_passed(Time(end - 8000)));
        }
    }

    #[test]
    fn never_outlasts_the_clock() {
        assert!(!Deadline::NEVER.has_passed(Time::MAX));
        assert!(Deadline::after(Time::MAX, Duration::MAX) < Deadline::NEVER);
    }
}
