//! `stats detail`: commands counted by the part of the key before a delimiter.

use std::collections::BTreeMap;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;

use parking_lot::Mutex;

use super::word::one_word;

/// Clients control the number of prefixes, so it is capped. Further prefixes are not counted.
const MAX_PREFIXES: usize = 4096;

#[derive(Clone, Copy)]
pub(crate) enum PrefixEvent {
    Hit,
    Miss,
    Set,
    Delete,
}

pub(crate) struct Prefixes {
    is_on: AtomicBool,
    pub(super) delimiter: u8,
    counts: Mutex<BTreeMap<Box<[u8]>, [u64; 4]>>,
}

impl Prefixes {
    pub(super) fn new(is_on: bool, delimiter: u8) -> Self {
        Self { is_on: is_on.into(), delimiter, counts: Mutex::default() }
    }

    #[inline]
    pub(super) fn is_on(&self) -> bool {
        self.is_on.load(Relaxed)
    }

    pub(crate) fn switch(&self, is_on: bool) {
        self.is_on.store(is_on, Relaxed);
    }

    #[inline]
    pub(crate) fn count(&self, key: &[u8], event: PrefixEvent) {
        if self.is_on() {
            self.record(key, event);
        }
    }

    #[cold]
    fn record(&self, key: &[u8], event: PrefixEvent) {
        let Some(end) = memchr::memchr(self.delimiter, key) else { return };
        let mut counts = self.counts.lock();
        if counts.len() < MAX_PREFIXES && !counts.contains_key(&key[..end]) {
            counts.insert(key[..end].into(), [0; _]);
        }
        if let Some(counts) = counts.get_mut(&key[..end]) {
            counts[event as usize] += 1;
        }
    }

    pub(crate) fn dump(&self) -> Vec<u8> {
        let counts = self.counts.lock();
        let lines = counts.iter().map(|(prefix, [hits, misses, sets, deletes])| {
            let prefix = one_word(prefix);
            format!("PREFIX {prefix} get {} hit {hits} set {sets} del {deletes}\r\n", hits + misses)
        });
        lines.collect::<String>().into()
    }

    pub(super) fn reset(&self) {
        self.counts.lock().clear();
    }
}
