//! Formats `stats hotkeys` and `stats keyspace` as names and values. Keys are turned into text only
//! here.

use super::traffic::Traffic;
use crate::cache::{Cache, Time};
use crate::stats::word::reversible_word;

const MOST_PREFIXES: usize = 32;
/// When there are many prefixes, one with a smaller share is not listed, because it may be sampling
/// noise.
const LEAST_SHARE: f64 = 0.003;

pub(crate) fn hot_keys(traffic: &Traffic, now: Time) -> Vec<(String, String)> {
    let (seconds, rankings) = traffic.rankings(now);
    let mut stats = vec![("seconds".into(), format!("{seconds:.1}"))];
    for (measure, ranking) in ["reads", "writes", "bytes"].into_iter().zip(rankings) {
        stats.push((format!("{measure}:per_second"), format!("{:.2}", ranking.total)));
        for (rank, (key, rate)) in (1..).zip(ranking.keys) {
            stats.push((format!("{measure}:{rank}:key"), reversible_word(&key)));
            stats.push((format!("{measure}:{rank}:per_second"), format!("{rate:.2}")));
        }
    }
    stats
}

type Prefix = Box<[u8]>;
/// An estimated number of items, and their size.
type ItemsAndBytes = [f64; 2];

fn add(held: &mut ItemsAndBytes, [items, bytes]: ItemsAndBytes) {
    *held = [held[0] + items, held[1] + bytes];
}

/// Returns the largest prefixes in descending order, and the total over all prefixes.
fn largest_prefixes(
    traffic: &Traffic,
    cache: &Cache,
    item_bytes: usize,
) -> (Vec<(Prefix, ItemsAndBytes)>, ItemsAndBytes) {
    let (mut prefixes, mut total) =
        (foldhash::HashMap::<Prefix, ItemsAndBytes>::default(), [0.0; 2]);
    cache.sample_items(
        item_bytes,
        || fastrand::usize(..),
        |item| {
            let (prefix, held) = (traffic.prefix_of(item.key), [item.items, item.bytes]);
            add(&mut total, held);
            match prefixes.get_mut(prefix) {
                Some(sum) => add(sum, held),
                None => drop(prefixes.insert(prefix.into(), held)),
            }
        },
    );
    let least_bytes = if prefixes.len() > MOST_PREFIXES { total[1] * LEAST_SHARE } else { 0.0 };
    let mut largest: Vec<_> =
        prefixes.into_iter().filter(|(_, held)| held[1] >= least_bytes).collect();
    largest.sort_by(|one, other| other.1[1].total_cmp(&one.1[1]));
    largest.truncate(MOST_PREFIXES);
    (largest, total)
}

pub(crate) fn keyspace(traffic: &Traffic, cache: &Cache, now: Time) -> Vec<(String, String)> {
    let present = cache.report(now).holdings.amount;
    let (largest, total) = largest_prefixes(traffic, cache, present.bytes as usize);
    let activities = traffic.activities(largest.iter().map(|(prefix, _)| &**prefix));
    // The sample gives each prefix's share, and the exact counters give the totals.
    let amounts = |[items, bytes]: ItemsAndBytes| {
        let shares = [items / total[0], bytes / total[1]].map(|share| share.max(0.0));
        [
            ("items", format!("{:.0}", shares[0] * present.items as f64)),
            ("bytes", format!("{:.0}", shares[1] * present.bytes as f64)),
            ("memory_share", format!("{:.3}", shares[1])),
        ]
    };
    let (mut stats, mut rest) = (Vec::new(), total);
    for (rank, ((prefix, held), activity)) in (1..).zip(largest.iter().zip(activities)) {
        add(&mut rest, held.map(|amount| -amount));
        let name = if prefix.is_empty() { "(none)".into() } else { reversible_word(prefix) };
        let reads = activity.hits + activity.misses;
        let hit_ratio =
            (reads > 0.0).then(|| ("hit_ratio", format!("{:.3}", activity.hits / reads)));
        let ttl = activity
            .median_ttl()
            .map(|ttl| ("ttl", if ttl == u32::MAX { "-1".into() } else { ttl.to_string() }));
        let row = [("prefix", name)].into_iter().chain(amounts(*held)).chain(hit_ratio);
        let row = row.chain([("evictions", activity.evictions.to_string())]).chain(ttl);
        stats.extend(row.map(|(name, value)| (format!("{rank}:{name}"), value)));
    }
    stats.extend(amounts(rest).map(|(name, value)| (format!("other:{name}"), value)));
    stats
}
