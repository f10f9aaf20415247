//! The model with `--compress`, whose thread's work is done between its steps.

use super::flash::with_flash;
use super::{MIB, Model, Totals, keeping, run};
use crate::cache::{Compressor, Options, record};

/// The values are of one kind for this many stores, so that new dictionaries are needed.
const STORES_PER_KIND: u64 = 4000;

impl Model {
    pub(super) fn work_the_compressor(&mut self) {
        if self.cache.common.options.compress {
            let new = || Compressor::new(&self.cache, self.now);
            self.cache.compress(self.compressor.get_or_insert_with(new), self.now);
            self.absorb_events();
        }
    }

    /// A record, or a counter whose padding compresses.
    pub(super) fn compressible_value(&mut self, bytes: usize) -> Vec<u8> {
        match self.random.u8(..10) {
            0 => format!("{:<1$}", self.random.u32(..), bytes.min(600)).into(),
            _ => record(self.stored / STORES_PER_KIND, self.random.u64(..), bytes),
        }
    }
}

fn compressing(memory_bytes: usize) -> Options {
    Options { compress: true, ..Options::new(memory_bytes, 1) }
}

#[track_caller]
fn expect_compression(totals: &Totals) {
    assert!(totals.compressed > 5000 && totals.decompressed > 500, "{totals:?}");
    assert!(totals.trainings > 10, "{totals:?}");
}

#[test]
fn compressed_items_are_the_same_to_clients() {
    let totals = run(&keeping(0.1, compressing(3 * MIB)), 20_000, 100_000, true);
    expect_compression(&totals);
    assert!(totals.evictions > 0 && totals.expanded > 0, "{totals:?}");
}

#[test]
fn compression_evicts_nothing_where_that_is_forbidden() {
    let totals = run(&Options { evict: false, ..compressing(4 * MIB) }, 20_000, 50_000, false);
    expect_compression(&totals);
    assert_eq!(totals.evictions, 0);
}

#[test]
fn compressed_values_move_to_flash_and_back_unchanged() {
    let totals = run(&with_flash(32, compressing(4 * MIB)), 20_000, 100_000, false);
    expect_compression(&totals);
    assert!(totals.flash_hits > 500 && totals.returned_to_ram > 10, "{totals:?}");
}
