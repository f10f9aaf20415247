//! What only shows while rules stay pending, which here they do until the test sweeps.

use std::ops::Range;
use std::sync::Arc;

use super::LOOKS_PER_REMOVAL;
use crate::cache::item::Field;
use crate::cache::{
    Cache, Deadline, Exported, Handle, Invalidated, Mode, Options, Reason, Store, Stored, Time,
};

const MIB: usize = 1 << 20;

struct Rig {
    cache: Arc<Cache>,
    handle: Handle,
    now: Time,
}

impl Rig {
    fn new(options: Options) -> Self {
        let cache = Cache::new(Options { hash_seed: Some(1), ..options }, None, Time::default());
        Self { handle: Handle::new(&cache, 0), cache, now: Time::default() }
    }

    /// Returns how many were stored.
    fn fill(&mut self, prefix: &str, numbers: Range<usize>) -> usize {
        let request = Store::new(Mode::Set, 0, Deadline::NEVER);
        let is_stored = |name: &String| {
            let key = self.handle.key(name.as_bytes()).unwrap();
            self.handle.store(key, [0; 100][..].into(), &request, self.now) != Stored::NoMemory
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
    let mut rig = Rig::new(Options::new(64 * MIB, 1));
    rig.fill("a:", 0..20_000);
    rig.invalidate("a:");
    let mut freed = rig.left(Reason::Invalidated);
    assert_eq!(freed, 0);
    while rig.cache.sweep(rig.now) {
        let before = std::mem::replace(&mut freed, rig.left(Reason::Invalidated));
        assert!(freed - before <= 2 * LOOKS_PER_REMOVAL * rig.cache.common.options.sweep_batch);
    }
    assert_eq!((freed, rig.cache.common.rules.bytes()), (20_000, 0));
}

#[test]
fn a_rule_that_comes_during_a_walk_outlasts_it() {
    let mut rig = Rig::new(Options::new(64 * MIB, 1));
    rig.fill("a:", 0..5000);
    rig.invalidate("a:");
    (0..10).for_each(|_| assert!(rig.cache.sweep(rig.now)));
    rig.fill("a:", 0..5000);
    rig.invalidate("a:");
    while rig.cache.sweep(rig.now) {}
    assert_eq!(rig.cache.common.rules.count(), 1);
    assert!((0..5000).all(|number| !rig.holds(&format!("a:{number}"))));
    rig.sweep_next_second();
    assert_eq!((rig.left(Reason::Invalidated), rig.cache.common.rules.count()), (10_000, 0));
}

#[test]
fn what_eviction_meets_counts_as_invalidated() {
    let mut rig = Rig::new(Options::new(4 * MIB, 1));
    rig.fill("old:", 0..10_000);
    rig.invalidate("old:");
    rig.fill("new:", 0..100_000);
    let present = rig.cache.report(rig.now).holdings.amount.items as usize;
    assert_eq!(rig.left(Reason::Invalidated), 10_000);
    assert_eq!(rig.left(Reason::Evicted), 100_000 - present);
}

#[test]
fn without_eviction_a_write_frees_invalidated_items_itself() {
    let mut rig = Rig::new(Options { evict: false, ..Options::new(4 * MIB, 1) });
    let stored = rig.fill("old:", 0..50_000);
    assert!(stored < 50_000);
    rig.invalidate("old:");
    assert_eq!(rig.fill("new:", 0..stored / 2), stored / 2);
}

#[test]
fn past_their_limit_rules_are_refused_and_none_is_lost() {
    let mut rig = Rig::new(Options::new(8 * MIB, 1));
    rig.fill("key:", 10_000..20_000);
    let used_bytes = rig.cache.report(rig.now).memory_used_bytes;
    let invalidate =
        |rig: &Rig, number| rig.cache.invalidate(format!("key:{number}").as_bytes(), rig.now);
    let refused = (10_000..20_000).find(|&number| invalidate(&rig, number) != Invalidated::Done);
    let refused = refused.expect("the rules have a limit");
    assert_eq!(invalidate(&rig, refused), Invalidated::TooManyRules);

    let report = rig.cache.report(rig.now);
    assert!((MIB / 2 - 200..=MIB / 2).contains(&report.rule_bytes));
    assert_eq!(report.memory_used_bytes, used_bytes + report.rule_bytes);
    for _ in 0..2 {
        for number in 10_000..20_000 {
            assert_eq!(rig.holds(&format!("key:{number}")), number >= refused);
        }
        rig.sweep_next_second();
    }
    assert_eq!(invalidate(&rig, refused), Invalidated::Done);
}

#[test]
fn a_save_leaves_out_what_a_pending_rule_has_ended() {
    let mut rig = Rig::new(Options::new(64 * MIB, 1));
    rig.fill("a:", 0..1000);
    rig.invalidate("a:");
    rig.fill("a:", 0..1);
    let mut saved = Vec::new();
    let mut save = |item: Exported<'_>| {
        saved.push(item.found.item.key().to_vec());
        Ok::<(), ()>(())
    };
    rig.cache.export(rig.now, &mut save).and_then(|()| rig.cache.drain(rig.now, save)).unwrap();
    assert_eq!(saved, [b"a:0", b"a:0"]);
}

#[test]
fn a_rule_ends_an_item_that_has_outlived_the_range_of_serials() {
    let mut rig = Rig::new(Options::new(4 * MIB, 1));
    rig.fill("ancient:", 0..1);
    let skip_writes =
        |rig: &Rig, writes| rig.cache.issue_cas_above(rig.cache.latest_cas() + writes);
    // Unless it is renewed on the way, the item then seems to be later than the rule.
    for _ in 0..8 {
        skip_writes(&rig, Field::SERIAL.max / 8 - 10);
        rig.sweep_next_second();
    }
    assert!(rig.holds("ancient:0"));
    rig.invalidate("ancient:");
    rig.fill("other:", 0..1000);
    assert!(!rig.holds("ancient:0"));
}
