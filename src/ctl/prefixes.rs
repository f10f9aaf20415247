//! What fills the memory, by prefix. `top` gets the figures from the servers, and `assess` from its
//! own sample. Prefixes are escaped here, as in `stats keyspace`.

use std::collections::BTreeMap;

use serde_json::{Value, json};

use super::table::Table;
use super::words::{bytes, count, percent, ratio};

/// In the name of a row that stands for the keys with no further delimiter.
pub(super) const NO_PREFIX: &str = "(none)";
/// A prefix with this share of the bytes says little, so an overview looks below it.
const NEARLY_ALL: f64 = 0.9;
const MOST_LEVELS: usize = 6;

#[derive(Clone, Copy, Default)]
pub(super) struct Amount {
    pub(super) items: f64,
    pub(super) bytes: f64,
}

impl Amount {
    pub(super) fn add(&mut self, other: Self) {
        self.items += other.items;
        self.bytes += other.bytes;
    }
}

/// Some of the prefixes below one parent.
#[derive(Clone, Default)]
pub(super) struct Listing {
    pub(super) rows: BTreeMap<String, Amount>,
    /// All the items below the parent, listed or not.
    pub(super) total: Amount,
}

impl Listing {
    /// Lists a whole cache. A prefix that holds nearly all of it, such as Django's `:1:`, is replaced
    /// with the prefixes below it, as long as those say more. `below` lists one level, and names its
    /// keys without a further delimiter [`NO_PREFIX`].
    pub(super) fn overview<E>(mut below: impl FnMut(&str) -> Result<Self, E>) -> Result<Self, E> {
        let mut overview = below("")?;
        for _ in 1..MOST_LEVELS {
            let is_shared = |(prefix, amount): &(&str, Amount)| {
                !prefix.ends_with(NO_PREFIX) && amount.bytes >= NEARLY_ALL * overview.total.bytes
            };
            let Some((shared, _)) = overview.largest(1).into_iter().find(is_shared) else { break };
            let (shared, mut children) = (shared.to_owned(), below(shared)?);
            let listed_bytes: f64 = children.rows.values().map(|amount| amount.bytes).sum();
            let leaves = children.rows.remove(NO_PREFIX);
            // Below `session:` there may be only ids, and below `user:` a prefix for each user.
            if children.rows.is_empty() || listed_bytes < children.total.bytes / 2.0 {
                break;
            }
            overview.rows.remove(&shared);
            overview.rows.extend(children.rows);
            overview.rows.extend(leaves.map(|amount| (shared + NO_PREFIX, amount)));
        }
        Ok(overview)
    }

    /// Adds up the listings of several nodes.
    pub(super) fn sum<'a>(listings: impl Iterator<Item = &'a Self>) -> Self {
        let mut sum = Self::default();
        for listing in listings {
            sum.total.add(listing.total);
            for (prefix, &amount) in &listing.rows {
                sum.rows.entry(prefix.clone()).or_default().add(amount);
            }
        }
        sum
    }

    /// The rows with the most bytes, largest first.
    pub(super) fn largest(&self, most_rows: usize) -> Vec<(&str, Amount)> {
        let mut rows: Vec<_> = self.rows.iter().map(|(prefix, &it)| (&**prefix, it)).collect();
        rows.sort_by(|(_, one), (_, other)| other.bytes.total_cmp(&one.bytes));
        rows.truncate(most_rows);
        rows
    }

    /// The largest rows, and one for all the rest unless that is next to nothing.
    fn summary(&self, most_rows: usize) -> Vec<(&str, Amount)> {
        let (mut rows, mut rest) = (self.largest(most_rows), self.total);
        for (_, amount) in &rows {
            rest.add(Amount { items: -amount.items, bytes: -amount.bytes });
        }
        let rest = Amount { items: rest.items.max(0.0), ..rest };
        rows.extend((rest.bytes > self.total.bytes / 200.0).then_some(("(other)", rest)));
        rows
    }

    pub(super) fn table(&self, most_rows: usize) -> Table {
        let mut table = Table::new(&["PREFIX", ">SHARE", ">SIZE", ">ITEMS"]);
        for (prefix, amount) in self.summary(most_rows) {
            let share = percent(ratio(amount.bytes, self.total.bytes));
            table.add([prefix.into(), share, bytes(amount.bytes), count(amount.items.round())]);
        }
        table
    }

    pub(super) fn json(&self, most_rows: usize) -> Value {
        let row = |(prefix, amount): (&str, Amount)| {
            json!({
                "prefix": prefix,
                "items": amount.items.round() as u64,
                "bytes": amount.bytes.round() as u64,
                "share": ratio(amount.bytes, self.total.bytes),
            })
        };
        self.summary(most_rows).into_iter().map(row).collect()
    }
}
