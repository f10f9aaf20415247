//! Making room in RAM for a value that is larger than the flash tier's write buffers.
//!
//! The values that it displaces cannot all be buffered at once. Storing it straight away would
//! evict them, however fast the disk is. So its request waits while they are written.

use std::time::Duration;

use super::cache::Cache;
use crate::cache::tier::Pace;
use crate::cache::time::Time;

/// After this long the value is stored anyway, and evicts as any other does.
const LONGEST_WAIT: Duration = Duration::from_secs(5);

impl Cache {
    /// Whether a request that has waited `since` then to store this much should wait a little
    /// longer. If so, values are being moved to flash for it.
    pub fn is_making_room(&self, value_bytes: usize, since: Time, now: Time) -> bool {
        let Some(tier) = self.tier() else { return false };
        // With the tables that track its pages.
        let bytes = value_bytes + value_bytes / 128;
        let lacks_room =
            || self.free_bytes() < bytes + Pace::least_reserve_bytes(self.memory_limit()) / 2;
        if value_bytes <= tier.geometry.most_buffered_record_bytes
            || now.since(since) >= LONGEST_WAIT
            || !lacks_room()
        {
            return false;
        }
        tier.pace.ask_for_room(bytes);
        self.wake_sweeper();
        // The writers may finish, or the sweeper may start them, between any two of these.
        (tier.is_writing() || self.spill(now) || tier.is_writing()) && lacks_room()
    }
}
