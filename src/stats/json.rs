//! The figures as JSON, for the status page: one object for each group, with the names and the
//! order that `stats` uses.

use serde::{Serialize, Serializer};
use serde_json::Value;

use super::Snapshot;
use super::figures::{GROUPS, StatValue};
use super::keys;

/// A JSON object that keeps its members in order. `serde_json::Map` would sort them by name.
struct JsonObject<V>(Vec<(String, V)>);

impl<V: Serialize> Serialize for JsonObject<V> {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.collect_map(self.0.iter().map(|(name, value)| (name, value)))
    }
}

pub(crate) fn render(snapshot: &Snapshot<'_>) -> String {
    let mut groups = Vec::new();
    for group in GROUPS {
        let name = if group.name.is_empty() { "general" } else { group.name };
        let members = group
            .read(snapshot)
            .filter_map(|reading| Some((reading.stat_name()?, to_json(reading.value))));
        groups.push((name.into(), JsonObject(members.collect())));
    }
    let Snapshot { sources, time, .. } = *snapshot;
    if sources.config.monitoring.page_keys {
        for (name, stats) in [
            ("hotkeys", keys::hot_keys(&sources.traffic, time)),
            ("keyspace", keys::keyspace_overview(&sources.traffic, &sources.cache, time)),
        ] {
            let members = stats.into_iter().map(|(name, text)| (name, Value::String(text)));
            groups.push((name.into(), JsonObject(members.collect())));
        }
    }
    serde_json::to_string(&JsonObject(groups)).expect("every member's name is a string")
}

/// A number has the unit and the rounding that `stats` shows. A ratio that is not finite is `null`.
fn to_json(value: StatValue) -> Value {
    match value {
        StatValue::Text(text) => text.into(),
        number => number.to_string().parse().map_or(Value::Null, Value::Number),
    }
}
