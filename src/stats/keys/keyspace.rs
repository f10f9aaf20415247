//! Estimates what each prefix holds, from a sample of the stored items.

use super::activity::PrefixActivity;
use super::traffic::{LEVELS, Traffic};
use crate::cache::{Cache, Time};

const MOST_PREFIXES: usize = 32;
/// When there are many prefixes, one with a smaller share of the whole cache is not listed, because
/// it may be sampling noise.
const LEAST_SHARE: f64 = 0.003;
/// A prefix with this share of the stored bytes says little, so an overview looks below it.
const NEARLY_ALL: f64 = 0.9;

/// An estimated number of items, and their size in RAM and on flash.
#[derive(Clone, Copy, Default)]
pub(super) struct Held {
    pub(super) items: f64,
    pub(super) bytes: f64,
    pub(super) flash_bytes: f64,
}

impl Held {
    fn combine(self, other: Self, with: impl Fn(f64, f64) -> f64) -> Self {
        Self {
            items: with(self.items, other.items),
            bytes: with(self.bytes, other.bytes),
            flash_bytes: with(self.flash_bytes, other.flash_bytes),
        }
    }

    fn add(&mut self, other: Self) {
        *self = self.combine(other, |sum, more| sum + more);
    }

    fn stored_bytes(self) -> f64 {
        self.bytes + self.flash_bytes
    }
}

pub(super) struct Row {
    pub(super) prefix: Box<[u8]>,
    /// The row stands for the keys that have no delimiter after `prefix`.
    pub(super) is_leaves: bool,
    pub(super) held: Held,
    /// `None` if such a prefix is not tracked.
    pub(super) activity: Option<PrefixActivity>,
}

/// The largest prefixes below one parent.
pub(super) struct Listing {
    /// Largest first.
    pub(super) rows: Vec<Row>,
    /// All the items below the parent, listed or not.
    pub(super) total: Held,
    /// The exact figures of the whole cache.
    pub(super) cache: Held,
    pub(super) has_flash: bool,
    pub(super) recent_stores: f32,
}

impl Listing {
    pub(super) fn below(parent: &[u8], traffic: &Traffic, cache: &Cache, now: Time) -> Self {
        let report = cache.report(now);
        let exact = Held {
            items: report.holdings.amount.items as f64,
            bytes: report.holdings.amount.bytes as f64,
            flash_bytes: report.flash.map_or(0.0, |flash| flash.live_bytes as f64),
        };
        let (mut prefixes, mut sampled) =
            (foldhash::HashMap::<Box<[u8]>, Held>::default(), Held::default());
        cache.sample_items(
            exact.bytes as usize,
            || fastrand::usize(..),
            |item| {
                let held =
                    Held { items: item.items, bytes: item.bytes, flash_bytes: item.flash_bytes };
                sampled.add(held);
                if item.key.starts_with(parent) {
                    let prefix = traffic.delimiter.below(item.key, parent.len());
                    match prefixes.get_mut(prefix) {
                        Some(sum) => sum.add(held),
                        None => drop(prefixes.insert(prefix.into(), held)),
                    }
                }
            },
        );

        // The sample gives each prefix's share, and the exact counters give the totals.
        let scale = exact
            .combine(sampled, |exact, sampled| if sampled > 0.0 { exact / sampled } else { 0.0 });
        let has_few = prefixes.len() <= MOST_PREFIXES;
        let (mut rows, mut total) = (Vec::new(), Held::default());
        for (prefix, held) in prefixes {
            let held = held.combine(scale, |amount, scale| amount * scale);
            total.add(held);
            if has_few
                || held.bytes > exact.bytes * LEAST_SHARE
                || held.flash_bytes > exact.flash_bytes * LEAST_SHARE
            {
                rows.push(Row { is_leaves: *prefix == *parent, prefix, held, activity: None });
            }
        }
        keep_the_largest(&mut rows);
        let activities = traffic.activities(parent, rows.iter().map(|row| &*row.prefix));
        rows.iter_mut().zip(activities).for_each(|(row, activity)| row.activity = activity);
        Self {
            rows,
            total,
            cache: exact,
            has_flash: report.flash.is_some(),
            recent_stores: traffic.recent_stores(),
        }
    }

    /// Lists the whole cache. A prefix that holds nearly all of it, such as Django's `:1:`, is
    /// replaced with the prefixes below it, as long as those say more.
    pub(super) fn overview(traffic: &Traffic, cache: &Cache, now: Time) -> Self {
        let mut overview = Self::below(b"", traffic, cache, now);
        let nearly_all = NEARLY_ALL * overview.total.stored_bytes();
        for _ in 1..LEVELS {
            let is_shared = |row: &&Row| !row.is_leaves && row.held.stored_bytes() >= nearly_all;
            let Some(shared) = overview.rows.first().filter(is_shared) else { break };
            let below = Self::below(&shared.prefix, traffic, cache, now);
            // Below `session:` there may be only ids, and below `user:` a prefix for each user.
            if below.rows.iter().all(|row| row.is_leaves)
                || below.unlisted().stored_bytes() > below.total.stored_bytes() / 2.0
            {
                break;
            }
            overview.rows.splice(..1, below.rows);
            keep_the_largest(&mut overview.rows);
        }
        overview
    }

    pub(super) fn unlisted(&self) -> Held {
        let subtract =
            |rest: Held, row: &Row| rest.combine(row.held, |all, part| (all - part).max(0.0));
        self.rows.iter().fold(self.total, subtract)
    }
}

fn keep_the_largest(rows: &mut Vec<Row>) {
    rows.sort_by(|one, other| other.held.stored_bytes().total_cmp(&one.held.stored_bytes()));
    rows.truncate(MOST_PREFIXES);
}
