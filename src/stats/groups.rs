//! The figures as the `stats` command gives them.

use std::time::Duration;

use super::figures::GROUPS;
use super::snapshot::Snapshot;
use super::sources::Sources;
use super::{keys, settings};
use crate::cache::Time;

/// The groups that show keys. `-X` disables them, and the status page has them only with
/// `--page-keys`.
pub(super) const WITH_KEYS: [&str; 2] = ["hotkeys", "keyspace"];

pub(crate) fn shows_keys(group: &[u8]) -> bool {
    group == b"detail"
        || group.starts_with(b"detail ")
        || WITH_KEYS.iter().any(|name| name.as_bytes() == group)
}

/// The names and values that `stats NAME` answers with.
pub(crate) fn group(
    sources: &Sources,
    name: &[u8],
    time: Time,
    wall: Duration,
) -> Option<Vec<(String, String)>> {
    match name {
        b"settings" => Some(settings::list(sources, time)),
        b"sizes" => Some(match sources.cache.sizes() {
            Some(sizes) => {
                sizes.iter().map(|(size, count)| (size.to_string(), count.to_string())).collect()
            }
            None => vec![("sizes_status".into(), "disabled".into())],
        }),
        b"hotkeys" => Some(keys::hot_keys(&sources.traffic, time)),
        b"keyspace" => Some(keys::keyspace(&sources.traffic, &sources.cache, time)),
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
