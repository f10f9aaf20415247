//! Which writes a key may still hold, given the requests that have begun and ended.
//!
//! Requests that overlap may take effect in either order. A write is ruled out only by something
//! that began after it was acknowledged, and ended before the read began.

use std::collections::VecDeque;
use std::sync::atomic::{AtomicU64, Ordering};

/// Far more than can win on one key while a rival's reply is on its way.
const REMEMBERED_CAS_TOKENS: usize = 256;

/// Counts events that take effect at some moment between their request and their reply.
#[derive(Default)]
pub struct Events {
    begun: AtomicU64,
    ended: AtomicU64,
}

impl Events {
    pub fn during(&self, exchange: impl FnOnce()) {
        self.begun.fetch_add(1, Ordering::SeqCst);
        exchange();
        self.ended.fetch_add(1, Ordering::SeqCst);
    }

    fn at_most(&self) -> u64 {
        self.begun.load(Ordering::SeqCst)
    }

    pub fn at_least(&self) -> u64 {
        self.ended.load(Ordering::SeqCst)
    }
}

/// Events that affect every key. Real time is left out: it only makes items expire sooner.
#[derive(Default)]
pub struct Timeline {
    pub seconds: Events,
    pub flushes: Events,
}

#[derive(Debug, PartialEq)]
pub enum Violation {
    NeverWritten,
    SupersededOrDeleted,
    Expired,
    Flushed,
    SecondCasWinner,
}

#[derive(Clone, Copy)]
struct Write {
    version: u64,
    /// Unknown until the write is acknowledged.
    lifetime: Option<Lifetime>,
}

#[derive(Clone, Copy)]
struct Lifetime {
    expired_by_second: u64,
    flushed_by_flush: u64,
}

/// What was known just before a request was sent.
pub struct Snapshot {
    possible: Vec<Write>,
    next_version: u64,
    seconds: u64,
    flushes: u64,
}

#[derive(Default)]
pub struct History {
    possible: Vec<Write>,
    next_version: u64,
    spent_cas_tokens: VecDeque<u64>,
}

impl History {
    pub fn snapshot(&self, timeline: &Timeline) -> Snapshot {
        Snapshot {
            possible: self.possible.clone(),
            next_version: self.next_version,
            seconds: timeline.seconds.at_least(),
            flushes: timeline.flushes.at_least(),
        }
    }

    /// Returns the version that the write is to carry.
    pub fn begin_write(&mut self) -> u64 {
        let version = self.next_version;
        self.next_version += 1;
        self.possible.push(Write { version, lifetime: None });
        version
    }

    pub fn stored(&mut self, before: &Snapshot, version: u64, ttl: u32, timeline: &Timeline) {
        self.emptied(before);
        let write = self.possible.iter_mut().find(|write| write.version == version);
        write.expect("only an acknowledged write is ruled out").lifetime = Some(Lifetime {
            expired_by_second: match ttl {
                0 => u64::MAX,
                _ => timeline.seconds.at_most() + u64::from(ttl),
            },
            flushed_by_flush: timeline.flushes.at_most() + 1,
        });
    }

    pub fn refused(&mut self, version: u64) {
        self.possible.retain(|write| write.version != version);
    }

    /// After a delete, a miss or an overwrite, nothing acknowledged before it may come back.
    pub fn emptied(&mut self, before: &Snapshot) {
        for write in before.possible.iter().filter(|write| write.lifetime.is_some()) {
            self.refused(write.version);
        }
    }

    /// Judges a request that found `version` in the cache.
    pub fn found(&self, before: &Snapshot, version: u64) -> Result<(), Violation> {
        if version >= self.next_version {
            return Err(Violation::NeverWritten);
        }
        if version >= before.next_version {
            return Ok(());
        }
        let write = before.possible.iter().find(|write| write.version == version);
        match write.ok_or(Violation::SupersededOrDeleted)?.lifetime {
            Some(life) if before.seconds >= life.expired_by_second => Err(Violation::Expired),
            Some(life) if before.flushes >= life.flushed_by_flush => Err(Violation::Flushed),
            _ => Ok(()),
        }
    }

    pub fn spend_cas_token(&mut self, token: u64) -> Result<(), Violation> {
        if self.spent_cas_tokens.contains(&token) {
            return Err(Violation::SecondCasWinner);
        }
        self.spent_cas_tokens.truncate(REMEMBERED_CAS_TOKENS - 1);
        self.spent_cas_tokens.push_front(token);
        Ok(())
    }
}

#[test]
fn the_history_allows_overlaps_and_notices_each_kind_of_wrong_value() {
    let (mut history, timeline) = (History::default(), Timeline::default());
    let read = |history: &History, version| history.found(&history.snapshot(&timeline), version);
    let write = |history: &mut History, ttl| {
        let (before, version) = (history.snapshot(&timeline), history.begin_write());
        history.stored(&before, version, ttl, &timeline);
        version
    };
    assert_eq!(read(&history, 0), Err(Violation::NeverWritten));

    let old = write(&mut history, 0);
    let overlapping = history.snapshot(&timeline);
    let brief = write(&mut history, 1);
    assert_eq!([old, brief].map(|version| history.found(&overlapping, version)), [Ok(()), Ok(())]);
    assert_eq!(read(&history, old), Err(Violation::SupersededOrDeleted));
    timeline.seconds.during(|| assert_eq!(read(&history, brief), Ok(())));
    assert_eq!(read(&history, brief), Err(Violation::Expired));

    let lasting = write(&mut history, 0);
    timeline.flushes.during(|| assert_eq!(read(&history, lasting), Ok(())));
    assert_eq!(read(&history, lasting), Err(Violation::Flushed));

    let deleted = write(&mut history, 0);
    history.emptied(&history.snapshot(&timeline));
    assert_eq!(read(&history, deleted), Err(Violation::SupersededOrDeleted));
    assert_eq!(history.spend_cas_token(7), Ok(()));
    assert_eq!(history.spend_cas_token(7), Err(Violation::SecondCasWinner));
}
