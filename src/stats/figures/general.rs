//! Plain `stats`: the process and its connections, the commands, and the memory.

use std::sync::atomic::Ordering::Relaxed;

use super::eviction::{bytes_in, new_item_share};
use super::table::{StatValue, Table, count, figure, micros};
use crate::cache::{Count, Reason};
use crate::stats::{PROTOCOL_VERSION, Snapshot};

pub(super) const PROCESS: Table = Table::single(&[
    figure("", "memcached_up", "Always 1.", |_, _| count(1)),
    figure("pid", "", "The process id.", |_, _| count(std::process::id())),
    figure("uptime", "memcached_uptime_seconds", "Seconds since the start.", |now, _| {
        count(now.time.second())
    }),
    figure("time", "memcached_time_seconds", "The Unix time.", |now, _| count(now.wall.as_secs())),
    figure(
        "version",
        "memcached_version",
        "The release of memcached whose protocol is served.",
        |_, _| StatValue::Text(PROTOCOL_VERSION),
    ),
    figure("ebbcache_version", "ebbcache_version", "The release of ebbcache.", |_, _| {
        StatValue::Text(env!("CARGO_PKG_VERSION"))
    }),
    figure("pointer_size", "", "Bits in a pointer.", |_, _| count(usize::BITS)),
    figure(
        "rusage_user",
        "memcached_process_user_cpu_seconds_total",
        "Processor time in user mode.",
        |now, _| now.processor_time.map_or(StatValue::Absent, |[user, _]| StatValue::Seconds(user)),
    ),
    figure(
        "rusage_system",
        "memcached_process_system_cpu_seconds_total",
        "Processor time in the kernel.",
        |now, _| {
            now.processor_time.map_or(StatValue::Absent, |[_, system]| StatValue::Seconds(system))
        },
    ),
    figure("threads", "ebbcache_threads", "Worker threads.", |now, _| {
        count(now.sources.workers.len())
    }),
    figure("max_connections", "memcached_max_connections", "The limit of -c.", |now, _| {
        count(now.sources.config.connections.limit)
    }),
    figure(
        "curr_connections",
        "memcached_current_connections",
        "Open client connections.",
        |now, _| count(now.sources.shared.connections.load(Relaxed)),
    ),
    figure(
        "total_connections",
        "memcached_connections_total",
        "Connections accepted.",
        |now, _| count(now.sources.shared.connections_accepted.get()),
    ),
    figure(
        "rejected_connections",
        "memcached_connections_rejected_total",
        "Connections turned away by -c.",
        |now, _| count(now.sources.shared.connections_rejected.get()),
    ),
    figure(
        "connection_structures",
        "",
        "The same as curr_connections: nothing is kept for a closed one.",
        |now, _| count(now.sources.shared.connections.load(Relaxed)),
    ),
    figure(
        "accepting_conns",
        "memcached_accepting_connections",
        "0 while new clients are left waiting, otherwise 1.",
        |now, _| count(!now.sources.shared.is_listen_paused.load(Relaxed)),
    ),
    figure(
        "listen_disabled_num",
        "memcached_connections_listener_disabled_total",
        "Times that accepting paused, for -c or for lack of files.",
        |now, _| count(now.sources.shared.listen_pauses.get()),
    ),
    figure(
        "time_in_listen_disabled_us",
        "ebbcache_listener_disabled_seconds_total",
        "The length of those pauses.",
        |now, _| micros(now.sources.shared.listen_paused_micros.get()),
    ),
    figure(
        "conn_yields",
        "memcached_connections_yielded_total",
        "Times that -R ended a client's turn.",
        |now, _| count(now.of_workers(|worker| &worker.yields)),
    ),
    figure(
        "idle_kicks",
        "ebbcache_idle_kicks_total",
        "Connections closed by idle_timeout.",
        |now, _| count(now.of_workers(|worker| &worker.idle_kicks)),
    ),
    figure(
        "stalled_kicks",
        "ebbcache_stalled_kicks_total",
        "Connections closed for holding memory in a transfer that had stalled.",
        |now, _| count(now.of_workers(|worker| &worker.stalled_kicks)),
    ),
    figure(
        "transfer_bytes",
        "ebbcache_transfer_bytes",
        "The part of the transfer budget that is in use.",
        |now, _| count(now.sources.cache.transfers().used()),
    ),
    figure("bytes_read", "memcached_read_bytes_total", "Bytes received.", |now, _| {
        count(now.of_workers(|worker| &worker.bytes_read))
    }),
    figure("bytes_written", "memcached_written_bytes_total", "Bytes sent.", |now, _| {
        count(now.of_workers(|worker| &worker.bytes_written))
    }),
    figure("auth_cmds", "ebbcache_logins_total", "Attempts to log in.", |now, _| {
        count(now.of_workers(|worker| &worker.logins))
    }),
    figure(
        "auth_errors",
        "ebbcache_failed_logins_total",
        "Attempts to log in that failed.",
        |now, _| count(now.of_workers(|worker| &worker.failed_logins)),
    ),
    figure(
        "ssl_handshake_errors",
        "ebbcache_tls_handshake_errors_total",
        "With -Z: TLS handshakes that failed.",
        |now, _| with_tls(now, now.of_workers(|worker| &worker.handshake_errors)),
    ),
    figure(
        "time_since_server_cert_refresh",
        "ebbcache_tls_certificate_age_seconds",
        "With -Z: seconds since the certificates were loaded.",
        |now, _| {
            with_tls(
                now,
                now.time
                    .second()
                    .saturating_sub(now.sources.shared.certificates_loaded_second.load(Relaxed))
                    .into(),
            )
        },
    ),
    figure("log_watchers", "ebbcache_watchers", "Clients that are watching.", |now, _| {
        count(now.sources.shared.watchers.load(Relaxed))
    }),
    figure(
        "log_watcher_sent",
        "ebbcache_watcher_sent_lines_total",
        "Lines queued for watchers.",
        |now, _| count(now.sources.shared.watcher_sent.get()),
    ),
    figure(
        "log_watcher_skipped",
        "ebbcache_watcher_skipped_lines_total",
        "Lines that slow watchers lost.",
        |now, _| count(now.sources.shared.watcher_skipped.get()),
    ),
]);

pub(super) const COMMANDS: Table = Table::single(&[
    figure("cmd_get", "", "Keys asked for.", |now, _| {
        count(now.of_classes(|class| &class.get_hits) + now.of_workers(|worker| &worker.get_misses))
    }),
    figure("cmd_set", "", "Storage commands, whatever their outcome.", |now, _| {
        count(now.of_classes(|class| &class.sets))
    }),
    figure(
        "",
        r#"memcached_commands_total{command="set",status="hit"}"#,
        "Storage commands other than cas.",
        |now, _| count(now.of_classes(|class| &class.sets).saturating_sub(cas_commands(now))),
    ),
    figure(
        "cmd_flush",
        r#"memcached_commands_total{command="flush",status="hit"}"#,
        "Flush commands.",
        |now, _| count(now.of_workers(|worker| &worker.flushes)),
    ),
    figure("cmd_touch", "", "Keys that were to be touched, by touch, gat or mg.", |now, _| {
        count(
            now.of_classes(|class| &class.touch_hits)
                + now.of_workers(|worker| &worker.touch_misses),
        )
    }),
    figure("cmd_meta", "", "me commands.", |now, _| {
        count(now.of_workers(|worker| &worker.examinations))
    }),
    figure(
        "get_hits",
        r#"memcached_commands_total{command="get",status="hit"}"#,
        "Keys asked for that were found.",
        |now, _| count(now.of_classes(|class| &class.get_hits)),
    ),
    figure(
        "get_misses",
        r#"memcached_commands_total{command="get",status="miss"}"#,
        "Keys asked for that were not found.",
        |now, _| count(now.of_workers(|worker| &worker.get_misses)),
    ),
    figure(
        "delete_hits",
        r#"memcached_commands_total{command="delete",status="hit"}"#,
        "Deletions that succeeded.",
        |now, _| count(now.of_classes(|class| &class.delete_hits)),
    ),
    figure(
        "delete_misses",
        r#"memcached_commands_total{command="delete",status="miss"}"#,
        "Deletions that found no item.",
        |now, _| count(now.of_workers(|worker| &worker.delete_misses)),
    ),
    figure(
        "incr_hits",
        r#"memcached_commands_total{command="incr",status="hit"}"#,
        "Increments that succeeded.",
        |now, _| count(now.of_classes(|class| &class.incr_hits)),
    ),
    figure(
        "incr_misses",
        r#"memcached_commands_total{command="incr",status="miss"}"#,
        "Increments that found no item.",
        |now, _| count(now.of_workers(|worker| &worker.incr_misses)),
    ),
    figure(
        "decr_hits",
        r#"memcached_commands_total{command="decr",status="hit"}"#,
        "Decrements that succeeded.",
        |now, _| count(now.of_classes(|class| &class.decr_hits)),
    ),
    figure(
        "decr_misses",
        r#"memcached_commands_total{command="decr",status="miss"}"#,
        "Decrements that found no item.",
        |now, _| count(now.of_workers(|worker| &worker.decr_misses)),
    ),
    figure(
        "touch_hits",
        r#"memcached_commands_total{command="touch",status="hit"}"#,
        "Touches that succeeded.",
        |now, _| count(now.of_classes(|class| &class.touch_hits)),
    ),
    figure(
        "touch_misses",
        r#"memcached_commands_total{command="touch",status="miss"}"#,
        "Touches that found no item.",
        |now, _| count(now.of_workers(|worker| &worker.touch_misses)),
    ),
    figure(
        "cas_hits",
        r#"memcached_commands_total{command="cas",status="hit"}"#,
        "Conditional stores that succeeded.",
        |now, _| count(now.of_classes(|class| &class.cas_hits)),
    ),
    figure(
        "cas_misses",
        r#"memcached_commands_total{command="cas",status="miss"}"#,
        "Conditional stores that found no item.",
        |now, _| count(now.of_workers(|worker| &worker.cas_misses)),
    ),
    figure(
        "cas_badval",
        r#"memcached_commands_total{command="cas",status="badval"}"#,
        "Conditional stores whose token did not match.",
        |now, _| count(now.of_classes(|class| &class.cas_badval)),
    ),
    figure(
        "get_expired",
        "ebbcache_reads_of_expired_total",
        "Reads that met an expired item before the sweeper did.",
        |now, _| count(now.cache.reads_of_expired),
    ),
    figure(
        "get_flushed",
        "ebbcache_reads_of_flushed_total",
        "Reads that met a flushed or invalidated item before the sweeper did.",
        |now, _| count(now.cache.reads_of_flushed),
    ),
    figure(
        "store_too_large",
        "memcached_item_too_large_total",
        "Values refused for being over -I.",
        |now, _| count(now.of_workers(|worker| &worker.store_too_large)),
    ),
    figure(
        "store_no_memory",
        "memcached_item_no_memory_total",
        "Values refused for lack of memory.",
        |now, _| count(now.of_workers(|worker| &worker.store_no_memory)),
    ),
]);

pub(super) const MEMORY: Table = Table::single(&[
    figure(
        "limit_maxbytes",
        "memcached_limit_bytes",
        "The limit of -m or cache_memlimit.",
        |now, _| count(now.sources.cache.memory_limit()),
    ),
    figure(
        "memory_used_bytes",
        "ebbcache_memory_used_bytes",
        "The part of the limit in use: pages, index, buckets and samples.",
        |now, _| count(now.cache.memory_used_bytes),
    ),
    figure(
        "bytes",
        "memcached_current_bytes",
        "The headers, keys and values of the items present.",
        |now, _| count(now.cache.holdings.amount.bytes),
    ),
    figure("curr_items", "memcached_current_items", "Items present.", |now, _| {
        count(now.cache.holdings.amount.items)
    }),
    figure("total_items", "memcached_items_total", "Items stored.", |now, _| {
        count(now.cache.flow.stored)
    }),
    figure(
        "evictions",
        "memcached_items_evicted_total",
        "Live items pushed out to make room.",
        |now, _| count(now.cache.flow.left(Reason::Evicted).items),
    ),
    figure(
        "expired_items",
        "ebbcache_items_expired_total",
        "Items that left at their deadline.",
        |now, _| count(now.cache.flow.left(Reason::Expired).items),
    ),
    figure(
        "flushed_items",
        "ebbcache_items_flushed_total",
        "Items that left in a flush.",
        |now, _| count(now.cache.flow.left(Reason::Flushed).items),
    ),
    figure(
        "deleted_items",
        "ebbcache_items_deleted_total",
        "Items that were deleted.",
        |now, _| count(now.cache.flow.left(Reason::Deleted).items),
    ),
    figure(
        "replaced_items",
        "ebbcache_items_replaced_total",
        "Items that a new value took the place of.",
        |now, _| count(now.cache.flow.left(Reason::Replaced).items),
    ),
    figure(
        "expired_bytes",
        "ebbcache_expired_bytes_total",
        "The size of the items that expired.",
        |now, _| count(now.cache.flow.left(Reason::Expired).bytes),
    ),
    figure(
        "expiry_lag_ms",
        "ebbcache_expiry_lag_seconds",
        "How long the oldest second that still holds items has been over.",
        |now, _| StatValue::Millis(now.cache.expiry_lag),
    ),
    figure(
        "expired_unfetched",
        "ebbcache_items_expired_unfetched_total",
        "Items that expired without ever being read.",
        |now, _| count(now.cache.counts.get(Count::ExpiredUnfetched)),
    ),
    figure(
        "evicted_unfetched",
        "ebbcache_items_evicted_unfetched_total",
        "Items that were evicted without ever being read.",
        |now, _| count(now.cache.counts.get(Count::EvictedUnfetched)),
    ),
    figure(
        "evicted_active",
        "ebbcache_items_evicted_active_total",
        "Items that were evicted although they had been read lately.",
        |now, _| count(now.cache.counts.get(Count::EvictedActive)),
    ),
    figure(
        "reclaimed",
        "memcached_items_reclaimed_total",
        "Expired items that a write freed before the sweeper did.",
        |now, _| count(now.cache.counts.get(Count::Reclaimed)),
    ),
    figure(
        "direct_reclaims",
        "memcached_direct_reclaims_total",
        "Writes that had to make room themselves.",
        |now, _| count(now.cache.counts.get(Count::DirectReclaims)),
    ),
    figure(
        "slabs_moved",
        "ebbcache_pages_compacted_total",
        "Pages freed for any class by moving their items.",
        |now, _| count(now.cache.compacted_pages),
    ),
    figure(
        "slab_global_page_pool",
        "ebbcache_pool_pages",
        "Free pages that are resident.",
        |now, _| count(now.cache.free_pages),
    ),
    figure(
        "malloc_fails",
        "ebbcache_memory_refusals_total",
        "Times that the system refused memory.",
        |now, _| count(now.cache.memory_refusals),
    ),
    figure("hash_power_level", "", "The number of index buckets, as a power of two.", |now, _| {
        count(now.cache.index_buckets.next_power_of_two().ilog2())
    }),
    figure("hash_bytes", "ebbcache_index_bytes", "The size of the index.", |now, _| {
        count(now.cache.index_bytes)
    }),
    figure("hash_is_expanding", "", "Always 0: the index grows a bucket at a time.", |_, _| {
        count(0)
    }),
    figure(
        "weighted_items",
        "ebbcache_weighted_items",
        "Items present whose load time is known.",
        |now, _| count(now.cache.holdings.weighted_items),
    ),
    figure(
        "load_time_avg_us",
        "ebbcache_load_time_average_seconds",
        "Their mean load time.",
        |now, _| {
            micros(now.cache.holdings.weight_micros / now.cache.holdings.weighted_items.max(1))
        },
    ),
    figure(
        "load_time_saved_us",
        "ebbcache_load_time_saved_seconds_total",
        "The load times of all hits, added up.",
        |now, _| micros(now.cache.saved_micros),
    ),
    figure(
        "load_time_trust",
        "ebbcache_load_time_trust_ratio",
        "How well a key's load time predicts its next one, from 0 to 1.",
        |now, _| StatValue::Ratio(now.cache.cost_trust.into()),
    ),
    figure(
        "load_time_payoff",
        "ebbcache_load_time_payoff_ratio",
        "The share of the costly items in spare memory that were read during their longer stay, from 0 to 1.",
        |now, _| {
            let [turns, read] = now.cache.costly_turns;
            StatValue::Ratio(read as f64 / turns.max(1) as f64)
        },
    ),
    figure(
        "evicted_misses",
        "ebbcache_evicted_misses_total",
        "Reads, touches and increments that found the trace of a recent eviction of their key. In a full cache, one other miss in 255 finds one by chance.",
        |now, _| count(now.cache.reads_of_evicted),
    ),
    figure(
        "written_share",
        r#"ebbcache_eviction_share_ratio{queue="written"}"#,
        "The share of the guaranteed memory that new items have at least: all but the warm queues.",
        |now, _| new_item_share(now),
    ),
    figure(
        "loaded_share",
        r#"ebbcache_eviction_share_ratio{queue="loaded"}"#,
        "The same. Items that were stored after a miss have no queue of their own.",
        |now, _| new_item_share(now),
    ),
    figure(
        "guaranteed_bytes",
        "ebbcache_guaranteed_bytes",
        "The items that memcached would hold too, with a header of 34 bytes each.",
        |now, _| bytes_in(now, 0..3),
    ),
    figure(
        "spare_bytes",
        "ebbcache_spare_bytes",
        "The items that memcached would have evicted, measured the same way.",
        |now, _| bytes_in(now, 3..4),
    ),
]);

fn with_tls(now: &Snapshot<'_>, number: u64) -> StatValue {
    if now.sources.config.tls.is_some() { count(number) } else { StatValue::Absent }
}

fn cas_commands(now: &Snapshot<'_>) -> u64 {
    now.of_classes(|class| &class.cas_hits)
        + now.of_classes(|class| &class.cas_badval)
        + now.of_workers(|worker| &worker.cas_misses)
}
