//! What a link knows of its source and of its connection.

use std::collections::VecDeque;
use std::time::{Duration, Instant};

use mio::{Registry, Token};

use crate::cache::{Time, ValueBuilder};
use crate::client::ValueHeader;
use crate::warm::sources::answers::{Answers, FetchNumber, Room};
use crate::warm::sources::backlog::Backlog;
use crate::warm::sources::marks::Identity;
use crate::warm::sources::status::{Shared, Source, SourceState};
use crate::warm::sources::wire::Wire;

/// What a link needs from the fetcher for one turn.
pub struct Turn<'a> {
    pub answers: &'a mut Answers,
    pub registry: &'a Registry,
    /// For timeouts. `debugtime` does not move it.
    pub instant: Instant,
    pub now: Time,
}

/// The request that a reply belongs to.
#[derive(Clone, Copy)]
pub(super) enum Request {
    Login,
    /// `mn`, which shows whether the source has the meta commands.
    Noop,
    /// `warm peer`, which only ebbcache knows.
    Greeting,
    AddOwnMark,
    ReadOwnMark,
    ReadOutdatedMark,
    Heartbeat,
    Fetch,
    /// This many deletes in a row.
    Deletes(usize),
    SetOutdatedMark,
    RemoveOwnMark,
}

pub(super) struct AskedFetch {
    pub(super) number: FetchNumber,
    /// The TTL in the reply counts from here, so that the item cannot outlive its original.
    pub(super) time: Time,
}

pub(super) struct Sent {
    pub(super) request: Request,
    pub(super) instant: Instant,
    /// How much the connection had received by then.
    pub(super) received_bytes: u64,
}

/// A value that is being received.
pub(super) struct Incoming {
    pub(super) header: ValueHeader,
    pub(super) missing_bytes: usize,
    /// `None` if the value is skipped.
    pub(super) value: Option<(ValueBuilder, Room)>,
}

pub struct Link<'a> {
    pub(super) shared: &'a Shared,
    pub(super) source: &'a Source,
    pub(super) identity: &'a Identity,
    pub(super) token: Token,
    pub(super) timeout: Duration,
    pub(super) wire: Option<Wire>,
    /// The requests whose replies are still to come, oldest first.
    pub(super) requests: VecDeque<Sent>,
    /// The fetches among them that have not timed out.
    pub(super) fetches: VecDeque<AskedFetch>,
    /// How many fetches before those have timed out. Their replies are skipped.
    pub(super) abandoned_fetches: usize,
    pub(super) incoming: Option<Incoming>,
    pub(super) backlog: Backlog,
    /// The marks have shown that the source is up to date.
    pub(super) is_verified: bool,
    /// The source is a node that is warming too.
    pub(super) is_warming: bool,
    /// The source has evicted or flushed the mark.
    pub(super) owes_own_mark: bool,
    pub(super) owes_outdated_mark: bool,
    pub(super) has_refused_mark: bool,
    /// The link is to deliver what it owes, and close.
    pub(super) is_leaving: bool,
    pub(super) has_left: bool,
    /// The next value waits for memory.
    pub(super) is_paused: bool,
    /// When the source last sent anything, began to owe a reply, or was kept waiting by this node.
    pub(super) active_at: Instant,
    /// When this node last kept the source waiting. Timeouts count from no earlier.
    pub(super) resumed_at: Instant,
    /// When to connect, or to send the next heartbeat.
    pub(super) check_at: Instant,
    pub(super) pause: Duration,
    pub(super) failed_at: Option<Instant>,
}

impl<'a> Link<'a> {
    pub fn new(
        shared: &'a Shared,
        number: usize,
        identity: &'a Identity,
        timeout: Duration,
    ) -> Self {
        let (source, now) = (&shared.sources[number], Instant::now());
        Self {
            shared,
            source,
            identity,
            token: Token(number),
            timeout,
            wire: None,
            requests: VecDeque::new(),
            fetches: VecDeque::new(),
            abandoned_fetches: 0,
            incoming: None,
            backlog: Backlog::default(),
            is_verified: false,
            is_warming: false,
            owes_own_mark: false,
            owes_outdated_mark: false,
            has_refused_mark: false,
            is_leaving: false,
            has_left: !source.state().is_followed(),
            is_paused: false,
            active_at: now,
            resumed_at: now,
            check_at: now,
            pause: Duration::ZERO,
            failed_at: None,
        }
    }

    pub fn source(&self) -> &'a Source {
        self.source
    }

    /// Whether the first connection has been started.
    pub fn has_begun(&self) -> bool {
        self.wire.is_some() || self.source.state() != SourceState::Connecting
    }

    pub fn has_left(&self) -> bool {
        self.has_left
    }

    pub fn held_bytes(&self) -> usize {
        self.backlog.held_bytes()
    }

    /// The deletes for which writers are to wait: those of a source that is in use, or that is
    /// catching up fast. Waiting for any other would make the node as slow as that source.
    pub fn awaited_deletes(&self, turn: &Turn<'_>) -> usize {
        let is_awaited =
            self.source.state().is_usable() || self.backlog.is_moving_fast(turn.instant);
        if is_awaited { self.backlog.len() } else { 0 }
    }

    pub fn notice_event(&mut self) {
        self.wire.iter_mut().for_each(|wire| wire.is_readable = true);
    }
}
