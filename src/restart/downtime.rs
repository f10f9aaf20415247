//! Measures how long the server was down. The wall clock alone is not enough, because it can be set
//! back.

use std::time::Duration;

use crate::protocol::Now;

/// A reading of the system's monotonic clock. Two readings are comparable only if their boot ids
/// match.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct Boot {
    /// The kernel's boot id, or zero if it is unavailable.
    pub id: u128,
    pub uptime: Duration,
}

impl Boot {
    #[cfg(target_os = "linux")]
    fn read() -> Option<Self> {
        let id = std::fs::read_to_string("/proc/sys/kernel/random/boot_id").ok()?;
        Some(Self {
            id: u128::from_str_radix(&id.trim().replace('-', ""), 16).ok()?,
            uptime: nix::time::ClockId::CLOCK_BOOTTIME.now().ok()?.into(),
        })
    }

    #[cfg(not(target_os = "linux"))]
    fn read() -> Option<Self> {
        None
    }
}

/// A reading of all the clocks. They are read in the order that overestimates the downtime, so that
/// no item outlives its TTL.
#[derive(Clone, Copy, Debug)]
pub struct ClockReading {
    pub now: Now,
    pub boot: Boot,
}

impl ClockReading {
    pub(super) fn at_stop(clock: impl Fn() -> Now) -> Self {
        Self { boot: Boot::read().unwrap_or_default(), now: clock() }
    }

    pub(super) fn at_start(clock: impl Fn() -> Now) -> Self {
        Self { now: clock(), boot: Boot::read().unwrap_or_default() }
    }

    /// The time to compare a file's deadlines with: its save time, plus the longer of the downtimes
    /// that the two clocks show. `None` if the wall clock has gone back and the machine has
    /// rebooted, so that the downtime is unknown.
    pub(super) fn wall_time_after(self, saved_at: Duration, boot: Boot) -> Option<Duration> {
        let is_same_boot = boot.id != 0 && boot.id == self.boot.id;
        let steady = self.boot.uptime.checked_sub(boot.uptime).filter(|_| is_same_boot);
        Some(saved_at + steady.max(self.now.wall.checked_sub(saved_at))?)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn wall_seconds(wall: u64, saved_id: u128, id: u128) -> Option<u64> {
        let boot = |id, seconds| Boot { id, uptime: Duration::from_secs(seconds) };
        let now = Now { wall: Duration::from_secs(wall), ..Now::default() };
        let start = ClockReading { now, boot: boot(id, 80) };
        Some(start.wall_time_after(Duration::from_secs(1000), boot(saved_id, 50))?.as_secs())
    }

    #[test]
    fn within_one_boot_the_longer_of_the_two_downtimes_counts() {
        assert_eq!(wall_seconds(500, 7, 7), Some(1030));
        assert_eq!(wall_seconds(1010, 7, 7), Some(1030));
        assert_eq!(wall_seconds(2000, 7, 7), Some(2000));
    }

    #[test]
    fn across_boots_only_a_wall_clock_that_went_forward_counts() {
        assert_eq!(wall_seconds(1010, 7, 8), Some(1010));
        assert_eq!(wall_seconds(999, 7, 8), None);
        assert_eq!(wall_seconds(999, 0, 0), None);
    }
}
