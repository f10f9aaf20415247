//! The figures in Prometheus's text format.

use std::collections::BTreeMap;

use super::Snapshot;
use super::figures::{GROUPS, Reading, StatValue};

pub(crate) const CONTENT_TYPE: &str = "text/plain; version=0.0.4; charset=utf-8";

/// Nothing is escaped, because all names, labels and help texts come from the list of figures.
pub(crate) fn render(snapshot: &Snapshot<'_>) -> String {
    // The figures arrive row by row, but Prometheus needs all the lines of a metric family
    // together.
    let mut families = BTreeMap::new();
    for reading in GROUPS.iter().flat_map(|group| group.read(snapshot)) {
        let Some((family, fixed_labels)) = reading.figure.family() else { continue };
        let histogram = reading.figure.histogram();
        let name = histogram.map_or(family, |(name, _)| name);
        let lines = families.entry(name).or_insert_with(|| {
            let (kind, help) = match histogram {
                Some((_, help)) => ("histogram", help),
                None if name.ends_with("_total") => ("counter", reading.figure.family_help()),
                None => ("gauge", reading.figure.family_help()),
            };
            format!("# HELP {name} {help}\n# TYPE {name} {kind}\n")
        });
        *lines += &sample(family, fixed_labels, &reading);
    }
    families.into_values().collect()
}

fn sample(family: &str, fixed_labels: &str, reading: &Reading) -> String {
    let mut labels = Vec::new();
    if !fixed_labels.is_empty() {
        labels.push(fixed_labels.to_string());
    }
    let (label, row) = &reading.row;
    if !label.is_empty() {
        labels.push(format!(r#"{label}="{row}""#));
    }
    let number = match reading.value {
        StatValue::Absent => return String::new(),
        StatValue::Count(count) => count.to_string(),
        StatValue::Ratio(ratio) => ratio.to_string(),
        StatValue::Seconds(time) | StatValue::Millis(time) | StatValue::Micros(time) => {
            StatValue::Seconds(time).to_string()
        }
        StatValue::Text(text) => {
            let last_word = family.rsplit('_').next().unwrap_or(family);
            labels.push(format!(r#"{last_word}="{text}""#));
            "1".into()
        }
    };
    if labels.is_empty() {
        format!("{family} {number}\n")
    } else {
        format!("{family}{{{}}} {number}\n", labels.join(","))
    }
}
