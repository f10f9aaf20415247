//! `stats eviction`: the guarantee of each size band, which is one of memcached's classes.

use super::table::{StatValue, Table, count, figure};
use crate::cache::HEADER_BYTES;
use crate::stats::Snapshot;

pub(super) const BANDS: Table = Table {
    label: "band",
    rows: |now| {
        let in_use = now.cache.bands.iter().enumerate().filter(|(_, band)| band.bytes != [0; _]);
        in_use.map(|(row, _)| (row, (row + 1).to_string())).collect()
    },
    figures: &[
        figure(
            "{}:largest_item_bytes",
            "ebbcache_band_largest_item_bytes",
            "Where the band ends, with key and a header of 34 bytes. Absent for the last, which has no end.",
            |now, row| {
                let largest = now.cache.bands[row].largest_payload_bytes;
                largest.map_or(StatValue::Absent, |bytes| count(bytes + HEADER_BYTES))
            },
        ),
        figure(
            "{}:claim_bytes",
            "ebbcache_band_claim_bytes",
            "The slots that memcached would have for it at present, in memcached's bytes.",
            |now, row| count(now.cache.bands[row].capacity_bytes),
        ),
        figure(
            "{}:written_bytes",
            r#"ebbcache_band_bytes{queue="written"}"#,
            "Guaranteed items in the hot and cold queues that were stored before anyone asked for them.",
            |now, row| count(now.cache.bands[row].bytes[0]),
        ),
        figure(
            "{}:loaded_bytes",
            r#"ebbcache_band_bytes{queue="loaded"}"#,
            "Guaranteed items in the hot and cold queues that were stored after a miss.",
            |now, row| count(now.cache.bands[row].bytes[1]),
        ),
        figure(
            "{}:main_bytes",
            r#"ebbcache_band_bytes{queue="main"}"#,
            "Guaranteed items in the warm queue.",
            |now, row| count(now.cache.bands[row].bytes[2]),
        ),
        figure(
            "{}:spare_bytes",
            r#"ebbcache_band_bytes{queue="spare"}"#,
            "Items that memcached would have evicted.",
            |now, row| count(now.cache.bands[row].bytes[3]),
        ),
        figure(
            "{}:written_share",
            r#"ebbcache_band_share_ratio{queue="written"}"#,
            "The share of the band that new items have at least: all but the warm queue.",
            |now, _| new_item_share(now),
        ),
        figure(
            "{}:loaded_share",
            r#"ebbcache_band_share_ratio{queue="loaded"}"#,
            "The same. Items that were stored after a miss have no queue of their own.",
            |now, _| new_item_share(now),
        ),
    ],
};

pub(super) fn new_item_share(now: &Snapshot<'_>) -> StatValue {
    let lru = now.cache.lru;
    StatValue::Ratio(if lru.is_segmented { f64::from(100 - lru.warm_percent) / 100.0 } else { 1.0 })
}

/// The size of the items of all bands that are in these of their queues.
pub(super) fn bytes_in(now: &Snapshot<'_>, queues: std::ops::Range<usize>) -> StatValue {
    count(now.cache.bands.iter().flat_map(|band| &band.bytes[queues.clone()]).sum::<u64>())
}
