//! The one list of figures behind `stats`, `/metrics`, the status page and docs/stats.md.
//!
//! A *figure* is one statistic, with its `stats` name, its metric name and its help text. `table`
//! defines the types, and the other files list the figures. They read from a [`Snapshot`], and
//! import nothing that renders them.

mod classes;
mod compression;
mod eviction;
mod flash;
mod general;
mod insight;
mod invalidation;
mod table;
mod traffic;
mod upgrade;
mod warm;

use super::Snapshot;
pub(crate) use table::StatValue;
use table::{Figure, Table};

pub(crate) const GROUPS: &[Group] = &[
    Group {
        name: "",
        tables: &[
            general::PROCESS,
            general::COMMANDS,
            general::MEMORY,
            invalidation::RULES,
            compression::COMPRESSION,
            flash::EXTSTORE,
            flash::TIERS,
            warm::WARMING,
            upgrade::UPGRADE,
        ],
    },
    Group { name: "items", tables: &[classes::ITEMS] },
    Group { name: "slabs", tables: &[classes::SLABS, classes::SLAB_TOTALS] },
    Group { name: "sizing", tables: &[insight::SIZING, insight::CURVE] },
    Group { name: "eviction", tables: &[eviction::BANDS] },
    Group { name: "expiry", tables: &[insight::EXPIRY] },
    Group { name: "warm", tables: &[warm::SOURCES] },
    Group { name: "shards", tables: &[insight::SHARDS, insight::PROBES] },
    Group {
        name: "traffic",
        tables: &[traffic::HOTTEST_KEY, traffic::TIME_BUCKETS, traffic::TIMED],
    },
];

/// The figures that `stats NAME` returns.
pub(crate) struct Group {
    pub(crate) name: &'static str,
    tables: &'static [Table],
}

/// One figure's value in one row.
pub(crate) struct Reading {
    pub(crate) figure: &'static Figure,
    /// The label's name and value. Both are empty in a table of one row.
    pub(crate) row: (&'static str, String),
    pub(crate) value: StatValue,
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
        readings.filter(|reading| reading.value != StatValue::Absent)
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
