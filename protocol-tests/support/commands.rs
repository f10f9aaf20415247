//! Text commands that tests use as a means, when the exchange itself is not the point.

use std::ops::Range;
use std::sync::atomic::{AtomicUsize, Ordering};

use super::{Client, noise};

/// One entry of a retrieval's reply.
pub struct Item {
    pub key: String,
    pub flags: u32,
    pub cas: Option<u64>,
    pub value: Vec<u8>,
}

pub fn set_request(key: &str, value: &[u8]) -> Vec<u8> {
    [format!("set {key} 0 0 {}\r\n", value.len()).as_bytes(), value, b"\r\n"].concat()
}

impl Client {
    #[track_caller]
    pub fn set(&mut self, key: &str, value: impl AsRef<[u8]>) {
        self.expect(set_request(key, value.as_ref()), "STORED\r\n");
    }

    #[track_caller]
    pub fn get(&mut self, key: &str) -> Option<Vec<u8>> {
        self.send(format!("get {key}\r\n"));
        self.read_items().pop().map(|item| item.value)
    }

    #[track_caller]
    pub fn expect_value(&mut self, key: &str, value: impl AsRef<[u8]>) {
        let value = value.as_ref();
        let header = format!("VALUE {key} 0 {}\r\n", value.len());
        self.expect(format!("get {key}\r\n"), [header.as_bytes(), value, b"\r\nEND\r\n"].concat());
    }

    #[track_caller]
    pub fn expect_miss(&mut self, key: &str) {
        self.expect(format!("get {key}\r\n"), "END\r\n");
    }

    /// Expects an ordinary store and fetch to work.
    #[track_caller]
    pub fn expect_service(&mut self) {
        self.set("still-serving", "yes");
        self.expect_value("still-serving", "yes");
    }

    /// Whether a no-op gets its answer, on a connection that the server may rightly turn away.
    pub fn is_answered(&mut self) -> bool {
        self.try_send("mn\r\n").is_ok() && self.try_read_line().is_some_and(|line| line == "MN")
    }

    #[track_caller]
    pub fn cas_of(&mut self, key: &str) -> u64 {
        let [cas] = self.expect_numbers(&format!("mg {key} c u\r\n"), "HD c#");
        cas
    }

    /// Expects a TTL that was `seconds` a moment ago: the test clock runs between its jumps too.
    #[track_caller]
    pub fn expect_ttl(&mut self, key: &str, seconds: u64) {
        let [left] = self.expect_numbers(&format!("mg {key} t u\r\n"), "HD t#");
        assert!(left <= seconds && left + 30 > seconds, "{key} has {left} s left, not {seconds}");
    }

    /// Whether the key is present, asked in a way that does not count as a use of it.
    #[track_caller]
    pub fn holds(&mut self, key: &str) -> bool {
        let reply = self.ask(format!("me {key}\r\n"));
        assert!(reply == "EN" || reply.starts_with("ME "), "`me {key}` was answered {reply:?}");
        reply != "EN"
    }

    /// How many of the keys that [`Self::fill`] names are present.
    pub fn count_held(&mut self, prefix: &str, numbers: Range<usize>) -> usize {
        numbers.filter(|number| self.holds(&format!("{prefix}{number}"))).count()
    }

    #[track_caller]
    pub fn advance_seconds(&mut self, seconds: u64) {
        self.expect(format!("debugtime {seconds}\r\n"), "OK\r\n");
    }

    /// Stores `noise(value_bytes)` under the prefix and each number. Every store must succeed.
    #[track_caller]
    pub fn fill(&mut self, prefix: &str, numbers: Range<usize>, value_bytes: usize) {
        self.fill_with_ttl(prefix, numbers, value_bytes, 0);
    }

    #[track_caller]
    pub fn fill_with_ttl(
        &mut self,
        prefix: &str,
        numbers: Range<usize>,
        value_bytes: usize,
        ttl_seconds: u64,
    ) {
        let value = noise(value_bytes);
        for batch in numbers.collect::<Vec<_>>().chunks(100) {
            let mut requests = Vec::new();
            for number in batch {
                let line = format!("set {prefix}{number} 0 {ttl_seconds} {value_bytes}\r\n");
                requests.extend([line.as_bytes(), &value, b"\r\n"].concat());
            }
            self.expect(requests, "STORED\r\n".repeat(batch.len()));
        }
    }

    /// Fetches the keys that [`Self::fill`] names, and returns the number of hits.
    #[track_caller]
    pub fn fetch(&mut self, prefix: &str, numbers: Range<usize>) -> usize {
        let mut hits = 0;
        for batch in numbers.collect::<Vec<_>>().chunks(100) {
            let keys: String = batch.iter().map(|number| format!(" {prefix}{number}")).collect();
            self.send(format!("get{keys}\r\n"));
            for item in self.read_items() {
                assert!(item.value == noise(item.value.len()), "{} is damaged", item.key);
                hits += 1;
            }
        }
        hits
    }

    /// Stores and reads back this many megabytes of new keys. Unlike a scan, which is evicted
    /// first, they compete with the items that are in use.
    #[track_caller]
    pub fn churn(&mut self, megabytes: usize) {
        static NEXT_BATCH: AtomicUsize = AtomicUsize::new(0);
        for _ in 0..megabytes * 20 {
            let prefix = format!("churn{}-", NEXT_BATCH.fetch_add(1, Ordering::Relaxed));
            self.fill(&prefix, 0..50, 1000);
            self.fetch(&prefix, 0..50);
            self.fetch(&prefix, 0..50);
        }
    }

    /// Reads a retrieval's reply through its `END`.
    #[track_caller]
    pub fn read_items(&mut self) -> Vec<Item> {
        let mut items = Vec::new();
        loop {
            let line = self.read_line();
            match line.split(' ').collect::<Vec<_>>()[..] {
                ["END"] => return items,
                ["VALUE", key, flags, length, ref cas @ ..] if cas.len() <= 1 => {
                    items.push(Item {
                        key: key.into(),
                        flags: flags.parse().expect("numeric flags"),
                        cas: cas.first().map(|cas| cas.parse().expect("a numeric CAS")),
                        value: self.read_bytes(length.parse().expect("a numeric length")),
                    });
                    self.expect_reply("\r\n");
                }
                _ => panic!("expected VALUE or END, got {line:?}"),
            }
        }
    }
}
