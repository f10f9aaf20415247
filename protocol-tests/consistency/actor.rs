//! One of the racing clients: picks requests at random and has each reply judged.

use fastrand::Rng;
use parking_lot::Mutex;

use super::history::{History, Snapshot, Timeline};
use super::record;
use super::tally::Tally;
use crate::support::binary::{NOT_FOUND, Packet, opcode};
use crate::support::{Client, Item, Server};

/// Keys whose whole history is checked. The first few take half of the requests, so that they race.
const TRACKED_KEYS: usize = 1000;
const CONTENDED_KEYS: usize = 4;

/// Keys that fill the memory and take appends and touches. They are checked for damage only.
const BALLAST_KEYS: usize = 20_000;
const COUNTERS: usize = 3;

/// The usual size changes every so often, which forces pages to move. The largest are chunked.
const USUAL_SIZES: [usize; 4] = [60_000, 2000, 400_000, 12_000];
const SECONDS_PER_SIZE: u64 = 30;

pub struct Shared {
    pub timeline: Timeline,
    pub tally: Tally,
    /// Most values then compress, and their kind changes with their usual size.
    pub has_records: bool,
    /// A read that a slow disk or source makes late is a miss, and the item is found later. Each
    /// jump of the clock counts as a second of waiting, so a short delay is enough.
    pub may_find_after_miss: bool,
    pub histories: Vec<Mutex<History>>,
}

impl Default for Shared {
    fn default() -> Self {
        let histories = (0..TRACKED_KEYS).map(|_| Mutex::default()).collect();
        Self {
            timeline: Timeline::default(),
            tally: Tally::default(),
            may_find_after_miss: false,
            has_records: false,
            histories,
        }
    }
}

impl Shared {
    fn key(&self, number: usize) -> Key<'_> {
        let &Self { ref histories, ref timeline, may_find_after_miss, .. } = self;
        let (name, history) = (format!("tracked{number}"), &histories[number]);
        Key { name, history, timeline, may_find_after_miss }
    }
}

struct Key<'a> {
    name: String,
    history: &'a Mutex<History>,
    timeline: &'a Timeline,
    may_find_after_miss: bool,
}

impl Key<'_> {
    fn snapshot(&self) -> Snapshot {
        self.history.lock().snapshot(self.timeline)
    }

    fn expect_possible(&self, before: &Snapshot, version: u64) {
        let verdict = self.history.lock().found(before, version);
        assert_eq!(verdict, Ok(()), "{} held version {version}", self.name);
    }

    /// Judges the outcome of a read, and returns the version that it found.
    fn judge_read(&self, before: &Snapshot, item: Option<&Item>) -> Option<u64> {
        let Some(item) = item else {
            if !self.may_find_after_miss {
                self.history.lock().emptied(before);
            }
            return None;
        };
        let Some(&[version]) = record::versions(&self.name, &item.value).as_deref() else {
            panic!("{} held a torn or foreign value of {} bytes", self.name, item.value.len());
        };
        assert_eq!(item.flags, flags_of(version), "{} had another write's flags", self.name);
        self.expect_possible(before, version);
        Some(version)
    }
}

/// Half of the writes have flags, since an item's layout depends on that.
fn flags_of(version: u64) -> u32 {
    if version.is_multiple_of(2) { 0 } else { version as u32 }
}

pub struct Actor<'a> {
    text: Client,
    binary: Client,
    shared: &'a Shared,
    random: Rng,
}

impl<'a> Actor<'a> {
    pub fn new(server: &Server, shared: &'a Shared, random: Rng) -> Self {
        Self { text: server.connect(), binary: server.connect(), shared, random }
    }

    pub fn act(&mut self) {
        match self.random.u32(..100) {
            0..15 => self.get_several(),
            15..30 => self.get_binary(),
            30..48 => self.set(),
            48..58 => self.compare_and_swap(),
            58..60 => self.delete(),
            60 => self.flush_prefix(),
            61..70 => self.increment(),
            70..88 => self.store_ballast(),
            _ => self.touch_ballast(),
        }
    }

    fn get_several(&mut self) {
        let keys: Vec<_> = (0..self.random.usize(1..8)).map(|_| self.pick_key()).collect();
        let snapshots: Vec<_> = keys.iter().map(Key::snapshot).collect();
        let requests: String = keys.iter().map(|key| format!("get {}\r\n", key.name)).collect();
        self.text.send(requests);
        for (key, before) in keys.iter().zip(&snapshots) {
            key.judge_read(before, self.text.read_items().first());
        }
    }

    fn get_binary(&mut self) {
        let key = self.pick_key();
        let before = key.snapshot();
        let response = self.binary.call(&Packet::keyed(opcode::GET, &key.name));
        let item = (response.status != NOT_FOUND.0).then(|| Item {
            key: key.name.clone(),
            flags: u32::from_be_bytes(response.extras.try_into().expect("a hit with its flags")),
            cas: Some(response.cas),
            value: response.value,
        });
        key.judge_read(&before, item.as_ref());
    }

    fn set(&mut self) {
        let (key, ttl) = (self.pick_key(), self.pick_ttl());
        let (before, version) = (key.snapshot(), key.history.lock().begin_write());
        let value = self.make_value(&key.name, version);
        let (name, flags, length) = (&key.name, flags_of(version), value.len());
        match self.random.u32(..3) {
            0 => {
                let line = format!("set {name} {flags} {ttl} {length}");
                assert_eq!(self.upload(&line, &value), "STORED");
            }
            1 => assert_eq!(
                self.upload(&format!("ms {name} {length} F{flags} T{ttl}"), &value),
                "HD"
            ),
            _ => {
                let request = Packet::store(opcode::SET, name, value).extras(&[flags, ttl]);
                self.binary.expect_success(request);
            }
        }
        key.history.lock().stored(&before, version, ttl, key.timeline);
    }

    fn compare_and_swap(&mut self) {
        let (key, ttl) = (self.pick_key(), self.pick_ttl());
        let before = key.snapshot();
        self.text.send(format!("gets {}\r\n", key.name));
        let item = self.text.read_items().pop();
        let Some(old_version) = key.judge_read(&before, item.as_ref()) else { return };
        let token = item.and_then(|item| item.cas).expect("gets returns a token");

        let (before, version) = (key.snapshot(), key.history.lock().begin_write());
        let value = self.make_value(&key.name, version);
        let line = format!("cas {} {} {ttl} {} {token}", key.name, flags_of(version), value.len());
        match &*self.upload(&line, &value) {
            "STORED" => {
                // A win claims that the old version was still there.
                key.expect_possible(&before, old_version);
                let mut history = key.history.lock();
                assert_eq!(history.spend_cas_token(token), Ok(()), "{line}");
                history.stored(&before, version, ttl, key.timeline);
            }
            "EXISTS" | "NOT_FOUND" => key.history.lock().refused(version),
            reply => panic!("`{line}` was answered {reply:?}"),
        }
    }

    fn delete(&mut self) {
        let key = self.pick_key();
        let before = key.snapshot();
        let reply = self.text.ask(format!("delete {}\r\n", key.name));
        assert!(reply == "DELETED" || reply == "NOT_FOUND", "{reply}");
        key.history.lock().emptied(&before);
    }

    /// One key's name is the prefix of up to 110 others.
    fn flush_prefix(&mut self) {
        let prefix = self.pick_key().name;
        let keys = (0..TRACKED_KEYS).map(|number| self.shared.key(number));
        let keys: Vec<_> = keys.filter(|key| key.name.starts_with(&prefix)).collect();
        let snapshots: Vec<_> = keys.iter().map(Key::snapshot).collect();
        if self.random.bool() {
            self.text.expect(format!("flush_prefix {prefix}\r\n"), "OK\r\n");
        } else {
            self.binary.expect_success(Packet::keyed(opcode::DELETE, format!("{prefix}*")));
        }
        for (key, before) in keys.iter().zip(&snapshots) {
            key.history.lock().emptied(before);
        }
        let ballast = self.pick_ballast();
        self.text.expect(format!("flush_prefix {ballast}\r\n"), "OK\r\n");
    }

    fn increment(&mut self) {
        let name = format!("counter{}", self.random.usize(..COUNTERS));
        match &*self.text.ask(format!("incr {name} 1\r\n")) {
            "NOT_FOUND" => {
                let value = self.shared.tally.new_initial_value().to_string();
                let reply =
                    self.upload(&format!("add {name} 0 0 {}", value.len()), value.as_bytes());
                assert!(reply == "STORED" || reply == "NOT_STORED", "{reply}");
            }
            count => self.shared.tally.incremented_to(count.parse().expect("a count")),
        }
    }

    fn store_ballast(&mut self) {
        let (name, ttl) = (self.pick_ballast(), self.pick_ttl());
        let value = self.make_value(&name, 0);
        assert_eq!(self.upload(&format!("set {name} 0 {ttl} {}", value.len()), &value), "STORED");
        if let Some(command) = ["append", "prepend"].get(self.random.usize(..8)) {
            let value = self.make_value(&name, 1);
            let reply = self.upload(&format!("{command} {name} 0 0 {}", value.len()), &value);
            assert!(reply == "STORED" || reply == "NOT_STORED", "{reply}");
        }
    }

    fn touch_ballast(&mut self) {
        let names: Vec<_> = (0..20).map(|_| self.pick_ballast()).collect();
        let ttl = self.pick_ttl();
        self.text.send(format!("gat {ttl} {}\r\n", names.join(" ")));
        for Item { key, value, .. } in self.text.read_items() {
            assert!(names.contains(&key), "{key} was not asked for");
            assert!(record::versions(&key, &value).is_some(), "{key} held a torn or foreign value");
        }
    }

    fn upload(&mut self, line: &str, value: &[u8]) -> String {
        self.text.ask([line.as_bytes(), b"\r\n", value, b"\r\n"].concat())
    }

    fn pick_key(&mut self) -> Key<'a> {
        let count = if self.random.bool() { CONTENDED_KEYS } else { TRACKED_KEYS };
        self.shared.key(self.random.usize(..count))
    }

    fn pick_ballast(&mut self) -> String {
        format!("ballast{}", self.random.usize(..BALLAST_KEYS))
    }

    fn pick_ttl(&mut self) -> u32 {
        match self.random.u32(..4) {
            0 => self.random.u32(1..5),
            1 => self.random.u32(5..500),
            _ => 0,
        }
    }

    fn make_value(&mut self, key: &str, version: u64) -> Vec<u8> {
        let period = self.shared.timeline.seconds.at_least() / SECONDS_PER_SIZE;
        let usual = USUAL_SIZES[period as usize % USUAL_SIZES.len()];
        let filler_bytes = match self.random.u32(..4) {
            0 => self.random.usize(usual / 2..usual),
            1 => 100_000_f64.powf(self.random.f64()) as usize,
            _ => self.random.usize(..300),
        };
        let kind = (self.shared.has_records && self.random.u8(..4) > 0).then_some(period);
        record::encode(key, version, (filler_bytes, kind), &mut self.random)
    }
}
