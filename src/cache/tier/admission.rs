//! Admission control for flash reads: how much of the transfer budget the values that are read
//! may take, and when a read has to wait.

use std::sync::Arc;

use crate::cache::memory::{Account, Admission, Claim, TransferBudget, Waiter};
use crate::cache::time::Time;
use crate::sys::memory::PAGE_BYTES;

/// One connection's place in the queue for memory to read a value into.
#[derive(Default)]
pub(super) struct FlashReadAllowance(Option<Waiter>);

/// The memory that one read has been granted.
pub(super) struct Grant {
    pub(super) claim: Claim,
    _overdraft: Option<Claim>,
}

impl FlashReadAllowance {
    /// Asks for memory to read a value ahead of its request. That is granted only while half of the
    /// budget is free, and never waits.
    pub(super) fn ask_ahead(budget: &TransferBudget, bytes: usize) -> Option<Grant> {
        let mut claim = Claim::empty(&budget.account);
        claim.resize_below(bytes, budget.sixteenths(8)).then_some(Grant { claim, _overdraft: None })
    }

    /// Asks for memory for the value that a request is waiting on.
    ///
    /// A read for an update passes `overdraft`, which lets one such read at a time exceed the
    /// budget. Otherwise an `append` could wait for ever on a budget that its own upload helps to
    /// fill. That is safe because the value is not sent to a client, who could hold on to it.
    pub(super) fn ask(
        &mut self,
        budget: &TransferBudget,
        bytes: usize,
        overdraft: Option<&Arc<Account>>,
        now: Time,
    ) -> Result<Grant, Admission> {
        let mut claim = Claim::empty(&budget.account);
        let is_newcomer = self.0.as_ref().is_none_or(|waiter| waiter.is_recent(now));
        // The quota is not given back, since there is no telling when the client has read it all.
        let has_quota = || budget.claim_reserve_quota(bytes, now).map(Claim::forfeit).is_some();
        let is_granted = claim
            .resize_below(bytes, budget.sixteenths(if bytes < PAGE_BYTES { 16 } else { 12 }))
            || (is_newcomer && has_quota() && claim.resize_below(bytes, budget.sixteenths(15)));
        let overdraft = overdraft.filter(|_| !is_granted).and_then(|account| Claim::of(account, 1));
        if is_granted || overdraft.is_some() {
            self.0 = None;
            return Ok(Grant { claim, _overdraft: overdraft });
        }
        Err(Waiter::wait(&mut self.0, budget, 0, now))
    }
}
