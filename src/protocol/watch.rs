//! `watch`: each watcher has a bounded buffer, and loses the lines that do not fit.

use std::fmt;
use std::io::Write;
use std::sync::Arc;
use std::sync::atomic::AtomicU8;
use std::sync::atomic::Ordering::Relaxed;

use parking_lot::Mutex;
use slab::Slab;

use super::now::Now;
use super::output::Output;
use crate::cache::{Claim, Time};
use crate::stats::SharedCounters;

/// Sent in pieces, so that a blocked watcher has little outside its buffer.
const PIECE_BYTES: usize = 32 << 10;

#[derive(Clone, Copy)]
pub(crate) enum WatchStream {
    Fetchers = 1,
    Mutations = 2,
    Evictions = 4,
    Deletions = 8,
    Connections = 16,
}

/// The streams that a word of the command asks for. Some of memcached's are always empty here.
pub(super) fn streams_named(word: &[u8]) -> Option<u8> {
    Some(match word {
        b"fetchers" => WatchStream::Fetchers as u8,
        b"mutations" => WatchStream::Mutations as u8,
        b"evictions" => WatchStream::Evictions as u8,
        b"deletions" => WatchStream::Deletions as u8,
        b"connevents" => WatchStream::Connections as u8,
        b"rawcmds" | b"sysevents" | b"proxyreqs" | b"proxyevents" | b"proxyuser" => 0,
        _ => return None,
    })
}

struct Backlog {
    streams: u8,
    lines: Vec<u8>,
    skipped: u64,
    claim: Claim,
}

#[derive(Default)]
struct Subscriptions {
    backlogs: Slab<Backlog>,
    published: u64,
    line: Vec<u8>,
    latest: Now,
}

pub(crate) struct Watchers {
    /// Every stream that someone watches.
    streams: AtomicU8,
    state: Mutex<Subscriptions>,
    counters: Arc<SharedCounters>,
}

impl Watchers {
    pub(super) fn new(counters: Arc<SharedCounters>) -> Self {
        Self { streams: AtomicU8::new(0), state: Mutex::default(), counters }
    }

    #[inline]
    pub(crate) fn want(&self, stream: WatchStream) -> bool {
        self.streams.load(Relaxed) & stream as u8 != 0
    }

    /// Adds a watcher, whose buffer may grow to the size of `claim`.
    pub(super) fn subscribe(self: &Arc<Self>, streams: u8, claim: Claim, now: Now) -> Watcher {
        let mut state = self.state.lock();
        state.latest = now;
        let number =
            state.backlogs.insert(Backlog { streams, lines: Vec::new(), skipped: 0, claim });
        self.recount(&state);
        Watcher { watchers: Arc::clone(self), number }
    }

    /// Estimates the wall time of an event in the cache, which has only a monotonic clock.
    pub(super) fn dated(&self, time: Time) -> Now {
        let latest = self.state.lock().latest;
        Now { time, wall: latest.wall + time.since(latest.time) }
    }

    #[cold]
    pub(crate) fn publish(&self, stream: WatchStream, now: Now, event: fmt::Arguments<'_>) {
        let Subscriptions { backlogs, published, line, latest } = &mut *self.state.lock();
        (*published, *latest) = (*published + 1, now);
        line.clear();
        let (seconds, micros) = (now.wall.as_secs(), now.wall.subsec_micros());
        writeln!(line, "ts={seconds}.{micros:06} gid={published} {event}")
            .expect("a vector takes anything");
        for (_, backlog) in
            backlogs.iter_mut().filter(|(_, backlog)| backlog.streams & stream as u8 != 0)
        {
            // Once a line is lost, so is every line until the notice of it has gone out.
            if backlog.skipped == 0 && backlog.lines.len() + line.len() <= backlog.claim.amount() {
                backlog.lines.extend_from_slice(line);
                self.counters.watcher_sent.add_shared(1);
            } else {
                backlog.skipped += 1;
                self.counters.watcher_skipped.add_shared(1);
            }
        }
    }

    fn recount(&self, state: &Subscriptions) {
        self.streams.store(
            state.backlogs.iter().fold(0, |all, (_, backlog)| all | backlog.streams),
            Relaxed,
        );
        self.counters.watchers.store(state.backlogs.len(), Relaxed);
    }
}

/// One client's subscription, which ends when this is dropped.
pub(super) struct Watcher {
    watchers: Arc<Watchers>,
    number: usize,
}

impl Watcher {
    pub(super) fn streams(&self) -> u8 {
        self.watchers.state.lock().backlogs[self.number].streams
    }

    /// Moves some lines to the output, and returns whether more are waiting.
    pub(super) fn drain(&self, output: &mut Output) -> bool {
        let backlog = &mut self.watchers.state.lock().backlogs[self.number];
        let count = backlog.lines.len().min(PIECE_BYTES);
        output.push(backlog.lines.drain(..count).as_slice());
        if backlog.lines.is_empty() && backlog.skipped > 0 {
            writeln!(output, "skipped={}", std::mem::take(&mut backlog.skipped));
        }
        !backlog.lines.is_empty()
    }
}

impl Drop for Watcher {
    fn drop(&mut self) {
        let mut state = self.watchers.state.lock();
        state.backlogs.remove(self.number);
        self.watchers.recount(&state);
    }
}
