//! Which keys the cache has said that it evicted or lost. Any other miss is a fault.

use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::SeqCst;

use crate::cache::{Event, Facts, Observer, Reason, Time};

pub(super) const CLIENTS: usize = 3;
pub(super) const KEYS_PER_CLIENT: usize = 10_000;
/// A key starts with its number, so each shorter prefix of that is a run of keys.
pub(super) const DIGITS: usize = 5;

pub(super) fn key(number: usize) -> Vec<u8> {
    let mut key =
        itoa::Buffer::new().format(number + 10_usize.pow(DIGITS as u32)).as_bytes()[1..].to_vec();
    key.resize(if number % 97 == 1 { 250 } else { DIGITS + number % 31 }, b'k');
    key
}

#[derive(Default)]
struct Fate {
    has_gone: AtomicBool,
    was_replaced: AtomicBool,
}

pub(super) struct Witness(Box<[Fate]>);

impl Witness {
    pub(super) fn new() -> Self {
        Self((0..CLIENTS * KEYS_PER_CLIENT).map(|_| Fate::default()).collect())
    }

    pub(super) fn excuse(&self, number: usize) {
        self.0[number].has_gone.store(true, SeqCst);
    }

    /// Whether the key's item has gone for a good reason, since this was last asked.
    pub(super) fn take(&self, number: usize) -> bool {
        self.0[number].has_gone.swap(false, SeqCst)
    }

    pub(super) fn has_gone(&self, number: usize) -> bool {
        self.0[number].has_gone.load(SeqCst)
    }

    /// Whether a live item of the key was overwritten, since this was last asked.
    pub(super) fn take_replacement(&self, number: usize) -> bool {
        self.0[number].was_replaced.swap(false, SeqCst)
    }
}

impl Observer for Witness {
    fn is_listening(&self) -> bool {
        true
    }

    fn observe(&self, event: Event, item: &Facts<'_>, _: Time) {
        let number = item.key[..DIGITS]
            .iter()
            .fold(0, |number, digit| 10 * number + usize::from(digit - b'0'));
        match event {
            Event::Left(Reason::Evicted | Reason::Lost) => self.excuse(number),
            Event::Left(Reason::Replaced) => self.0[number].was_replaced.store(true, SeqCst),
            Event::Stored => self.0[number].has_gone.store(false, SeqCst),
            Event::Left(_) => {}
        }
    }
}
