//! Formats `stats hotkeys` and `stats keyspace` as names and values. Keys are turned into text only
//! here.

use super::keyspace::{Held, Listing};
use super::traffic::{MEASURES, Traffic};
use crate::cache::{Cache, Time};
use crate::stats::word::{decode_word, reversible_word};

pub(crate) fn hot_keys(traffic: &Traffic, now: Time) -> Vec<(String, String)> {
    let (seconds, rankings) = traffic.rankings(now);
    let mut stats = vec![("seconds".into(), format!("{seconds:.1}"))];
    for (measure, ranking) in MEASURES.into_iter().zip(rankings) {
        stats.push((format!("{measure}:per_second"), format!("{:.2}", ranking.total)));
        for (rank, (key, rate)) in (1..).zip(ranking.keys) {
            stats.push((format!("{measure}:{rank}:key"), reversible_word(&key)));
            stats.push((format!("{measure}:{rank}:per_second"), format!("{rate:.2}")));
        }
    }
    stats
}

/// `stats keyspace PARENT`. `parent` is escaped as the prefixes of a reply are, and may be empty.
pub(crate) fn keyspace(
    parent: &[u8],
    traffic: &Traffic,
    cache: &Cache,
    now: Time,
) -> Vec<(String, String)> {
    let parent = decode_word(parent);
    prefix_table(&Listing::below(&parent, traffic, cache, now), parent.len())
}

/// The status page's table of prefixes. See [`Listing::overview`].
pub(crate) fn keyspace_overview(
    traffic: &Traffic,
    cache: &Cache,
    now: Time,
) -> Vec<(String, String)> {
    prefix_table(&Listing::overview(traffic, cache, now), 0)
}

fn prefix_table(listing: &Listing, parent_bytes: usize) -> Vec<(String, String)> {
    let amounts = |held: Held| {
        let in_ram = [
            ("items", format!("{:.0}", held.items)),
            ("bytes", format!("{:.0}", held.bytes)),
            ("memory_share", format!("{:.3}", held.bytes / listing.cache.bytes.max(1.0))),
        ];
        let on_flash = ("flash_bytes", format!("{:.0}", held.flash_bytes));
        in_ram.into_iter().chain(listing.has_flash.then_some(on_flash))
    };
    let mut stats = Vec::new();
    for (rank, row) in (1..).zip(&listing.rows) {
        let name = match (row.is_leaves, row.prefix.len() == parent_bytes) {
            (false, _) => reversible_word(&row.prefix),
            (true, true) => "(none)".into(),
            (true, false) => reversible_word(&row.prefix) + "(none)",
        };
        let mut figures: Vec<_> = [("prefix", name)].into_iter().chain(amounts(row.held)).collect();
        if let Some(activity) = &row.activity {
            let reads = activity.hits + activity.misses;
            if reads > 0.0 {
                figures.push(("hit_ratio", format!("{:.3}", activity.hits / reads)));
            }
            // Once the count has faded below one, there has been no store for a long time.
            let store_share = activity.stores / listing.recent_stores.max(1.0);
            figures.push(("store_share", format!("{store_share:.3}")));
            figures.push(("evictions", activity.evictions.to_string()));
            figures.extend(
                activity.median_ttl().map(|ttl| {
                    ("ttl", if ttl == u32::MAX { "-1".into() } else { ttl.to_string() })
                }),
            );
        }
        stats.extend(figures.into_iter().map(|(name, value)| (format!("{rank}:{name}"), value)));
    }
    for (row, held) in [("other", listing.unlisted()), ("total", listing.total)] {
        stats.extend(amounts(held).map(|(name, value)| (format!("{row}:{name}"), value)));
    }
    stats
}
