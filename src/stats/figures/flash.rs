//! The flash tier's figures, which are absent without a flash file. memcached's stat names call a
//! segment a page.

use super::table::{StatValue, Table, count, figure, micros};
use crate::cache::{Limit, Reason, Tier, TierCounters, TierReport};
use crate::counter::Counter;
use crate::stats::Snapshot;

const DAY_SECONDS: u128 = 86_400;

fn of_tier(now: &Snapshot<'_>, read: impl FnOnce(&Tier) -> StatValue) -> StatValue {
    now.sources.cache.tier().map_or(StatValue::Absent, |tier| read(tier))
}

fn counted(now: &Snapshot<'_>, counter: fn(&TierCounters) -> &Counter) -> StatValue {
    of_tier(now, |tier| count(counter(&tier.counters).get()))
}

fn reported(now: &Snapshot<'_>, read: impl FnOnce(TierReport) -> u64) -> StatValue {
    now.cache.flash.map(read).map_or(StatValue::Absent, count)
}

fn name_of(limit: Limit) -> &'static str {
    match limit {
        Limit::Nothing => "none",
        Limit::Keys => "keys",
        Limit::File => "file",
        Limit::Disk => "disk",
    }
}

pub(super) const EXTSTORE: Table = Table::single(&[
    figure(
        "get_extstore",
        "ebbcache_flash_reads_total",
        "Values that were asked of flash, also ahead of their request.",
        |now, _| counted(now, |counters| &counters.asked_reads),
    ),
    figure(
        "get_aborted_extstore",
        "ebbcache_flash_reads_abandoned_total",
        "Of those, the ones whose client had gone or given up before they began.",
        |now, _| counted(now, |counters| &counters.abandoned_reads),
    ),
    figure(
        "get_oom_extstore",
        "ebbcache_flash_reads_delayed_total",
        "Times that a read had to wait for the transfer budget.",
        |now, _| counted(now, |counters| &counters.delayed_reads),
    ),
    figure(
        "recache_from_extstore",
        "ebbcache_flash_returned_total",
        "Values that came back to RAM.",
        |now, _| counted(now, |counters| &counters.returned_to_ram),
    ),
    figure(
        "miss_from_extstore",
        "ebbcache_flash_misses_total",
        "Requests that were answered as misses because their value was late, unreadable or damaged.",
        |now, _| counted(now, |counters| &counters.misses),
    ),
    figure(
        "badcrc_from_extstore",
        "ebbcache_flash_damaged_records_total",
        "Items that were removed because their record is damaged. They are in lost_items too.",
        |now, _| counted(now, |counters| &counters.lost_to_damage),
    ),
    figure(
        "extstore_compact_lost",
        "memcached_extstore_compact_lost_total",
        "Items that were removed because the cleaner found their record damaged.",
        |now, _| counted(now, |counters| &counters.lost_in_cleaning),
    ),
    figure(
        "extstore_compact_rescues",
        "memcached_extstore_compact_rescued_total",
        "Values that the cleaner copied to another segment.",
        |now, _| counted(now, |counters| &counters.rescued),
    ),
    figure(
        "extstore_compact_skipped",
        "memcached_extstore_compact_skipped_total",
        "Records that the cleaner found to be dead.",
        |now, _| counted(now, |counters| &counters.skipped),
    ),
    figure(
        "extstore_page_allocs",
        "memcached_extstore_pages_allocated_total",
        "Segments that were opened.",
        |now, _| reported(now, |report| report.opened_segments),
    ),
    figure(
        "extstore_page_evictions",
        "memcached_extstore_pages_evicted_total",
        "Segments that were dropped with live values in them, since the file was full.",
        |now, _| counted(now, |counters| &counters.dropped_segments),
    ),
    figure(
        "extstore_page_reclaims",
        "memcached_extstore_pages_reclaimed_total",
        "Segments that came free, for any reason.",
        |now, _| reported(now, |report| report.reclaimed_segments),
    ),
    figure("extstore_pages_free", "memcached_extstore_pages_free", "Free segments.", |now, _| {
        reported(now, |report| report.free_segments as u64)
    }),
    figure("extstore_pages_used", "memcached_extstore_pages_used", "Segments in use.", |now, _| {
        reported(now, |report| report.used_segments as u64)
    }),
    figure(
        "extstore_objects_evicted",
        "memcached_extstore_objects_evicted_total",
        "Values that were dropped with their segment. They are in evictions too.",
        |now, _| counted(now, |counters| &counters.dropped_records),
    ),
    figure(
        "extstore_objects_read",
        "memcached_extstore_objects_read_total",
        "Values that were read for clients.",
        |now, _| counted(now, |counters| &counters.records_read),
    ),
    figure(
        "extstore_objects_written",
        "memcached_extstore_objects_written_total",
        "Values that were written, with the cleaner's copies.",
        |now, _| counted(now, |counters| &counters.records_written),
    ),
    figure(
        "extstore_objects_used",
        "memcached_extstore_objects_used",
        "Items whose values are on flash.",
        |now, _| reported(now, |_| now.cache.stubs.items),
    ),
    figure(
        "extstore_bytes_evicted",
        "memcached_extstore_bytes_evicted_total",
        "The records of the dropped values.",
        |now, _| counted(now, |counters| &counters.dropped_bytes),
    ),
    figure(
        "extstore_bytes_written",
        "memcached_extstore_bytes_written_total",
        "All that was written to the files.",
        |now, _| counted(now, |counters| &counters.bytes_written),
    ),
    figure(
        "extstore_bytes_read",
        "memcached_extstore_bytes_read_total",
        "The records that were read for clients.",
        |now, _| counted(now, |counters| &counters.bytes_read),
    ),
    figure(
        "extstore_bytes_used",
        "memcached_extstore_bytes_used",
        "The records that items still need.",
        |now, _| reported(now, |report| report.live_bytes),
    ),
    figure(
        "extstore_bytes_fragmented",
        "memcached_extstore_bytes_fragmented",
        "Dead space in the segments that are in use.",
        |now, _| reported(now, |report| report.dead_bytes),
    ),
    figure(
        "extstore_limit_maxbytes",
        "memcached_extstore_bytes_limit",
        "The size of all segments.",
        |now, _| of_tier(now, |tier| count(tier.geometry.total_bytes())),
    ),
    figure(
        "extstore_io_queue",
        "memcached_extstore_io_queue_depth",
        "Reads, and blocks of 64 KiB to write, that wait for the disk.",
        |now, _| reported(now, |report| report.queued as u64),
    ),
]);

pub(super) const TIERS: Table = Table::single(&[
    figure(
        "ram_hits",
        r#"ebbcache_tier_hits_total{tier="ram"}"#,
        "Reads that hit, and did not need the disk.",
        |now, _| {
            of_tier(now, |tier| {
                count(
                    now.cache
                        .shards
                        .iter()
                        .map(|shard| shard.hits)
                        .sum::<u64>()
                        .saturating_sub(tier.counters.hits.get()),
                )
            })
        },
    ),
    figure(
        "flash_hits",
        r#"ebbcache_tier_hits_total{tier="flash"}"#,
        "Reads that were answered with a value from flash.",
        |now, _| counted(now, |counters| &counters.hits),
    ),
    figure(
        "flash_disk_reads",
        r#"ebbcache_flash_disk_calls_total{call="read"}"#,
        "Reads from a file, apart from those that a worker found in the page cache.",
        |now, _| counted(now, |counters| &counters.disk_reads),
    ),
    figure(
        "flash_disk_read_us",
        r#"ebbcache_flash_disk_seconds_total{call="read"}"#,
        "The time of those reads. Over their number, it is the disk's latency.",
        |now, _| of_tier(now, |tier| micros(tier.counters.disk_read_micros.get())),
    ),
    figure(
        "flash_disk_read_errors",
        r#"ebbcache_flash_disk_errors_total{call="read"}"#,
        "Those that failed or came up short.",
        |now, _| counted(now, |counters| &counters.failed_reads),
    ),
    figure(
        "flash_disk_writes",
        r#"ebbcache_flash_disk_calls_total{call="write"}"#,
        "Calls that wrote to a file, each of up to 1 MiB.",
        |now, _| counted(now, |counters| &counters.disk_writes),
    ),
    figure(
        "flash_disk_write_us",
        r#"ebbcache_flash_disk_seconds_total{call="write"}"#,
        "The time in those calls.",
        |now, _| of_tier(now, |tier| micros(tier.counters.disk_write_micros.get())),
    ),
    figure(
        "flash_disk_write_errors",
        r#"ebbcache_flash_disk_errors_total{call="write"}"#,
        "Those that failed.",
        |now, _| counted(now, |counters| &counters.failed_writes),
    ),
    figure(
        "flash_bytes_per_day",
        "ebbcache_flash_written_per_day_bytes",
        "The mean rate of writing since the start, to hold against the drive's endurance.",
        |now, _| {
            of_tier(now, |tier| {
                count(
                    u128::from(tier.counters.bytes_written.total()) * DAY_SECONDS
                        / u128::from(now.time.second().max(1)),
                )
            })
        },
    ),
    figure(
        "flash_key_bytes",
        "ebbcache_flash_key_bytes",
        "The part of bytes that stands for values on flash: their headers and keys.",
        |now, _| reported(now, |_| now.cache.stubs.bytes),
    ),
    figure(
        "flash_keys_evicted",
        "ebbcache_flash_keys_evicted_total",
        "Items on flash that were evicted because RAM had no room for their keys.",
        |now, _| counted(now, |counters| &counters.evicted_stubs),
    ),
    figure(
        "flash_unwritten",
        "ebbcache_flash_unwritten_total",
        "Items that were evicted because the disk was behind or failing.",
        |now, _| counted(now, |counters| &counters.unwritten),
    ),
    figure(
        "lost_items",
        "ebbcache_items_lost_total",
        "Items whose value was damaged, or that a command had to change and could not read.",
        |now, _| match now.cache.flow.left(Reason::Lost).items {
            0 => reported(now, |_| 0),
            items => count(items),
        },
    ),
    figure(
        "flash_failing",
        "ebbcache_flash_failing",
        "1 while the disk has stalled, or is being left alone after repeated failed writes.",
        |now, _| reported(now, |report| report.is_failing.into()),
    ),
    figure(
        "flash_limit",
        "ebbcache_flash_limit_info",
        "What most evictions of the last minutes were for the lack of: none, keys (RAM for them), file (its size) or disk (its speed).",
        |now, _| {
            now.cache
                .flash
                .map_or(StatValue::Absent, |report| StatValue::Text(name_of(report.limit)))
        },
    ),
]);
