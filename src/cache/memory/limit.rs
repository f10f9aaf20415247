//! Usage counters with a limit, shared between threads, such as the cache's memory and the transfer
//! budget.

use std::sync::Arc;
use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::Relaxed;

#[derive(Debug)]
pub struct Account {
    used: AtomicUsize,
    limit: AtomicUsize,
}

impl Account {
    pub fn new(limit: usize) -> Self {
        Self { used: AtomicUsize::new(0), limit: AtomicUsize::new(limit) }
    }

    pub fn used(&self) -> usize {
        self.used.load(Relaxed)
    }

    pub fn limit(&self) -> usize {
        self.limit.load(Relaxed)
    }

    pub fn available(&self) -> usize {
        self.limit().saturating_sub(self.used())
    }

    pub fn is_overdrawn(&self) -> bool {
        self.used() > self.limit()
    }

    pub(in crate::cache) fn set_limit(&self, limit: usize) {
        self.limit.store(limit, Relaxed);
    }

    /// Charges `amount` only if `spare` would still be left.
    pub(in crate::cache) fn try_charge(&self, amount: usize, spare: usize) -> bool {
        let ceiling = self.limit().saturating_sub(spare);
        let fits = |used| (used + amount <= ceiling).then_some(used + amount);
        self.used.fetch_update(Relaxed, Relaxed, fits).is_ok()
    }

    /// Charges `amount` even past the limit.
    pub(in crate::cache) fn charge(&self, amount: usize) {
        self.used.fetch_add(amount, Relaxed);
    }

    pub(in crate::cache) fn refund(&self, amount: usize) {
        self.used.fetch_sub(amount, Relaxed);
    }
}

/// A part of an [`Account`], refunded when this is dropped.
#[derive(Debug)]
pub struct Claim {
    account: Arc<Account>,
    amount: usize,
}

impl Claim {
    pub fn empty(account: &Arc<Account>) -> Self {
        Self { account: Arc::clone(account), amount: 0 }
    }

    /// `None` if the account has no room for `amount`.
    pub fn of(account: &Arc<Account>, amount: usize) -> Option<Self> {
        let mut claim = Self::empty(account);
        claim.resize(amount).then_some(claim)
    }

    /// Like `of`, but fails unless an eighth of the account stays free for small claims.
    pub fn bulk(account: &Arc<Account>, amount: usize) -> Option<Self> {
        let mut claim = Self::empty(account);
        claim.resize_below(amount, account.limit() - account.limit() / 8).then_some(claim)
    }

    /// Drops the claim without refunding the account.
    pub(in crate::cache) fn forfeit(mut self) {
        self.amount = 0;
    }

    pub fn amount(&self) -> usize {
        self.amount
    }

    /// Sets the claim to `amount`. Returns false, and changes nothing, if growing would exceed the
    /// account's limit.
    pub fn resize(&mut self, amount: usize) -> bool {
        self.resize_below(amount, usize::MAX)
    }

    /// Grows even past the account's limit.
    pub fn resize_on_credit(&mut self, amount: usize) {
        if !self.resize(amount) {
            self.account.charge(amount - self.amount);
            self.amount = amount;
        }
    }

    /// Like `resize`, but grows only if the account's total use also stays within `ceiling`.
    pub fn resize_below(&mut self, amount: usize, ceiling: usize) -> bool {
        let spare = self.account.limit().saturating_sub(ceiling);
        if amount < self.amount {
            self.account.refund(self.amount - amount);
        } else if amount > self.amount && !self.account.try_charge(amount - self.amount, spare) {
            return false;
        }
        self.amount = amount;
        true
    }
}

impl Drop for Claim {
    fn drop(&mut self) {
        self.account.refund(self.amount);
    }
}
