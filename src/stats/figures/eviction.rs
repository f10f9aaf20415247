//! `stats eviction`: what the policy has settled on for each size band.

use super::table::{Table, Value, count, figure};

pub(super) const BANDS: Table = Table {
    label: "band",
    rows: |now| {
        let numbers = now.cache.policy.bands.iter().map(|report| report.band.index() + 1);
        numbers.map(|number| number.to_string()).enumerate().collect()
    },
    figures: &[
        figure(
            "{}:largest_item_bytes",
            "ebbcache_band_largest_item_bytes",
            "Where the band ends, with key and a header of 34 bytes. Absent for the last, which has no end.",
            |now, row| {
                now.cache.policy.bands[row].band.largest_item_bytes().map_or(Value::Absent, count)
            },
        ),
        figure(
            "{}:claim_bytes",
            "ebbcache_band_claim_bytes",
            "The memory that other bands cannot take from it at present.",
            |now, row| count(now.cache.policy.bands[row].claim_bytes),
        ),
        figure(
            "{}:written_bytes",
            r#"ebbcache_band_bytes{queue="written"}"#,
            "New items that were stored before anyone asked for them, to within 1%.",
            |now, row| count(now.cache.policy.bands[row].queue_bytes[0]),
        ),
        figure(
            "{}:loaded_bytes",
            r#"ebbcache_band_bytes{queue="loaded"}"#,
            "New items that were stored after a miss, to within 1%.",
            |now, row| count(now.cache.policy.bands[row].queue_bytes[1]),
        ),
        figure(
            "{}:main_bytes",
            r#"ebbcache_band_bytes{queue="main"}"#,
            "Items that have joined the main queue, to within 1%.",
            |now, row| count(now.cache.policy.bands[row].queue_bytes[2]),
        ),
        figure(
            "{}:written_share",
            r#"ebbcache_band_share_ratio{queue="written"}"#,
            "The share of the band that may be renewed before a written item has to go.",
            |now, row| Value::Ratio(now.cache.policy.bands[row].shares[0].into()),
        ),
        figure(
            "{}:loaded_share",
            r#"ebbcache_band_share_ratio{queue="loaded"}"#,
            "The same for a loaded item.",
            |now, row| Value::Ratio(now.cache.policy.bands[row].shares[1].into()),
        ),
    ],
};
