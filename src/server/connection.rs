//! One client's turn: read once, serve what is whole, write once.
//!
//! A turn works in its worker's buffers. Only what is left over is copied out, and is charged to
//! the transfer budget, so an idle connection holds no buffer at all.

use std::io;
use std::sync::Arc;
use std::time::Duration;

use super::control::Control;
use super::roster::{Activity, Peer};
use super::transport::{TLS_RECORD_BYTES, Transport};
use crate::cache::Claim;
use crate::protocol::{Context, Output, Pause, Session};

/// The most that is read, and about the most that is copied for writing, in one turn.
const TURN_BYTES: usize = 128 << 10;
/// The same while the budget is short, so that a client that stalls is left holding little.
const FRUGAL_TURN_BYTES: usize = 4 << 10;
/// A transfer has made progress when it has moved this much. Less is a trickle that holds memory.
const PROGRESS_BYTES: usize = 4 << 10;

/// What a worker lends to each connection in turn.
pub(super) struct Desk {
    pub(super) context: Context,
    pub(super) control: Arc<Control>,
    input: Box<[u8]>,
    encrypted: Vec<u8>,
    output: Output,
}

impl Desk {
    pub(super) fn new(context: Context, control: Arc<Control>) -> Self {
        let input = vec![0; TURN_BYTES + TLS_RECORD_BYTES].into();
        Self { context, control, input, encrypted: Vec::new(), output: Output::default() }
    }

    #[inline]
    pub(super) fn is_budget_short(&self) -> bool {
        let budget = self.context.service.cache.transfers();
        budget.used() > budget.limit() / 2
    }
}

/// What the connection wants after a turn.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Wish {
    Input,
    /// Room in the socket for its output.
    Room,
    /// Another turn, as soon as the others have had theirs.
    Turn,
    /// Another turn in a few milliseconds.
    Retry,
    Close(Ending),
}

#[derive(Clone, Copy, PartialEq)]
pub(super) enum Ending {
    Normal,
    Error,
    Idle,
    /// It held memory without progress, or needed more than the budget had left.
    Stalled,
}

/// What a connection in mid-transfer holds between turns.
struct Leftovers {
    input: Vec<u8>,
    output: Output,
    claim: Claim,
    progressed_at: Duration,
    bytes_since_progress: usize,
}

pub(super) struct Connection {
    pub(super) transport: Transport,
    pub(super) peer: Arc<Peer>,
    session: Session,
    leftovers: Option<Box<Leftovers>>,
    pause: Pause,
    is_readable: bool,
    /// The end of the stream lies ahead, and no further event will tell of it.
    is_hung_up: bool,
    is_ended: bool,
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
        }
    }

    #[inline]
    pub(super) fn notice(&mut self, event: &mio::event::Event) {
        self.is_hung_up |= event.is_read_closed() || event.is_error();
        self.is_readable |= event.is_readable() || self.is_hung_up;
    }

    pub(super) fn assume_readable(&mut self) {
        self.is_readable = true;
    }

    pub(super) fn is_watching(&self) -> bool {
        self.pause == Pause::Watching
    }

    /// Since when it has held memory without progress, and whether that is more than a buffer's
    /// worth. Waiting for the budget is not stalling.
    pub(super) fn stall(&self) -> Option<(Duration, bool)> {
        let leftovers = self.leftovers.as_ref().filter(|_| self.pause != Pause::Budget)?;
        Some((
            leftovers.progressed_at,
            self.session.is_transferring()
                || leftovers.output.pins_values()
                || self.transport.is_handshaking(),
        ))
    }

    #[inline]
    pub(super) fn turn(&mut self, desk: &mut Desk) -> Wish {
        self.try_turn(desk).unwrap_or_else(|error| {
            log::debug!("client {}: {error}", self.peer.address);
            desk.output.take_unsent();
            Wish::Close(Ending::Error)
        })
    }

    #[inline]
    fn try_turn(&mut self, desk: &mut Desk) -> io::Result<Wish> {
        // Nothing more is read or served until earlier replies have gone.
        let mut moved_bytes = 0;
        if let Some(leftovers) = &mut self.leftovers {
            moved_bytes = self.transport.write(&mut leftovers.output)?;
            desk.context.counters.bytes_written.add(moved_bytes as u64);
        }
        if !self.is_blocked() && self.pause != Pause::Close {
            moved_bytes += self.serve(desk)?;
        }
        let is_blocked = self.is_blocked();
        if !self.account(desk, moved_bytes) {
            return Ok(Wish::Close(Ending::Stalled));
        }
        self.peer.set_activity(match self.pause {
            _ if is_blocked => Activity::Sending,
            Pause::Watching => Activity::Watching,
            _ if self.leftovers.is_some() => Activity::Receiving,
            _ => Activity::Idle,
        });
        Ok(match self.pause {
            _ if is_blocked => Wish::Room,
            Pause::Close => Wish::Close(Ending::Normal),
            Pause::Input | Pause::Watching if self.is_ended => Wish::Close(Ending::Normal),
            Pause::Input | Pause::Watching if self.is_readable => Wish::Turn,
            Pause::Input => Wish::Input,
            Pause::Turn => Wish::Turn,
            Pause::Budget | Pause::Watching => Wish::Retry,
        })
    }

    /// Returns the number of bytes that moved either way.
    #[inline]
    fn serve(&mut self, desk: &mut Desk) -> io::Result<usize> {
        let limit = if desk.is_budget_short() { FRUGAL_TURN_BYTES } else { TURN_BYTES };
        let mut read_bytes = 0;
        if self.is_readable
            && !self.is_ended
            && matches!(self.pause, Pause::Input | Pause::Watching)
        {
            // An upload has its memory already, and leaves nothing over.
            let limit = self.session.awaited_bytes().clamp(limit, TURN_BYTES);
            let received = self.transport.read(&mut desk.input, limit, &mut desk.encrypted)?;
            self.is_readable = !received.is_drained;
            self.is_ended = received.is_ended || (self.is_hung_up && received.is_drained);
            read_bytes = received.bytes;
        }
        let Desk { context, output, .. } = desk;
        (context.now, context.client) = (desk.control.clock.now(), self.peer.number);
        context.counters.bytes_read.add(read_bytes as u64);
        output.set_limit(limit);

        let mut fresh = &desk.input[..read_bytes];
        let used_bytes;
        if let Some(Leftovers { input, .. }) =
            self.leftovers.as_deref_mut().filter(|leftovers| !leftovers.input.is_empty())
        {
            input.extend_from_slice(std::mem::take(&mut fresh));
            (used_bytes, self.pause) = self.session.serve(context, input, output);
            input.drain(..used_bytes);
        } else {
            (used_bytes, self.pause) = self.session.serve(context, fresh, output);
            fresh = &fresh[used_bytes..];
        }

        let written_bytes = self.transport.write(output)?;
        context.counters.bytes_written.add(written_bytes as u64);
        if read_bytes + written_bytes > 0 {
            self.peer.heard(context.now.time);
        }
        if !fresh.is_empty() || !output.is_empty() || self.holds_more_than_buffers() {
            let leftovers =
                self.leftovers.get_or_insert_with(|| Leftovers::new(context, &desk.control));
            leftovers.input.extend_from_slice(fresh);
            leftovers.output = output.take_unsent();
        }
        Ok(read_bytes + written_bytes)
    }

    #[inline]
    fn is_blocked(&self) -> bool {
        self.transport.unsent_bytes() > 0
            || self.leftovers.as_ref().is_some_and(|leftovers| !leftovers.output.is_empty())
    }

    #[inline]
    fn holds_more_than_buffers(&self) -> bool {
        self.session.is_transferring()
            || self.transport.unsent_bytes() > 0
            || self.transport.is_handshaking()
    }

    /// Charges what is left over to the budget, or lets go of it. False if the budget is spent.
    #[inline]
    fn account(&mut self, desk: &Desk, moved_bytes: usize) -> bool {
        if self.leftovers.is_none() {
            return true;
        }
        let is_needed = self.is_blocked() || self.holds_more_than_buffers();
        self.leftovers.take_if(|leftovers| !is_needed && leftovers.input.is_empty());
        let Some(leftovers) = &mut self.leftovers else { return true };
        leftovers.bytes_since_progress += moved_bytes;
        if leftovers.bytes_since_progress >= PROGRESS_BYTES || self.pause == Pause::Budget {
            (leftovers.progressed_at, leftovers.bytes_since_progress) =
                (desk.control.clock.running(), 0);
        }
        leftovers.input.shrink_to(2 * leftovers.input.len());
        let buffers = leftovers.input.capacity() + leftovers.output.held_bytes();
        leftovers.claim.resize(size_of::<Leftovers>() + buffers + self.transport.unsent_bytes())
    }
}

impl Leftovers {
    fn new(context: &Context, control: &Control) -> Box<Self> {
        Box::new(Self {
            input: Vec::new(),
            output: Output::default(),
            claim: Claim::empty(context.service.cache.transfers()),
            progressed_at: control.clock.running(),
            bytes_since_progress: 0,
        })
    }
}
