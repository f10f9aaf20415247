//! Shows that no increment is lost, although a counter may be evicted or flushed at any time.
//!
//! Each life of a counter starts at a multiple of [`SPAN`] that no other uses. Its increments must
//! then return each of the following numbers exactly once.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::atomic::{AtomicU64, Ordering};

use parking_lot::Mutex;

const SPAN: u64 = 1_000_000_000;

/// A life this far back has no reply still on its way.
const REMEMBERED_LIVES: usize = 1000;

#[derive(Debug, Default)]
struct Life {
    /// Every count up to this one has been returned.
    complete: u64,
    /// Counts whose replies overtook a lower one's.
    ahead: BTreeSet<u64>,
}

#[derive(Default)]
pub struct Tally {
    next_life: AtomicU64,
    lives: Mutex<BTreeMap<u64, Life>>,
}

impl Tally {
    pub fn new_initial_value(&self) -> u64 {
        self.next_life.fetch_add(1, Ordering::SeqCst) * SPAN
    }

    pub fn incremented_to(&self, value: u64) {
        let (number, count) = (value / SPAN, value % SPAN);
        assert!(number < self.next_life.load(Ordering::SeqCst), "no counter started near {value}");
        let mut lives = self.lives.lock();
        let life = lives.entry(number).or_default();
        assert!(count > life.complete && life.ahead.insert(count), "two increments gave {value}");
        while life.ahead.remove(&(life.complete + 1)) {
            life.complete += 1;
        }
        if lives.len() > REMEMBERED_LIVES {
            lives.pop_first().expect("there are lives").1.expect_no_gap();
        }
    }

    pub fn expect_no_gaps(&self) {
        self.lives.lock().values().for_each(Life::expect_no_gap);
    }
}

impl Life {
    fn expect_no_gap(&self) {
        assert!(self.ahead.is_empty(), "a counter skipped the count after {}", self.complete);
    }
}

#[test]
#[should_panic(expected = "two increments gave 2")]
fn a_lost_increment_is_noticed() {
    let tally = Tally::default();
    let start = tally.new_initial_value();
    for count in [2, 1, 3, 2] {
        tally.incremented_to(start + count);
    }
}
