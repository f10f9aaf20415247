//! Tests of the cache while rules are pending. No sweeper runs here, so the rules stay pending
//! until a test sweeps.

use std::ops::Range;
use std::sync::Arc;

use crate::cache::item::Field;
use crate::cache::maintenance::LOOKS_PER_REMOVAL;
use crate::cache::{
    Cache, Deadline, Exported, Handle, Invalidated, Mode, Options, PendingReads, Reason, Store,
    Stored, Time,
};

const MIB: usize = 1 << 20;

struct TestCache {
    cache: Arc<Cache>,
    handle: Handle,
    now: Time,
}

impl TestCache {
    fn new(options: Options) -> Self {
        let cache = Cache::new(Options { hash_seed: Some(1), ..options }, None, Time::default());
        Self { handle: Handle::new(&cache, 0), cache, now: Time::default() }
    }

    /// Returns how many were stored.
    fn fill(&mut self, prefix: &str, numbers: Range<usize>) -> usize {
        let request = Store::new(Mode::Set, 0, Deadline::NEVER);
        let is_stored = |name: &String| {
            let key = self.handle.key(name.as_bytes()).unwrap();
            let reads = &mut PendingReads::default();
            self.handle.store(key, [0; 100][..].into(), &request, reads, self.now).unwrap()
                != Stored::NoMemory
        };
        numbers.map(|number| format!("{prefix}{number}")).filter(is_stored).count()
    }

    fn holds(&self, name: &str) -> bool {
        self.handle.peek(self.handle.key(name.as_bytes()).unwrap(), self.now, |_| ()).is_some()
    }

    fn invalidate(&self, prefix: &str) {
        assert_eq!(self.cache.invalidate(prefix.as_bytes(), self.now), Invalidated::Done);
    }

    fn left(&self, reason: Reason) -> usize {
        self.cache.report(self.now).flow.left(reason).items as usize
    }

    fn sweep_next_second(&mut self) {
        self.now = Time::from_second(self.now.second() + 1);
        self.cache.take_stock(self.now);
        while self.cache.sweep(self.now) {}
    }
}

#[test]
fn the_command_visits_no_item_and_each_step_frees_few() {
    let mut test = TestCache::new(Options::new(64 * MIB, 1));
    test.fill("a:", 0..20_000);
    test.invalidate("a:");
    let mut freed = test.left(Reason::Invalidated);
    assert_eq!(freed, 0);
    while test.cache.sweep(test.now) {
        let before = std::mem::replace(&mut freed, test.left(Reason::Invalidated));
        assert!(freed - before <= 2 * LOOKS_PER_REMOVAL * test.cache.common.options.sweep_batch);
    }
    assert_eq!((freed, test.cache.common.rules.bytes()), (20_000, 0));
}

#[test]
fn a_rule_that_comes_during_a_walk_outlasts_it() {
    let mut test = TestCache::new(Options::new(64 * MIB, 1));
    test.fill("a:", 0..5000);
    test.invalidate("a:");
    (0..10).for_each(|_| assert!(test.cache.sweep(test.now)));
    test.fill("a:", 0..5000);
    test.invalidate("a:");
    while test.cache.sweep(test.now) {}
    assert_eq!(test.cache.common.rules.count(), 1);
    assert!((0..5000).all(|number| !test.holds(&format!("a:{number}"))));
    test.sweep_next_second();
    assert_eq!((test.left(Reason::Invalidated), test.cache.common.rules.count()), (10_000, 0));
}

#[test]
fn what_eviction_meets_counts_as_invalidated() {
    let mut test = TestCache::new(Options::new(4 * MIB, 1));
    test.fill("old:", 0..10_000);
    test.invalidate("old:");
    test.fill("new:", 0..100_000);
    let present = test.cache.report(test.now).holdings.amount.items as usize;
    assert_eq!(test.left(Reason::Invalidated), 10_000);
    assert_eq!(test.left(Reason::Evicted), 100_000 - present);
}

#[test]
fn without_eviction_a_write_frees_invalidated_items_itself() {
    let mut test = TestCache::new(Options { evict: false, ..Options::new(4 * MIB, 1) });
    let stored = test.fill("old:", 0..50_000);
    assert!(stored < 50_000);
    test.invalidate("old:");
    assert_eq!(test.fill("new:", 0..stored / 2), stored / 2);
}

#[test]
fn past_their_limit_rules_are_refused_and_none_is_lost() {
    let mut test = TestCache::new(Options::new(8 * MIB, 1));
    test.fill("key:", 10_000..20_000);
    let used_bytes = test.cache.report(test.now).memory_used_bytes;
    let invalidate = |test: &TestCache, number| {
        test.cache.invalidate(format!("key:{number}").as_bytes(), test.now)
    };
    let refused = (10_000..20_000).find(|&number| invalidate(&test, number) != Invalidated::Done);
    let refused = refused.expect("the rules have a limit");
    assert_eq!(invalidate(&test, refused), Invalidated::TooManyRules);

    let report = test.cache.report(test.now);
    assert!((MIB / 2 - 200..=MIB / 2).contains(&report.rule_bytes));
    assert_eq!(report.memory_used_bytes, used_bytes + report.rule_bytes);
    for _ in 0..2 {
        for number in 10_000..20_000 {
            assert_eq!(test.holds(&format!("key:{number}")), number >= refused);
        }
        test.sweep_next_second();
    }
    assert_eq!(invalidate(&test, refused), Invalidated::Done);
}

#[test]
fn a_save_leaves_out_what_a_pending_rule_has_ended() {
    let mut test = TestCache::new(Options::new(64 * MIB, 1));
    test.fill("a:", 0..1000);
    test.invalidate("a:");
    test.fill("a:", 0..1);
    let mut saved = Vec::new();
    let mut save = |item: Exported<'_>| {
        saved.push(item.found.item.key().to_vec());
        Ok::<(), ()>(())
    };
    let whole = crate::cache::Portion { number: 0, count: 1 };
    test.cache.export(whole, test.now, &mut save).unwrap();
    test.cache.drain(whole, test.now, save).unwrap();
    assert_eq!(saved, [b"a:0", b"a:0"]);
}

#[test]
fn a_rule_ends_an_item_that_has_outlived_the_range_of_serials() {
    let mut test = TestCache::new(Options::new(4 * MIB, 1));
    test.fill("ancient:", 0..1);
    let skip_writes =
        |test: &TestCache, writes| test.cache.issue_cas_above(test.cache.latest_cas() + writes);
    // Unless the walk renews the item's serial number, it wraps around and the item seems newer
    // than the rule.
    for _ in 0..8 {
        skip_writes(&test, Field::SERIAL.max / 8 - 10);
        test.sweep_next_second();
    }
    assert!(test.holds("ancient:0"));
    test.invalidate("ancient:");
    test.fill("other:", 0..1000);
    assert!(!test.holds("ancient:0"));
}
