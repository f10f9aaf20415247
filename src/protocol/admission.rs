//! Admission control for input: how much of the transfer budget an upload or a long request line
//! may take, and when it has to wait.
//!
//! An upload is a large value that a client is sending. It is charged as its bytes arrive, and may
//! grow only while the whole rest of its value would fit. So the upload that grew last can always
//! finish, and uploads never deadlock. Waiting uploads start in roughly their order of arrival.
//!
//! A paused client looks the same as a stalled one, and many of either can fill the uploads' share
//! of the budget for seconds. A reserved part of the budget keeps later uploads moving meanwhile.
//! The reserve admits only the newest uploads, at a limited rate, so that stalled clients do not
//! fill it too.

use std::collections::BTreeMap;
use std::collections::btree_map::Entry;
use std::sync::Arc;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use parking_lot::Mutex;

use crate::cache::{Account, Admission, Claim, Time, TransferBudget, Waiter};

/// An upload may start ahead of the longest waiter if it arrived at most this much later.
const OVERTAKING: Duration = Duration::from_millis(100);
/// The budget is sized for this many of the largest values. So while at most this many uploads hold
/// memory outside the reserve, their share is 14/16 of the budget instead of 10/16.
const FEW_UPLOADS: usize = 2;
/// A request line's length is not known in advance. Without `right_of_way`, a line may grow only
/// while this many times its size would stay free.
const LINE_GROWTH: usize = 8;

/// The state that all workers' uploads and long lines share.
pub(super) struct AdmissionControl {
    budget: Arc<TransferBudget>,
    /// How many uploads hold memory outside the reserve.
    uploads: Arc<Account>,
    /// A token that lets one line at a time ignore `LINE_GROWTH`, so that lines cannot deadlock.
    right_of_way: Arc<Account>,
    /// How many of the waiting uploads began to wait at each microsecond.
    queue: Mutex<BTreeMap<u64, usize>>,
    /// When the newest waiter joined `queue`, in microseconds. Zero once it has left the queue.
    latest_wait: AtomicU64,
}

impl AdmissionControl {
    pub(super) fn new(budget: &Arc<TransferBudget>) -> Arc<Self> {
        Arc::new(Self {
            budget: Arc::clone(budget),
            uploads: Arc::new(Account::new(usize::MAX)),
            right_of_way: Arc::new(Account::new(1)),
            queue: Mutex::default(),
            latest_wait: AtomicU64::new(0),
        })
    }
}

/// One upload's part of the budget.
pub(super) struct UploadAllowance {
    control: Arc<AdmissionControl>,
    /// The memory that the whole value will take.
    total_bytes: usize,
    /// What the upload holds of the whole budget.
    claim: Claim,
    /// What the upload holds of the uploads' share, which excludes the reserve.
    uploaded: Claim,
    /// Counts this upload in `AdmissionControl::uploads` while it holds memory in that share.
    counted: Claim,
    /// Claims on the reserve and on its per-second quota. Set once the reserve has granted the
    /// whole rest of the value. An upload that cannot stall needs no quota.
    reserved: Option<(Claim, Option<Claim>)>,
    /// False once the client has hung up, since no more input can be delayed.
    can_stall: bool,
    wait: Option<Waiter>,
}

impl UploadAllowance {
    pub(super) fn new(control: &Arc<AdmissionControl>, total_bytes: usize) -> Self {
        Self {
            control: Arc::clone(control),
            total_bytes,
            claim: Claim::empty(&control.budget.account),
            uploaded: Claim::empty(&control.budget.uploaded),
            counted: Claim::empty(&control.uploads),
            reserved: None,
            can_stall: true,
            wait: None,
        }
    }

    /// Grows the allowance to at least `bytes`. Returns false if the upload has to wait.
    pub(super) fn grow_to(&mut self, bytes: usize, now: Time) -> bool {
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
            *self.control.queue.lock().entry(now.micros()).or_default() += 1;
            self.control.latest_wait.store(now.micros(), Relaxed);
        }
        Waiter::wait(&mut self.wait, &self.control.budget, self.claim.amount(), now);
        false
    }

    /// Gives back what was granted for bytes that did not come.
    pub(super) fn shrink_to(&mut self, bytes: usize) {
        if self.reserved.is_none() && bytes < self.claim.amount() {
            self.claim.resize(bytes);
            self.uploaded.resize(bytes);
            self.counted.resize(bytes.min(1));
        }
    }

    /// Notes that the client has hung up. The upload can no longer stall, so it may use the reserve
    /// regardless of the queue and the quota.
    pub(super) fn note_hang_up(&mut self) {
        self.can_stall = false;
    }

    pub(super) fn admission(&self, now: Time) -> Admission {
        self.wait.as_ref().map_or(Admission::Granted, |wait| wait.admission(now))
    }

    /// Leaves the queue, if the upload is in it, until the upload next asks for more.
    pub(super) fn stop_waiting(&mut self) {
        let Some(since) = self.wait.take().map(|wait| wait.since.micros()) else { return };
        _ = self.control.latest_wait.compare_exchange(since, 0, Relaxed, Relaxed);
        if let Entry::Occupied(mut count) = self.control.queue.lock().entry(since) {
            *count.get_mut() -= 1;
            if *count.get() == 0 {
                count.remove();
            }
        }
    }

    /// Whether the queue order lets this upload grow. An upload that already holds memory skips the
    /// queue, since the waiters may need it to finish and free that memory.
    fn has_its_turn(&self, now: Time) -> bool {
        if self.claim.amount() > 0 || !self.control.budget.is_awaited() {
            return true;
        }
        let came = self.wait.as_ref().map_or(now, |wait| wait.since);
        let first = self.control.queue.lock().first_key_value().map(|(&micros, _)| micros);
        first.is_none_or(|first| came.since(Time::from_micros(first)) <= OVERTAKING)
    }

    /// Whether the upload is new enough to use the reserve. One that is not waiting always is.
    /// Among waiters, only the newest is. Once that one has left the queue, any recent waiter is.
    fn is_newcomer(&self, now: Time) -> bool {
        self.wait.as_ref().is_none_or(|wait| match self.control.latest_wait.load(Relaxed) {
            0 => wait.is_recent(now),
            latest => latest == wait.since.micros(),
        })
    }

    fn take_from_share(&mut self, bytes: usize) -> bool {
        let (budget, held_bytes) = (&*self.control.budget, self.claim.amount());
        let later_bytes = self.total_bytes - bytes;
        let is_among_few = self.control.uploads.used() - self.counted.amount() < FEW_UPLOADS;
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
            true if self.is_newcomer(now) => {
                Some(self.control.budget.claim_reserve_quota(missing_bytes, now)?)
            }
            true => return None,
            false => None,
        };
        let reserved = Claim::of(&self.control.budget.reserve, missing_bytes)?;
        let is_granted =
            self.claim.resize_below(self.total_bytes, self.control.budget.sixteenths(15));
        is_granted.then(|| self.reserved = Some((reserved, place)))
    }
}

impl Drop for UploadAllowance {
    fn drop(&mut self) {
        self.stop_waiting();
    }
}

/// The part of the budget that holds one long request line.
pub(super) struct LineAllowance {
    control: Arc<AdmissionControl>,
    claim: Claim,
    right_of_way: Claim,
    wait: Option<Waiter>,
}

impl LineAllowance {
    pub(super) fn new(control: &Arc<AdmissionControl>) -> Self {
        Self {
            control: Arc::clone(control),
            claim: Claim::empty(&control.budget.account),
            right_of_way: Claim::empty(&control.right_of_way),
            wait: None,
        }
    }

    pub(super) fn bytes(&self) -> usize {
        self.claim.amount()
    }

    pub(super) fn grow_to(&mut self, bytes: usize, now: Time) -> Admission {
        let (held_bytes, ceiling) = (self.claim.amount(), self.control.budget.sixteenths(14));
        let is_granted =
            self.claim.resize_below(bytes, ceiling.saturating_sub(LINE_GROWTH * bytes))
                || (self.right_of_way.resize(1) && self.claim.resize_below(bytes, ceiling));
        if is_granted {
            self.wait = None;
            return Admission::Granted;
        }
        let is_late = Waiter::wait(&mut self.wait, &self.control.budget, held_bytes, now)
            == Admission::Refused;
        // Waiting transfers keep their memory. If they hold too much for this line to fit, nothing
        // can proceed until the line is refused.
        let is_deadlocked = self.right_of_way.amount() > 0
            && self.control.budget.waiting_bytes() + (bytes - held_bytes)
                > self.control.budget.sixteenths(13);
        if is_deadlocked || is_late { Admission::Refused } else { Admission::Queued }
    }

    /// Releases `right_of_way` to other lines. Call once the whole line has arrived.
    pub(super) fn stop_growing(&mut self) {
        self.right_of_way.resize(0);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const MB: usize = 1_000_000;

    fn control() -> Arc<AdmissionControl> {
        AdmissionControl::new(&Arc::new(TransferBudget::new(&Arc::new(Account::new(32 * MB)))))
    }

    fn second(number: u64) -> Time {
        Time::from_micros(number * 1_000_000)
    }

    #[test]
    fn uploads_of_any_sizes_in_any_order_all_finish() {
        for seed in 0..50 {
            let (control, mut random) = (control(), fastrand::Rng::with_seed(seed));
            let mut uploads: Vec<_> = (0..100)
                .map(|_| (UploadAllowance::new(&control, random.usize(1..14 * MB)), 0))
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
            assert_eq!((control.budget.account.used(), control.budget.is_awaited()), (0, false));
        }
    }

    /// Uploads that have come a microsecond apart, and stalled.
    fn stalled_crowd(control: &Arc<AdmissionControl>) -> Vec<UploadAllowance> {
        let arrive = |micros| {
            let mut upload = UploadAllowance::new(control, MB);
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
        let control = control();
        let mut crowd = stalled_crowd(&control);
        for now in (1..20).map(second) {
            retry(&mut crowd, now);
            assert_eq!(control.budget.is_starved(), now > second(10));
            if now > second(2) {
                assert!((0..100).all(|_| UploadAllowance::new(&control, MB).grow_to(MB, now)));
            }
        }
        assert_eq!(crowd[400].admission(second(30)), Admission::Queued);
        assert_eq!(crowd[400].admission(second(31)), Admission::Refused);
    }

    #[test]
    fn an_upload_that_comes_right_after_the_crowd_is_next_in_the_reserve() {
        let control = control();
        let (mut crowd, mut newcomer) =
            (stalled_crowd(&control), UploadAllowance::new(&control, MB));
        assert!(!newcomer.grow_to(MB, Time::from_micros(600)));
        retry(&mut crowd, second(1));
        assert!(newcomer.grow_to(MB, second(1)));
    }

    #[test]
    fn smaller_uploads_do_not_overtake_a_waiting_one_for_long() {
        let control = control();
        let mut holders = [(); 2].map(|()| UploadAllowance::new(&control, 5 * MB));
        assert!(holders.iter_mut().all(|holder| holder.grow_to(5 * MB, second(1))));
        let [mut first, mut later] =
            [14 * MB, 9 * MB].map(|bytes| UploadAllowance::new(&control, bytes));
        assert!(!first.grow_to(MB, second(1)) && !later.grow_to(MB, second(2)));
        drop(holders);
        assert!(!later.grow_to(MB, second(3)));
        assert!(first.grow_to(MB, second(3)) && later.grow_to(MB, second(3)));
    }

    #[test]
    fn two_of_the_largest_values_fit_at_once() {
        let control = control();
        let mut uploads = [(); 2].map(|()| UploadAllowance::new(&control, 14 * MB));
        assert!(uploads.iter_mut().all(|upload| upload.grow_to(14 * MB - 1, second(0))));
    }

    #[test]
    fn a_line_that_can_never_fit_is_refused_at_once() {
        let mut line = LineAllowance::new(&control());
        assert_eq!(line.grow_to(27 * MB, second(0)), Admission::Granted);
        assert_eq!(line.grow_to(29 * MB, second(0)), Admission::Refused);
    }
}
