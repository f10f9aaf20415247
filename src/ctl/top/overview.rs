//! The latest readings of a whole pool, as tables and as JSON.

use std::sync::Arc;

use serde_json::{Value, json};

use super::reading::{Keys, Load, MEASURES, Rates, Reading};
use crate::ctl::prefixes::Listing;
use crate::ctl::report::Failure;
use crate::ctl::table::Table;
use crate::ctl::words::{UNKNOWN, bytes, count, percent, ratio};

/// How many keys and prefixes a single reading prints.
const PRINTED_ROWS: usize = 10;
/// The same for `--json`.
const JSON_ROWS: usize = 32;
pub(super) const NO_KEYS: &str =
    "No node shows its keys: memcached does not, nor ebbcache with -X.";

#[derive(Clone)]
pub(super) enum NodeState {
    Waiting,
    Up(Arc<Reading>),
    Down(Failure),
}

#[derive(Clone)]
pub(super) struct Overview {
    pub(super) nodes: Vec<(String, NodeState)>,
}

struct HotKey<'a> {
    key: &'a str,
    node: &'a str,
    per_second: f64,
    /// Of the traffic of all the nodes that show their keys.
    share: Option<f64>,
}

impl Overview {
    pub(super) fn readings(&self) -> impl Iterator<Item = (&str, &Reading)> {
        self.nodes.iter().filter_map(|(name, state)| match state {
            NodeState::Up(reading) => Some((&**name, &**reading)),
            NodeState::Waiting | NodeState::Down(_) => None,
        })
    }

    pub(super) fn failures(&self) -> Vec<Failure> {
        let failure = |(_, state): &(_, NodeState)| match state {
            NodeState::Down(failure) => Some(failure.clone()),
            NodeState::Waiting | NodeState::Up(_) => None,
        };
        self.nodes.iter().filter_map(failure).collect()
    }

    fn keys(&self) -> impl Iterator<Item = (&str, &Keys)> {
        self.readings().filter_map(|(node, reading)| Some((node, reading.keys.as_ref()?)))
    }

    pub(super) fn has_keys(&self) -> bool {
        self.keys().next().is_some()
    }

    fn total(&self) -> Load {
        self.readings().map(|(_, reading)| reading.load).fold(Load::default(), Load::add)
    }

    /// The columns are in the order in which a narrow screen keeps them. A pool of several nodes
    /// has their total as its first row.
    pub(super) fn node_table(&self) -> Table {
        let mut table = Table::new(&[
            "NODE", ">GETS/S", ">SETS/S", ">HITS", ">EVICT/S", ">MEMORY", ">FULL", ">ITEMS",
            ">CONNS", "SERVER",
        ]);
        if self.nodes.len() > 1 {
            table.add(["(pool)".into()].into_iter().chain(cells(self.total())));
        }
        for (name, state) in &self.nodes {
            let rest = match state {
                NodeState::Waiting => vec![UNKNOWN.into()],
                NodeState::Down(_) => vec!["down".into()],
                NodeState::Up(it) => {
                    cells(it.load).into_iter().chain([it.server.clone()]).collect()
                }
            };
            table.add([name.clone()].into_iter().chain(rest));
        }
        table
    }

    /// Hottest first. `measure` is an index into [`MEASURES`].
    fn hot_keys(&self, measure: usize, most_rows: usize) -> Vec<HotKey<'_>> {
        let total: f64 = self.keys().map(|(_, keys)| keys.hot[measure].total).sum();
        let mut hot = Vec::new();
        for (node, keys) in self.keys() {
            hot.extend(keys.hot[measure].keys.iter().map(|(key, rate)| HotKey {
                key,
                node,
                per_second: *rate,
                share: ratio(*rate, total),
            }));
        }
        hot.sort_by(|one, other| other.per_second.total_cmp(&one.per_second));
        hot.truncate(most_rows);
        hot
    }

    pub(super) fn hot_key_table(&self, measure: usize, most_rows: usize) -> Table {
        let heading = format!(">{}/S", MEASURES[measure].to_uppercase());
        let rate = if MEASURES[measure] == "bytes" { bytes } else { count };
        let mut table = Table::new(&["HOT KEY", &heading, ">SHARE", "NODE"]);
        for HotKey { key, node, per_second, share } in self.hot_keys(measure, most_rows) {
            table.add([key.into(), rate(per_second), percent(share), node.into()]);
        }
        table
    }

    pub(super) fn prefixes(&self) -> Listing {
        Listing::sum(self.keys().map(|(_, keys)| &keys.prefixes))
    }

    pub(super) fn text(&self) -> String {
        let hot = (0..MEASURES.len()).map(|measure| self.hot_key_table(measure, PRINTED_ROWS));
        let tables = [self.node_table()].into_iter().chain(hot);
        let tables = tables.chain([self.prefixes().table(PRINTED_ROWS)]);
        let mut parts: Vec<_> =
            tables.filter(|it| !it.is_empty()).map(|it| it.to_string()).collect();
        parts.extend((!self.nodes.is_empty() && !self.has_keys()).then(|| format!("{NO_KEYS}\n")));
        parts.join("\n")
    }

    pub(super) fn json(&self) -> Value {
        let node = |(name, reading): (&str, &Reading)| {
            let mut object = load_json(reading.load);
            (object["node"], object["server"]) = (name.into(), reading.server.clone().into());
            object
        };
        let key = |HotKey { key, node, per_second, share }| json!({ "key": key, "node": node, "per_second": per_second, "share": share });
        let hot = MEASURES.into_iter().enumerate().map(|(measure, name)| {
            (name, self.hot_keys(measure, JSON_ROWS).into_iter().map(key).collect::<Value>())
        });
        json!({
            "nodes": self.readings().map(node).collect::<Value>(),
            "pool": load_json(self.total()),
            "hot_keys": hot.collect::<Value>(),
            "prefixes": self.prefixes().json(JSON_ROWS),
        })
    }
}

fn hit_ratio(load: Load) -> Option<f64> {
    load.rates.and_then(|rates| ratio(rates.hits, rates.hits + rates.misses))
}

fn cells(load: Load) -> [String; 8] {
    let rate = |pick: fn(Rates) -> f64| load.rates.map(pick).map_or(UNKNOWN.into(), count);
    [
        rate(|rates| rates.gets),
        rate(|rates| rates.sets),
        percent(hit_ratio(load)),
        rate(|rates| rates.evictions),
        bytes(load.used_bytes),
        percent(ratio(load.used_bytes, load.limit_bytes)),
        count(load.items),
        count(load.connections),
    ]
}

fn load_json(load: Load) -> Value {
    json!({
        "gets_per_second": load.rates.map(|rates| rates.gets),
        "sets_per_second": load.rates.map(|rates| rates.sets),
        "evictions_per_second": load.rates.map(|rates| rates.evictions),
        "hit_ratio": hit_ratio(load),
        "bytes": load.used_bytes as u64,
        "limit_bytes": load.limit_bytes as u64,
        "items": load.items as u64,
        "connections": load.connections as u64,
    })
}
