//! Logs the disk's faults, at a limited rate.

use std::time::Duration;

use super::volume::Volume;
use crate::cache::Cache;

const INTERVAL: Duration = Duration::from_secs(1);
const LONGEST_INTERVAL: Duration = Duration::from_secs(60);

#[derive(Default)]
pub(super) struct FaultLog {
    /// The fault counters at the previous check.
    totals: [u64; 5],
    /// The pause after a log line. It doubles with each line, and halves with each check that finds
    /// no fault.
    interval: Duration,
}

impl FaultLog {
    /// Logs the faults since the previous call, and returns how long to wait before the next call.
    /// The lost items in all the lines add up to the `lost_items` stat.
    pub(super) fn write(&mut self, cache: &Cache, volume: &Volume) -> Duration {
        let Some(tier) = cache.tier() else { return LONGEST_INTERVAL };
        let counters = &tier.counters;
        let totals = [
            &counters.lost_to_damage,
            &counters.lost_to_changes,
            &counters.failed_reads,
            &counters.failed_writes,
            &counters.misses,
        ]
        .map(|counter| counter.total());
        let before = std::mem::replace(&mut self.totals, totals);
        let counts: [u64; 5] = std::array::from_fn(|nth| totals[nth] - before[nth]);
        let names = [
            "damaged records",
            "values that a command had to change and could not read",
            "failed reads",
            "failed writes",
            "requests answered as misses",
        ];
        let named = counts.into_iter().zip(names).filter(|&(count, _)| count > 0);
        let mut faults: Vec<_> = named.map(|(count, name)| format!("{count} {name}")).collect();
        faults.extend(tier.has_stalled().then(|| "the disk has stalled".into()));
        if faults.is_empty() {
            self.interval /= 2;
            return INTERVAL;
        }
        let cause = volume.last_error.lock().take().map(|error| format!(" ({error})"));
        log::warn!(
            "flash: {} items lost; {}{}",
            counts[0] + counts[1],
            faults.join(", "),
            cause.unwrap_or_default()
        );
        self.interval = (2 * self.interval).clamp(2 * INTERVAL, LONGEST_INTERVAL);
        self.interval
    }
}
