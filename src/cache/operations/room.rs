//! Making room in RAM for a value that is larger than the flash tier's write buffers.
//!
//! The values that it displaces cannot all be buffered at once. Storing it straight away would
//! evict them, however fast the disk is. So its request waits while they are written.

use std::time::Duration;

use super::wait::Wait;
use crate::cache::state::Cache;
use crate::cache::tier::Pace;
use crate::cache::time::Time;

/// After this long the value is stored anyway, and evicts as any other does.
const LONGEST_WAIT: Duration = Duration::from_secs(5);

impl Cache {
    /// Moves values to flash until there is room for one of this size. `since` is when the request
    /// first asked. `Ok` means that the request should go ahead, with or without the room.
    pub fn make_room_for_value(
        &self,
        value_bytes: usize,
        since: Time,
        now: Time,
    ) -> Result<(), Wait> {
        let Some(tier) = self.tier() else { return Ok(()) };
        // The extra part is for the tables that track the value's pages.
        let bytes = value_bytes + value_bytes / 128;
        let lacks_room =
            || self.free_bytes() < bytes + Pace::least_reserve_bytes(self.memory_limit()) / 2;
        if value_bytes <= tier.geometry.most_buffered_record_bytes
            || now.since(since) >= LONGEST_WAIT
            || !lacks_room()
        {
            return Ok(());
        }
        tier.pace.ask_for_room(bytes);
        self.wake_sweeper();
        // `is_writing` is asked twice, because the sweeper may start a write between the calls.
        let is_moving_values = tier.is_writing() || self.spill(now) || tier.is_writing();
        if is_moving_values && lacks_room() { Err(Wait::Budget) } else { Ok(()) }
    }
}
