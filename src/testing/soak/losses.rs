//! Which keys the cache has said that it evicted or lost. Any other miss is a fault, and so is
//! the loss of an item that the disk has not destroyed.

use std::sync::atomic::Ordering::SeqCst;
use std::sync::atomic::{AtomicBool, AtomicU64};

use crate::cache::{Event, ItemInfo, Observer, Reason, Time};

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
struct KeyRecord {
    has_gone: AtomicBool,
    was_replaced: AtomicBool,
    /// A command is changing the value while the disk cannot read it.
    may_be_lost: AtomicBool,
}

pub(super) struct LossTracker {
    records: Box<[KeyRecord]>,
    disk_destroys: bool,
    unexplained_losses: AtomicU64,
}

impl LossTracker {
    pub(super) fn new(disk_destroys: bool) -> Self {
        let records = (0..CLIENTS * KEYS_PER_CLIENT).map(|_| KeyRecord::default()).collect();
        Self { records, disk_destroys, unexplained_losses: 0.into() }
    }

    pub(super) fn allow_loss(&self, number: usize, is_allowed: bool) {
        self.records[number].may_be_lost.store(is_allowed, SeqCst);
    }

    pub(super) fn unexplained_losses(&self) -> u64 {
        self.unexplained_losses.load(SeqCst)
    }

    pub(super) fn excuse(&self, number: usize) {
        self.records[number].has_gone.store(true, SeqCst);
    }

    /// Whether the key's item has gone for a good reason, since this was last asked.
    pub(super) fn take(&self, number: usize) -> bool {
        self.records[number].has_gone.swap(false, SeqCst)
    }

    pub(super) fn has_gone(&self, number: usize) -> bool {
        self.records[number].has_gone.load(SeqCst)
    }

    /// Whether a live item of the key was overwritten, since this was last asked.
    pub(super) fn take_replacement(&self, number: usize) -> bool {
        self.records[number].was_replaced.swap(false, SeqCst)
    }
}

impl Observer for LossTracker {
    fn is_listening(&self) -> bool {
        true
    }

    fn observe(&self, event: Event, item: &ItemInfo<'_>, _: Time) {
        let number = item.key[..DIGITS]
            .iter()
            .fold(0, |number, digit| 10 * number + usize::from(digit - b'0'));
        match event {
            Event::Left(Reason::Evicted) => self.excuse(number),
            Event::Left(Reason::Lost) => {
                let is_explained =
                    self.disk_destroys || self.records[number].may_be_lost.load(SeqCst);
                self.unexplained_losses.fetch_add((!is_explained).into(), SeqCst);
                self.excuse(number);
            }
            Event::Left(Reason::Replaced) => self.records[number].was_replaced.store(true, SeqCst),
            Event::Stored => self.records[number].has_gone.store(false, SeqCst),
            Event::Left(_) => {}
        }
    }
}
