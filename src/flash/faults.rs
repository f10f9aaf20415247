//! The log's account of the disk's faults, at a limited rate.

use std::time::Duration;

use super::volume::Volume;
use crate::cache::Cache;

const INTERVAL: Duration = Duration::from_secs(1);
const INTERVAL_AFTER_A_LINE: Duration = Duration::from_secs(60);

#[derive(Default)]
pub(super) struct Log {
    totals: [u64; 3],
}

impl Log {
    /// Sums up what has gone wrong since the last line, and returns when to call again.
    pub(super) fn write(&mut self, cache: &Cache, volume: &Volume) -> Duration {
        let Some(tier) = cache.tier() else { return INTERVAL };
        let counters = [
            (&tier.counters.failed_reads, "failed reads"),
            (&tier.counters.failed_writes, "failed writes"),
            (&tier.counters.bad_checksums, "damaged records"),
        ];
        let mut faults = Vec::new();
        for ((counter, name), total) in counters.into_iter().zip(&mut self.totals) {
            let before = std::mem::replace(total, counter.total());
            faults.extend((*total > before).then(|| format!("{} {name}", *total - before)));
        }
        faults.extend(tier.has_stalled().then(|| "the disk has stalled".into()));
        if faults.is_empty() {
            return INTERVAL;
        }
        let cause = volume.last_error.lock().take().map(|error| format!(" ({error})"));
        log::warn!(
            "flash: {}{}; the values concerned are misses",
            faults.join(", "),
            cause.unwrap_or_default()
        );
        INTERVAL_AFTER_A_LINE
    }
}
