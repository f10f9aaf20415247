//! The groups that memcached does not have: `stats sizing`, `stats expiry` and `stats shards`.

use super::table::{StatValue, Table, count, figure, named};
use crate::cache::{
    HORIZON_SECONDS, LOWER_GUARANTEE_PERCENT, LowerGuarantee, MissCause, Prediction,
    SCALES_PERCENT, SizingReport,
};
use crate::stats::Snapshot;

const SPANS: [&str; HORIZON_SECONDS.len() + 2] =
    ["1s", "10s", "1m", "10m", "1h", "1d", "later", "never"];

pub(super) const SIZING: Table = Table::single(&[
    figure(
        "status",
        "",
        "ok, too_little_traffic while there are no predictions yet, or off.",
        |now, _| StatValue::Text(status(now)),
    ),
    figure("limit_megabytes", "", "What 100% stands for.", |now, _| {
        count(now.sources.cache.memory_limit() >> 20)
    }),
    figure(
        "limit_items",
        "",
        "With --max-items: that limit, which the estimates ignore.",
        |now, _| now.sources.config.cache.max_items.map_or(StatValue::Absent, count),
    ),
    figure(
        "no_eviction_megabytes",
        "",
        "The smallest -m at which nothing would have been evicted lately, or beyond_range if that is over 400%.",
        |now, _| {
            sized(now, |sizing| {
                sizing
                    .enough_bytes
                    .map_or(StatValue::Text("beyond_range"), |bytes| count(bytes.div_ceil(1 << 20)))
            })
        },
    ),
    figure(
        "",
        "ebbcache_sizing_no_eviction_bytes",
        "The smallest memory at which nothing would have been evicted lately. Absent if that is over 400%.",
        |now, _| sized(now, |sizing| sizing.enough_bytes.map_or(StatValue::Absent, count)),
    ),
    figure("seconds_since_eviction", "", "Absent if nothing has been evicted.", |now, _| {
        sized(now, |sizing| sizing.seconds_since_eviction.map_or(StatValue::Absent, count))
    }),
    figure("seconds_watched", "", "Since the start, a reset or a resize.", |now, _| {
        sized(now, |sizing| count(sizing.seconds_watched))
    }),
    figure("sampled_one_in", "", "One key in this many is sampled.", |now, _| {
        sized(now, |sizing| count((1.0 / sizing.rate + 0.5) as u64))
    }),
    figure("sampled_keys", "ebbcache_sizing_sampled_keys", "Keys in the sample.", |now, _| {
        sized(now, |sizing| count(sizing.sampled_keys))
    }),
    figure(
        "sampled_reads",
        "ebbcache_sizing_sampled_reads_total",
        "Reads of sampled keys.",
        |now, _| sized(now, |sizing| count(sizing.sampled_reads)),
    ),
    figure(
        "miss_share_never_stored",
        r#"ebbcache_sizing_miss_share_ratio{cause="never_stored"}"#,
        "The share of recent misses whose key had not been stored, as far back as the sample remembers.",
        |now, _| miss_share(now, MissCause::NeverStored),
    ),
    figure(
        "miss_share_expired",
        r#"ebbcache_sizing_miss_share_ratio{cause="expired"}"#,
        "The share of recent misses whose key had reached its deadline.",
        |now, _| miss_share(now, MissCause::Expired),
    ),
    figure(
        "miss_share_evicted",
        r#"ebbcache_sizing_miss_share_ratio{cause="evicted"}"#,
        "The share of recent misses whose key had been evicted.",
        |now, _| miss_share(now, MissCause::Evicted),
    ),
    figure(
        "miss_share_deleted",
        r#"ebbcache_sizing_miss_share_ratio{cause="deleted"}"#,
        "The share of recent misses whose key had been deleted or flushed.",
        |now, _| miss_share(now, MissCause::Deleted),
    ),
    figure(
        "lower_guarantee",
        "",
        "The --guarantee that the next three are for. All four are absent unless today's is higher.",
        |now, _| lower(now, |_| count(LOWER_GUARANTEE_PERCENT)),
    ),
    figure(
        "lower_guarantee_hit_ratio",
        "ebbcache_sizing_lower_guarantee_hit_ratio",
        "The predicted hit ratio with --guarantee 20 and today's memory.",
        |now, _| lower(now, |lower| StatValue::Ratio(lower.hit_ratio)),
    ),
    figure(
        "lower_guarantee_load_time",
        "ebbcache_sizing_lower_guarantee_load_time_ratio",
        "The time that clients would then spend on loading missed keys, as a multiple of today's.",
        |now, _| lower(now, |lower| StatValue::Ratio(lower.load_time_ratio)),
    ),
    figure(
        "lower_guarantee_lost_hits",
        "ebbcache_sizing_lower_guarantee_lost_hits_ratio",
        "The risk: the share of all reads that hit today and would then miss. They may be for sessions or locks.",
        |now, _| lower(now, |lower| StatValue::Ratio(lower.lost_hit_ratio)),
    ),
]);

pub(super) const CURVE: Table = Table {
    label: "percent",
    rows: |_| named(SCALES_PERCENT),
    figures: &[figure(
        "{}:hit_ratio",
        "ebbcache_sizing_hit_ratio",
        "The predicted hit ratio with 25, 50, 100, 200 or 400% of the memory.",
        |now, scale| predicted(now, |prediction| prediction.hit_ratios[scale]),
    )],
};

pub(super) const EXPIRY: Table = Table {
    label: "within",
    rows: |_| named(SPANS),
    figures: &[
        figure(
            "{}:items",
            "ebbcache_expiring_items",
            "Items due within 1s, 10s, 1m, 10m, 1h or 1d and not in an earlier span, or later, or never.",
            |now, span| count(now.cache.forecast[span].items),
        ),
        figure("{}:bytes", "ebbcache_expiring_bytes", "The size of those items.", |now, span| {
            count(now.cache.forecast[span].bytes)
        }),
    ],
};

pub(super) const SHARDS: Table = Table {
    label: "shard",
    rows: |now| named(0..now.cache.shards.len()),
    figures: &[
        figure(
            "{}:hits",
            "ebbcache_shard_hits_total",
            "Reads that found their key.",
            |now, shard| count(now.cache.shards[shard].hits),
        ),
        figure("{}:tries", "ebbcache_shard_tries_total", "Reads.", |now, shard| {
            count(now.cache.shards[shard].tries)
        }),
        figure("{}:hit_ratio", "", "Hits over tries.", |now, shard| {
            StatValue::Ratio(
                now.cache.shards[shard].hits as f64 / now.cache.shards[shard].tries.max(1) as f64,
            )
        }),
        figure("{}:items", "ebbcache_shard_items", "Items present.", |now, shard| {
            count(now.cache.shards[shard].amount.items)
        }),
        figure(
            "{}:bytes",
            "ebbcache_shard_bytes",
            "The size of the items present.",
            |now, shard| count(now.cache.shards[shard].amount.bytes),
        ),
        figure(
            "{}:evictions",
            "ebbcache_shard_evictions_total",
            "Live items pushed out.",
            |now, shard| count(now.cache.shards[shard].evictions),
        ),
        figure(
            "{}:lock_waits",
            "ebbcache_shard_lock_waits_total",
            "Times that a thread had to wait for the lock.",
            |now, shard| count(now.cache.shards[shard].lock_waits),
        ),
    ],
};

pub(super) const PROBES: Table = Table {
    label: "length",
    rows: |now| named(1..=now.cache.probes.len()),
    figures: &[figure(
        "probe_length_{}",
        "ebbcache_index_probes_total",
        "Reads that looked at 1, 2, 3, or 4 or more index buckets.",
        |now, length| count(now.cache.probes[length]),
    )],
};

fn status(now: &Snapshot<'_>) -> &'static str {
    match &*now.sizing {
        None => "off",
        Some(SizingReport { prediction: None, .. }) => "too_little_traffic",
        Some(_) => "ok",
    }
}

fn sized(now: &Snapshot<'_>, read: impl FnOnce(&SizingReport) -> StatValue) -> StatValue {
    now.sizing.as_ref().map_or(StatValue::Absent, read)
}

fn predicted(now: &Snapshot<'_>, read: impl FnOnce(&Prediction) -> f64) -> StatValue {
    sized(now, |sizing| {
        sizing.prediction.as_ref().map(read).map_or(StatValue::Absent, StatValue::Ratio)
    })
}

fn miss_share(now: &Snapshot<'_>, cause: MissCause) -> StatValue {
    predicted(now, |prediction| prediction.miss_shares[cause as usize])
}

fn lower(now: &Snapshot<'_>, read: impl FnOnce(&LowerGuarantee) -> StatValue) -> StatValue {
    let prediction = now.sizing.as_ref().and_then(|sizing| sizing.prediction.as_ref());
    prediction.and_then(|all| all.lower_guarantee.as_ref()).map_or(StatValue::Absent, read)
}
