//! A plain least-recently-used cache, to hold the real one's misses against.

use std::collections::{BTreeMap, HashMap};
use std::convert::Infallible;
use std::time::Duration;

use super::traffic::{Request, Score, Script, Verb};

/// About what memcached takes for a value of this size, with its key and its rounding.
fn footprint(size: u32) -> u64 {
    (u64::from(size) + 80) * 9 / 8
}

struct Entry {
    used: u64,
    bytes: u64,
    deadline: Duration,
}

#[derive(Default)]
struct Lru {
    entries: HashMap<u64, Entry>,
    by_use: BTreeMap<u64, u64>,
    uses: u64,
    bytes: u64,
}

impl Lru {
    fn remove(&mut self, id: u64) -> Option<Entry> {
        let entry = self.entries.remove(&id)?;
        self.by_use.remove(&entry.used);
        self.bytes -= entry.bytes;
        Some(entry)
    }

    /// Whether the key was there.
    fn serve(&mut self, request: &Request, now: Duration, limit_bytes: u64) -> bool {
        let old = self.remove(request.id).filter(|entry| entry.deadline > now);
        let was_there = old.is_some();
        let deadline = match request.ttl_seconds {
            0 => Duration::MAX,
            seconds => now + Duration::from_secs(seconds.into()),
        };
        let deadline = match (request.verb, old) {
            (Verb::Set, _) | (Verb::Add | Verb::Contend, None) | (Verb::Touch, Some(_)) => deadline,
            (Verb::Delete, _) | (_, None) => return was_there,
            (_, Some(old)) => old.deadline,
        };
        let bytes = footprint(request.size);
        (self.uses, self.bytes) = (self.uses + 1, self.bytes + bytes);
        self.entries.insert(request.id, Entry { used: self.uses, bytes, deadline });
        self.by_use.insert(self.uses, request.id);
        while self.bytes > limit_bytes
            && let Some((_, &oldest)) = self.by_use.first_key_value()
        {
            self.remove(oldest);
        }
        was_there
    }
}

pub(super) fn play(script: &Script) -> Vec<Score> {
    let mut lru = Lru::default();
    let Ok(scores) = script.play(|now, batch| {
        let found = batch.iter().map(|request| lru.serve(request, now, script.memory_mib << 20));
        Ok::<_, Infallible>(found.collect())
    });
    scores
}
