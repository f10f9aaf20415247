//! One thread's random operations, and its model of the keys that only it writes.

use std::sync::{Arc, LazyLock};
use std::thread;
use std::time::Duration;

use fastrand::Rng;

use super::witness::{self, CLIENTS, DIGITS, KEYS_PER_CLIENT, Witness};
use crate::cache::{
    Adjust, Adjusted, Cache, Deadline, Delete, Deleted, FakeDisk, Fetch, Found, Handle,
    Invalidated, Key, Later, Mode, ReadBuffer, Store, Stored, Time, Wait,
};

const LARGEST_VALUE_BYTES: usize = 100_000;
const OFFSETS: usize = 1 << 16;
/// The first keys of each client are read by the others too.
const SHARED_KEYS: usize = 100;
const KEYS_READ_AHEAD: usize = 3;

/// No part of it reads as a number.
static NOISE: LazyLock<Vec<u8>> = LazyLock::new(|| {
    let mut random = Rng::with_seed(0);
    (0..OFFSETS + LARGEST_VALUE_BYTES).map(|_| random.u8(b'A'..)).collect()
});

#[derive(Clone, PartialEq)]
struct Entry {
    value: Vec<u8>,
    flags: u32,
    deadline: Deadline,
    cas: u64,
}

impl Entry {
    fn of(found: Found<'_>, now: Time) -> Self {
        let mut value = Vec::with_capacity(found.value_bytes());
        found
            .pages()
            .into_iter()
            .flat_map(|pages| pages.slices(0))
            .for_each(|page| value.extend_from_slice(page));
        found.copy_tail(&mut value);
        Self { value, flags: found.flags(), deadline: found.facts(now).deadline, cas: found.cas() }
    }
}

#[derive(Clone, Default)]
struct History {
    entry: Option<Entry>,
    /// Each write of the key gets a greater token, across restarts too.
    latest_cas: u64,
    outdated_cas: u64,
}

/// What stays the same for a round.
#[derive(Clone, Copy)]
pub(super) struct Round<'a> {
    pub(super) cache: &'a Cache,
    pub(super) disk: &'a FakeDisk,
    pub(super) witness: &'a Witness,
    pub(super) now: Time,
    pub(super) may_refuse: bool,
}

pub(super) struct Client {
    thread: usize,
    handle: Handle,
    random: Rng,
    buffer: ReadBuffer,
    histories: Vec<History>,
    /// Own keys that the next operations are for.
    upcoming: Vec<usize>,
}

impl Client {
    pub(super) fn new(cache: &Arc<Cache>, thread: usize, random: Rng) -> Self {
        let histories = vec![History::default(); KEYS_PER_CLIENT];
        Self {
            thread,
            handle: Handle::new(cache, thread),
            random,
            buffer: ReadBuffer::default(),
            histories,
            upcoming: Vec::new(),
        }
    }

    pub(super) fn forget_all(&mut self) {
        self.histories.iter_mut().for_each(|history| history.entry = None);
    }

    /// After a restart, items have new tokens. With `is_lossy`, some had no room.
    pub(super) fn reconnect(
        &mut self,
        cache: &Arc<Cache>,
        witness: &Witness,
        is_lossy: bool,
        now: Time,
    ) {
        self.handle = Handle::new(cache, self.thread);
        for (number, history) in (self.thread * KEYS_PER_CLIENT..).zip(&mut self.histories) {
            let name = witness::key(number);
            match (
                self.handle.peek(self.handle.key(&name).unwrap(), now, |found| found.cas()),
                &mut history.entry,
            ) {
                (Some(cas), Some(entry)) => {
                    entry.cas = cas;
                    history.note_cas(cas);
                }
                (None, _) if is_lossy => witness.excuse(number),
                _ => {}
            }
        }
    }

    pub(super) fn run(&mut self, round: Round<'_>, operations: u64) {
        for _ in 0..operations {
            let among = self.random.usize(1..=KEYS_PER_CLIENT);
            let own = self.upcoming.pop().unwrap_or_else(|| self.random.usize(..among));
            let number = self.thread * KEYS_PER_CLIENT + own;
            let history = &mut self.histories[own];
            let is_gone = round.witness.take(number);
            history.entry.take_if(|entry| is_gone || entry.deadline.has_passed(round.now));
            let name = witness::key(number);
            let key = self.handle.key(&name).unwrap();
            match self.random.u32(..100_000) {
                ..45_000 => self.read(round, number, key, None),
                45_000..49_000 => {
                    let deadline = self.any_deadline(round.now);
                    self.read(round, number, key, Some(deadline));
                }
                49_000..87_000 => self.store(round, number, key),
                87_000..92_000 => self.adjust(round, number, key),
                92_000..96_000 => self.delete(round, number, key),
                96_000..99_980 => self.read_anothers(round),
                _ => self.invalidate(round, own, &name),
            }
        }
        self.handle.swap_recalls(&mut None);
        self.handle.settle(round.now);
    }

    /// Does a reader's work until the operation has what it needs.
    fn patiently<R>(
        &mut self,
        round: Round<'_>,
        mut operate: impl FnMut(&mut Handle) -> Result<R, Later>,
    ) -> R {
        loop {
            if let Ok(outcome) = operate(&mut self.handle) {
                return outcome;
            }
            if self.upcoming.is_empty() && self.random.u8(..8) == 0 {
                self.read_ahead(round.now);
            }
            while self.handle.take_wait() == Wait::Disk {
                self.handle.settle(round.now);
                round
                    .cache
                    .serve_recalls(round.disk, &mut self.buffer, Duration::ZERO, || round.now);
                if self.handle.take_wait() == Wait::Disk {
                    thread::yield_now();
                }
            }
        }
    }

    /// As for a pipeline. Each key comes up twice, so that its value may be outdated by then.
    fn read_ahead(&mut self, now: Time) {
        for _ in 0..KEYS_READ_AHEAD {
            let own = self.random.usize(..KEYS_PER_CLIENT);
            let name = witness::key(self.thread * KEYS_PER_CLIENT + own);
            if self.handle.recall_ahead(self.handle.key(&name).unwrap(), now) {
                self.upcoming.extend([own, own]);
            }
        }
    }

    fn history(&mut self, number: usize) -> &mut History {
        &mut self.histories[number % KEYS_PER_CLIENT]
    }

    /// For when the cache has acted as if the key were absent.
    #[track_caller]
    fn accept_absence(&mut self, round: Round<'_>, number: usize) {
        let entry = self.history(number).entry.take();
        assert!(entry.is_none() || round.witness.has_gone(number), "key {number} is missing");
    }

    #[track_caller]
    fn present(&mut self, number: usize) -> &mut Entry {
        self.history(number).entry.as_mut().unwrap_or_else(|| panic!("key {number} should be gone"))
    }

    fn read(&mut self, round: Round<'_>, number: usize, key: Key<'_>, touch: Option<Deadline>) {
        let (request, now) = (Fetch { touch, ..Fetch::default() }, round.now);
        let found = self.patiently(round, |handle| match touch {
            None => handle.get(key, now, |found| Entry::of(found, now)),
            Some(_) => handle.fetch(key, &request, now, |found, _| Entry::of(found, now)),
        });
        let Some(found) = found else { return self.accept_absence(round, number) };
        let entry = self.present(number);
        entry.deadline = touch.unwrap_or(entry.deadline);
        assert!(found == *entry, "key {number} has a wrong value, token or deadline");
    }

    /// Its owner may be changing it, but its flags always vouch for its start.
    fn read_anothers(&mut self, round: Round<'_>) {
        let number =
            self.random.usize(..CLIENTS) * KEYS_PER_CLIENT + self.random.usize(..SHARED_KEYS);
        let name = witness::key(number);
        let key = self.handle.key(&name).unwrap();
        let found = self.patiently(round, |handle| {
            handle.get(key, round.now, |found| Entry::of(found, round.now))
        });
        if let Some(Entry { value, flags: flags @ 1.., deadline, .. }) = found {
            let (offset, bytes) = (flags as usize % OFFSETS, flags as usize / OFFSETS);
            let is_right = value.get(..bytes) == Some(&NOISE[offset..][..bytes]);
            assert!(is_right && !deadline.has_passed(round.now), "key {number} is torn or expired");
        }
    }

    fn any_deadline(&mut self, now: Time) -> Deadline {
        match self.random.u8(..32) {
            0 => Deadline::PAST,
            1..12 => Deadline::NEVER,
            _ => Deadline::after(
                now,
                Duration::from_millis(1000 + (self.random.u64(..1 << 27) >> self.random.u32(..18))),
            ),
        }
    }

    /// With its flags.
    fn any_value(&mut self) -> (Vec<u8>, u32) {
        let most_bytes = match self.random.u16(..1000) {
            ..150 => {
                return (
                    format!("{:<1$}", self.random.u32(..), self.random.usize(..300)).into(),
                    0,
                );
            }
            150..850 => 400,
            850..990 => 4000,
            _ => LARGEST_VALUE_BYTES,
        };
        let (offset, bytes) = (self.random.usize(..OFFSETS), self.random.usize(..most_bytes));
        (
            NOISE[offset..][..bytes].into(),
            (offset + OFFSETS * bytes.min(usize::from(u16::MAX))) as u32,
        )
    }

    fn store(&mut self, round: Round<'_>, number: usize, key: Key<'_>) {
        let mode = [Mode::Add, Mode::Replace, Mode::Append, Mode::Prepend]
            .get(self.random.usize(..13))
            .copied()
            .filter(|&mode| mode != Mode::Prepend || number % KEYS_PER_CLIENT >= SHARED_KEYS)
            .unwrap_or(Mode::Set);
        let ((value, flags), deadline) = (self.any_value(), self.any_deadline(round.now));
        let History { latest_cas, outdated_cas, .. } = *self.history(number);
        let compare = [latest_cas, outdated_cas]
            .get(self.random.usize(..8))
            .copied()
            .filter(|_| mode == Mode::Set);
        let request = Store {
            compare,
            max_value_bytes: LARGEST_VALUE_BYTES,
            ..Store::new(mode, flags, deadline)
        };
        // An `add` that succeeds wipes out the record of the eviction that let it.
        let was_present = self.handle.peek(key, round.now, |_| ()).is_some();
        if !was_present {
            self.accept_absence(round, number);
        }
        let stored = self.patiently(round, |handle| {
            match handle.store(key, value.as_slice().into(), &request, round.now) {
                Stored::Later => Err(Later),
                stored => Ok(stored),
            }
        });
        let is_too_long = |old: &Entry| {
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
            entry.cas = cas;
        } else {
            self.history(number).entry = Some(Entry { value, flags, deadline, cas });
        }
        self.history(number).note_cas(cas);
    }

    fn adjust(&mut self, round: Round<'_>, number: usize, key: Key<'_>) {
        let request = Adjust { delta: self.random.u64(..1 << 40), ..Adjust::default() };
        let adjusted =
            self.patiently(round, |handle| match handle.adjust(key, &request, round.now) {
                Adjusted::Later => Err(Later),
                adjusted => Ok(adjusted),
            });
        match adjusted {
            Adjusted::NotFound => self.accept_absence(round, number),
            Adjusted::NoMemory => assert!(round.may_refuse, "a full cache refused a write"),
            Adjusted::Done { number: sum, cas, .. } => {
                let entry = self.present(number);
                let digits = entry.value.split(|&byte| byte == b' ').next().unwrap();
                assert_eq!(
                    sum,
                    str::from_utf8(digits).unwrap().parse::<u64>().unwrap() + request.delta
                );
                (entry.value, entry.cas) = (format!("{sum:<0$}", entry.value.len()).into(), cas);
                self.history(number).note_cas(cas);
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
        if let Deleted::Done { value_bytes, .. } =
            self.handle.delete(key, &Delete::default(), round.now)
        {
            assert_eq!(self.present(number).value.len(), value_bytes);
            self.history(number).entry = None;
        }
        self.accept_absence(round, number);
    }

    fn invalidate(&mut self, round: Round<'_>, own: usize, name: &[u8]) {
        let cut = [0, 1, 1, 2, 2, 3][self.random.usize(..6)];
        if round.cache.invalidate(&name[..DIGITS - cut], round.now) == Invalidated::Done {
            let count = 10_usize.pow(cut as u32);
            self.histories[own - own % count..][..count]
                .iter_mut()
                .for_each(|history| history.entry = None);
        }
    }
}

impl History {
    #[track_caller]
    fn note_cas(&mut self, cas: u64) {
        assert!(cas > self.latest_cas, "a token was issued out of order");
        self.outdated_cas = std::mem::replace(&mut self.latest_cas, cas);
    }
}
