//! One list of figures, and the sources that they are read from.

mod counters;
mod figures;
pub(crate) mod json;
mod prefixes;
pub(crate) mod prometheus;
mod settings;
mod snapshot;

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use crate::cache::{Cache, Time};
use crate::config::Config;
pub(crate) use counters::{ClassCounters, SharedCounters, WorkerCounters};
use figures::GROUPS;
pub(crate) use prefixes::PrefixEvent;
use prefixes::Prefixes;
pub(crate) use snapshot::Snapshot;

/// The release of memcached whose protocol is served. Clients parse it, so it has no suffix.
pub(crate) const PROTOCOL_VERSION: &str = "1.6.45";

pub struct Sources {
    pub(crate) config: Config,
    pub cache: Arc<Cache>,
    pub(crate) workers: Box<[Arc<WorkerCounters>]>,
    pub(crate) shared: Arc<SharedCounters>,
    pub(crate) prefixes: Prefixes,
}

impl Sources {
    pub(crate) fn new(config: Config, cache: Arc<Cache>, shared: Arc<SharedCounters>) -> Self {
        shared.verbosity.store(config.process.verbosity, Relaxed);
        Self {
            workers: (0..config.connections.threads).map(|_| Arc::default()).collect(),
            prefixes: Prefixes::new(config.monitoring.detail, config.monitoring.prefix_delimiter),
            config,
            cache,
            shared,
        }
    }

    /// The names and values that `stats GROUP` answers with.
    pub(crate) fn stats(
        &self,
        group: &[u8],
        time: Time,
        wall: Duration,
    ) -> Option<Vec<(String, String)>> {
        match group {
            b"settings" => Some(settings::list(self, time)),
            b"sizes" => Some(match self.cache.sizes() {
                Some(sizes) => sizes
                    .iter()
                    .map(|(size, count)| (size.to_string(), count.to_string()))
                    .collect(),
                None => vec![("sizes_status".into(), "disabled".into())],
            }),
            _ => {
                let group = GROUPS.iter().find(|known| known.name.as_bytes() == group)?;
                let snapshot = Snapshot::take(self, time, wall);
                Some(
                    group
                        .read(&snapshot)
                        .filter_map(|reading| {
                            Some((reading.stat_name()?, reading.value.to_string()))
                        })
                        .collect(),
                )
            }
        }
    }

    pub(crate) fn reset(&self) {
        for worker in &self.workers {
            worker.reset();
            worker.classes.iter().for_each(ClassCounters::reset);
        }
        self.shared.reset();
        self.prefixes.reset();
        self.cache.reset_counters();
    }
}

/// Keeps users' text from splitting a line, or the three words of a `STAT` line.
pub(crate) fn one_word(text: &[u8]) -> String {
    let show = |&byte: &u8| {
        if byte.is_ascii_graphic() { char::from(byte).to_string() } else { format!("%{byte:02X}") }
    };
    text.iter().map(show).collect()
}
