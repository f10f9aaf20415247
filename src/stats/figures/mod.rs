//! The one list of figures behind `stats`, `/metrics`, the status page and docs/stats.md.

mod classes;
mod eviction;
mod general;
mod insight;

use std::fmt;
use std::time::Duration;

use super::Snapshot;

pub(crate) const GROUPS: &[Group] = &[
    Group { name: "", tables: &[general::PROCESS, general::COMMANDS, general::MEMORY] },
    Group { name: "items", tables: &[classes::ITEMS] },
    Group { name: "slabs", tables: &[classes::SLABS, classes::SLAB_TOTALS] },
    Group { name: "sizing", tables: &[insight::SIZING, insight::CURVE] },
    Group { name: "eviction", tables: &[eviction::BANDS] },
    Group { name: "expiry", tables: &[insight::EXPIRY] },
    Group { name: "shards", tables: &[insight::SHARDS, insight::PROBES] },
];

/// The help of each metric that several figures share, told apart by their fixed labels.
const SHARED_HELP: &[(&str, &str)] = &[
    ("memcached_commands_total", "Requests by command and outcome. Each key of a get counts."),
    ("memcached_slab_commands_total", "Requests by size class, command and outcome."),
    ("ebbcache_band_bytes", "The items of a size band, by eviction queue."),
    ("ebbcache_band_share_ratio", "The share of a size band that new items of each kind get."),
    ("ebbcache_eviction_share_ratio", "The share of the memory that new items of each kind get."),
    ("ebbcache_sizing_miss_share_ratio", "The estimated share of recent misses, by cause."),
];

/// What `stats NAME` answers with.
pub(crate) struct Group {
    pub(crate) name: &'static str,
    tables: &'static [Table],
}

/// Figures that are given once for each row.
struct Table {
    /// What a row is called in a metric's labels. Empty for a table of one row.
    label: &'static str,
    /// Each row's index, and its name as it replaces `{}` in a stat's name.
    rows: fn(&Snapshot<'_>) -> Vec<(usize, String)>,
    figures: &'static [Figure],
}

impl Table {
    const fn single(figures: &'static [Figure]) -> Self {
        Self { label: "", rows: |_| vec![(0, String::new())], figures }
    }
}

pub(crate) struct Figure {
    /// Empty for a figure that is only a metric.
    stat: &'static str,
    /// The Prometheus name, then any fixed labels in braces. A counter's name ends in `_total`.
    /// Empty for a figure that is only a stat.
    metric: &'static str,
    help: &'static str,
    read: fn(&Snapshot<'_>, usize) -> Value,
}

impl Figure {
    /// The metric's name, and its fixed labels without their braces.
    pub(crate) fn family(&self) -> Option<(&'static str, &'static str)> {
        let (name, labels) = self.metric.split_once('{').unwrap_or((self.metric, ""));
        (!name.is_empty()).then_some((name, labels.trim_end_matches('}')))
    }

    pub(crate) fn family_help(&self) -> &'static str {
        let family = self.family().map(|(name, _)| name);
        let shared = SHARED_HELP.iter().find(|(name, _)| Some(*name) == family);
        shared.map_or(self.help, |(_, help)| help)
    }
}

const fn figure(
    stat: &'static str,
    metric: &'static str,
    help: &'static str,
    read: fn(&Snapshot<'_>, usize) -> Value,
) -> Figure {
    Figure { stat, metric, help, read }
}

#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Value {
    /// The figure does not apply, and is left out.
    Absent,
    Count(u64),
    Ratio(f64),
    Seconds(Duration),
    /// In seconds as a metric.
    Millis(Duration),
    Micros(Duration),
    /// A label as a metric.
    Text(&'static str),
}

/// As `stats` shows it.
impl fmt::Display for Value {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Absent => Ok(()),
            Self::Count(count) => count.fmt(formatter),
            Self::Ratio(ratio) => write!(formatter, "{ratio:.3}"),
            Self::Seconds(time) => {
                write!(formatter, "{}.{:06}", time.as_secs(), time.subsec_micros())
            }
            Self::Millis(time) => time.as_millis().fmt(formatter),
            Self::Micros(time) => time.as_micros().fmt(formatter),
            Self::Text(text) => text.fmt(formatter),
        }
    }
}

fn count(count: impl TryInto<u64>) -> Value {
    count.try_into().map_or(Value::Absent, Value::Count)
}

fn micros(micros: u64) -> Value {
    Value::Micros(Duration::from_micros(micros))
}

/// One figure's value in one row.
pub(crate) struct Reading {
    pub(crate) figure: &'static Figure,
    /// The label's name and value. Both are empty in a table of one row.
    pub(crate) row: (&'static str, String),
    pub(crate) value: Value,
}

impl Reading {
    pub(crate) fn stat_name(&self) -> Option<String> {
        (!self.figure.stat.is_empty()).then(|| self.figure.stat.replace("{}", &self.row.1))
    }
}

impl Group {
    pub(crate) fn read(&self, snapshot: &Snapshot<'_>) -> impl Iterator<Item = Reading> {
        let rows = self
            .tables
            .iter()
            .flat_map(|table| (table.rows)(snapshot).into_iter().map(move |row| (table, row)));
        let readings = rows.flat_map(move |(table, (index, name))| {
            table.figures.iter().map(move |figure| Reading {
                figure,
                row: (table.label, name.clone()),
                value: (figure.read)(snapshot, index),
            })
        });
        readings.filter(|reading| reading.value != Value::Absent)
    }
}

#[cfg(test)]
mod tests {
    use std::collections::{HashMap, HashSet};

    use super::*;

    #[test]
    fn the_figures_of_a_metric_agree_on_its_help_and_differ_in_their_labels() {
        let tables = GROUPS.iter().flat_map(|group| group.tables);
        let (mut helps, mut series) = (HashMap::new(), HashSet::new());
        for figure in tables.flat_map(|table| table.figures) {
            let Some((family, _)) = figure.family() else { continue };
            let help = figure.family_help();
            assert!(!help.contains(['\\', '\n']), "the help of {family} would need escaping");
            assert_eq!(*helps.entry(family).or_insert(help), help, "add {family} to SHARED_HELP");
            assert!(series.insert(figure.metric), "{} is listed twice", figure.metric);
        }
    }

    /// Run with `EBBCACHE_UPDATE_DOCS=1` to rewrite the tables after changing a figure.
    #[test]
    fn the_reference_in_docs_is_this_list() {
        const MARKER: &str = "<!-- The tables below are generated from src/stats/figures. -->\n";
        let mut tables = String::new();
        for group in GROUPS {
            let command = format!("stats {}", group.name);
            tables += &format!(
                "\n## `{}`\n\n| Stat | Metric | Meaning |\n| --- | --- | --- |\n",
                command.trim()
            );
            for table in group.tables {
                for figure in table.figures {
                    let code = |text: &str| {
                        if text.is_empty() { String::new() } else { format!("`{text}`") }
                    };
                    let stat = code(&figure.stat.replace("{}", &table.label.to_uppercase()));
                    tables += &format!("| {stat} | {} | {} |\n", code(figure.metric), figure.help);
                }
            }
        }
        let path = concat!(env!("CARGO_MANIFEST_DIR"), "/docs/stats.md");
        let page = std::fs::read_to_string(path).unwrap();
        let (introduction, documented) = page.split_once(MARKER).unwrap();
        if std::env::var_os("EBBCACHE_UPDATE_DOCS").is_some() {
            std::fs::write(path, [introduction, MARKER, &tables].concat()).unwrap();
        } else {
            assert!(documented == tables, "docs/stats.md is out of date; see this test's comment");
        }
    }
}
