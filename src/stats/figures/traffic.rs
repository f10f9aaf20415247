//! `stats traffic`: how much of the traffic goes to one key, and how long requests take. It names
//! no key, so it is safe for `/metrics` and allowed under `-X`.

use super::table::{StatValue, Table, count, figure, named};
use crate::stats::keys::MEASURES;
use crate::stats::request_times::BOUNDS_MICROS;

pub(super) const HOTTEST_KEY: Table = Table {
    label: "measure",
    rows: |_| named(MEASURES),
    figures: &[
        figure(
            "{}:per_second",
            "",
            "The rate of reads, writes or bytes of values, over the last 40 to 80 seconds.",
            |now, measure| StatValue::Ratio(now.sources.traffic.rate(measure, now.time)),
        ),
        figure(
            "{}:hottest_key_share",
            "ebbcache_hottest_key_share_ratio",
            "The share of the recent reads, writes or bytes that went to the key with the most. 0 if no key had 0.25%.",
            |now, measure| StatValue::Ratio(now.sources.traffic.hottest_share(measure, now.time)),
        ),
    ],
};

pub(super) const TIMED: Table = Table::single(&[
    figure(
        "timed_requests",
        "ebbcache_request_duration_seconds_count",
        "Requests that were timed: about one in 16. Requests that arrive together count as one.",
        |now, _| count(now.request_times.requests()),
    ),
    figure(
        "timed_us",
        "ebbcache_request_duration_seconds_sum",
        "Their times, added up. Each runs from when the worker notices the request until it sends the reply.",
        |now, _| StatValue::Micros(now.request_times.time),
    ),
]);

pub(super) const TIME_BUCKETS: Table = Table {
    label: "le",
    rows: |_| {
        let seconds = BOUNDS_MICROS.map(|micros| (micros as f64 / 1e6).to_string());
        named(seconds.into_iter().chain(["+Inf".into()]))
    },
    figures: &[figure(
        "timed_within:{}",
        "ebbcache_request_duration_seconds_bucket",
        "Timed requests that took at most LE seconds, from 0.00001 to 1 and +Inf.",
        |now, bucket| count(now.request_times.within[bucket]),
    )],
};
