//! A cache of sampled keys that holds no values and evicts as one band of the real one
//! does, cost aside. It has too few reads to steer by, so it takes the real cache's split.

use crate::cache::eviction::{Split, Standing, TICKS_PER_TURNOVER};
use crate::cache::item::{Queue, Stamp};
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
    Held(Queue),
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
    stamp: Stamp,
    place: Place,
    is_fetched: bool,
}

#[derive(Clone, Copy)]
struct Line {
    oldest: u16,
    newest: u16,
    bytes: u64,
}

pub(super) struct Miniature {
    /// By the key's number in the sample.
    entries: Box<[Entry]>,
    /// By [`Queue::ORDINARY`]. Here a read may move an entry, so each is in exact order.
    lines: [Line; 3],
    /// In ticks.
    clock: f64,
    items: u32,
    pub(super) evictions: u32,
    /// What the cache that it stands for has for items, and the sample's share of that.
    pub(super) memory_bytes: usize,
    pub(super) limit_bytes: u64,
    pub(super) split: Split,
}

impl Miniature {
    pub(super) const BYTES_PER_KEY: usize = size_of::<Entry>();

    pub(super) fn new(keys: usize) -> Self {
        Self {
            entries: vec![Entry::default(); keys].into(),
            lines: [Line { oldest: NONE, newest: NONE, bytes: 0 }; 3],
            clock: 0.0,
            items: 0,
            evictions: 0,
            memory_bytes: 0,
            limit_bytes: 0,
            split: Split::default(),
        }
    }

    pub(super) fn items(&self) -> usize {
        self.items as usize
    }

    pub(super) fn bytes(&self) -> u64 {
        self.lines.iter().map(|line| line.bytes).sum()
    }

    pub(super) fn holds(&self, key: usize) -> bool {
        matches!(self.entries[key].place, Place::Held(_))
    }

    /// Whether the read is a hit.
    pub(super) fn read(&mut self, key: usize, now: Due) -> bool {
        self.expire(key, now);
        let Entry { place: Place::Held(queue), is_fetched, .. } = self.entries[key] else {
            return false;
        };
        self.entries[key].is_fetched = true;
        if is_fetched || queue == Queue::Main {
            self.remove(key);
            self.push(key, Queue::Main);
        }
        true
    }

    pub(super) fn store(&mut self, key: usize, bytes: u32, due: Due, is_load: bool) {
        let old = self.entries[key];
        let is_recent =
            (self.evictions.wrapping_sub(old.due.0) as f32) < self.items as f32 * GHOSTS_PER_ITEM;
        let queue = match old.place {
            Place::Held(Queue::Main) => Queue::Main,
            Place::Ghost if is_load && is_recent && self.split.promotes_returning() => Queue::Main,
            _ if is_load => Queue::Loaded,
            _ => Queue::Written,
        };
        self.remove(key);
        self.entries[key] = Entry { due, bytes, is_fetched: false, ..old };
        self.push(key, queue);
        let turnovers = f64::from(bytes) / self.limit_bytes.max(bytes.into()) as f64;
        self.clock += turnovers * f64::from(TICKS_PER_TURNOVER);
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
        if let Entry { older, newer, place: Place::Held(place), bytes, .. } = self.entries[key] {
            let queue = &mut self.lines[place as usize];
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

    fn push(&mut self, key: usize, place: Queue) {
        let queue = &mut self.lines[place as usize];
        let (place, stamp) = (Place::Held(place), Stamp::of(self.clock as u64));
        self.entries[key] =
            Entry { older: queue.newest, newer: NONE, place, stamp, ..self.entries[key] };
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
            let standings = self.lines.map(|line| {
                let oldest = self.entries.get(usize::from(line.oldest));
                Standing {
                    bytes: line.bytes,
                    age: oldest.map(|entry| entry.stamp.age(self.clock as u64)),
                }
            });
            let Some((queue, _)) = self.split.choose(&standings) else { return };
            let key = usize::from(self.lines[queue as usize].oldest);
            self.remove(key);
            let entry = &mut self.entries[key];
            if entry.is_fetched
                && queue != Queue::Main
                && self.split.promotes_read_once(queue, &standings)
            {
                self.push(key, Queue::Main);
            } else {
                (entry.place, entry.due) = (Place::Ghost, Due(self.evictions));
                self.evictions = self.evictions.wrapping_add(1);
            }
        }
    }
}
