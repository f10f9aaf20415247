//! Records which of a shard's writes came before each rule.
//!
//! A shard checks for new rules just before it writes, so adding a rule locks no shard. A rule that
//! the shard has not seen yet is newer than all of the shard's items.

use std::collections::VecDeque;

use super::rules::{RuleNumber, Rules};

/// Doubled, because the queue's capacity may be twice its length.
const BOUNDARY_COST_BYTES: usize = 2 * size_of::<RuleBoundary>();

/// The shard's writes up to number `serial` came before `rule`, and before every other rule since
/// the previous boundary.
#[derive(Clone, Copy)]
struct RuleBoundary {
    rule: RuleNumber,
    serial: u64,
}

#[derive(Default)]
pub struct RuleBoundaries {
    /// The newest rule whose matching items have all been removed from this shard.
    retired: RuleNumber,
    latest_known: RuleNumber,
    /// In ascending order.
    queue: VecDeque<RuleBoundary>,
}

impl RuleBoundaries {
    #[inline]
    pub fn are_pending(&self, rules: &Rules) -> bool {
        rules.newest() != self.retired
    }

    /// Whether a rule invalidates the item with this key, which was the shard's write number
    /// `serial`.
    #[inline]
    pub fn invalidates(&self, rules: &Rules, key: &[u8], serial: u64) -> bool {
        let is_after_all = self.latest_known == rules.newest()
            && self.queue.back().is_none_or(|last| last.serial < serial);
        !is_after_all && rules.any_for(key, |rule| self.is_before(serial, rule))
    }

    fn is_before(&self, serial: u64, rule: RuleNumber) -> bool {
        let nth = self.queue.partition_point(|boundary| boundary.rule < rule);
        self.queue.get(nth).is_none_or(|boundary| serial <= boundary.serial)
    }

    /// Records that the writes after number `serial` are newer than every existing rule.
    #[inline]
    pub fn catch_up(&mut self, rules: &Rules, serial: u64) {
        let rule = rules.newest();
        if rule != self.latest_known {
            self.add(rules, RuleBoundary { rule, serial });
        }
    }

    #[cold]
    fn add(&mut self, rules: &Rules, boundary: RuleBoundary) {
        self.latest_known = boundary.rule;
        if self.queue.pop_back_if(|last| last.serial == boundary.serial).is_none() {
            rules.charge(BOUNDARY_COST_BYTES);
        }
        self.queue.push_back(boundary);
    }

    /// Drops the boundaries up to `rule`. Call after those rules have been removed from `rules`.
    pub fn retire(&mut self, rules: &Rules, rule: RuleNumber) {
        let count = self.queue.partition_point(|boundary| boundary.rule <= rule);
        self.queue.drain(..count);
        self.queue.shrink_to(2 * self.queue.len());
        rules.refund(count * BOUNDARY_COST_BYTES);
        (self.retired, self.latest_known) = (rule, self.latest_known.max(rule));
    }
}
