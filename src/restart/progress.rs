//! Reports the progress of a save or a load to the log, and to an observer such as the systemd
//! notifier.

use std::sync::OnceLock;
use std::time::{Duration, Instant};

const INTERVAL: Duration = Duration::from_secs(1);

/// The observer is global to the process, as the log is.
static OBSERVER: OnceLock<Box<dyn Fn() + Send + Sync>> = OnceLock::new();

/// Registers `observer`. It is called at the start of each pass of a save or a load, and then once
/// a second while the pass makes progress. Later registrations are ignored.
pub(crate) fn on_progress(observer: impl Fn() + Send + Sync + 'static) {
    OBSERVER.get_or_init(|| Box::new(observer));
}

fn tell_observer() {
    OBSERVER.get().inspect(|observer| observer());
}

pub(super) struct ProgressLog {
    activity: &'static str,
    total: u64,
    last_line_at: Instant,
}

impl ProgressLog {
    pub(super) fn start(activity: &'static str, total: u64) -> Self {
        let last_line_at = Instant::now();
        tell_observer();
        Self { activity, total, last_line_at }
    }

    pub(super) fn report(&mut self, done: u64) {
        if let Some(line) = self.line(done, Instant::now()) {
            log::info!("{line}");
            tell_observer();
        }
    }

    fn line(&mut self, done: u64, now: Instant) -> Option<String> {
        (now >= self.last_line_at + INTERVAL).then(|| {
            self.last_line_at = now;
            format!("{}: {:.0}%", self.activity, 100.0 * done as f64 / self.total.max(1) as f64)
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn there_is_one_line_a_second() {
        let mut progress = ProgressLog::start("saving", 50);
        let start = progress.last_line_at;
        let lines =
            (0..25).filter_map(|done| progress.line(done.into(), start + INTERVAL * done / 10));
        assert_eq!(lines.collect::<Vec<_>>(), ["saving: 20%", "saving: 40%"]);
    }
}
