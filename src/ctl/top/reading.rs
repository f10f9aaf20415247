//! What one node says about itself at one time.

use std::time::Instant;

use crate::client::Connection;
use crate::ctl::figures::Figures;
use crate::ctl::prefixes::{Amount, Listing};

/// The lists of `stats hotkeys`.
pub(super) const MEASURES: [&str; 3] = ["reads", "writes", "bytes"];
const COUNTERS: [&str; 5] = ["cmd_get", "cmd_set", "get_hits", "get_misses", "evictions"];

pub(super) struct Reading {
    pub(super) server: String,
    pub(super) load: Load,
    /// `None` for memcached, and for a server that runs with `-X`.
    pub(super) keys: Option<Keys>,
}

/// The figures that add up over a pool.
#[derive(Clone, Copy, Default)]
pub(super) struct Load {
    /// `None` at the first reading, and after `stats reset`.
    pub(super) rates: Option<Rates>,
    pub(super) used_bytes: f64,
    pub(super) limit_bytes: f64,
    pub(super) items: f64,
    pub(super) connections: f64,
}

/// For each second since the previous reading.
#[derive(Clone, Copy, Default)]
pub(super) struct Rates {
    pub(super) gets: f64,
    pub(super) sets: f64,
    pub(super) hits: f64,
    pub(super) misses: f64,
    pub(super) evictions: f64,
}

pub(super) struct Keys {
    /// By [`MEASURES`].
    pub(super) hot: [HotKeys; 3],
    pub(super) prefixes: Listing,
}

pub(super) struct HotKeys {
    /// The rate of all keys together.
    pub(super) total: f64,
    /// Each key, escaped, with its rate.
    pub(super) keys: Vec<(String, f64)>,
}

impl Load {
    pub(super) fn add(mut self, other: Self) -> Self {
        if let Some(other) = other.rates {
            let rates = self.rates.get_or_insert_default();
            rates.gets += other.gets;
            rates.sets += other.sets;
            rates.hits += other.hits;
            rates.misses += other.misses;
            rates.evictions += other.evictions;
        }
        self.used_bytes += other.used_bytes;
        self.limit_bytes += other.limit_bytes;
        self.items += other.items;
        self.connections += other.connections;
        self
    }
}

pub(super) struct Reader {
    connection: Connection,
    /// The [`COUNTERS`] at the previous reading.
    previous: Option<(Instant, [f64; 5])>,
}

impl Reader {
    pub(super) fn new(connection: Connection) -> Self {
        Self { connection, previous: None }
    }

    pub(super) fn read(&mut self) -> anyhow::Result<Reading> {
        let general = Figures::read(&mut self.connection, "")?;
        let load = Load {
            rates: self.rates(COUNTERS.map(|name| general.number_or_zero(name))),
            used_bytes: general.required("bytes")?,
            limit_bytes: general.number_or_zero("limit_maxbytes"),
            items: general.number_or_zero("curr_items"),
            connections: general.number_or_zero("curr_connections"),
        };
        let keys = if general.is_ebbcache() { self.read_keys()? } else { None };
        Ok(Reading { server: general.server(), load, keys })
    }

    fn rates(&mut self, counts: [f64; 5]) -> Option<Rates> {
        let (then, before) = self.previous.replace((Instant::now(), counts))?;
        let seconds = then.elapsed().as_secs_f64();
        let rates: [f64; 5] = std::array::from_fn(|nth| (counts[nth] - before[nth]) / seconds);
        let [gets, sets, hits, misses, evictions] = rates;
        let were_reset = rates.iter().any(|&rate| rate < 0.0);
        (!were_reset).then_some(Rates { gets, sets, hits, misses, evictions })
    }

    fn read_keys(&mut self) -> anyhow::Result<Option<Keys>> {
        let Some(hot) = Figures::read_if_offered(&mut self.connection, "hotkeys")? else {
            return Ok(None);
        };
        let prefixes = Listing::overview(|parent| self.list_below(parent))?;
        Ok(Some(Keys { hot: MEASURES.map(|measure| hot_keys(&hot, measure)), prefixes }))
    }

    fn list_below(&mut self, parent: &str) -> anyhow::Result<Listing> {
        let group = format!("keyspace {parent}");
        let figures = Figures::read_if_offered(&mut self.connection, group.trim_end())?;
        let figures = figures.unwrap_or_default();
        let amount = |row: &str| {
            let number = |name| figures.number_or_zero(&format!("{row}:{name}"));
            Amount { items: number("items"), bytes: number("bytes") + number("flash_bytes") }
        };
        let mut listing = Listing { total: amount("other"), ..Listing::default() };
        // Release 0.2 has no totals, and ignores the parent.
        if parent.is_empty() || figures.number("total:items").is_some() {
            for row in figures.rows_with(":prefix") {
                let prefix = figures.text(&format!("{row}:prefix")).unwrap_or_default();
                listing.rows.insert(prefix, amount(row));
                listing.total.add(amount(row));
            }
        }
        Ok(listing)
    }
}

fn hot_keys(figures: &Figures, measure: &str) -> HotKeys {
    let rate = |row: &str| figures.number_or_zero(&format!("{row}:per_second"));
    let rows = figures.rows_with(":key").filter(|row| row.starts_with(measure));
    let keys = rows.filter_map(|row| Some((figures.text(&format!("{row}:key"))?, rate(row))));
    HotKeys { total: rate(measure), keys: keys.collect() }
}
