//! A shard's part in invalidation by prefix: judging an item, and a step of the walk.
//!
//! A rule compares an item's serial, of which only the low bits are stored. So the walk also gives
//! a new serial to any item that is halfway to seeming new again.

use super::counters::Reason;
use super::state::Shard;
use crate::cache::invalidation::RuleNumber;
use crate::cache::item::{Field, Item, KeyHash};
use crate::cache::time::Time;

const RENEWAL_AGE_WRITES: u64 = Field::SERIAL.max / 2;
const MOST_WRITES_BETWEEN_WALKS: u64 = Field::SERIAL.max / 4;
/// The header, and enough of the key for most prefixes.
const PREFETCH_BYTES: usize = 64;

impl Shard {
    #[inline(always)]
    pub(super) fn is_invalidated(&self, item: Item<'_>) -> bool {
        self.rule_boundaries.are_pending(&self.common.rules)
            && self.matches_a_rule(item.key(), self.serial_of(item))
    }

    #[inline(never)]
    fn matches_a_rule(&self, key: &[u8], serial: u64) -> bool {
        self.rule_boundaries.invalidates(&self.common.rules, key, serial)
    }

    /// What is written from here on outlives every rule so far. So this must not come between
    /// judging an item live and writing something that is made from it.
    #[inline]
    pub(super) fn catch_up_with_rules(&mut self) {
        self.rule_boundaries.catch_up(&self.common.rules, self.serial);
    }

    pub fn is_due_a_walk(&self) -> bool {
        self.serial - self.walked_serial > MOST_WRITES_BETWEEN_WALKS
    }

    fn needs_removal_or_renewal(&self, item: Item<'_>) -> bool {
        self.serial - self.serial_of(item) > RENEWAL_AGE_WRITES || self.is_invalidated(item)
    }

    /// Looks at about `budget` items from `position` in the index. Returns those that
    /// [`remove_or_renew`](Self::remove_or_renew) is to be given, and the position to go on from.
    pub fn find_pending(&self, position: u32, budget: usize) -> (Vec<KeyHash>, Option<u32>) {
        let (mut items, mut next) = (Vec::with_capacity(budget + 32), Some(position));
        while let Some(position) = next.filter(|_| items.len() < budget) {
            let (chain, after) = self.index().scan(position);
            chain.for_each(|at| {
                self.slabs().prefetch(at, PREFETCH_BYTES);
                items.push(at);
            });
            next = after;
        }
        items.retain(|&at| self.needs_removal_or_renewal(self.item(at)));
        items.iter().for_each(|&at| self.prefetch_neighbours(at));
        (items.into_iter().map(|at| self.hash_of(at)).collect(), next)
    }

    /// Removes or renews the item, unless it has been replaced since the survey. Returns whether
    /// it left as invalidated.
    pub fn remove_or_renew(&mut self, hash: KeyHash, now: Time) -> bool {
        let is_it = |at| self.hash_of(at) == hash && self.needs_removal_or_renewal(self.item(at));
        let Some(at) = self.index().find(hash, |at| is_it(at).then_some(at)).0 else {
            return false;
        };
        let cause = self.cause_of_death(self.item(at), now);
        match cause {
            Some(reason) => self.remove(hash, at, reason, now),
            None => self.renew_cas(at),
        }
        cause == Some(Reason::Invalidated)
    }

    /// For once a walk has ended, and the rules up to `rule` are gone.
    pub fn end_walk(&mut self, rule: RuleNumber) {
        self.rule_boundaries.retire(&self.common.rules, rule);
        self.walked_serial = self.serial;
    }
}
