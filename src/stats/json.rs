//! The figures as JSON, for the status page: an object for each group, named as in `stats`.

use super::Snapshot;
use super::figures::{GROUPS, Reading, StatValue};
use super::groups::{WITH_KEYS, group};

pub(crate) fn render(snapshot: &Snapshot<'_>) -> String {
    let figures = GROUPS.iter().map(|group| {
        let name = if group.name.is_empty() { "general" } else { group.name };
        format!(r#""{name}":{}"#, object(group.read(snapshot).filter_map(member)))
    });
    let Snapshot { sources, time, wall, .. } = *snapshot;
    let asked = WITH_KEYS.into_iter().filter(|_| sources.config.monitoring.page_keys);
    let keys = asked.map(|name| {
        let stats = group(sources, name.as_bytes(), time, wall).into_iter().flatten();
        format!(
            r#""{name}":{}"#,
            object(stats.map(|(name, value)| format!(r#""{name}":{}"#, string(&value))))
        )
    });
    object(figures.chain(keys))
}

/// For a word of a `STAT` line, which is printable ASCII.
fn string(word: &str) -> String {
    format!(r#""{}""#, word.replace('\\', r"\\").replace('"', r#"\""#))
}

/// Names and texts all come from the list of figures, where nothing needs escaping.
fn member(reading: Reading) -> Option<String> {
    let name = reading.stat_name()?;
    Some(match reading.value {
        StatValue::Text(text) => format!(r#""{name}":"{text}""#),
        StatValue::Ratio(ratio) if !ratio.is_finite() => format!(r#""{name}":null"#),
        number => format!(r#""{name}":{number}"#),
    })
}

fn object(members: impl Iterator<Item = String>) -> String {
    format!("{{{}}}", members.collect::<Vec<_>>().join(","))
}
