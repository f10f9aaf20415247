//! The server's shared state, from which the statistics are read.

use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, OnceLock};

use super::counters::{ClassCounters, SharedCounters, WorkerCounters};
use super::keys::Traffic;
use super::prefixes::Prefixes;
use crate::cache::Cache;
use crate::config::Config;
use crate::warm::{self, Warming};

pub struct Sources {
    pub(crate) config: Config,
    pub cache: Arc<Cache>,
    pub(crate) workers: Box<[Arc<WorkerCounters>]>,
    pub(crate) shared: Arc<SharedCounters>,
    pub(crate) prefixes: Prefixes,
    pub(crate) traffic: Arc<Traffic>,
    /// Set before the workers start, if items are to be fetched from elsewhere.
    pub(crate) warming: OnceLock<Arc<Warming>>,
}

impl Sources {
    pub(crate) fn new(
        config: Config,
        cache: Arc<Cache>,
        shared: Arc<SharedCounters>,
        traffic: Arc<Traffic>,
    ) -> Self {
        shared.verbosity.store(config.process.verbosity, Relaxed);
        Self {
            workers: (0..config.connections.threads).map(|_| Arc::default()).collect(),
            prefixes: Prefixes::new(config.monitoring.detail, config.monitoring.prefix_delimiter),
            config,
            cache,
            shared,
            traffic,
            warming: OnceLock::new(),
        }
    }

    /// The servers of `--warm-from`.
    pub(crate) fn warm_sources(&self) -> Option<&warm::Sources> {
        self.warming.get()?.sources.as_ref()
    }

    /// The process that this one has replaced.
    pub(crate) fn predecessor(&self) -> Option<&warm::Predecessor> {
        self.warming.get()?.predecessor.as_ref()
    }

    pub(crate) fn reset(&self) {
        for worker in &self.workers {
            worker.reset();
            worker.classes.iter().for_each(ClassCounters::reset);
            worker.request_times.reset();
        }
        self.shared.reset();
        self.prefixes.reset();
        self.traffic.reset();
        self.warm_sources().iter().for_each(|sources| sources.counters().reset());
        self.cache.reset_counters();
    }
}
