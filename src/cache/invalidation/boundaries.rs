//! Where the rules fall among one shard's writes.
//!
//! A shard learns of new rules just before it writes, so adding a rule visits no shard. A rule that
//! it has yet to learn of is later than all its items.

use std::collections::VecDeque;

use super::rules::{RuleNumber, Rules};

/// With room for the queue to double.
const BOUNDARY_COST_BYTES: usize = 2 * size_of::<RuleBoundary>();

/// The writes up to `serial` came before `rule`, and before the others since the previous boundary.
#[derive(Clone, Copy)]
struct RuleBoundary {
    rule: RuleNumber,
    serial: u64,
}

#[derive(Default)]
pub struct RuleBoundaries {
    /// No item here is dead by this rule or an earlier one.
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

    /// Whether a rule has ended the item that was written as number `serial`.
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

    /// Puts the writes that follow number `serial` after every rule so far.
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

    /// For once `rule` and those before it have left `rules`.
    pub fn retire(&mut self, rules: &Rules, rule: RuleNumber) {
        let count = self.queue.partition_point(|boundary| boundary.rule <= rule);
        self.queue.drain(..count);
        self.queue.shrink_to(2 * self.queue.len());
        rules.refund(count * BOUNDARY_COST_BYTES);
        (self.retired, self.latest_known) = (rule, self.latest_known.max(rule));
    }
}
