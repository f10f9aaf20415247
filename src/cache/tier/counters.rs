//! What the tier has done since the last reset. Any thread may count.

use crate::counter::Counter;

macro_rules! counters {
    ($($(#[$note:meta])* $name:ident,)*) => {
        #[derive(Default)]
        pub struct TierCounters {
            $($(#[$note])* pub(crate) $name: Counter,)*
        }

        impl TierCounters {
            pub fn reset(&self) {
                $(self.$name.reset();)*
            }
        }
    };
}

counters! {
    /// Reads that were answered with a value from flash.
    hits,
    asked_reads,
    records_read,
    bytes_read,
    /// Reads whose client had gone or given up before they began.
    abandoned_reads,
    /// Times that a read had to wait for the transfer budget.
    delayed_reads,
    /// Requests that found their value unreadable.
    misses,
    /// Items that were removed because their record is damaged.
    lost_to_damage,
    /// Items that were removed because a command had to change a value that it could not read.
    lost_to_changes,
    returned_to_ram,
    records_written,
    bytes_written,
    disk_reads,
    disk_read_micros,
    failed_reads,
    disk_writes,
    disk_write_micros,
    failed_writes,
    /// Values that were evicted because the disk was behind.
    unwritten,
    /// Stubs that were evicted from RAM.
    evicted_stubs,
    rescued,
    /// Records that the cleaner found to be dead.
    skipped,
    /// The part of `lost_to_damage` that the cleaner found.
    lost_in_cleaning,
    dropped_segments,
    dropped_records,
    dropped_bytes,
}
