//! The figures as JSON, for the status page: an object for each group, named as in `stats`.

use super::Snapshot;
use super::figures::{GROUPS, Reading, Value};

/// Names and texts all come from the list of figures, where nothing needs escaping.
pub(crate) fn render(snapshot: &Snapshot<'_>) -> String {
    object(GROUPS.iter().map(|group| {
        let name = if group.name.is_empty() { "general" } else { group.name };
        format!(r#""{name}":{}"#, object(group.read(snapshot).filter_map(member)))
    }))
}

fn member(reading: Reading) -> Option<String> {
    let name = reading.stat_name()?;
    Some(match reading.value {
        Value::Text(text) => format!(r#""{name}":"{text}""#),
        Value::Ratio(ratio) if !ratio.is_finite() => format!(r#""{name}":null"#),
        number => format!(r#""{name}":{number}"#),
    })
}

fn object(members: impl Iterator<Item = String>) -> String {
    format!("{{{}}}", members.collect::<Vec<_>>().join(","))
}
