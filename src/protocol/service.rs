//! The state that all workers share: the cache, the configuration, the stats and the watchers.

use std::ops::Deref;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use super::admission::AdmissionControl;
use super::journal::Journal;
use super::now::Now;
use super::watch::Watchers;
use crate::cache::{Automove, Cache, Guarantee, LruTuning, Options, TierOptions, Time};
use crate::config::{Config, EvictionGoal};
use crate::stats::{Sources, Traffic};

/// What a command may ask of the process around it.
pub trait Host: Send + Sync {
    /// With `save`, the restart file is written.
    fn shut_down(&self, save: bool);
    /// Returns the new time.
    fn advance_clock(&self, by: Duration) -> Now;
    fn set_verbosity(&self, level: u32);
    fn refresh_certificates(&self) -> anyhow::Result<()>;
    /// The names and values of `stats conns`.
    fn describe_connections(&self, now: Time) -> Vec<(String, String)>;
}

pub struct Service {
    sources: Sources,
    pub(crate) watchers: Arc<Watchers>,
    pub(super) admission: Arc<AdmissionControl>,
    pub(super) host: Arc<dyn Host>,
}

impl Service {
    pub fn new(
        config: Config,
        flash: Option<TierOptions>,
        host: Arc<dyn Host>,
        now: Time,
    ) -> Arc<Self> {
        let shared = Arc::default();
        let watchers = Arc::new(Watchers::new(Arc::clone(&shared)));
        let traffic = Arc::new(Traffic::new(config.monitoring.prefix_delimiter));
        let journal = Journal {
            traffic: Arc::clone(&traffic),
            traced: config.monitoring.trace_keys.clone(),
            watchers: Arc::clone(&watchers),
        };
        let cache = Cache::new(cache_options(&config, flash), Some(Arc::new(journal)), now);
        let admission = AdmissionControl::new(cache.budget());
        let sources = Sources::new(config, cache, shared, traffic);
        Arc::new(Self { sources, watchers, admission, host })
    }

    pub(crate) fn refresh_certificates(&self, now: Time) -> anyhow::Result<()> {
        self.host.refresh_certificates()?;
        self.shared.certificates_loaded_second.store(now.second(), Relaxed);
        Ok(())
    }
}

impl Deref for Service {
    type Target = Sources;

    fn deref(&self) -> &Sources {
        &self.sources
    }
}

pub(crate) fn cache_options(config: &Config, flash: Option<TierOptions>) -> Options {
    let cache = &config.cache;
    Options {
        memory_bytes: cache.memory_bytes,
        transfer_bytes: config.connections.transfer_budget_bytes,
        max_items: cache.max_items.map(|items| usize::try_from(items).unwrap_or(usize::MAX)),
        threads: config.connections.threads,
        evict: cache.evict,
        cas: cache.cas,
        compress: cache.compress,
        guarantee: guarantee(config),
        weigh_cost: cache.eviction == EvictionGoal::Cost,
        preserve: if cache.eviction == EvictionGoal::Cost { cache.preserve } else { 0 },
        preserve_outranks_guarantee: cache.is_preserve_given,
        keep: cache.keep.clone(),
        keep_share: f64::from(cache.keep_share_percent) / 100.0,
        low_watermark: cache.low_watermark_percent / 100.0,
        high_watermark: cache.high_watermark_percent / 100.0,
        sweep_batch: cache.sweep_batch,
        huge_pages: cache.large_pages,
        track_sizes: config.monitoring.track_sizes,
        sizing: config.monitoring.sizing,
        flash,
        hash_seed: None,
    }
}

/// The memcached that the same flags would start.
fn guarantee(config: &Config) -> Guarantee {
    let (cache, lru) = (&config.cache, &config.cache.lru);
    Guarantee {
        percent: cache.guarantee_percent,
        growth_factor: cache.growth_factor,
        min_chunk_bytes: cache.min_chunk_bytes,
        max_chunk_bytes: lru.max_chunk_bytes,
        slab_sizes: lru.slab_sizes.clone(),
        cas: cache.cas,
        lru: LruTuning {
            is_segmented: lru.is_segmented,
            hot_percent: lru.hot_percent,
            warm_percent: lru.warm_percent,
            hot_max_factor: lru.hot_max_factor,
            warm_max_factor: lru.warm_max_factor,
            automove: Automove::from_level(lru.automove).unwrap_or(Automove::ByAge),
            automove_ratio: lru.automove_ratio,
            automove_window: lru.automove_window,
        },
        ..Guarantee::default()
    }
}
