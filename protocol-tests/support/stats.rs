//! Reads `stats` replies and `name=value` lines.

use std::collections::BTreeMap;
use std::thread;
use std::time::{Duration, Instant};

use super::{Client, PATIENCE, eventually};

/// Each item that was ever stored is counted under exactly one of these.
const FATES: [&str; 7] = [
    "curr_items",
    "evictions",
    "expired_items",
    "flushed_items",
    "invalidated_items",
    "deleted_items",
    "replaced_items",
];

#[derive(Debug)]
pub struct Stats(pub BTreeMap<String, String>);

impl Stats {
    #[track_caller]
    pub fn text(&self, name: &str) -> &str {
        match self.0.get(name) {
            Some(value) => value,
            None => panic!("there is no stat called {name}"),
        }
    }

    #[track_caller]
    pub fn number(&self, name: &str) -> u64 {
        self.text(name).parse().expect("a whole number")
    }

    #[track_caller]
    pub fn expect(&self, expected: &[(&str, u64)]) {
        for &(name, value) in expected {
            assert_eq!(self.number(name), value, "{name}");
        }
    }

    /// The class ids in names such as `5:chunk_size` and `items:5:number`, in order.
    pub fn classes(&self) -> Vec<u32> {
        let mut classes: Vec<u32> =
            self.0.keys().filter_map(|name| name.rsplit(':').nth(1)?.parse().ok()).collect();
        classes.sort_unstable();
        classes.dedup();
        classes
    }

    /// The total of one figure over all classes.
    pub fn sum(&self, figure: &str) -> u64 {
        let suffix = format!(":{figure}");
        self.0.keys().filter(|name| name.ends_with(&suffix)).map(|name| self.number(name)).sum()
    }
}

impl Client {
    #[track_caller]
    pub fn stats(&mut self) -> Stats {
        self.stats_of("")
    }

    /// Also checks what monitoring tools rely on: three words a line, and no name twice.
    #[track_caller]
    pub fn stats_of(&mut self, group: &str) -> Stats {
        let mut stats = BTreeMap::new();
        for line in self.ask_lines(&format!("stats {group}\r\n"), "END") {
            let ["STAT", name, value] = line.split(' ').collect::<Vec<_>>()[..] else {
                panic!("{line:?} is not STAT, a name and a value");
            };
            assert!(!value.is_empty(), "{name} has no value");
            assert!(stats.insert(name.into(), value.into()).is_none(), "{name} is listed twice");
        }
        Stats(stats)
    }

    #[track_caller]
    pub fn stat(&mut self, name: &str) -> u64 {
        self.stats().number(name)
    }

    #[track_caller]
    pub fn wait_for_stat(&mut self, name: &str, expected: u64) {
        let deadline = Instant::now() + PATIENCE;
        while self.stat(name) != expected && Instant::now() < deadline {
            thread::sleep(Duration::from_millis(10));
        }
        assert_eq!(self.stat(name), expected, "{name}");
    }

    /// Waits until every stored item is accounted for. One reply is not an atomic snapshot.
    #[track_caller]
    pub fn expect_counters_to_add_up(&mut self) {
        eventually("total_items is curr_items plus the items that left", || {
            let stats = self.stats();
            // Only a server with a flash file has this one.
            let lost = stats.0.get("lost_items").map_or(0, |_| stats.number("lost_items"));
            stats.number("total_items")
                == FATES.iter().map(|fate| stats.number(fate)).sum::<u64>() + lost
        });
    }
}

/// The value of `name` in a line of `name=value` words.
#[track_caller]
pub fn field<'a>(line: &'a str, name: &str) -> &'a str {
    match line.split(' ').find_map(|word| word.strip_prefix(name)?.strip_prefix('=')) {
        Some(value) => value,
        None => panic!("there is no {name} in {line:?}"),
    }
}
