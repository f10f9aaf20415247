//! The model with a flash tier: a disk in memory, whose threads' work is done between its steps.

use std::time::Duration;

use super::{MIB, Model, keeping, run, run_with_faults};
use crate::cache::{FakeDisk, Options, ReadBuffer, Scan, Wait};

impl Model {
    /// Serves the flash reads that an operation waits for, and then retries the operation. Half of
    /// the time another step on the same key comes first, and finds the value that was read.
    pub(super) fn wait_and_retry(&mut self, wait: Wait, key: &[u8], retry: impl FnOnce(&mut Self)) {
        assert!(!matches!(wait, Wait::Budget));
        self.handle.submit_queued(self.now);
        self.disk.serve_flash_reads(&self.cache, &mut ReadBuffer::default(), self.now);
        self.absorb_events();
        if self.random.bool() {
            self.step_on(key);
        }
        retry(self);
    }

    /// The writers fall behind now and then, since this is one of the random steps.
    pub(super) fn work_the_disk(&mut self) {
        if self.cache.tier().is_some() {
            self.disk.write_and_clean(&self.cache, &mut Scan::default(), self.now);
            self.absorb_events();
        }
    }

    /// Once the cache is empty, no segment may be left with a hold.
    pub(super) fn check_that_flash_is_free(&mut self) {
        let Some(tier) = self.cache.tier().cloned() else { return };
        tier.write_out(Duration::ZERO, self.now);
        self.work_the_disk();
        let report = tier.report();
        assert_eq!((report.used_segments, report.live_bytes, report.queued), (0, 0, 0));
    }
}

pub(super) fn with_flash(segments: usize, options: Options) -> Options {
    Options { flash: Some(FakeDisk::options(segments, 1)), ..options }
}

#[test]
fn values_move_to_flash_and_back_unchanged() {
    let totals = run(&with_flash(256, Options::new(3 * MIB, 1)), 5000, 50_000, false);
    assert!(totals.flash_hits > 1000 && totals.returned_to_ram > 100, "{totals:?}");
}

#[test]
fn a_full_file_is_compacted_and_then_dropped() {
    let options = with_flash(16, keeping(0.1, Options::new(3 * MIB, 1)));
    let totals = run(&options, 20_000, 100_000, true);
    assert!(totals.rescued > 100 && totals.dropped > 100, "{totals:?}");
}

#[test]
fn without_eviction_a_full_file_loses_nothing() {
    let options = with_flash(16, Options { evict: false, ..Options::new(3 * MIB, 1) });
    let totals = run(&options, 20_000, 100_000, false);
    assert!(totals.evictions == 0 && totals.flash_hits > 100, "{totals:?}");
}

#[test]
fn a_faulty_disk_loses_values_and_gives_no_wrong_one() {
    let options = with_flash(32, Options::new(3 * MIB, 1));
    let totals = run_with_faults(&options, 5000, 50_000, false, 0.02);
    assert!(totals.lost > 100 && totals.flash_hits > 1000, "{totals:?}");
}
