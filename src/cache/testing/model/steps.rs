//! The model's random operations, each with what a plain map says must come of it.

use std::time::Duration;

use super::{Entry, KEPT_PREFIX, Model};
use crate::cache::{
    Adjust, Adjusted, Deadline, Delete, Deleted, Found, Invalidated, Mode, Store, Stored, Time,
};

pub(super) fn entry_of(found: Found<'_>, now: Time) -> Entry {
    let value = found.to_value().as_value().slices().collect::<Vec<_>>().concat();
    entry_with(value, found, now)
}

pub(super) fn entry_with(value: Vec<u8>, found: Found<'_>, now: Time) -> Entry {
    Entry { value, flags: found.flags(), deadline: found.facts(now).deadline, cas: found.cas() }
}

impl Model {
    pub(super) fn step(&mut self) {
        let key = self.any_key();
        self.step_on(&key);
    }

    pub(super) fn step_on(&mut self, key: &[u8]) {
        match self.random.u32(..100_000) {
            ..45_000 => self.store(key),
            // Enough reads for a compressed value to be made plain again.
            45_000..46_000 if self.compressor.is_some() => {
                (0..9).for_each(|_| self.read(key, None))
            }
            45_000..70_000 => self.read(key, None),
            70_000..76_000 => {
                let deadline = self.any_deadline();
                self.read(key, Some(deadline));
            }
            76_000..82_000 => self.delete(key),
            82_000..88_000 => self.adjust(key),
            88_000..92_000 => self.load(key),
            92_000..92_200 => self.invalidate(key),
            92_200..98_000 => {
                self.cache.sweep(self.now);
                self.absorb_events();
                self.work_the_compressor();
                self.work_the_disk();
            }
            98_000..99_980 => self.advance_by_up_to(2.0),
            99_980..99_997 => self.advance_by_up_to(3e7),
            _ => {
                let at = self.any_deadline().min(Deadline::after(self.now, Duration::from_secs(5)));
                self.flush(at);
            }
        }
    }

    pub(super) fn flush(&mut self, at: Deadline) {
        self.cache.flush(at, self.now);
        self.flush_at = at;
        self.advance(Duration::ZERO);
        self.absorb_events();
    }

    /// Usually by most of a key, which ends a few items, and now and then by little of it.
    fn invalidate(&mut self, key: &[u8]) {
        let cut = if self.random.u8(..40) == 0 { key.len() } else { key.len().min(3) };
        let prefix = &key[..key.len() - self.random.usize(..cut)];
        assert_eq!(self.cache.invalidate(prefix, self.now), Invalidated::Done);
        let ended = self.living.extract_if(|key, _| key.starts_with(prefix));
        self.invalidated.extend(ended.map(|(key, _)| key));
    }

    fn advance_by_up_to(&mut self, seconds: f64) {
        let millis = self.log_uniform(seconds * 1000.0);
        self.advance(Duration::from_millis(millis as u64));
    }

    fn log_uniform(&mut self, largest: f64) -> f64 {
        (largest + 1.0).powf(self.random.f64()) - 1.0
    }

    /// Some keys are much more popular than others, and some are as long as keys get.
    fn any_key(&mut self) -> Vec<u8> {
        let among = self.random.usize(1..=self.keys);
        let number = self.random.usize(..among);
        let prefix = if number % 100 == 1 { KEPT_PREFIX } else { b"" };
        let width = if number.is_multiple_of(50) { 250 } else { number % 30 };
        [prefix, format!("{number:0width$}").as_bytes()].concat()
    }

    fn any_deadline(&mut self) -> Deadline {
        match self.random.u8(..20) {
            0 => Deadline::PAST,
            1..8 => Deadline::NEVER,
            _ => Deadline::after(self.now, Duration::from_secs(1 + self.log_uniform(1e9) as u64)),
        }
    }

    fn any_value(&mut self) -> Vec<u8> {
        if self.random.u8(..5) == 0 {
            return self.random.u64(..).to_string().into();
        }
        let bytes = self.log_uniform(self.largest_value_bytes as f64) as usize;
        if self.cache.common.options.compress && self.random.u8(..8) > 0 {
            return self.compressible_value(bytes);
        }
        let mut value = vec![b'x'; bytes];
        self.random.fill(value.get_mut(1..).unwrap_or_default());
        value
    }

    /// A CAS token to compare with. It is usually `None`, and otherwise right half of the time.
    fn any_token(&mut self, key: &[u8]) -> Option<u64> {
        let right = self.living.get(key).map_or(1, |entry| entry.cas);
        (self.random.u8(..6) == 0).then(|| right + self.random.u64(..2))
    }

    fn any_chosen_cas(&mut self) -> Option<u64> {
        (self.random.u8(..20) == 0).then(|| self.random.u64(1..1 << 60))
    }

    fn remember(&mut self, key: &[u8], entry: Entry) {
        if entry.deadline.has_passed(self.now) {
            self.living.remove(key);
        } else {
            self.living.insert(key.into(), entry);
        }
    }

    fn expect_refusals_to_be_allowed(&self) {
        assert!(!self.cache.common.options.evict, "a full cache refused a write");
    }

    fn read(&mut self, key: &[u8], touch: Option<Deadline>) {
        let (hashed, now) = (self.handle.key(key).unwrap(), self.now);
        let found = match self
            .handle
            .get(hashed, touch, &mut self.reads, now, |found| entry_of(found, now))
        {
            Ok(found) => found,
            Err(wait) => return self.wait_and_retry(wait, key, |model| model.read(key, touch)),
        };
        let expected = self
            .living
            .get(key)
            .map(|entry| Entry { deadline: touch.unwrap_or(entry.deadline), ..entry.clone() });
        assert!(found == expected, "a read gave the wrong item");
        expected.into_iter().for_each(|entry| self.remember(key, entry));
        // Bringing the value back to RAM may have evicted even this item.
        self.absorb_events();
    }

    /// A look-aside miss, which gives the item a weight.
    fn load(&mut self, key: &[u8]) {
        self.read(key, None);
        if !self.living.contains_key(key) {
            self.advance_by_up_to(0.1);
            self.store(key);
        }
    }

    fn store(&mut self, key: &[u8]) {
        let rare_modes = [Mode::Add, Mode::Replace, Mode::Append, Mode::Prepend];
        let mode = rare_modes.get(self.random.usize(..12)).copied().unwrap_or(Mode::Set);
        let (value, flags) = (self.any_value(), self.random.u32(..) * self.random.u32(..2));
        let request = Store {
            compare: self.any_token(key),
            chosen_cas: self.any_chosen_cas(),
            max_value_bytes: 2 * self.largest_value_bytes,
            ..Store::new(mode, flags, self.any_deadline())
        };
        self.store_as(key, value, request);
    }

    fn store_as(&mut self, key: &[u8], value: Vec<u8>, request: Store) {
        let Store { mode, flags, .. } = request;
        let stored = self.handle.store(
            self.handle.key(key).unwrap(),
            value.as_slice().into(),
            &request,
            &mut self.reads,
            self.now,
        );
        let stored = match stored {
            Ok(stored) => stored,
            Err(wait) => {
                return self.wait_and_retry(wait, key, |model| model.store_as(key, value, request));
            }
        };
        self.absorb_events();
        let old = self.living.get(key);
        let is_mismatch = old.zip(request.compare).is_some_and(|(old, cas)| old.cas != cas);
        let mut new = Entry { value, flags, deadline: request.deadline, cas: 0 };
        match (mode, old) {
            (Mode::Add, Some(_)) | (Mode::Append | Mode::Prepend, None) => {
                return assert_eq!(stored, Stored::Declined);
            }
            (Mode::Set | Mode::Replace, None) if request.compare.is_some() => {
                return assert_eq!(stored, Stored::NotFound);
            }
            (Mode::Replace, None) => return assert_eq!(stored, Stored::Declined),
            _ if is_mismatch => return assert!(matches!(stored, Stored::Exists(_))),
            (Mode::Append | Mode::Prepend, Some(old)) => {
                let parts = if mode == Mode::Append {
                    [&old.value[..], &new.value]
                } else {
                    [&new.value[..], &old.value]
                };
                new = Entry { value: parts.concat(), ..old.clone() };
                if new.value.len() + 4 * usize::from(new.flags != 0) > request.max_value_bytes {
                    return assert_eq!(stored, Stored::Declined);
                }
            }
            _ => {}
        }
        let Stored::Done { cas, value_bytes, .. } = stored else {
            assert_eq!(stored, Stored::NoMemory);
            return self.expect_refusals_to_be_allowed();
        };
        assert_eq!(value_bytes, new.value.len());
        assert!(old.is_none_or(|old| old.cas != cas));
        assert!(
            request.chosen_cas.is_none_or(|chosen| chosen == cas)
                || new.deadline.has_passed(self.now)
        );
        self.remember(key, Entry { cas, ..new });
    }

    fn delete(&mut self, key: &[u8]) {
        let request = Delete {
            compare: self.any_token(key),
            invalidate: self.random.u8(..4) == 0,
            deadline: Some(self.any_deadline()),
            chosen_cas: self.any_chosen_cas(),
            ..Delete::default()
        };
        let hashed = self.handle.key(key).unwrap();
        let deleted = self.handle.delete(hashed, &request, self.now);
        self.absorb_events();
        match self.living.get(key).cloned() {
            None => assert_eq!(deleted, Deleted::NotFound),
            Some(old) if request.compare.is_some_and(|cas| cas != old.cas) => {
                assert_eq!(deleted, Deleted::Exists)
            }
            Some(_) if deleted == Deleted::NoMemory => self.expect_refusals_to_be_allowed(),
            Some(old) => {
                assert!(matches!(deleted, Deleted::Done { .. }));
                let after = self
                    .handle
                    .peek(hashed, self.now, |found| (found.cas(), found.facts(self.now).stale));
                let deadline =
                    request.deadline.filter(|_| request.invalidate).unwrap_or(Deadline::PAST);
                assert_eq!(
                    after.is_some_and(|(cas, stale)| stale && cas != old.cas),
                    !deadline.has_passed(self.now)
                );
                self.remember(key, Entry { deadline, cas: after.unwrap_or_default().0, ..old });
            }
        }
    }

    fn adjust(&mut self, key: &[u8]) {
        let request = Adjust {
            delta: self.random.u64(..) >> self.random.u32(..64),
            down: self.random.bool(),
            ..Adjust::default()
        };
        let hashed = self.handle.key(key).unwrap();
        let adjusted = match self.handle.adjust(hashed, &request, &mut self.reads, self.now) {
            Ok(adjusted) => adjusted,
            Err(wait) => return self.wait_and_retry(wait, key, |model| model.adjust(key)),
        };
        self.absorb_events();
        let Some(old) = self.living.get(key).cloned() else {
            return assert_eq!(adjusted, Adjusted::NotFound);
        };
        let first_word =
            old.value.split(|&byte| byte == b' ').next().and_then(|word| str::from_utf8(word).ok());
        match (first_word.and_then(|word| word.parse::<u64>().ok()), adjusted) {
            (Some(_), Adjusted::NoMemory) => self.expect_refusals_to_be_allowed(),
            (Some(before), Adjusted::Done { number, cas, .. }) => {
                let expected = if request.down {
                    before.saturating_sub(request.delta)
                } else {
                    before.wrapping_add(request.delta)
                };
                assert!(number == expected && cas != old.cas);
                let value = format!("{number:<width$}", width = old.value.len()).into();
                self.remember(key, Entry { value, cas, ..old });
            }
            // A large item is never a number, whatever it starts with.
            (before, _) => assert!(
                adjusted == Adjusted::NotANumber && (before.is_none() || old.value.len() > 700)
            ),
        }
    }
}
