//! One thread's random operations, and its model of the keys that only it writes.

use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;
use std::thread;

use fastrand::Rng;

use super::history::{ExpectedItem, History, maybe_choose_cas};
use super::inputs::{LARGEST_VALUE_BYTES, any_deadline, any_value, matches_flags};
use super::losses::{self, CLIENTS, DIGITS, KEYS_PER_CLIENT, LossTracker};
use crate::cache::{
    Adjust, Adjusted, Cache, Deadline, Delete, Deleted, FakeDisk, Handle, Invalidated, Key, Mode,
    PendingReads, ReadBuffer, Store, Stored, Time, Wait,
};

/// The first keys of each client are read by the others too.
const SHARED_KEYS: usize = 100;
const KEYS_READ_AHEAD: usize = 3;

/// What stays the same for a round.
#[derive(Clone, Copy)]
pub(super) struct Round<'a> {
    pub(super) cache: &'a Cache,
    pub(super) disk: &'a FakeDisk,
    /// While it is set, the clients leave the disk to the world, which may leave it idle.
    pub(super) is_stalled: &'a AtomicBool,
    pub(super) losses: &'a LossTracker,
    pub(super) now: Time,
    pub(super) may_refuse: bool,
    /// A read of a value on flash may be answered as a miss, though its item has to stay.
    pub(super) may_miss: bool,
    /// A command that changes a value on flash may have to remove the item instead.
    pub(super) may_fail_changes: bool,
}

pub(super) struct Client {
    thread: usize,
    handle: Handle,
    reads: PendingReads,
    random: Rng,
    buffer: ReadBuffer,
    histories: Vec<History>,
    /// Own keys that the next operations are for.
    upcoming: Vec<usize>,
}

/// What becomes of the items' CAS tokens when another cache takes over.
#[derive(Clone, Copy)]
pub(super) enum Tokens {
    Kept,
    New,
}

impl Client {
    pub(super) fn new(cache: &Arc<Cache>, thread: usize, random: Rng) -> Self {
        let histories = vec![History::default(); KEYS_PER_CLIENT];
        Self {
            thread,
            handle: Handle::new(cache, thread),
            reads: PendingReads::default(),
            random,
            buffer: ReadBuffer::default(),
            histories,
            upcoming: Vec::new(),
        }
    }

    pub(super) fn forget_all(&mut self) {
        self.histories.iter_mut().for_each(|history| history.entry = None);
    }

    /// Follows a restart or an upgrade. With `is_lossy`, some had no room.
    pub(super) fn reconnect(
        &mut self,
        cache: &Arc<Cache>,
        losses: &LossTracker,
        (is_lossy, tokens): (bool, Tokens),
        now: Time,
    ) {
        self.handle = Handle::new(cache, self.thread);
        for (number, history) in (self.thread * KEYS_PER_CLIENT..).zip(&mut self.histories) {
            let name = losses::key(number);
            let cas = self.handle.peek(self.handle.key(&name).unwrap(), now, |found| found.cas());
            match (cas, &history.entry) {
                (Some(cas), Some(entry)) => match tokens {
                    Tokens::Kept => assert_eq!(cas, entry.cas, "a token has changed"),
                    Tokens::New => history.note_cas(cas, entry.chosen_cas()),
                },
                (None, _) if is_lossy => losses.excuse(number),
                _ => {}
            }
        }
    }

    /// Runs this many operations and checks each answer against the model. It also runs a few extra
    /// ones, for which the model has no single right answer.
    pub(super) fn run(&mut self, round: Round<'_>, operations: u64) {
        for _ in 0..operations {
            match self.random.u32(..100_000) {
                ..20 => self.invalidate(round),
                20..4000 => self.read_anothers(round),
                _ => {}
            }
            let own = self.upcoming.pop().unwrap_or_else(|| self.any_own_key());
            let number = self.thread * KEYS_PER_CLIENT + own;
            let history = &mut self.histories[own];
            let is_gone = round.losses.take(number);
            history.entry.take_if(|entry| is_gone || entry.deadline.has_passed(round.now));
            let name = losses::key(number);
            let key = self.handle.key(&name).unwrap();
            match self.random.u8(..100) {
                ..46 => self.read(round, number, key, None),
                46..50 => {
                    let deadline = any_deadline(&mut self.random, round.now);
                    self.read(round, number, key, Some(deadline));
                }
                50..89 => self.store(round, number, key),
                89..94 => self.adjust(round, number, key),
                94..98 => self.delete(round, number, key),
                _ => self.mark_stale(round, number, key),
            }
            // Put the new value on flash too, to check that the older one that was read ahead is
            // not served in its place.
            if self.upcoming.last() == Some(&own) {
                round.cache.move_to_flash(&name, round.now);
            }
        }
        self.reads.clear();
        self.handle.submit_queued(round.now);
    }

    /// Picks one of the client's keys. Lower numbers come up more often.
    fn any_own_key(&mut self) -> usize {
        let among = self.random.usize(1..=KEYS_PER_CLIENT);
        self.random.usize(..among)
    }

    /// Runs an operation until it no longer waits, and does the flash readers' work in between.
    fn retry_until_done<R>(
        &mut self,
        round: Round<'_>,
        mut operate: impl FnMut(&mut Handle, &mut PendingReads) -> Result<R, Wait>,
    ) -> R {
        loop {
            if let Ok(outcome) = operate(&mut self.handle, &mut self.reads) {
                return outcome;
            }
            if self.upcoming.is_empty() && self.random.u8(..8) == 0 {
                self.read_ahead(round.now);
            }
            while self.handle.is_reading(&self.reads) {
                self.handle.submit_queued(round.now);
                if !round.is_stalled.load(Relaxed) {
                    round.disk.serve_flash_reads(round.cache, &mut self.buffer, round.now);
                }
                if self.handle.is_reading(&self.reads) {
                    thread::yield_now();
                }
            }
        }
    }

    /// Reads some keys ahead, as a pipeline does. Each is then used twice, so that the value that
    /// was read may be outdated by the second time.
    fn read_ahead(&mut self, now: Time) {
        for _ in 0..KEYS_READ_AHEAD {
            let own = self.random.usize(..KEYS_PER_CLIENT);
            let name = losses::key(self.thread * KEYS_PER_CLIENT + own);
            if self.handle.read_ahead(self.handle.key(&name).unwrap(), &mut self.reads, now) {
                self.upcoming.extend([own, own]);
            }
        }
    }

    fn history(&mut self, number: usize) -> &mut History {
        &mut self.histories[number % KEYS_PER_CLIENT]
    }

    fn maybe_compare(&mut self, number: usize) -> Option<u64> {
        self.histories[number % KEYS_PER_CLIENT].maybe_compare(&mut self.random)
    }

    /// Checks that the cache was right to treat the key as absent, and updates the model.
    #[track_caller]
    fn accept_absence(&mut self, round: Round<'_>, number: usize) {
        let entry = self.history(number).entry.take();
        assert!(entry.is_none() || round.losses.has_gone(number), "key {number} is missing");
    }

    #[track_caller]
    fn present(&mut self, number: usize) -> &mut ExpectedItem {
        self.history(number).entry.as_mut().unwrap_or_else(|| panic!("key {number} should be gone"))
    }

    fn read(&mut self, round: Round<'_>, number: usize, key: Key<'_>, touch: Option<Deadline>) {
        let now = round.now;
        let found = self.retry_until_done(round, |handle, reads| {
            handle.get(key, touch, reads, now, |found| ExpectedItem::of(found, now))
        });
        let Some(found) = found else {
            if let Some(entry) = &mut self.history(number).entry {
                entry.deadline = touch.unwrap_or(entry.deadline);
            }
            self.history(number).entry.take_if(|entry| entry.deadline.has_passed(now));
            match self.handle.peek(key, now, |found| found.facts(now).deadline) {
                Some(deadline) => {
                    assert!(round.may_miss, "key {number} was a miss on a working disk");
                    assert!(deadline == self.present(number).deadline, "key {number}'s deadline");
                }
                None => self.accept_absence(round, number),
            }
            return;
        };
        let entry = self.present(number);
        entry.deadline = touch.unwrap_or(entry.deadline);
        assert!(found == *entry, "key {number} has a wrong value, token or deadline");
    }

    /// Reads a key that another client may be changing. The start of its value must match its
    /// flags.
    fn read_anothers(&mut self, round: Round<'_>) {
        let number =
            self.random.usize(..CLIENTS) * KEYS_PER_CLIENT + self.random.usize(..SHARED_KEYS);
        let name = losses::key(number);
        let key = self.handle.key(&name).unwrap();
        let found = self.retry_until_done(round, |handle, reads| {
            handle.get(key, None, reads, round.now, |found| ExpectedItem::of(found, round.now))
        });
        if let Some(ExpectedItem { value, flags, deadline, .. }) = found {
            let is_right = matches_flags(&value, flags) && !deadline.has_passed(round.now);
            assert!(is_right, "key {number} is torn or expired");
        }
    }

    fn store(&mut self, round: Round<'_>, number: usize, key: Key<'_>) {
        // The others judge a shared key by how its value starts.
        let may_prepend = number % KEYS_PER_CLIENT >= SHARED_KEYS;
        let mode = match self.random.u8(..13) {
            0 => Mode::Add,
            1 => Mode::Replace,
            2 => Mode::Append,
            3 if may_prepend => Mode::Prepend,
            _ => Mode::Set,
        };
        let (value, flags) = any_value(&mut self.random, round.now);
        let deadline = any_deadline(&mut self.random, round.now);
        let compare = self.maybe_compare(number).filter(|_| mode == Mode::Set);
        let request = Store {
            compare,
            chosen_cas: maybe_choose_cas(&mut self.random),
            max_value_bytes: LARGEST_VALUE_BYTES,
            may_yield: self.random.bool(),
            ..Store::new(mode, flags, deadline)
        };
        // An `add` that succeeds wipes out the record of the eviction that let it.
        let was_present = self.handle.peek(key, round.now, |_| ()).is_some();
        if !was_present {
            self.accept_absence(round, number);
        }
        round.losses.take_replacement(number);
        let is_joining = matches!(mode, Mode::Append | Mode::Prepend);
        round.losses.allow_loss(number, is_joining && round.may_fail_changes);
        let stored = self.retry_until_done(round, |handle, reads| {
            handle.store(key, value.as_slice().into(), &request, reads, round.now)
        });
        round.losses.allow_loss(number, false);
        let has_replaced = round.losses.take_replacement(number);
        assert!(mode != Mode::Add || !has_replaced, "an add overwrote key {number}");
        let is_too_long = |old: &ExpectedItem| {
            old.value.len() + value.len() + 4 * usize::from(old.flags != 0) > LARGEST_VALUE_BYTES
        };
        let cas = match (stored, mode) {
            (Stored::Done { cas, .. }, _) => cas,
            (Stored::NoMemory, _) => {
                return assert!(round.may_refuse, "a full cache refused a write");
            }
            (Stored::Exists(_), _) => {
                return assert_ne!(compare.unwrap(), self.present(number).cas);
            }
            (_, Mode::Add) => {
                return assert!(
                    self.history(number).entry.is_some(),
                    "key {number} should be gone"
                );
            }
            (_, Mode::Append | Mode::Prepend)
                if self.history(number).entry.as_ref().is_some_and(is_too_long) =>
            {
                return;
            }
            _ => return self.accept_absence(round, number),
        };
        if compare.is_some() || mode == Mode::Replace {
            let old = self.present(number).cas;
            assert_eq!(compare.unwrap_or(old), old, "an outdated token won on key {number}");
        }
        if let Mode::Append | Mode::Prepend = mode {
            let entry = self.present(number);
            let at = if mode == Mode::Append { entry.value.len() } else { 0 };
            entry.value.splice(at..at, value);
        } else {
            self.history(number).entry = Some(ExpectedItem { value, flags, deadline, cas });
        }
        self.history(number).note_cas(cas, request.chosen_cas);
    }

    fn adjust(&mut self, round: Round<'_>, number: usize, key: Key<'_>) {
        let (delta, down) = (self.random.u64(..1 << 40), self.random.u8(..4) == 0);
        let request = Adjust { delta, down, ..Adjust::default() };
        round.losses.allow_loss(number, round.may_fail_changes);
        let adjusted = self.retry_until_done(round, |handle, reads| {
            handle.adjust(key, &request, reads, round.now)
        });
        round.losses.allow_loss(number, false);
        match adjusted {
            Adjusted::NotFound => self.accept_absence(round, number),
            Adjusted::NoMemory => assert!(round.may_refuse, "a full cache refused a write"),
            Adjusted::Done { number: sum, cas, .. } => {
                let entry = self.present(number);
                let digits = entry.value.split(|&byte| byte == b' ').next().unwrap();
                let before: u64 = str::from_utf8(digits).unwrap().parse().unwrap();
                assert_eq!(
                    sum,
                    if down { before.saturating_sub(delta) } else { before.wrapping_add(delta) }
                );
                entry.value = format!("{sum:<0$}", entry.value.len()).into();
                self.history(number).note_cas(cas, None);
            }
            _ => {
                let value = &self.present(number).value;
                let is_counter = |digits| {
                    str::from_utf8(digits).is_ok_and(|text| text.trim_end().parse::<u64>().is_ok())
                };
                assert!(value.len() > 700 || !is_counter(value), "key {number} is a counter");
            }
        }
    }

    fn delete(&mut self, round: Round<'_>, number: usize, key: Key<'_>) {
        let request = Delete { compare: self.maybe_compare(number), ..Delete::default() };
        if self.is_carried_out(round, number, key, &request) {
            self.history(number).entry = None;
        }
    }

    /// The value stays, under a new token and perhaps a new deadline.
    fn mark_stale(&mut self, round: Round<'_>, number: usize, key: Key<'_>) {
        // A restart drops an empty value that has a lease, since placeholders look the same.
        if self.history(number).entry.as_ref().is_some_and(|entry| entry.value.is_empty()) {
            return self.delete(round, number, key);
        }
        let request = Delete {
            invalidate: true,
            compare: self.maybe_compare(number),
            deadline: self.random.bool().then(|| any_deadline(&mut self.random, round.now)),
            chosen_cas: maybe_choose_cas(&mut self.random),
            ..Delete::default()
        };
        if !self.is_carried_out(round, number, key, &request) {
            return;
        }
        let entry = self.present(number);
        entry.deadline = request.deadline.unwrap_or(entry.deadline);
        self.history(number).entry.take_if(|entry| entry.deadline.has_passed(round.now));
        match self.handle.peek(key, round.now, |found| found.cas()) {
            Some(cas) => self.history(number).note_cas(cas, request.chosen_cas),
            None => self.accept_absence(round, number),
        }
    }

    fn is_carried_out(
        &mut self,
        round: Round<'_>,
        number: usize,
        key: Key<'_>,
        request: &Delete,
    ) -> bool {
        match self.handle.delete(key, request, round.now) {
            Deleted::Done { value_bytes, .. } => {
                let entry = self.present(number);
                let token = request.compare.unwrap_or(entry.cas);
                assert_eq!((value_bytes, token), (entry.value.len(), entry.cas), "key {number}");
                return true;
            }
            Deleted::Exists => assert_ne!(request.compare.unwrap(), self.present(number).cas),
            Deleted::NotFound => self.accept_absence(round, number),
            Deleted::NoMemory => {
                assert!(round.may_refuse && request.invalidate, "a delete was refused")
            }
        }
        false
    }

    fn invalidate(&mut self, round: Round<'_>) {
        let own = self.any_own_key();
        let name = losses::key(self.thread * KEYS_PER_CLIENT + own);
        let cut = [0, 1, 1, 2, 2, 3][self.random.usize(..6)];
        if round.cache.invalidate(&name[..DIGITS - cut], round.now) == Invalidated::Done {
            let count = 10_usize.pow(cut as u32);
            self.histories[own - own % count..][..count]
                .iter_mut()
                .for_each(|history| history.entry = None);
        }
    }
}
