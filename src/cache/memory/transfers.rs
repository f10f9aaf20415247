//! Who may have how much of the transfer budget, and who has to wait for it.
//!
//! An upload pays as its bytes arrive. It may take more only while all that it still lacks would
//! fit, so the last one to be granted anything can always finish, and uploads never jam each other.
//! Those that have to wait begin in about the order that they came.
//!
//! A paused client cannot be told from a stalled one, and a crowd of either can fill the uploads'
//! share for seconds. A reserve keeps later uploads moving meanwhile. It is open only to those that
//! came last, and only to a few at a time, so the crowd does not fill that too.

use std::collections::BTreeMap;
use std::collections::btree_map::Entry;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicU64, AtomicUsize};
use std::time::Duration;

use parking_lot::Mutex;

use super::limit::{Account, Claim};
use crate::cache::time::Time;
use crate::sys::memory::PAGE_BYTES;

/// Longer than stalled holders are borne by default, so that it is rarely reached.
const LONGEST_WAIT: Duration = Duration::from_secs(30);
/// No garbage collection lasts this long, so those that hold the budget have not merely paused.
const STARVING_WAIT: Duration = Duration::from_secs(10);
/// How much later than the longest waiter an upload may have come, and still begin before it.
const OVERTAKING: Duration = Duration::from_millis(100);
const RESERVE_OPEN_FOR: Duration = Duration::from_secs(2);
/// Uploads that stall as soon as they are let in take this long to fill the reserve.
const RESERVE_SECONDS: usize = 8;
/// The budget is sized for this many of the largest values, so these need not keep to the share.
const FEW_UPLOADS: usize = 2;
/// A line's length is not known ahead. It may grow while this many times as much is free.
const LINE_GROWTH: usize = 8;

pub struct TransferBudget {
    account: Arc<Account>,
    /// What uploads hold outside the reserve, and how many do.
    uploaded: Arc<Account>,
    uploads: Arc<Account>,
    reserve: Arc<Account>,
    /// A second, and what the unfinished uploads that entered the reserve in it have there.
    admitted: Mutex<(u32, Arc<Account>)>,
    /// Held by the one line that may grow to the end, so that lines do not jam each other.
    right_of_way: Arc<Account>,
    /// Held by the one value from flash that may go beyond the budget.
    overdraft: Arc<Account>,
    /// What those that wait hold, and a byte for each.
    waiting: Arc<Account>,
    /// How many of them have waited for long.
    starving: Arc<Account>,
    /// How many of the waiting uploads began to wait at each microsecond.
    queue: Mutex<BTreeMap<u64, usize>>,
    /// When the last upload began to wait, in microseconds, or zero once it has stopped.
    latest_wait: AtomicU64,
    /// Values that have left the cache, are still being read, and did not fit in the budget.
    pub(in crate::cache) stranded: Account,
    most_buffered_bytes: AtomicUsize,
}

impl TransferBudget {
    pub(in crate::cache) fn new(account: &Arc<Account>) -> Self {
        let with_limit = |limit| Arc::new(Account::new(limit));
        let reserve_bytes = account.limit() / 4;
        Self {
            account: Arc::clone(account),
            uploaded: with_limit(usize::MAX),
            uploads: with_limit(usize::MAX),
            reserve: with_limit(reserve_bytes),
            admitted: Mutex::new((0, with_limit(reserve_bytes / RESERVE_SECONDS))),
            right_of_way: with_limit(1),
            overdraft: with_limit(1),
            waiting: with_limit(usize::MAX),
            starving: with_limit(usize::MAX),
            queue: Mutex::default(),
            latest_wait: AtomicU64::new(0),
            stranded: Account::new(usize::MAX),
            most_buffered_bytes: AtomicUsize::new(0),
        }
    }

    /// Whether any transfer is being held back.
    pub fn is_awaited(&self) -> bool {
        self.waiting.used() > 0
    }

    /// Whether any has been held back for longer than a healthy client pauses.
    pub fn is_starved(&self) -> bool {
        self.starving.used() > 0
    }

    /// How much of the cache's memory is held only by clients that are still reading.
    pub fn stranded_bytes(&self) -> usize {
        self.stranded.used()
    }

    /// For after a connection's buffers have grown.
    pub fn note_buffers(&self) {
        self.most_buffered_bytes.fetch_max(self.buffered_bytes(), Relaxed);
    }

    /// Whether buffers have shrunk by `bytes` since this was last true.
    pub(in crate::cache) fn has_freed_buffers(&self, bytes: usize) -> bool {
        let now = self.buffered_bytes();
        let fallen = |most: usize| (most >= now + bytes).then_some(now);
        self.most_buffered_bytes.fetch_update(Relaxed, Relaxed, fallen).is_ok()
    }

    /// Roughly the part of the budget that is on the heap and not in pages.
    pub fn buffered_bytes(&self) -> usize {
        let paged_bytes = self.uploaded.used() + self.reserve.used();
        self.account.used().saturating_sub(paged_bytes)
    }

    fn sixteenths(&self, count: usize) -> usize {
        self.account.limit() / 16 * count
    }

    /// A place among those that this second lets into the reserve.
    fn admit(&self, bytes: usize, now: Time) -> Option<Claim> {
        let (second, admitted) = &mut *self.admitted.lock();
        if *second < now.second() {
            (*second, *admitted) = (now.second(), Arc::new(Account::new(admitted.limit())));
        }
        Claim::of(admitted, bytes.min(admitted.limit()))
    }
}

/// A transfer's place among those that are held back.
struct Waiter {
    since: Time,
    _waiting: Claim,
    starving: Claim,
}

impl Waiter {
    /// Begins a wait or goes on with it, and returns how long it has lasted.
    fn note(
        wait: &mut Option<Self>,
        budget: &TransferBudget,
        held_bytes: usize,
        now: Time,
    ) -> Duration {
        let wait = wait.get_or_insert_with(|| {
            let mut waiting = Claim::empty(&budget.waiting);
            waiting.resize_on_credit(held_bytes + 1);
            Self { since: now, _waiting: waiting, starving: Claim::empty(&budget.starving) }
        });
        let length = now.since(wait.since);
        wait.starving.resize((length >= STARVING_WAIT).into());
        length
    }
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Admission {
    Granted,
    Queued,
    /// It has waited too long, or for what can never come.
    Refused,
}

/// One upload's part of the budget.
pub struct UploadAllowance {
    budget: Arc<TransferBudget>,
    /// What the whole value will cost.
    total_bytes: usize,
    claim: Claim,
    uploaded: Claim,
    counted: Claim,
    /// From the moment that the reserve has paid for all the rest.
    reserved: Option<(Claim, Option<Claim>)>,
    can_stall: bool,
    wait: Option<Waiter>,
}

impl UploadAllowance {
    pub fn new(budget: &Arc<TransferBudget>, total_bytes: usize) -> Self {
        Self {
            budget: Arc::clone(budget),
            total_bytes,
            claim: Claim::empty(&budget.account),
            uploaded: Claim::empty(&budget.uploaded),
            counted: Claim::empty(&budget.uploads),
            reserved: None,
            can_stall: true,
            wait: None,
        }
    }

    /// False if the upload has to wait before it may hold `bytes`.
    pub fn grow_to(&mut self, bytes: usize, now: Time) -> bool {
        if bytes <= self.claim.amount() {
            return true;
        }
        let is_granted = (self.has_its_turn(now) && self.take_from_share(bytes))
            || self.take_from_reserve(now).is_some();
        if is_granted {
            self.stop_waiting();
            return true;
        }
        if self.wait.is_none() {
            *self.budget.queue.lock().entry(now.micros()).or_default() += 1;
            self.budget.latest_wait.store(now.micros(), Relaxed);
        }
        Waiter::note(&mut self.wait, &self.budget, self.claim.amount(), now);
        false
    }

    /// Gives back what was granted for bytes that did not come.
    pub fn shrink_to(&mut self, bytes: usize) {
        if self.reserved.is_none() && bytes < self.claim.amount() {
            self.claim.resize(bytes);
            self.uploaded.resize(bytes);
            self.counted.resize(bytes.min(1));
        }
    }

    /// The client has sent all that it ever will, so the upload may go ahead of those that wait.
    pub fn note_hang_up(&mut self) {
        self.can_stall = false;
    }

    pub fn admission(&self, now: Time) -> Admission {
        match self.wait.as_ref().map(|wait| now.since(wait.since)) {
            None => Admission::Granted,
            Some(length) if length < LONGEST_WAIT => Admission::Queued,
            Some(_) => Admission::Refused,
        }
    }

    /// Gives up its place, if it has one, until it next asks for more.
    pub fn stop_waiting(&mut self) {
        let Some(since) = self.wait.take().map(|wait| wait.since.micros()) else { return };
        _ = self.budget.latest_wait.compare_exchange(since, 0, Relaxed, Relaxed);
        if let Entry::Occupied(mut count) = self.budget.queue.lock().entry(since) {
            *count.get_mut() -= 1;
            if *count.get() == 0 {
                count.remove();
            }
        }
    }

    /// One that has begun must be free to finish, since those before it may need what it holds.
    fn has_its_turn(&self, now: Time) -> bool {
        if self.claim.amount() > 0 || !self.budget.is_awaited() {
            return true;
        }
        let came = self.wait.as_ref().map_or(now, |wait| wait.since);
        let first = self.budget.queue.lock().first_key_value().map(|(&micros, _)| micros);
        first.is_none_or(|first| came.since(Time::from_micros(first)) <= OVERTAKING)
    }

    /// Whether it is the last to have come, or one of the last while that one is not waiting.
    fn is_newcomer(&self, now: Time) -> bool {
        self.wait.as_ref().is_none_or(|wait| match self.budget.latest_wait.load(Relaxed) {
            0 => now.since(wait.since) < RESERVE_OPEN_FOR,
            latest => latest == wait.since.micros(),
        })
    }

    fn take_from_share(&mut self, bytes: usize) -> bool {
        let (budget, held_bytes) = (&*self.budget, self.claim.amount());
        let later_bytes = self.total_bytes - bytes;
        let is_among_few = budget.uploads.used() - self.counted.amount() < FEW_UPLOADS;
        let share = budget.sixteenths(if is_among_few { 14 } else { 10 });
        // Other buffers may have grown since an upload began. That must not stop it finishing.
        let ceiling = budget.sixteenths(if held_bytes == 0 { 14 } else { 15 });
        let is_granted = self.uploaded.resize_below(bytes, share.saturating_sub(later_bytes))
            && self.claim.resize_below(bytes, ceiling.saturating_sub(later_bytes));
        self.uploaded.resize(self.claim.amount());
        self.counted.resize(self.claim.amount().min(1));
        is_granted
    }

    fn take_from_reserve(&mut self, now: Time) -> Option<()> {
        let missing_bytes = self.total_bytes - self.claim.amount();
        let place = match self.can_stall {
            true if self.is_newcomer(now) => Some(self.budget.admit(missing_bytes, now)?),
            true => return None,
            false => None,
        };
        let reserved = Claim::of(&self.budget.reserve, missing_bytes)?;
        let is_granted = self.claim.resize_below(self.total_bytes, self.budget.sixteenths(15));
        is_granted.then(|| self.reserved = Some((reserved, place)))
    }
}

impl Drop for UploadAllowance {
    fn drop(&mut self) {
        self.stop_waiting();
    }
}

/// The part of the budget that holds one long request line.
pub struct LineAllowance {
    budget: Arc<TransferBudget>,
    claim: Claim,
    right_of_way: Claim,
    wait: Option<Waiter>,
}

impl LineAllowance {
    pub fn new(budget: &Arc<TransferBudget>) -> Self {
        Self {
            budget: Arc::clone(budget),
            claim: Claim::empty(&budget.account),
            right_of_way: Claim::empty(&budget.right_of_way),
            wait: None,
        }
    }

    pub fn bytes(&self) -> usize {
        self.claim.amount()
    }

    pub fn grow_to(&mut self, bytes: usize, now: Time) -> Admission {
        let (held_bytes, ceiling) = (self.claim.amount(), self.budget.sixteenths(14));
        let is_granted =
            self.claim.resize_below(bytes, ceiling.saturating_sub(LINE_GROWTH * bytes))
                || (self.right_of_way.resize(1) && self.claim.resize_below(bytes, ceiling));
        if is_granted {
            self.wait = None;
            return Admission::Granted;
        }
        let is_late = Waiter::note(&mut self.wait, &self.budget, held_bytes, now) >= LONGEST_WAIT;
        // What the others that wait are holding will not come free before this line gives way.
        let is_jammed = self.right_of_way.amount() > 0
            && self.budget.waiting.used() + (bytes - held_bytes) > self.budget.sixteenths(13);
        if is_jammed || is_late { Admission::Refused } else { Admission::Queued }
    }

    /// The line is whole.
    pub fn stop_growing(&mut self) {
        self.right_of_way.resize(0);
    }
}

/// One client's turn for room for a value from flash.
#[derive(Default)]
pub struct FlashReadAllowance(Option<Waiter>);

/// What a value from flash may take.
pub struct Grant {
    pub claim: Claim,
    _overdraft: Option<Claim>,
}

impl FlashReadAllowance {
    /// For a value that is read ahead of its request, while there is plenty of room.
    pub fn ask_ahead(budget: &TransferBudget, bytes: usize) -> Option<Grant> {
        let mut claim = Claim::empty(&budget.account);
        claim.resize_below(bytes, budget.sixteenths(8)).then_some(Grant { claim, _overdraft: None })
    }

    /// `is_for_a_write` says that no client can hold on to the value. Such a request may have an
    /// upload in hand, and uploads may be all that fills the budget.
    pub fn ask(
        &mut self,
        budget: &TransferBudget,
        bytes: usize,
        is_for_a_write: bool,
        now: Time,
    ) -> Result<Grant, Admission> {
        let mut claim = Claim::empty(&budget.account);
        let is_newcomer =
            self.0.as_ref().is_none_or(|wait| now.since(wait.since) < RESERVE_OPEN_FOR);
        // The place is not given back, since there is no telling when the client has read it all.
        let is_admitted = || budget.admit(bytes, now).map(Claim::forfeit).is_some();
        let is_granted = claim
            .resize_below(bytes, budget.sixteenths(if bytes < PAGE_BYTES { 16 } else { 12 }))
            || (is_newcomer && is_admitted() && claim.resize_below(bytes, budget.sixteenths(15)));
        let overdraft =
            (!is_granted && is_for_a_write).then(|| Claim::of(&budget.overdraft, 1)).flatten();
        if is_granted || overdraft.is_some() {
            self.0 = None;
            return Ok(Grant { claim, _overdraft: overdraft });
        }
        let is_late = Waiter::note(&mut self.0, budget, 0, now) >= LONGEST_WAIT;
        Err(if is_late { Admission::Refused } else { Admission::Queued })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const MB: usize = 1_000_000;

    fn budget() -> Arc<TransferBudget> {
        Arc::new(TransferBudget::new(&Arc::new(Account::new(32 * MB))))
    }

    fn second(number: u64) -> Time {
        Time::from_micros(number * 1_000_000)
    }

    #[test]
    fn uploads_of_any_sizes_in_any_order_all_finish() {
        for seed in 0..50 {
            let (budget, mut random) = (budget(), fastrand::Rng::with_seed(seed));
            let mut uploads: Vec<_> = (0..100)
                .map(|_| (UploadAllowance::new(&budget, random.usize(1..14 * MB)), 0))
                .collect();
            while !uploads.is_empty() {
                random.shuffle(&mut uploads);
                let mut has_moved = false;
                uploads.retain_mut(|(upload, arrived)| {
                    let wanted = upload.total_bytes.min(*arrived + random.usize(1..MB));
                    if upload.grow_to(wanted, second(0)) {
                        (*arrived, has_moved) = (wanted, true);
                    }
                    *arrived < upload.total_bytes
                });
                assert!(has_moved, "seed {seed} jams");
            }
            assert_eq!((budget.account.used(), budget.is_awaited()), (0, false));
        }
    }

    /// Uploads that have come a microsecond apart, and stalled.
    fn stalled_crowd(budget: &Arc<TransferBudget>) -> Vec<UploadAllowance> {
        let arrive = |micros| {
            let mut upload = UploadAllowance::new(budget, MB);
            upload.grow_to(MB * 9 / 10, Time::from_micros(micros));
            upload
        };
        (1..=500).map(arrive).collect()
    }

    fn retry(crowd: &mut [UploadAllowance], now: Time) {
        crowd.iter_mut().for_each(|upload| _ = upload.grow_to(MB * 9 / 10, now));
    }

    #[test]
    fn a_stalled_crowd_leaves_the_reserve_to_newcomers() {
        let budget = budget();
        let mut crowd = stalled_crowd(&budget);
        for now in (1..20).map(second) {
            retry(&mut crowd, now);
            assert_eq!(budget.is_starved(), now > second(10));
            if now > second(2) {
                assert!((0..100).all(|_| UploadAllowance::new(&budget, MB).grow_to(MB, now)));
            }
        }
        assert_eq!(crowd[400].admission(second(30)), Admission::Queued);
        assert_eq!(crowd[400].admission(second(31)), Admission::Refused);
    }

    #[test]
    fn an_upload_that_comes_right_after_the_crowd_is_next_in_the_reserve() {
        let budget = budget();
        let (mut crowd, mut newcomer) = (stalled_crowd(&budget), UploadAllowance::new(&budget, MB));
        assert!(!newcomer.grow_to(MB, Time::from_micros(600)));
        retry(&mut crowd, second(1));
        assert!(newcomer.grow_to(MB, second(1)));
    }

    #[test]
    fn smaller_uploads_do_not_overtake_a_waiting_one_for_long() {
        let budget = budget();
        let mut holders = [(); 2].map(|()| UploadAllowance::new(&budget, 5 * MB));
        assert!(holders.iter_mut().all(|holder| holder.grow_to(5 * MB, second(1))));
        let [mut first, mut later] =
            [14 * MB, 9 * MB].map(|bytes| UploadAllowance::new(&budget, bytes));
        assert!(!first.grow_to(MB, second(1)) && !later.grow_to(MB, second(2)));
        drop(holders);
        assert!(!later.grow_to(MB, second(3)));
        assert!(first.grow_to(MB, second(3)) && later.grow_to(MB, second(3)));
    }

    #[test]
    fn two_of_the_largest_values_fit_at_once() {
        let budget = budget();
        let mut uploads = [(); 2].map(|()| UploadAllowance::new(&budget, 14 * MB));
        assert!(uploads.iter_mut().all(|upload| upload.grow_to(14 * MB - 1, second(0))));
    }

    #[test]
    fn a_line_that_can_never_fit_is_refused_at_once() {
        let mut line = LineAllowance::new(&budget());
        assert_eq!(line.grow_to(27 * MB, second(0)), Admission::Granted);
        assert_eq!(line.grow_to(29 * MB, second(0)), Admission::Refused);
    }
}
