//! A cache of sampled keys that holds no values and evicts as the real one does, cost aside.

use crate::cache::policy::PROBATION_SHARE;
use crate::cache::time::{Deadline, Time};

const NONE: u16 = u16::MAX;
/// The real index has about this many ghosts for each item.
const GHOSTS_PER_ITEM: f32 = 0.6;

/// A deadline in sixteenths of a second. Beyond eight years it is never.
#[derive(Clone, Copy, Default, PartialEq, PartialOrd)]
pub(super) struct Due(pub(super) u32);

impl Due {
    pub(super) fn of(deadline: Deadline) -> Self {
        Self(u32::try_from(deadline.0 >> 3).unwrap_or(u32::MAX))
    }

    pub(super) fn now(now: Time) -> Self {
        Self(Self::of(Deadline::at(now)).0.min(u32::MAX - 1))
    }
}

#[derive(Clone, Copy, Default, PartialEq)]
enum Place {
    Probation,
    Main,
    #[default]
    Absent,
    Ghost,
}

#[derive(Clone, Copy, Default)]
struct Entry {
    /// For a ghost, the number of evictions before its own.
    due: Due,
    bytes: u32,
    older: u16,
    newer: u16,
    place: Place,
    uses: u8,
}

#[derive(Clone, Copy)]
struct Queue {
    oldest: u16,
    newest: u16,
    bytes: u64,
}

pub(super) struct Miniature {
    /// By the key's number in the sample.
    entries: Box<[Entry]>,
    /// Probation and main.
    queues: [Queue; 2],
    items: u32,
    pub(super) evictions: u32,
    pub(super) limit_bytes: u64,
}

impl Miniature {
    pub(super) const BYTES_PER_KEY: usize = size_of::<Entry>();

    pub(super) fn new(keys: usize) -> Self {
        let queues = [Queue { oldest: NONE, newest: NONE, bytes: 0 }; 2];
        Self {
            entries: vec![Entry::default(); keys].into(),
            queues,
            items: 0,
            evictions: 0,
            limit_bytes: 0,
        }
    }

    pub(super) fn items(&self) -> usize {
        self.items as usize
    }

    pub(super) fn bytes(&self) -> u64 {
        self.queues[0].bytes + self.queues[1].bytes
    }

    pub(super) fn holds(&self, key: usize) -> bool {
        matches!(self.entries[key].place, Place::Probation | Place::Main)
    }

    /// Whether the read is a hit.
    pub(super) fn read(&mut self, key: usize, now: Due) -> bool {
        self.expire(key, now);
        self.entries[key].uses = (self.entries[key].uses + 1).min(3);
        self.holds(key)
    }

    pub(super) fn store(&mut self, key: usize, bytes: u32, due: Due) {
        let old = self.entries[key];
        let evictions_since = self.evictions.wrapping_sub(old.due.0) as f32;
        let (place, uses) = match old.place {
            Place::Probation | Place::Main => (old.place, old.uses),
            Place::Ghost if evictions_since < self.items as f32 * GHOSTS_PER_ITEM => {
                (Place::Main, 0)
            }
            Place::Ghost | Place::Absent => (Place::Probation, 0),
        };
        self.remove(key);
        self.entries[key] = Entry { due, bytes, uses, ..old };
        self.push(key, place);
        self.shrink();
    }

    pub(super) fn touch(&mut self, key: usize, due: Due) {
        if self.holds(key) {
            self.entries[key].due = due;
        }
    }

    pub(super) fn expire(&mut self, key: usize, now: Due) {
        if self.holds(key) && self.entries[key].due <= now {
            self.remove(key);
        }
    }

    pub(super) fn remove(&mut self, key: usize) {
        if self.holds(key) {
            let Entry { older, newer, place, bytes, .. } = self.entries[key];
            let queue = &mut self.queues[place as usize];
            *self
                .entries
                .get_mut(usize::from(older))
                .map_or(&mut queue.oldest, |entry| &mut entry.newer) = newer;
            *self
                .entries
                .get_mut(usize::from(newer))
                .map_or(&mut queue.newest, |entry| &mut entry.older) = older;
            queue.bytes -= u64::from(bytes);
            self.items -= 1;
        }
        self.entries[key].place = Place::Absent;
    }

    fn push(&mut self, key: usize, place: Place) {
        let queue = &mut self.queues[place as usize];
        self.entries[key] = Entry { older: queue.newest, newer: NONE, place, ..self.entries[key] };
        *self
            .entries
            .get_mut(usize::from(queue.newest))
            .map_or(&mut queue.oldest, |entry| &mut entry.newer) = key as u16;
        queue.newest = key as u16;
        queue.bytes += u64::from(self.entries[key].bytes);
        self.items += 1;
    }

    fn shrink(&mut self) {
        while self.bytes() > self.limit_bytes {
            let from_probation =
                self.queues[0].bytes as f32 > self.bytes() as f32 * PROBATION_SHARE;
            let key = usize::from(self.queues[usize::from(!from_probation)].oldest);
            self.remove(key);
            let entry = &mut self.entries[key];
            if entry.uses > 0 {
                entry.uses -= 1;
                self.push(key, Place::Main);
                continue;
            }
            if from_probation {
                (entry.place, entry.due) = (Place::Ghost, Due(self.evictions));
            }
            self.evictions = self.evictions.wrapping_add(1);
        }
    }
}
