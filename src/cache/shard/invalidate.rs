//! A shard's part in `flush_prefix`: checking an item against the rules, and one step of the walk
//! that frees the matches.
//!
//! A rule applies to items with an older serial number, which is the shard's write count when the
//! item was written. An item stores only the low bits of that number. So the walk also gives a new
//! number to any item whose number is halfway to wrapping around.

use super::counters::Reason;
use super::state::Shard;
use crate::cache::invalidation::RuleNumber;
use crate::cache::item::{Field, Item, KeyHash, SlotRef};
use crate::cache::time::Time;

const RENEWAL_AGE_WRITES: u64 = Field::SERIAL.max / 2;
const MOST_WRITES_BETWEEN_WALKS: u64 = Field::SERIAL.max / 4;
/// How much of an item to prefetch for a check: the header, and enough of the key for most
/// prefixes.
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

    /// Makes later writes newer than every existing rule. Do not call this between finding an item
    /// live and writing a value derived from it, or that value would escape a rule added meanwhile.
    #[inline]
    pub(super) fn catch_up_with_rules(&mut self) {
        self.rule_boundaries.catch_up(&self.common.rules, self.serial);
    }

    pub fn is_due_a_walk(&self) -> bool {
        self.serial - self.walked_serial > MOST_WRITES_BETWEEN_WALKS
    }

    /// Gives an item that has just been inherited the token that it had in the earlier process, so
    /// that a client's `cas` can span the upgrade. It keeps its new token if this shard could not have
    /// issued the old one.
    pub fn reuse_cas(&mut self, at: SlotRef, cas: u64) {
        let (serial, number) = (cas >> self.common.shard_bits, cas % (1 << self.common.shard_bits));
        let is_recent = self.serial.checked_sub(serial).is_some_and(|age| age < RENEWAL_AGE_WRITES);
        if cas != 0
            && number == self.number as u64
            && is_recent
            && self.item(at).chosen_cas().is_none()
        {
            self.live.slabs.item_mut(at).set(Field::SERIAL, serial);
        }
    }

    fn needs_removal_or_renewal(&self, item: Item<'_>) -> bool {
        self.serial - self.serial_of(item) > RENEWAL_AGE_WRITES || self.is_invalidated(item)
    }

    /// Checks about `budget` items from `position` in the index. Returns those to pass to
    /// [`remove_or_renew`](Self::remove_or_renew), and the position to continue from.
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

    /// Removes a dead item, or gives an old one a new serial number. Does nothing if the item has
    /// been replaced since [`find_pending`](Self::find_pending). Returns whether it was removed as
    /// invalidated.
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

    /// Call when a walk has ended and the rules up to `rule` have been retired.
    pub fn end_walk(&mut self, rule: RuleNumber) {
        self.rule_boundaries.retire(&self.common.rules, rule);
        self.walked_serial = self.serial;
    }
}
