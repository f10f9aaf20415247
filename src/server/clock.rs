//! The server's clock. The cache and the protocols read no clock themselves, and get the time from
//! here as an argument.

use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use nix::time::ClockId;

use crate::cache::Time;
use crate::protocol::Now;

/// A monotonic clock that includes suspend, so that TTLs keep running while the machine sleeps.
#[cfg(target_os = "linux")]
const STEADY: ClockId = ClockId::CLOCK_BOOTTIME;
#[cfg(not(target_os = "linux"))]
const STEADY: ClockId = ClockId::CLOCK_MONOTONIC;

/// The cache's seconds end this long after the wall clock's. Expired items are freed at the end of
/// a cache second, so items with a Unix-time expiry are freed just after they expire, not up to a
/// second later.
const LAG: Duration = Duration::from_millis(10);

pub(super) struct Clock {
    start: Duration,
    /// The cache's time at start-up: the fraction of a second that aligns it with the wall clock.
    phase: Duration,
    /// The time that `debugtime` has added.
    skipped_micros: AtomicU64,
}

#[inline]
fn read(clock: ClockId) -> Duration {
    let time = clock.now().expect("the system has this clock");
    Duration::new(time.tv_sec().try_into().unwrap_or(0), time.tv_nsec() as u32)
}

/// The processor time that the calling thread has used.
pub(super) fn thread_time() -> Duration {
    read(ClockId::CLOCK_THREAD_CPUTIME_ID)
}

impl Clock {
    pub(super) fn start() -> Self {
        let phase =
            Duration::new(0, (read(ClockId::CLOCK_REALTIME).saturating_sub(LAG)).subsec_nanos());
        Self { start: read(STEADY), phase, skipped_micros: AtomicU64::new(0) }
    }

    /// A clock that is behind another process's by a whole number of seconds, so that deadlines
    /// convert exactly. The argument is that clock's [origin](Self::origin_nanos).
    pub(super) fn in_step_with(origin_nanos: i64) -> Self {
        let start = read(STEADY);
        let phase_nanos = (start.as_nanos() as i64 - origin_nanos).rem_euclid(1_000_000_000);
        Self { start, phase: Duration::from_nanos(phase_nanos as u64), skipped_micros: 0.into() }
    }

    /// When this clock read zero, in nanoseconds of the system's steady clock.
    pub(super) fn origin_nanos(&self) -> i64 {
        self.start.as_nanos() as i64 - self.phase.as_nanos() as i64
    }

    /// How far a clock with this origin is ahead of this one.
    pub(super) fn lead_of(&self, origin_nanos: i64) -> Duration {
        Duration::from_nanos((self.origin_nanos() - origin_nanos).try_into().unwrap_or(0))
    }

    pub(super) fn skipped(&self) -> Duration {
        Duration::from_micros(self.skipped_micros.load(Relaxed))
    }

    #[inline]
    pub(super) fn now(&self) -> Now {
        let skipped = self.skipped();
        let time = Time::from_micros((self.phase + self.running() + skipped).as_micros() as u64);
        Now { time, wall: read(ClockId::CLOCK_REALTIME) + skipped }
    }

    /// Real time since the start, which `debugtime` does not move.
    #[inline]
    pub(super) fn running(&self) -> Duration {
        read(STEADY).saturating_sub(self.start)
    }

    pub(super) fn skip(&self, time: Duration) {
        let add = |micros: u64| {
            Some(micros.saturating_add(time.as_micros() as u64).min(Time::MAX.micros()))
        };
        self.skipped_micros.fetch_update(Relaxed, Relaxed, add).ok();
    }
}
