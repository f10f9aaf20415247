//! A plain model of memcached 1.6, which says what it would hit and miss.
//!
//! It shares no code with the cache's policy, so that it can judge it. It has one thread, and its
//! LRU maintainer keeps up with every request. `scripts/bench model` compares it with memcached.

use std::collections::{BTreeMap, HashMap};
use std::convert::Infallible;

use super::{Flags, Request, Score, Script, Verb};

const PAGE_BYTES: u64 = 1 << 20;
/// The header, the CAS token, a key of 20 bytes, and the terminators.
const OVERHEAD_BYTES: u64 = 79;
const WINDOW_SECONDS: usize = 10;
const HOT: usize = 0;
const WARM: usize = 1;
const COLD: usize = 2;

/// Returns the scores, and the memory that memcached would have taken. That is more than `-m` if
/// classes have got their first page late.
pub fn play(script: &Script) -> (Vec<Score>, u64) {
    let mut model = Memcached::new(script);
    let Ok(scores) = script.play(|due, batch| {
        model.advance_to(due.as_secs());
        Ok::<_, Infallible>(batch.iter().map(|request| model.serve(request)).collect())
    });
    (scores, model.most_pages)
}

struct ModelItem {
    class: usize,
    /// What it takes of its class's pages.
    bytes: u64,
    queue: usize,
    /// Its place in that queue.
    position: u64,
    used_second: u64,
    expiry_second: u64,
    is_fetched: bool,
    is_active: bool,
}

#[derive(Default)]
struct ModelClass {
    slot_bytes: u64,
    pages: u64,
    /// From position to key, oldest first.
    queues: [BTreeMap<u64, u64>; 3],
    bytes: [u64; 3],
    /// In the running second.
    evictions: u64,
    has_grown: bool,
    /// For each past second: the age of the oldest cold item, the share of all evictions, and
    /// whether the class grew.
    history: Vec<(u64, f64, bool)>,
}

impl ModelClass {
    fn room_bytes(&self) -> i64 {
        let capacity = self.pages * (PAGE_BYTES / self.slot_bytes) * self.slot_bytes;
        capacity as i64 - self.bytes.iter().sum::<u64>() as i64
    }

    fn window(&self) -> impl Iterator<Item = &(u64, f64, bool)> {
        self.history.iter().rev().take(WINDOW_SECONDS)
    }
}

struct Memcached {
    flags: Flags,
    classes: Vec<ModelClass>,
    items: HashMap<u64, ModelItem>,
    free_pages: i64,
    most_pages: u64,
    has_run_out: bool,
    second: u64,
    positions: u64,
}

impl Memcached {
    fn new(script: &Script) -> Self {
        let (mut sizes, mut size, flags) = (Vec::new(), 96_u64, script.flags);
        while (size as f64) < (PAGE_BYTES / 2) as f64 / flags.growth_factor && sizes.len() < 62 {
            sizes.push(size.next_multiple_of(8));
            size = (size.next_multiple_of(8) as f64 * flags.growth_factor) as u64;
        }
        sizes.push(PAGE_BYTES / 2);
        Self {
            flags,
            classes: sizes
                .iter()
                .map(|&slot_bytes| ModelClass { slot_bytes, ..ModelClass::default() })
                .collect(),
            items: HashMap::new(),
            free_pages: script.memory_mib as i64,
            most_pages: script.memory_mib,
            has_run_out: false,
            second: 0,
            positions: 0,
        }
    }

    /// Whether the key was there.
    fn serve(&mut self, request: &Request) -> bool {
        let Request { verb, id, size, ttl_seconds, .. } = *request;
        if self.items.get(&id).is_some_and(|item| item.expiry_second <= self.second) {
            self.remove(id);
        }
        let expiry = if ttl_seconds == 0 { u64::MAX } else { self.second + u64::from(ttl_seconds) };
        let old_expiry = self.items.get(&id).map(|item| item.expiry_second);
        match (verb, old_expiry) {
            (Verb::Set, _) | (Verb::Add | Verb::Contend, None) => self.store(id, size, expiry),
            (_, None) => {}
            (Verb::Prepend, Some(old_expiry)) => self.store(id, size, old_expiry),
            (Verb::Delete, _) => drop(self.remove(id)),
            (Verb::Get | Verb::Load(_), _) => self.read(id),
            (Verb::Touch, _) => {
                self.item(id).expiry_second = expiry;
                self.read(id);
            }
            (Verb::Add | Verb::Contend | Verb::Count, _) => self.update(id),
        }
        old_expiry.is_some()
    }

    fn read(&mut self, id: u64) {
        let (second, item) = (self.second, self.items.get_mut(&id).expect("it was found"));
        let is_first_read = !std::mem::replace(&mut item.is_fetched, true);
        if self.flags.is_flat {
            self.update(id);
        } else if !is_first_read && !item.is_active {
            (item.is_active, item.used_second) = (true, second);
            let class = item.class;
            if item.queue == COLD {
                self.move_to(id, WARM);
            }
            self.maintain(class);
        }
    }

    fn update(&mut self, id: u64) {
        if !self.flags.is_flat {
            self.item(id).used_second = self.second;
        } else if self.item(id).used_second + 60 < self.second {
            self.item(id).used_second = self.second;
            self.move_to(id, COLD);
        }
    }

    fn store(&mut self, id: u64, size: u32, expiry_second: u64) {
        let (whole_bytes, last) = (u64::from(size) + OVERHEAD_BYTES, self.classes.len() - 1);
        let class_of = |bytes| self.classes.iter().position(|class| class.slot_bytes >= bytes);
        let class = class_of(whole_bytes).unwrap_or(last);
        // A larger item is chained from the largest slots, and one that fits the rest.
        let chained_bytes = (whole_bytes - 1) / (PAGE_BYTES / 2) * (PAGE_BYTES / 2);
        let rest = class_of(whole_bytes - chained_bytes).unwrap_or(last);
        let bytes = chained_bytes + self.classes[rest].slot_bytes;
        while self.classes[class].room_bytes() < bytes as i64 && self.make_room(class) {}
        self.remove(id);
        if self.classes[class].room_bytes() >= bytes as i64 {
            let item = ModelItem {
                class,
                bytes,
                queue: if self.flags.is_flat { COLD } else { HOT },
                position: 0,
                used_second: self.second,
                expiry_second,
                is_fetched: false,
                is_active: false,
            };
            self.insert(id, item);
            self.maintain(class);
        }
    }

    fn make_room(&mut self, class: usize) -> bool {
        if self.free_pages > 0 || self.classes[class].pages == 0 {
            self.free_pages -= 1;
            self.classes[class].pages += 1;
            self.classes[class].has_grown = true;
            self.most_pages =
                self.most_pages.max(self.classes.iter().map(|class| class.pages).sum());
            return true;
        }
        self.has_run_out = true;
        self.classes[class].evictions += 1;
        self.evict(class)
    }

    fn evict(&mut self, class: usize) -> bool {
        let oldest = [COLD, HOT, WARM].into_iter().find_map(|queue| self.oldest(class, queue));
        oldest.and_then(|id| self.remove(id)).is_some()
    }

    /// The LRU maintainer's work on one class.
    fn maintain(&mut self, class: usize) {
        let cold_age = self.cold_age(class);
        let Flags { hot_percent, warm_percent, .. } = self.flags;
        let limits = [
            (HOT, hot_percent, cold_age / 5),
            (WARM, warm_percent, cold_age * 2),
            (COLD, 100, u64::MAX),
        ];
        for (queue, percent, most_age) in limits {
            while let Some(id) = self.oldest(class, queue) {
                let (item, bytes) = (&self.items[&id], self.classes[class].bytes);
                let is_over = bytes[queue] * 100 > bytes.iter().sum::<u64>() * u64::from(percent);
                if item.expiry_second < self.second {
                    self.remove(id);
                } else if item.is_active {
                    self.move_to(id, WARM);
                } else if is_over || self.second - item.used_second > most_age {
                    self.move_to(id, COLD);
                } else {
                    break;
                }
            }
        }
    }

    fn advance_to(&mut self, second: u64) {
        while self.second < second {
            self.second += 1;
            let evictions = self.classes.iter().map(|class| class.evictions).sum::<u64>().max(1);
            for number in 0..self.classes.len() {
                self.maintain(number);
                let (age, class) = (self.cold_age(number), &mut self.classes[number]);
                let share = std::mem::take(&mut class.evictions) as f64 / evictions as f64;
                class.history.push((age, share, std::mem::take(&mut class.has_grown)));
            }
            if self.flags.moves_pages && self.has_run_out {
                self.move_pages();
            }
        }
    }

    fn move_pages(&mut self) {
        for class in &mut self.classes {
            let is_idle = class.window().all(|&(_, share, has_grown)| share == 0.0 && !has_grown);
            while is_idle && class.room_bytes() > 5 * PAGE_BYTES as i64 / 2 {
                class.pages -= 1;
                self.free_pages = self.free_pages.max(0) + 1;
            }
        }
        let (mut oldest, mut youngest) = ((0, None), (u64::MAX, None));
        for (number, class) in self.classes.iter().enumerate() {
            let age = class.window().map(|past| past.0).sum::<u64>() / WINDOW_SECONDS as u64;
            if age > oldest.0 && class.pages > 2 {
                oldest = (age, Some(number));
            }
            let is_evicting = class.window().filter(|past| past.1 > 0.0).count()
                > WINDOW_SECONDS / 2
                || class.window().map(|past| past.1).sum::<f64>() > 0.25 * WINDOW_SECONDS as f64;
            if age < youngest.0 && is_evicting {
                youngest = (age, class.window().next().filter(|past| past.1 > 0.0).map(|_| number));
            }
        }
        if let (Some(from), Some(to)) = (oldest.1, youngest.1)
            && (youngest.0 as f64) < 0.8 * oldest.0 as f64
        {
            self.classes[from].pages -= 1;
            self.classes[to].pages += 1;
            while self.classes[from].room_bytes() < 0 && self.evict(from) {}
        }
    }

    fn cold_age(&self, class: usize) -> u64 {
        self.oldest(class, COLD).map_or(0, |id| self.second - self.items[&id].used_second)
    }

    fn oldest(&self, class: usize, queue: usize) -> Option<u64> {
        self.classes[class].queues[queue].first_key_value().map(|(_, &id)| id)
    }

    fn item(&mut self, id: u64) -> &mut ModelItem {
        self.items.get_mut(&id).expect("it was found")
    }

    fn move_to(&mut self, id: u64, queue: usize) {
        let item = self.remove(id).expect("it was found");
        self.insert(id, ModelItem { queue, is_active: false, ..item });
    }

    fn insert(&mut self, id: u64, item: ModelItem) {
        self.positions += 1;
        let class = &mut self.classes[item.class];
        class.queues[item.queue].insert(self.positions, id);
        class.bytes[item.queue] += item.bytes;
        self.items.insert(id, ModelItem { position: self.positions, ..item });
    }

    fn remove(&mut self, id: u64) -> Option<ModelItem> {
        let item = self.items.remove(&id)?;
        let class = &mut self.classes[item.class];
        class.queues[item.queue].remove(&item.position);
        class.bytes[item.queue] -= item.bytes;
        Some(item)
    }
}
