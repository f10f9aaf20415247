//! A client's connection. In each turn it reads once, serves the complete requests, and writes
//! once.
//!
//! A turn works in its worker's buffers. Only what is left over is copied out, and is charged to
//! the transfer budget, so an idle connection holds no buffer at all.

use std::io;
use std::ops::Range;
use std::sync::Arc;
use std::time::Duration;

use super::budget::{Holding, PROGRESS_BYTES, Pressure, TURN_BYTES, pause_before_release};
use super::control::Control;
use super::peers::{Peer, PeerActivity};
use super::transport::{MOST_READ_BYTES, Transport};
use super::unread::Unread;
use super::worker_state::WorkerState;
use crate::cache::{Claim, Lookahead, PendingReads, Wait};
use crate::protocol::{Context, Output, Pause, Service, Session};

/// What a connection needs before its next turn.
#[derive(Clone, Copy)]
pub(super) enum ConnectionState {
    /// Input from its client.
    Reading,
    /// Room in the socket for its output.
    Writing,
    Waiting(Wait),
    /// New lines for `watch`, which are looked for every few milliseconds.
    Watching,
    Close(CloseReason),
}

impl ConnectionState {
    #[inline]
    pub(super) fn is_writing(self) -> bool {
        matches!(self, Self::Writing)
    }
}

#[derive(Clone, Copy, PartialEq)]
pub(super) enum CloseReason {
    Normal,
    Error,
    Idle,
    /// The connection held memory without making progress, or needed more than the budget had left.
    Stalled,
}

/// A turn that has begun.
pub(super) struct Turn {
    /// Where the new input is in the worker's buffer. After serving, only the unused part of it.
    input: Range<usize>,
    /// How much was read, into the worker's buffer or straight into an upload.
    read_bytes: usize,
    /// How much was sent of the replies that earlier turns left over.
    sent_bytes: usize,
    /// Earlier replies are still waiting for the socket.
    is_blocked: bool,
    /// How many bytes this turn added to the worker's output. `None` if it was not served.
    reply_bytes: Option<usize>,
}

impl Turn {
    #[inline]
    pub(super) fn has_replies(&self) -> bool {
        self.reply_bytes.is_some_and(|bytes| bytes > 0)
    }
}

/// What a connection in mid-transfer holds between turns.
struct Leftovers {
    input: Unread,
    output: Output,
    claim: Claim,
    /// How much of `input` came from the process before this one, which had admitted it. Charging it
    /// here would make an upload wait for the budget that its own bytes hold.
    inherited_bytes: usize,
    progressed_at: Duration,
    bytes_since_progress: usize,
    /// The output has released its values from flash, and the socket has had no room since.
    is_socket_full: bool,
    /// The client has read on after its values were released, so it is slow and not stalled.
    has_resumed: bool,
    /// The read of the value that the output is missing.
    reread: PendingReads,
}

pub(super) struct Connection {
    pub(super) transport: Transport,
    pub(super) peer: Arc<Peer>,
    session: Session,
    leftovers: Option<Box<Leftovers>>,
    pause: Pause,
    is_readable: bool,
    /// The client has closed its side. Input may remain, and no further event will report the end.
    is_hung_up: bool,
    /// All of the client's input has been read.
    is_ended: bool,
    /// The socket leads to a process that this one has replaced, and that waits to close its client.
    closes_when_idle: bool,
}

/// What another process needs of a connection.
pub(super) struct ConnectionParts {
    pub(super) transport: Transport,
    pub(super) peer: Arc<Peer>,
    pub(super) session: Session,
    pub(super) unread: Unread,
    pub(super) output: Output,
}

impl Connection {
    pub(super) fn new(transport: Transport, session: Session, peer: Arc<Peer>) -> Self {
        Self {
            transport,
            peer,
            session,
            leftovers: None,
            pause: Pause::Input,
            is_readable: false,
            is_hung_up: false,
            is_ended: false,
            closes_when_idle: false,
        }
    }

    pub(super) fn into_parts(self) -> ConnectionParts {
        let Self { transport, peer, session, leftovers, .. } = self;
        let (unread, output) = leftovers.map(|left| (left.input, left.output)).unwrap_or_default();
        ConnectionParts { transport, peer, session, unread, output }
    }

    /// Gives a new connection the input and the replies that another process had left over.
    pub(super) fn inherit(
        &mut self,
        (input, replies): (&[u8], &[u8]),
        closes_when_idle: bool,
        service: &Service,
        control: &Control,
    ) {
        self.closes_when_idle = closes_when_idle;
        if !(input.is_empty() && replies.is_empty()) {
            let leftovers = self.leftovers.insert(Leftovers::new(service, control));
            leftovers.input.append(input);
            leftovers.inherited_bytes = leftovers.input.held_bytes();
            leftovers.output.push(replies);
            leftovers
                .claim
                .resize_on_credit(size_of::<Leftovers>() + leftovers.output.held_bytes());
            // Nothing is read before this input has been used, as after any turn that was cut short.
            self.pause = Pause::Wait(Wait::Turn);
        }
    }

    /// Whether the connection needs a turn even if its client sends nothing.
    pub(super) fn has_work(&self) -> bool {
        self.leftovers.is_some() || self.session.is_watching()
    }

    #[inline]
    pub(super) fn notice(&mut self, event: &mio::event::Event) {
        self.transport.notice(event);
        self.is_hung_up |= event.is_read_closed() || event.is_error();
        self.is_readable |= event.is_readable() || self.is_hung_up;
        if let Some(leftovers) = &mut self.leftovers {
            leftovers.is_socket_full &= !event.is_writable();
        }
    }

    pub(super) fn assume_readable(&mut self) {
        self.is_readable = true;
    }

    pub(super) fn is_watching(&self) -> bool {
        matches!(self.pause, Pause::Watching)
    }

    /// Whether flash reads or fetches are still in flight for the connection.
    pub(super) fn is_parked(&self, worker: &WorkerState) -> bool {
        self.leftovers.as_ref().is_some_and(|left| worker.context.cache.is_reading(&left.reread))
            || self.session.unfinished_wait(&worker.context).is_some()
    }

    /// Whether the connection holds values in the transfer budget that could be read from flash
    /// again.
    pub(super) fn holds_flash_values(&self) -> bool {
        self.session.has_pending_reads()
            || self.leftovers.as_ref().is_some_and(|leftovers| leftovers.output.flash_bytes() > 0)
    }

    /// Frees the connection's flash values, if its client has not read for long enough. Call it
    /// only while the socket is full.
    pub(super) fn release_flash_values(&mut self, running: Duration) {
        let Some(leftovers) = &mut self.leftovers else { return };
        if running >= leftovers.progressed_at + pause_before_release(leftovers.output.flash_bytes())
        {
            leftovers.output.release_flash_values();
            leftovers.is_socket_full = true;
            self.session.stop_waiting();
        }
    }

    /// What kind of memory the connection holds between turns, and when it last made progress.
    #[inline]
    pub(super) fn holding(&self) -> Option<(Holding, Duration)> {
        let leftovers = self.leftovers.as_ref()?;
        let is_unauthenticated = self.transport.is_handshaking() || !self.session.is_admitted();
        let holding = if is_unauthenticated
            || self.session.is_transferring()
            || leftovers.output.pins_values()
        {
            Holding::Transfer
        } else if leftovers.claim.amount() >= PROGRESS_BYTES {
            Holding::Buffers
        } else {
            Holding::Little
        };
        Some((holding, leftovers.progressed_at))
    }

    /// Sends what is left of earlier replies and, only once they have all gone, reads.
    #[inline]
    pub(super) fn begin_turn(&mut self, worker: &mut WorkerState) -> io::Result<Turn> {
        let pressure = self.pressure(worker);
        let mut sent_bytes = 0;
        if let Some(leftovers) = &mut self.leftovers {
            sent_bytes = self.transport.write(&mut leftovers.output, pressure.reply_bytes())?;
        }
        let (start, is_blocked) = (worker.input_bytes, self.is_blocked());
        let reads = self.wants_input() && !is_blocked && self.is_readable && !self.is_ended;
        let read_bytes = if reads { self.read(worker, pressure.read_bytes())? } else { 0 };
        let input = start..worker.input_bytes;
        Ok(Turn { input, read_bytes, sent_bytes, is_blocked, reply_bytes: None })
    }

    /// A client that has not logged in gets small turns, as if memory were short.
    #[inline]
    fn pressure(&self, worker: &WorkerState) -> Pressure {
        let least = if self.session.is_admitted() { Pressure::Easy } else { Pressure::Short };
        worker.pressure().max(least)
    }

    #[inline]
    fn wants_input(&self) -> bool {
        match self.pause {
            Pause::Input | Pause::Watching => true,
            Pause::Wait(Wait::Budget) => {
                self.leftovers.as_ref().is_none_or(|left| left.input.is_empty())
            }
            Pause::Wait(Wait::Turn | Wait::Flash | Wait::Fetch) | Pause::Close => false,
        }
    }

    #[inline]
    fn read(&mut self, worker: &mut WorkerState, limit_bytes: usize) -> io::Result<usize> {
        // Input that is not read stays in the socket, which puts backpressure on the client.
        if !self.session.make_room(MOST_READ_BYTES, || worker.control.clock.now().time) {
            return Ok(0);
        }
        // An upload has used up all earlier input, or the session would not be asking for more.
        let received = match self.session.upload().and_then(|value| self.transport.read_into(value))
        {
            Some(received) => received?,
            None => {
                // The bytes of a value are consumed at once and leave nothing to buffer, so they
                // may exceed the limit.
                let limit = self.session.awaited_bytes().clamp(limit_bytes, TURN_BYTES);
                let received = self.transport.read(
                    &mut worker.input[worker.input_bytes..],
                    limit,
                    &mut worker.encrypted,
                )?;
                worker.input_bytes += received.bytes;
                received
            }
        };
        self.is_readable = !received.is_drained;
        self.is_ended = received.is_ended || (self.is_hung_up && received.is_drained);
        Ok(received.bytes)
    }

    /// Adds the keys of the turn's requests to `ahead`, to be prefetched.
    #[inline]
    pub(super) fn look_ahead(&self, worker: &WorkerState, turn: &Turn, ahead: &mut Lookahead) {
        if self.leftovers.is_none() {
            self.session.look_ahead(&worker.context, &worker.input[turn.input.clone()], ahead);
        }
    }

    /// Runs the turn's requests, and adds their replies to the worker's output.
    #[inline]
    pub(super) fn serve(&mut self, worker: &mut WorkerState, turn: &mut Turn) {
        (worker.context.now, worker.context.client) =
            (worker.control.clock.now(), self.peer.number);
        if turn.is_blocked || matches!(self.pause, Pause::Close) {
            return;
        }
        // The pressure is read again, since earlier turns of the group may have raised it.
        let limit_bytes = self.pressure(worker).reply_bytes();
        let WorkerState { context, output, .. } = worker;
        let earlier_bytes = output.copied_bytes();
        output.set_limit(TURN_BYTES.min(earlier_bytes + limit_bytes));
        let fresh = &worker.input[turn.input.clone()];
        let used_bytes;
        match self.leftovers.as_deref_mut() {
            Some(Leftovers { input, .. }) if !input.is_empty() => {
                input.append(fresh);
                (used_bytes, self.pause) = self.session.serve(context, input, output);
                input.advance(used_bytes);
                turn.input.start = turn.input.end;
            }
            _ => {
                (used_bytes, self.pause) = self.session.serve(context, fresh, output);
                turn.input.start += used_bytes;
            }
        }
        turn.reply_bytes = Some(output.copied_bytes() - earlier_bytes);
    }

    /// Sends the turn's replies and keeps what is left over. Turns must be finished in the order in
    /// which they were served, because their replies share one buffer.
    #[inline]
    pub(super) fn finish_turn(
        &mut self,
        worker: &mut WorkerState,
        turn: Turn,
    ) -> io::Result<ConnectionState> {
        let mut sent_bytes = turn.sent_bytes;
        if let Some(reply_bytes) = turn.reply_bytes {
            sent_bytes += self.send(worker, reply_bytes, turn.input)?;
        }
        worker.context.counters.bytes_read.add(turn.read_bytes as u64);
        worker.context.counters.bytes_written.add(sent_bytes as u64);
        let moved_bytes = turn.read_bytes + sent_bytes;
        if moved_bytes > 0 {
            self.peer.heard(worker.context.now.time);
        }
        worker.has_overdrawn = !self.account(worker, moved_bytes);

        let is_blocked = self.is_blocked();
        match self.pause {
            Pause::Wait(Wait::Budget | Wait::Flash | Wait::Fetch) if is_blocked => {
                self.session.stop_waiting()
            }
            // Memory for flash values is short. With less buffering in the kernel, a client that
            // does not read shows up sooner, and gets no more of that memory.
            Pause::Wait(Wait::Budget) if self.session.has_pending_reads() => {
                let has_resumed = self.leftovers.as_ref().is_some_and(|left| left.has_resumed);
                self.transport.limit_unsent(!has_resumed)
            }
            Pause::Wait(Wait::Budget) if self.is_hung_up => self.session.note_hang_up(),
            Pause::Input if !is_blocked => self.transport.limit_unsent(false),
            _ => {}
        }
        self.peer.set_activity(match self.pause {
            _ if is_blocked => PeerActivity::Sending,
            Pause::Watching => PeerActivity::Watching,
            _ if self.leftovers.is_some() => PeerActivity::Receiving,
            _ => PeerActivity::Idle,
        });
        Ok(match self.pause {
            _ if is_blocked => self.resume_sending(worker)?,
            Pause::Close => ConnectionState::Close(CloseReason::Normal),
            Pause::Input | Pause::Watching if self.is_ended => {
                ConnectionState::Close(CloseReason::Normal)
            }
            Pause::Input | Pause::Watching if self.is_readable => {
                ConnectionState::Waiting(Wait::Turn)
            }
            Pause::Input if self.closes_when_idle && self.leftovers.is_none() => {
                ConnectionState::Close(CloseReason::Normal)
            }
            Pause::Input => ConnectionState::Reading,
            Pause::Watching => ConnectionState::Watching,
            Pause::Wait(wait) => ConnectionState::Waiting(wait),
        })
    }

    /// What a connection with unsent replies waits for. A released value is read again only once
    /// the socket has room for it.
    fn resume_sending(&mut self, worker: &mut WorkerState) -> io::Result<ConnectionState> {
        let Some(leftovers) = self.leftovers.as_deref_mut() else {
            return Ok(ConnectionState::Writing);
        };
        let Some(value) = leftovers.output.missing_value() else {
            return Ok(ConnectionState::Writing);
        };
        self.transport.check_open()?;
        if leftovers.is_socket_full || self.transport.is_blocked() {
            return Ok(ConnectionState::Writing);
        }
        let Context { cache, now, .. } = &mut worker.context;
        Ok(match cache.reread(value, &mut leftovers.reread, now.time) {
            Ok(Some(pages)) => {
                leftovers.output.restore(pages);
                leftovers.has_resumed = true;
                // Let the kernel buffer as much as it can, so that the value need not be read
                // again.
                self.transport.limit_unsent(false);
                ConnectionState::Waiting(Wait::Turn)
            }
            Err(wait) => ConnectionState::Waiting(wait),
            Ok(None) => ConnectionState::Close(CloseReason::Stalled),
        })
    }

    /// Keeps what is unsent and unused, and returns the number of bytes sent.
    #[inline]
    fn send(
        &mut self,
        worker: &mut WorkerState,
        bytes: usize,
        unused: Range<usize>,
    ) -> io::Result<usize> {
        let limit_bytes = self.pressure(worker).reply_bytes();
        let mut front = worker.output.take_front(bytes);
        let output = front.as_mut().unwrap_or(&mut worker.output);
        let sent = self.transport.write(output, limit_bytes);
        let sent_bytes = sent.inspect_err(|_| drop(output.take_unsent()))?;
        if !unused.is_empty() || !output.is_empty() || self.holds_more_than_buffers() {
            let leftovers = self
                .leftovers
                .get_or_insert_with(|| Leftovers::new(&worker.context.service, &worker.control));
            leftovers.input.append(&worker.input[unused]);
            leftovers.output = output.take_unsent();
        }
        Ok(sent_bytes)
    }

    #[inline]
    fn is_blocked(&self) -> bool {
        self.transport.is_blocked()
            || self.leftovers.as_ref().is_some_and(|leftovers| !leftovers.output.is_empty())
    }

    #[inline]
    fn holds_more_than_buffers(&self) -> bool {
        self.session.is_transferring()
            || self.transport.held_bytes() > 0
            || self.transport.is_handshaking()
    }

    /// Charges the leftover buffers to the transfer budget, or frees them if they are empty.
    /// Returns false if they have grown and the budget is overdrawn.
    #[inline]
    fn account(&mut self, worker: &WorkerState, moved_bytes: usize) -> bool {
        if self.leftovers.is_none() {
            return true;
        }
        // Waiting for the budget, the disk or a source is not the client's fault, but not reading is.
        let is_excused = !self.is_blocked()
            && matches!(self.pause, Pause::Wait(Wait::Budget | Wait::Flash | Wait::Fetch));
        let is_needed = self.is_blocked() || self.holds_more_than_buffers();
        self.leftovers.take_if(|leftovers| !is_needed && leftovers.input.is_empty());
        let Some(leftovers) = &mut self.leftovers else { return true };
        leftovers.bytes_since_progress += moved_bytes;
        if leftovers.bytes_since_progress >= PROGRESS_BYTES || is_excused {
            (leftovers.progressed_at, leftovers.bytes_since_progress) =
                (worker.control.clock.running(), 0);
        }
        let slack = if worker.pressure() == Pressure::Easy { 2 } else { 1 };
        leftovers.input.shrink_to(slack * leftovers.input.len());
        leftovers.inherited_bytes = leftovers.inherited_bytes.min(leftovers.input.held_bytes());
        let input_bytes = leftovers.input.held_bytes() - leftovers.inherited_bytes;
        let buffers = input_bytes + leftovers.output.held_bytes();
        let others = self.transport.held_bytes() + self.session.unclaimed_bytes();
        let (before, cache) = (leftovers.claim.amount(), &worker.context.service.cache);
        leftovers.claim.resize_on_credit(size_of::<Leftovers>() + buffers + others);
        cache.budget().note_buffers();
        leftovers.claim.amount() <= before || !cache.transfers().is_overdrawn()
    }
}

impl Leftovers {
    fn new(service: &Service, control: &Control) -> Box<Self> {
        Box::new(Self {
            input: Unread::default(),
            output: Output::default(),
            claim: Claim::empty(service.cache.transfers()),
            inherited_bytes: 0,
            progressed_at: control.clock.running(),
            bytes_since_progress: 0,
            is_socket_full: false,
            has_resumed: false,
            reread: PendingReads::default(),
        })
    }
}
