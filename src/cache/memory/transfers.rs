//! The transfer budget: the memory for data that is on its way to or from a client.
//!
//! This file keeps the accounts that all of the budget's users share. The rules for who may take
//! how much are with those users: `protocol/admission.rs` for uploads and long lines,
//! `cache/tier/admission.rs` for flash reads, and `server/budget.rs` for connections' buffers.

use std::sync::Arc;
use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use parking_lot::Mutex;

use super::limit::{Account, Claim};
use crate::cache::time::Time;

/// After this long, a transfer that is waiting is refused. Stalled clients time out sooner by
/// default, so it is rarely reached.
const LONGEST_WAIT: Duration = Duration::from_secs(30);
/// A transfer that has waited this long is starving. A client's garbage collection pause should be
/// shorter, so the clients that hold the budget are assumed to have stalled.
const STARVING_WAIT: Duration = Duration::from_secs(10);
/// How long after it began to wait a transfer may still use the reserve.
const RESERVE_OPEN_FOR: Duration = Duration::from_secs(2);
/// Each second's quota is the reserve divided by this. So transfers that stall as soon as they are
/// admitted take about this many seconds to fill the reserve.
const RESERVE_SECONDS: usize = 8;

/// The budget's answer to a transfer that asks for memory.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Admission {
    Granted,
    /// The transfer has to wait, and ask again shortly.
    Queued,
    /// The transfer has waited too long, or needs more than can ever come free.
    Refused,
}

pub struct TransferBudget {
    /// The whole budget.
    pub account: Arc<Account>,
    /// The part that uploads hold outside the reserve.
    pub uploaded: Arc<Account>,
    /// The part that uploads hold in the reserve. The reserve is a quarter of the budget, kept for
    /// new transfers while stalled clients hold the rest.
    pub reserve: Arc<Account>,
    /// The reserve's rate limit: the current second, and the account for that second's quota.
    admitted: Mutex<(u32, Arc<Account>)>,
    /// The bytes that waiting transfers hold, plus one each so that a waiter with none still
    /// counts.
    waiting: Arc<Account>,
    /// How many transfers are starving.
    starving: Arc<Account>,
    /// The bytes of values that left the cache while being sent, and did not fit in the budget.
    /// They stay charged to the cache's memory.
    pub(in crate::cache) stranded: Account,
    peak_buffered_bytes: AtomicUsize,
}

impl TransferBudget {
    pub fn new(account: &Arc<Account>) -> Self {
        let with_limit = |limit| Arc::new(Account::new(limit));
        let reserve_bytes = account.limit() / 4;
        Self {
            account: Arc::clone(account),
            uploaded: with_limit(usize::MAX),
            reserve: with_limit(reserve_bytes),
            admitted: Mutex::new((0, with_limit(reserve_bytes / RESERVE_SECONDS))),
            waiting: with_limit(usize::MAX),
            starving: with_limit(usize::MAX),
            stranded: Account::new(usize::MAX),
            peak_buffered_bytes: AtomicUsize::new(0),
        }
    }

    /// Whether any transfer is waiting for the budget.
    pub fn is_awaited(&self) -> bool {
        self.waiting.used() > 0
    }

    /// About how much of the budget is held by transfers that are waiting for more.
    pub fn waiting_bytes(&self) -> usize {
        self.waiting.used()
    }

    /// Whether any transfer has waited for `STARVING_WAIT` or longer.
    pub fn is_starved(&self) -> bool {
        self.starving.used() > 0
    }

    /// How much of the cache's memory is held only by clients that are still reading.
    pub fn stranded_bytes(&self) -> usize {
        self.stranded.used()
    }

    /// Records the peak size of the connections' buffers. Call it after any have grown.
    pub fn note_buffers(&self) {
        self.peak_buffered_bytes.fetch_max(self.buffered_bytes(), Relaxed);
    }

    /// Whether the buffers have shrunk by `bytes` from their peak. If so, the peak starts afresh.
    pub(in crate::cache) fn has_freed_buffers(&self, bytes: usize) -> bool {
        let now = self.buffered_bytes();
        let fallen = |peak: usize| (peak >= now + bytes).then_some(now);
        self.peak_buffered_bytes.fetch_update(Relaxed, Relaxed, fallen).is_ok()
    }

    /// Roughly the part of the budget that is on the heap and not in pages.
    pub fn buffered_bytes(&self) -> usize {
        let paged_bytes = self.uploaded.used() + self.reserve.used();
        self.account.used().saturating_sub(paged_bytes)
    }

    /// `count` sixteenths of the whole budget, in bytes.
    pub fn sixteenths(&self, count: usize) -> usize {
        self.account.limit() / 16 * count
    }

    /// Limits the rate at which transfers enter the reserve. Returns `None` if this second's quota
    /// has no room for `bytes` more.
    pub fn claim_reserve_quota(&self, bytes: usize, now: Time) -> Option<Claim> {
        let (second, admitted) = &mut *self.admitted.lock();
        if *second < now.second() {
            (*second, *admitted) = (now.second(), Arc::new(Account::new(admitted.limit())));
        }
        Claim::of(admitted, bytes.min(admitted.limit()))
    }
}

/// Counts a transfer as waiting for the budget, until this is dropped.
pub struct Waiter {
    pub since: Time,
    _waiting: Claim,
    starving: Claim,
}

impl Waiter {
    /// Begins or continues the wait of a transfer that holds `held_bytes` and was denied more.
    pub fn wait(
        waiter: &mut Option<Self>,
        budget: &TransferBudget,
        held_bytes: usize,
        now: Time,
    ) -> Admission {
        let waiter = waiter.get_or_insert_with(|| {
            let mut waiting = Claim::empty(&budget.waiting);
            waiting.resize_on_credit(held_bytes + 1);
            Self { since: now, _waiting: waiting, starving: Claim::empty(&budget.starving) }
        });
        waiter.starving.resize((now.since(waiter.since) >= STARVING_WAIT).into());
        waiter.admission(now)
    }

    pub fn admission(&self, now: Time) -> Admission {
        if now.since(self.since) < LONGEST_WAIT { Admission::Queued } else { Admission::Refused }
    }

    /// Whether the wait began so recently that the transfer may use the reserve.
    pub fn is_recent(&self, now: Time) -> bool {
        now.since(self.since) < RESERVE_OPEN_FOR
    }
}
