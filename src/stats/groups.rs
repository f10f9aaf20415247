//! The figures as the `stats` command gives them.

use std::time::Duration;

use super::figures::GROUPS;
use super::snapshot::Snapshot;
use super::sources::Sources;
use super::{keys, settings};
use crate::cache::Time;

/// Whether `stats GROUP` shows keys, so that `-X` disables it.
pub(crate) fn shows_keys(group: &[u8]) -> bool {
    matches!(split(group).0, b"detail" | b"hotkeys" | b"keyspace")
}

/// Splits a group's name from its argument, which may be empty.
fn split(group: &[u8]) -> (&[u8], &[u8]) {
    memchr::memchr(b' ', group).map_or((group, &[]), |at| (&group[..at], &group[at + 1..]))
}

/// The names and values that `stats NAME` answers with.
pub(crate) fn group(
    sources: &Sources,
    name: &[u8],
    time: Time,
    wall: Duration,
) -> Option<Vec<(String, String)>> {
    if let (b"keyspace", parent) = split(name) {
        return Some(keys::keyspace(parent, &sources.traffic, &sources.cache, time));
    }
    match name {
        b"settings" => Some(settings::list(sources, time)),
        b"sizes" => Some(match sources.cache.sizes() {
            Some(sizes) => {
                sizes.iter().map(|(size, count)| (size.to_string(), count.to_string())).collect()
            }
            None => vec![("sizes_status".into(), "disabled".into())],
        }),
        b"hotkeys" => Some(keys::hot_keys(&sources.traffic, time)),
        b"extstore" => Some(segments(sources)),
        _ => {
            let group = GROUPS.iter().find(|known| known.name.as_bytes() == name)?;
            let snapshot = Snapshot::take(sources, time, wall);
            Some(
                group
                    .read(&snapshot)
                    .filter_map(|reading| Some((reading.stat_name()?, reading.value.to_string())))
                    .collect(),
            )
        }
    }
}

fn segments(sources: &Sources) -> Vec<(String, String)> {
    let segments = sources.cache.tier().into_iter().flat_map(|tier| tier.segments());
    let stats = segments.flat_map(|(number, segment)| {
        [("version", segment.generation), ("bytes", segment.live_bytes as u64)]
            .map(|(name, value)| (format!("{number}:{name}"), value.to_string()))
    });
    stats.collect()
}
