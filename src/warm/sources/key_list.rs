//! The keys that a copy has listed and has yet to fetch.

use std::sync::Arc;

use crate::cache::{Account, Claim};

/// The list may take the transfer budget divided by this.
const BUDGET_SHARE: usize = 4;
/// The list grows and shrinks by this much at a time.
const STEP_BYTES: usize = 128 << 10;

pub(super) struct KeyList {
    /// Each key, followed by its length in one byte.
    bytes: Vec<u8>,
    claim: Claim,
    limit_bytes: usize,
}

impl KeyList {
    pub(super) fn new(budget: &Arc<Account>) -> Self {
        let limit_bytes = budget.limit() / BUDGET_SHARE;
        Self { bytes: Vec::new(), claim: Claim::empty(budget), limit_bytes }
    }

    /// Returns false if there is no room. An empty list always has room.
    pub(super) fn push(&mut self, key: &[u8]) -> bool {
        let length = u8::try_from(key.len()).expect("a key has at most 250 bytes");
        if self.bytes.len() + key.len() >= self.claim.amount() {
            let wanted_bytes = self.claim.amount() + STEP_BYTES;
            if self.bytes.is_empty() {
                self.claim.resize_on_credit(wanted_bytes);
            } else if wanted_bytes > self.limit_bytes || !self.claim.resize(wanted_bytes) {
                return false;
            }
            self.bytes.reserve_exact(wanted_bytes - self.bytes.len());
        }
        self.bytes.extend(key);
        self.bytes.push(length);
        true
    }

    /// Removes up to `count` keys.
    pub(super) fn take(&mut self, count: usize) -> Vec<Vec<u8>> {
        let pop = || {
            let length = usize::from(self.bytes.pop()?);
            Some(self.bytes.split_off(self.bytes.len() - length))
        };
        let keys = std::iter::from_fn(pop).take(count).collect();
        let kept_bytes = self.bytes.len().next_multiple_of(STEP_BYTES);
        self.bytes.shrink_to(kept_bytes);
        self.claim.resize(kept_bytes);
        keys
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn it_gives_back_what_fitted_in_its_share_and_then_the_memory() {
        let budget = Arc::new(Account::new(BUDGET_SHARE * 3 * STEP_BYTES));
        let mut list = KeyList::new(&budget);
        let key = |number: usize| format!("{number:099}").into_bytes();
        let count = (0..).take_while(|&number| list.push(&key(number))).count();
        assert_eq!(count, 3 * STEP_BYTES / 100);
        assert_eq!(list.bytes.capacity(), list.claim.amount());
        let taken = [list.take(1000), list.take(usize::MAX)].concat();
        assert!(taken.into_iter().eq((0..count).rev().map(key)));
        assert_eq!((list.claim.amount(), list.bytes.capacity()), (0, 0));
    }
}
