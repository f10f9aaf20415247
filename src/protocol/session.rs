//! One client's conversation: which protocol it speaks, and what it is in the middle of.

use std::mem;
use std::sync::mpsc::TryRecvError;

use super::body::Body;
use super::context::{Context, Need};
use super::now::Now;
use super::output::Output;
use super::retrieval::Gathered;
use super::service::Service;
use super::state::{Next, SessionState};
use super::suspend::SavedSession;
use super::text::FastRequests;
use super::upload::{FinishedUpload, Upload};
use super::{binary, text};
use crate::cache::{Admission, Lookahead, PendingReads, Time, ValueBuilder, Wait};
use crate::config::Protocol;

/// The keys of an input up to this long are prefetched together with other connections' keys. A
/// longer input is a pipeline, with enough keys of its own for their cache misses to overlap.
const LOOK_AHEAD_BYTES: usize = 512;
/// When a request waits for flash or for another server, this many of the following keys are
/// checked, so that their reads start with its own.
const READ_AHEAD_KEYS: usize = 256;

/// Why [`Session::serve`] returned.
#[derive(Clone, Copy, Debug)]
pub enum Pause {
    /// Every complete request has been served. Call again with more input.
    Input,
    /// A request has to wait. Send the output, and call again once the wait is over.
    Wait(Wait),
    /// The client has sent `watch`. Call again shortly, because there may be new lines to send.
    Watching,
    /// Send the output and close.
    Close,
}

impl From<Wait> for Pause {
    fn from(wait: Wait) -> Self {
        Self::Wait(wait)
    }
}

pub struct Session {
    state: SessionState,
    protocol: Protocol,
    /// The client has logged in, or does not need to.
    is_admitted: bool,
    reads: PendingReads,
}

impl Session {
    pub fn new(protocol: Protocol, needs_login: bool) -> Self {
        let (state, reads) = (SessionState::Ready, PendingReads::default());
        Self { state, protocol, is_admitted: !needs_login, reads }
    }

    /// The session for another process, and the input that its unfinished request stands for. `None`
    /// if the connection is to be closed once `output` has been sent.
    pub(crate) fn save(
        self,
        context: &Context,
        output: &mut Output,
    ) -> Option<(SavedSession, Vec<u8>)> {
        let mut saved = SavedSession {
            is_binary: (self.protocol != Protocol::Auto)
                .then_some(self.protocol == Protocol::Binary),
            has_logged_in: self.is_admitted && context.service.config.authentication.is_some(),
            is_peer: self.reads.fetches.is_peer,
            ..SavedSession::default()
        };
        let input = saved.record(self.state, context, output)?;
        Some((saved, input))
    }

    /// A client that never had to log in must do so now, if this process requires it.
    pub(crate) fn resume_from(saved: &SavedSession, service: &Service, now: Now) -> Self {
        let protocol = match saved.is_binary {
            None => service.config.network.protocol,
            Some(true) => Protocol::Binary,
            Some(false) => Protocol::Ascii,
        };
        let needs_login = service.config.authentication.is_some() && !saved.has_logged_in;
        let mut session = Self::new(protocol, needs_login);
        session.reads.fetches.is_peer = saved.is_peer;
        if !(needs_login && saved.watches.is_some()) {
            session.state = saved.state(service, now);
        }
        session
    }

    pub(crate) fn is_watching(&self) -> bool {
        matches!(self.state, SessionState::Watching(_))
    }

    /// Whether the session holds a part of the transfer budget until its client sends or reads
    /// more.
    pub fn is_transferring(&self) -> bool {
        self.has_pending_reads()
            || matches!(
                self.state,
                SessionState::Uploading(_)
                    | SessionState::AwaitingRoom(_)
                    | SessionState::Storing(_)
                    | SessionState::Gathering(_)
                    | SessionState::Retrieving(_)
            )
    }

    /// The flash reads or the fetches that are still in flight for the session, if any.
    #[inline]
    pub fn unfinished_wait(&self, context: &Context) -> Option<Wait> {
        match () {
            () if self.reads.fetches.are_in_flight() => Some(Wait::Fetch),
            () if context.cache.is_reading(&self.reads) => Some(Wait::Flash),
            () => None,
        }
    }

    /// How many more bytes belong to a value that is being received or skipped. That much input is
    /// sure to be consumed at once.
    pub fn awaited_bytes(&self) -> usize {
        match &self.state {
            SessionState::Uploading(upload) => upload.awaited_bytes(),
            SessionState::Skipping { bytes } => *bytes,
            _ => 0,
        }
    }

    /// The memory that the session holds for a transfer and has not charged to the transfer budget.
    /// The connection charges it.
    pub fn unclaimed_bytes(&self) -> usize {
        self.reads.fetches.held_bytes()
            + match &self.state {
                SessionState::Uploading(upload) => upload.unclaimed_bytes(),
                SessionState::Gathering(retrieval) | SessionState::Retrieving(retrieval) => {
                    retrieval.unclaimed_bytes()
                }
                _ => 0,
            }
    }

    /// Whether the transfer budget lets up to `bytes` be read from the socket. If not, the next
    /// [`serve`](Self::serve) returns [`Wait::Budget`].
    #[inline]
    pub fn make_room(&mut self, bytes: usize, now: impl FnOnce() -> Time) -> bool {
        let SessionState::Uploading(upload) = &mut self.state else { return true };
        upload.make_room(bytes, now())
    }

    /// Whether the session has, or waits for, flash values for requests that it has yet to serve.
    #[inline]
    pub fn has_pending_reads(&self) -> bool {
        !self.reads.is_empty()
    }

    /// Abandons the session's flash reads and its place in the queue for the budget. Call it when
    /// the client is not reading its replies, so that no other client has to queue behind it.
    pub fn stop_waiting(&mut self) {
        self.reads.clear();
        if let SessionState::Uploading(upload) = &mut self.state {
            upload.allowance.stop_waiting();
        }
    }

    /// Notes that the client has closed its side, so all its input is already in the socket.
    pub fn note_hang_up(&mut self) {
        if let SessionState::Uploading(upload) = &mut self.state {
            upload.allowance.note_hang_up();
        }
    }

    /// The value that the next input belongs to, for reading straight into it.
    #[inline]
    pub fn upload(&mut self) -> Option<&mut ValueBuilder> {
        if let SessionState::Uploading(upload) = &mut self.state {
            Some(&mut upload.value)
        } else {
            None
        }
    }

    #[inline]
    pub fn is_admitted(&self) -> bool {
        self.is_admitted
    }

    /// Adds the keys of a short `input`, to be prefetched along with other clients'.
    #[inline]
    pub fn look_ahead(&self, context: &Context, input: &[u8], ahead: &mut Lookahead) {
        if input.len() <= LOOK_AHEAD_BYTES && matches!(self.state, SessionState::Ready) {
            self.prefetch_keys(context, input, ahead, &mut FastRequests::new());
        }
    }

    /// Serves requests from `input` in order. Returns how much of it was used; the caller passes
    /// the rest again, followed by whatever comes next.
    pub fn serve(
        &mut self,
        context: &mut Context,
        input: &[u8],
        output: &mut Output,
    ) -> (usize, Pause) {
        if let Some(wait) = self.unfinished_wait(context) {
            return (0, Pause::Wait(wait));
        }
        let mut rest = input;
        let mut batches = context.service.config.connections.requests_per_event;
        let pause = loop {
            let step = match self.state {
                SessionState::Closed => Err(Pause::Close),
                SessionState::Ready if rest.is_empty() => Err(Pause::Input),
                _ if output.is_full() => Err(Pause::Wait(Wait::Turn)),
                _ if batches == 0 => {
                    context.counters.yields.add(1);
                    Err(Pause::Wait(Wait::Turn))
                }
                SessionState::Ready => self.serve_batch(context, &mut rest, output),
                _ => self.resume(context, &mut rest, output),
            };
            match step {
                Ok(()) => batches -= 1,
                Err(pause) => break pause,
            }
        };
        if let Pause::Wait(wait @ (Wait::Flash | Wait::Fetch)) = pause {
            self.read_ahead(context, wait, rest);
        }
        self.reads.retain_for(if let Pause::Wait(wait) = pause { Some(wait) } else { None });
        (input.len() - rest.len(), pause)
    }

    /// Prefetches the items of the next requests, and runs those requests while the items load.
    fn serve_batch(
        &mut self,
        context: &mut Context,
        input: &mut &[u8],
        output: &mut Output,
    ) -> Result<(), Pause> {
        if self.protocol == Protocol::Auto {
            self.protocol =
                if input[0] == binary::REQUEST_MAGIC { Protocol::Binary } else { Protocol::Ascii };
        }
        let (mut ahead, mut fast) = (Lookahead::default(), FastRequests::new());
        let beyond_batch =
            input.len().saturating_sub(self.prefetch_keys(context, input, &mut ahead, &mut fast));
        let mut fast = fast.iter().peekable();
        for served in 0..Lookahead::KEYS {
            context.cache.continue_prefetch(&mut ahead, served);
            if let Some(request) = fast.next_if(|request| request.input_bytes == input.len()) {
                request.run(context, input, &mut self.reads, output)?;
                *input = &input[request.bytes()..];
            } else {
                self.serve_request(context, input, output)?;
            }
            if input.len() <= beyond_batch
                || output.is_full()
                || !matches!(self.state, SessionState::Ready)
            {
                break;
            }
        }
        Ok(())
    }

    /// Runs one request. If the request has to wait, it stays in `input`.
    #[inline]
    fn serve_request(
        &mut self,
        context: &mut Context,
        input: &mut &[u8],
        output: &mut Output,
    ) -> Result<(), Pause> {
        let (request_bytes, next) = self.run(context, input, None, output)?;
        match next {
            Next::Skip(bytes) => self.skip(input, request_bytes + bytes),
            Next::Incomplete => return Err(Pause::Input),
            Next::Upload { value_bytes, trailer_bytes } => {
                let request;
                (request, *input) = input.split_at(request_bytes);
                let upload = Upload::new(context, request, value_bytes, trailer_bytes);
                self.state = SessionState::Uploading(upload);
            }
            Next::Become(state) => (*input, self.state) = (&input[request_bytes..], state),
            Next::Suspend(state, wait) => {
                *input = &input[request_bytes..];
                return self.suspend(state, wait);
            }
        }
        Ok(())
    }

    #[inline]
    fn prefetch_keys<'a>(
        &self,
        context: &Context,
        input: &'a [u8],
        ahead: &mut Lookahead,
        fast: &mut FastRequests<'a>,
    ) -> usize {
        match self.protocol {
            _ if !self.is_admitted => 0,
            Protocol::Binary => binary::prefetch_keys(&context.cache, input, ahead),
            _ => text::prefetch_keys(&context.cache, input, ahead, fast),
        }
    }

    /// Starts the flash reads or the fetches for the requests that follow the one that is waiting.
    #[cold]
    fn read_ahead(&mut self, context: &mut Context, wait: Wait, input: &[u8]) {
        let reads = &mut self.reads;
        if let SessionState::Retrieving(retrieval) = &self.state {
            let mut keys = retrieval.unserved_keys();
            keys.by_ref()
                .take(READ_AHEAD_KEYS)
                .all(|key| context.read_ahead(wait, (key, Need::Value), reads));
            if keys.next().is_some() {
                return;
            }
        }
        match self.protocol {
            Protocol::Binary => binary::read_ahead(context, wait, (input, READ_AHEAD_KEYS), reads),
            _ => text::read_ahead(context, wait, (input, READ_AHEAD_KEYS), reads),
        }
    }

    /// Runs the request at the start of `input`, and returns the length of its line or header.
    #[inline]
    fn run(
        &mut self,
        context: &mut Context,
        input: &[u8],
        body: Option<Body<'_>>,
        output: &mut Output,
    ) -> Result<(usize, Next), Wait> {
        let Self { protocol, is_admitted, reads, .. } = self;
        match (*protocol, *is_admitted) {
            (Protocol::Binary, _) => binary::run(context, is_admitted, input, body, reads, output),
            (_, true) => text::run(context, input, body, reads, output),
            (_, false) => Ok(text::log_in(context, is_admitted, input, output)),
        }
    }

    /// Drops the next `bytes` of input, including any that have yet to arrive.
    #[inline]
    fn skip(&mut self, input: &mut &[u8], bytes: usize) {
        let missing = bytes.saturating_sub(input.len());
        *input = &input[bytes - missing..];
        if missing > 0 {
            self.state = SessionState::Skipping { bytes: missing };
        }
    }

    /// Ends the turn. The request goes on in `state` once the wait is over.
    fn suspend(&mut self, state: SessionState, wait: Wait) -> Result<(), Pause> {
        self.state = state;
        Err(Pause::Wait(wait))
    }

    /// Goes on with a request that is partly done. The session is left ready for the next request,
    /// unless a step here puts it in another state.
    fn resume(
        &mut self,
        context: &mut Context,
        input: &mut &[u8],
        output: &mut Output,
    ) -> Result<(), Pause> {
        use SessionState::{
            AwaitingAnswer, AwaitingRoom, Closed, Dumping, Gathering, Ready, Retrieving, Skipping,
            SkippingLine, Storing, Uploading, Watching,
        };
        match mem::replace(&mut self.state, Ready) {
            Skipping { bytes } => self.skip(input, bytes),
            SkippingLine => match memchr::memchr(b'\n', input) {
                Some(end) => *input = &input[end + 1..],
                None => (*input, self.state) = (&[], SkippingLine),
            },
            Uploading(upload) => self.receive(upload, context, input, output)?,
            AwaitingRoom(upload) => self.make_room_and_store(upload, context, output)?,
            Storing(upload) => self.store(upload, context, output)?,
            Gathering(mut retrieval) => match retrieval.gather(context, input, output) {
                Ok(Gathered::Part) => self.state = Gathering(retrieval),
                Ok(Gathered::Whole) => self.state = Retrieving(retrieval),
                Ok(Gathered::RefusedPart) => self.state = SkippingLine,
                Ok(Gathered::RefusedWhole) => {}
                Err(wait) => return self.suspend(Gathering(retrieval), wait),
            },
            Retrieving(mut retrieval) => match retrieval.resume(context, &mut self.reads, output) {
                Ok(true) => {}
                Ok(false) => self.state = Retrieving(retrieval),
                Err(wait) => return self.suspend(Retrieving(retrieval), wait),
            },
            Dumping(mut dump) => {
                if !dump.resume(context, output) {
                    self.state = Dumping(dump);
                }
            }
            Watching(watcher) => {
                // Whatever a client sends after `watch` is ignored.
                *input = &[];
                let has_more = watcher.drain(output);
                self.state = Watching(watcher);
                return Err(if has_more { Pause::Wait(Wait::Turn) } else { Pause::Watching });
            }
            AwaitingAnswer(answer) => match answer.try_recv() {
                Ok(line) => output.line(&line),
                Err(TryRecvError::Empty) => {
                    return self.suspend(AwaitingAnswer(answer), Wait::Budget);
                }
                Err(TryRecvError::Disconnected) => output.line("SERVER_ERROR warming has ended"),
            },
            state @ (Ready | Closed) => self.state = state,
        }
        let needs_input =
            matches!(self.state, Skipping { .. } | SkippingLine | Uploading(_) | Gathering(_));
        if needs_input && input.is_empty() { Err(Pause::Input) } else { Ok(()) }
    }

    fn receive(
        &mut self,
        mut upload: Box<Upload>,
        context: &mut Context,
        input: &mut &[u8],
        output: &mut Output,
    ) -> Result<(), Pause> {
        let now = context.now.time;
        upload.take_in(input, now);
        match upload.allowance.admission(now) {
            Admission::Refused => {
                match self.run(context, &upload.request, Some(Body::Refused), output) {
                    Ok(_) => self.skip(input, upload.awaited_bytes()),
                    Err(wait) => return self.suspend(SessionState::Uploading(upload), wait),
                }
            }
            _ if upload.awaited_bytes() == 0 => {
                return self.make_room_and_store(upload.finish(now).into(), context, output);
            }
            Admission::Queued => {
                return self.suspend(SessionState::Uploading(upload), Wait::Budget);
            }
            Admission::Granted => self.state = SessionState::Uploading(upload),
        }
        Ok(())
    }

    fn make_room_and_store(
        &mut self,
        upload: Box<FinishedUpload>,
        context: &mut Context,
        output: &mut Output,
    ) -> Result<(), Pause> {
        match upload.make_room_in_cache(context) {
            Ok(()) => self.store(upload, context, output),
            Err(wait) => self.suspend(SessionState::AwaitingRoom(upload), wait),
        }
    }

    /// Runs a storage request again, now that its value has been received.
    fn store(
        &mut self,
        upload: Box<FinishedUpload>,
        context: &mut Context,
        output: &mut Output,
    ) -> Result<(), Pause> {
        let FinishedUpload { request, value, trailer, .. } = &*upload;
        let body = value
            .as_ref()
            .map_or(Body::Refused, |value| Body::Received { value: value.as_value(), trailer });
        match self.run(context, request, Some(body), output) {
            Ok(_) => Ok(()),
            Err(wait) => self.suspend(SessionState::Storing(upload), wait),
        }
    }
}
