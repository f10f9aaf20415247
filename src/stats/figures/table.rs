//! The types that describe a figure, and helpers for listing figures.

use std::fmt;
use std::time::Duration;

use crate::stats::Snapshot;

/// Help texts for the metric families that several figures share. Fixed labels tell those figures
/// apart.
const SHARED_HELP: &[(&str, &str)] = &[
    ("memcached_commands_total", "Requests by command and outcome. Each key of a get counts."),
    ("memcached_slab_commands_total", "Requests by size class, command and outcome."),
    ("ebbcache_band_bytes", "The items of a size band, by eviction queue."),
    ("ebbcache_band_share_ratio", "The share of a size band that new items of each kind get."),
    ("ebbcache_eviction_share_ratio", "The share of the memory that new items of each kind get."),
    ("ebbcache_flash_disk_calls_total", "Calls that read or wrote a flash file."),
    ("ebbcache_flash_disk_errors_total", "Calls on a flash file that failed."),
    ("ebbcache_flash_disk_seconds_total", "The time in calls that read or wrote a flash file."),
    ("ebbcache_tier_hits_total", "Reads that hit, by where the value was."),
    ("ebbcache_sizing_miss_share_ratio", "The estimated share of recent misses, by cause."),
];

/// The metric families that are histograms, with their help texts. Three figures make up each, and
/// their metrics end in `_bucket`, `_sum` and `_count`.
const HISTOGRAMS: &[(&str, &str)] = &[(
    "ebbcache_request_duration_seconds",
    "The time from noticing a request to sending its reply, for about one request in 16.",
)];

/// Figures that are reported once for each row. A row is, for example, a size class or a shard.
pub(super) struct Table {
    /// The name of the Prometheus label that identifies a row. Empty for a table of one row.
    pub(super) label: &'static str,
    /// Each row's index, and its name as it replaces `{}` in a stat's name.
    pub(super) rows: fn(&Snapshot<'_>) -> Vec<(usize, String)>,
    pub(super) figures: &'static [Figure],
}

impl Table {
    pub(super) const fn single(figures: &'static [Figure]) -> Self {
        Self { label: "", rows: |_| vec![(0, String::new())], figures }
    }
}

pub(crate) struct Figure {
    /// Empty for a figure that is only a metric.
    pub(super) stat: &'static str,
    /// The Prometheus name, then any fixed labels in braces. A counter's name ends in `_total`.
    /// Empty for a figure that is only a stat.
    pub(super) metric: &'static str,
    pub(super) help: &'static str,
    pub(super) read: fn(&Snapshot<'_>, usize) -> StatValue,
}

impl Figure {
    /// The metric's name, and its fixed labels without their braces.
    pub(crate) fn family(&self) -> Option<(&'static str, &'static str)> {
        let (name, labels) = self.metric.split_once('{').unwrap_or((self.metric, ""));
        (!name.is_empty()).then_some((name, labels.trim_end_matches('}')))
    }

    /// The name and the help text of the histogram that the metric is a part of.
    pub(crate) fn histogram(&self) -> Option<(&'static str, &'static str)> {
        let (stem, _) = self.metric.rsplit_once('_')?;
        HISTOGRAMS.iter().copied().find(|&(name, _)| name == stem)
    }

    pub(crate) fn family_help(&self) -> &'static str {
        let family = self.family().map(|(name, _)| name);
        let shared = SHARED_HELP.iter().find(|(name, _)| Some(*name) == family);
        shared.map_or(self.help, |(_, help)| help)
    }
}

pub(super) const fn figure(
    stat: &'static str,
    metric: &'static str,
    help: &'static str,
    read: fn(&Snapshot<'_>, usize) -> StatValue,
) -> Figure {
    Figure { stat, metric, help, read }
}

#[derive(Clone, Copy, PartialEq)]
pub(crate) enum StatValue {
    /// The figure does not apply, and is left out.
    Absent,
    Count(u64),
    Ratio(f64),
    Seconds(Duration),
    /// Milliseconds in `stats`, and seconds in Prometheus.
    Millis(Duration),
    /// Microseconds in `stats`, and seconds in Prometheus.
    Micros(Duration),
    /// Text in `stats`. Prometheus gets the value 1, with the text as a label.
    Text(&'static str),
}

/// Formats the value for the `stats` command.
impl fmt::Display for StatValue {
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

/// Rows with these names, numbered from zero.
pub(super) fn named(names: impl IntoIterator<Item = impl ToString>) -> Vec<(usize, String)> {
    names.into_iter().map(|name| name.to_string()).enumerate().collect()
}

pub(super) fn count(count: impl TryInto<u64>) -> StatValue {
    count.try_into().map_or(StatValue::Absent, StatValue::Count)
}

pub(super) fn micros(micros: u64) -> StatValue {
    StatValue::Micros(Duration::from_micros(micros))
}
