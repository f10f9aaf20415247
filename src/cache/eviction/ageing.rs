//! What memcached does by the clock: idle items leave the hot and warm queues, and pages move from
//! old classes to young ones. Ages are whole seconds, as they are there.

use std::sync::atomic::Ordering::Relaxed;

use super::lru::{Pull, Pulled};
use super::pages::Usage;
use super::policy::Policy;
use super::tuning::PULLS_PER_AGEING;
use crate::cache::item::{Queue, set_bits};
use crate::cache::time::Time;

impl Policy {
    /// The page mover's turn. To be called once a second.
    pub fn pass_second(&self, now: Time, run: &mut impl FnMut(&Pull) -> Pulled) {
        self.second.store(now.second(), Relaxed);
        // While no class evicts, the order of the queues can wait.
        let is_contended = self.pages.lock().is_contended();
        let usage = Vec::from_iter(self.gauges.iter().enumerate().map(|(class, gauge)| Usage {
            age_seconds: self.age_class(class, is_contended, now, run),
            held_bytes: gauge.held_bytes(),
        }));
        self.pages.lock().pass_second(&usage);
        if is_contended {
            self.check_all_classes();
        }
    }

    /// Looks for idle items in the classes that turn over too fast to wait for the next second.
    /// It may take long, so it is for the sweeper.
    pub fn age_fast_classes(&self, now: Time, run: &mut impl FnMut(&Pull) -> Pulled) {
        if self.fast_classes.load(Relaxed) != 0 {
            for class in set_bits(self.fast_classes.swap(0, Relaxed)) {
                self.age_class(class, true, now, run);
            }
        }
    }

    /// Returns the age of the class's oldest cold item. If `moves_items`, the hot and warm items
    /// that have been idle for too long beside that become cold.
    pub(super) fn age_class(
        &self,
        class: usize,
        moves_items: bool,
        now: Time,
        run: &mut impl FnMut(&Pull) -> Pulled,
    ) -> u32 {
        let (gauge, tuning) = (&self.gauges[class], self.tuning());
        let mut drain = |queue, most_idle_seconds| {
            let pulls = std::iter::from_fn(|| self.pull(class, queue, 0, &tuning, 0));
            let mut pulls = pulls.take(PULLS_PER_AGEING * self.shards());
            pulls.find_map(|pull| run(&Pull { most_idle_seconds, ..pull }).stopped_at)
        };
        // Active items would not be cold in memcached, so they move out before the age is taken.
        let inactive = moves_items.then(|| drain(Queue::Cold, Some(u32::MAX))).flatten();
        let age_seconds =
            inactive.or_else(|| drain(Queue::Cold, None)).map_or(0, |(marks, stamp)| {
                // memcached's age runs on through an item's first read.
                let written_second =
                    if stamp.hits() == 1 { gauge.written_second(stamp.tick()) } else { u32::MAX };
                marks.idle_seconds(now).max(now.second().saturating_sub(written_second))
            });
        gauge.age_seconds.store(age_seconds, Relaxed);
        gauge.aged_at.store(gauge.queue(Queue::Cold).clock(), Relaxed);
        if moves_items {
            drain(Queue::Hot, Some((f64::from(age_seconds) * tuning.hot_max_factor) as u32));
            drain(Queue::Warm, Some((f64::from(age_seconds) * tuning.warm_max_factor) as u32));
        }
        age_seconds
    }
}
