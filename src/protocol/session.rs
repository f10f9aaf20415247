//! One client's conversation: which protocol it speaks, and what it is in the middle of.

use std::mem;

use super::body::Body;
use super::context::Context;
use super::output::Output;
use super::retrieval::Gathered;
use super::state::{Next, SessionState};
use super::text::PlainGets;
use super::upload::{FinishedUpload, Upload};
use super::{binary, text};
use crate::cache::{Admission, Lookahead, ReadBatch, Time, ValueBuilder, Wait};
use crate::config::Protocol;

/// A longer input is a pipeline, which overlaps its own cache misses.
const LOOK_AHEAD_BYTES: usize = 512;
/// How many further keys are looked up for one that is on flash, so that their reads overlap.
const RECALLED_AHEAD_KEYS: usize = 256;

/// Why [`Session::serve`] returned.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Pause {
    /// Everything whole has been served.
    Input,
    /// There is more to do once the output has gone and others have had a turn.
    Turn,
    /// It waits for memory, in the transfer budget or for a large value. Call again shortly.
    Budget,
    /// Call again once it [is no longer waiting](Session::is_waiting_for_flash).
    Flash,
    /// Call again shortly: there may be new lines to send.
    Watching,
    /// Send the output and close.
    Close,
}

pub struct Session {
    state: SessionState,
    protocol: Protocol,
    is_admitted: bool,
    /// Values on their way from flash, or for requests that have yet to be served.
    recalls: Option<Box<ReadBatch>>,
}

impl Session {
    pub fn new(protocol: Protocol, needs_login: bool) -> Self {
        Self { state: SessionState::Ready, protocol, is_admitted: !needs_login, recalls: None }
    }

    /// Whether it holds a part of the transfer budget that its client could keep for good.
    pub fn is_transferring(&self) -> bool {
        self.recalls.is_some()
            || matches!(
                self.state,
                SessionState::Uploading(_)
                    | SessionState::AwaitingRoom(_)
                    | SessionState::Storing(_)
                    | SessionState::Gathering(_)
                    | SessionState::Retrieving(_)
            )
    }

    #[inline]
    pub fn is_waiting_for_flash(&self, context: &Context) -> bool {
        self.recalls.as_ref().is_some_and(|recalls| !context.cache.have_ended(recalls))
    }

    /// How much more input is sure to be used up at once.
    pub fn awaited_bytes(&self) -> usize {
        match &self.state {
            SessionState::Uploading(upload) => upload.awaited_bytes(),
            SessionState::Skipping { bytes } => *bytes,
            _ => 0,
        }
    }

    /// What it holds for a transfer and has not itself claimed from the transfer budget.
    pub fn unclaimed_bytes(&self) -> usize {
        match &self.state {
            SessionState::Uploading(upload) => upload.unclaimed_bytes(),
            SessionState::Gathering(retrieval) | SessionState::Retrieving(retrieval) => {
                retrieval.unclaimed_bytes()
            }
            _ => 0,
        }
    }

    /// Whether up to `bytes` may be read. If not, the next [`serve`](Self::serve) says so too.
    #[inline]
    pub fn make_room(&mut self, bytes: usize, now: impl FnOnce() -> Time) -> bool {
        let SessionState::Uploading(upload) = &mut self.state else { return true };
        upload.make_room(bytes, now())
    }

    /// Whether it has, or waits for, values from flash for requests that it has yet to serve.
    pub fn has_recalls(&self) -> bool {
        self.recalls.is_some()
    }

    /// It will not be served until its client reads, so no one should have to queue behind it, and
    /// nothing should be read from flash for it.
    pub fn stop_waiting(&mut self) {
        self.recalls = None;
        if let SessionState::Uploading(upload) = &mut self.state {
            upload.allowance.stop_waiting();
        }
    }

    /// No input will come beyond what is on its way.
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
            self.prefetch_keys(context, input, ahead, &mut PlainGets::new());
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
        if self.is_waiting_for_flash(context) {
            return (0, Pause::Flash);
        }
        context.cache.swap_recalls(&mut self.recalls);
        let mut rest = input;
        let mut batches = context.service.config.connections.requests_per_event;
        let pause = loop {
            let pause = match self.state {
                SessionState::Closed => Some(Pause::Close),
                SessionState::Ready if rest.is_empty() => Some(Pause::Input),
                _ if output.is_full() => Some(Pause::Turn),
                _ if batches == 0 => {
                    context.counters.yields.add(1);
                    Some(Pause::Turn)
                }
                SessionState::Ready => self.serve_batch(context, &mut rest, output),
                _ => self.resume(context, &mut rest, output),
            };
            if let Some(pause) = pause {
                break pause;
            }
            if context.cache.is_waiting()
                && let Some(pause) = self.wait(context, rest)
            {
                break pause;
            }
            batches -= 1;
        };
        context.cache.swap_recalls(&mut self.recalls);
        // Empty ones stand for a place among those that wait for the budget.
        self.recalls.take_if(|recalls| match pause {
            Pause::Budget => !recalls.is_empty(),
            Pause::Flash | Pause::Turn => recalls.is_empty(),
            _ => true,
        });
        (input.len() - rest.len(), pause)
    }

    /// For a request that has been put off. The reads from flash for all those at hand start together.
    #[cold]
    fn wait(&self, context: &mut Context, input: &[u8]) -> Option<Pause> {
        match context.cache.take_wait() {
            Wait::Over => return None,
            Wait::Turn => return Some(Pause::Turn),
            Wait::Budget => return Some(Pause::Budget),
            Wait::Disk => {}
        }
        if let SessionState::Retrieving(retrieval) = &self.state {
            let mut keys = retrieval.unserved_keys();
            keys.by_ref().take(RECALLED_AHEAD_KEYS).all(|key| context.read_ahead(key));
            if keys.next().is_some() {
                return Some(Pause::Flash);
            }
        }
        match self.protocol {
            Protocol::Binary => binary::read_ahead(context, input, RECALLED_AHEAD_KEYS),
            _ => text::read_ahead(context, input, RECALLED_AHEAD_KEYS),
        }
        Some(Pause::Flash)
    }

    /// Scouts some requests, and then runs them while their items are being fetched.
    fn serve_batch(
        &mut self,
        context: &mut Context,
        input: &mut &[u8],
        output: &mut Output,
    ) -> Option<Pause> {
        if self.protocol == Protocol::Auto {
            self.protocol =
                if input[0] == binary::REQUEST_MAGIC { Protocol::Binary } else { Protocol::Ascii };
        }
        let (mut ahead, mut gets) = (Lookahead::default(), PlainGets::new());
        let beyond_batch =
            input.len().saturating_sub(self.prefetch_keys(context, input, &mut ahead, &mut gets));
        context.cache.prefetch_items(&mut ahead);
        let mut gets = gets.iter().peekable();
        for served in 0..Lookahead::KEYS {
            context.cache.continue_prefetch(&mut ahead, served);
            if let Some(get) = gets.next_if(|get| get.input_bytes == input.len()) {
                get.run(context, output);
                if context.cache.is_waiting() {
                    break;
                }
                *input = &input[get.line_bytes()..];
            } else if let Some(pause) = self.serve_request(context, input, output) {
                return Some(pause);
            }
            if input.len() <= beyond_batch
                || output.is_full()
                || !matches!(self.state, SessionState::Ready)
                || context.cache.is_waiting()
            {
                break;
            }
        }
        None
    }

    #[inline]
    fn serve_request(
        &mut self,
        context: &mut Context,
        input: &mut &[u8],
        output: &mut Output,
    ) -> Option<Pause> {
        let (request_bytes, next) = self.run(context, input, None, output);
        match next {
            Next::Incomplete => return Some(Pause::Input),
            Next::Later => {}
            Next::Upload { value_bytes, trailer_bytes } => {
                let request;
                (request, *input) = input.split_at(request_bytes);
                let upload = Upload::new(context, request, value_bytes, trailer_bytes);
                self.state = SessionState::Uploading(upload);
            }
            Next::Skip(bytes) => self.skip(input, request_bytes + bytes),
            Next::Become(state) => (*input, self.state) = (&input[request_bytes..], state),
        }
        None
    }

    #[inline]
    fn prefetch_keys<'a>(
        &self,
        context: &Context,
        input: &'a [u8],
        ahead: &mut Lookahead,
        gets: &mut PlainGets<'a>,
    ) -> usize {
        match self.protocol {
            _ if !self.is_admitted => 0,
            Protocol::Binary => binary::prefetch_keys(&context.cache, input, ahead),
            _ => text::prefetch_keys(&context.cache, input, ahead, gets),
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
    ) -> (usize, Next) {
        match (self.protocol, self.is_admitted) {
            (Protocol::Binary, _) => {
                binary::run(context, &mut self.is_admitted, input, body, output)
            }
            (_, true) => text::run(context, input, body, output),
            (_, false) => text::log_in(context, &mut self.is_admitted, input, output),
        }
    }

    #[inline]
    fn skip(&mut self, input: &mut &[u8], bytes: usize) {
        let missing = bytes.saturating_sub(input.len());
        *input = &input[bytes - missing..];
        if missing > 0 {
            self.state = SessionState::Skipping { bytes: missing };
        }
    }

    /// Goes on with whatever spans more than one call.
    fn resume(
        &mut self,
        context: &mut Context,
        input: &mut &[u8],
        output: &mut Output,
    ) -> Option<Pause> {
        self.state = match mem::replace(&mut self.state, SessionState::Ready) {
            SessionState::Skipping { bytes } => {
                let skipped = bytes.min(input.len());
                *input = &input[skipped..];
                if skipped == bytes {
                    SessionState::Ready
                } else {
                    SessionState::Skipping { bytes: bytes - skipped }
                }
            }
            SessionState::SkippingLine => {
                let end = memchr::memchr(b'\n', input);
                *input = &input[end.map_or(input.len(), |end| end + 1)..];
                if end.is_some() { SessionState::Ready } else { SessionState::SkippingLine }
            }
            SessionState::Uploading(upload) => self.receive(upload, context, input, output),
            SessionState::AwaitingRoom(received) if received.waits_for_room(context) => {
                SessionState::AwaitingRoom(received)
            }
            SessionState::AwaitingRoom(received) | SessionState::Storing(received) => {
                self.store(*received, context, output)
            }
            SessionState::Gathering(mut retrieval) => {
                match retrieval.gather(context, input, output) {
                    Gathered::Part => SessionState::Gathering(retrieval),
                    Gathered::Whole => SessionState::Retrieving(retrieval),
                    Gathered::RefusedPart => SessionState::SkippingLine,
                    Gathered::RefusedWhole => SessionState::Ready,
                }
            }
            SessionState::Retrieving(mut retrieval) => {
                if retrieval.resume(context, output) {
                    SessionState::Ready
                } else {
                    SessionState::Retrieving(retrieval)
                }
            }
            SessionState::Dumping(mut dump) => {
                if dump.resume(context, output) {
                    SessionState::Ready
                } else {
                    SessionState::Dumping(dump)
                }
            }
            state => state,
        };
        match &self.state {
            SessionState::Storing(_)
            | SessionState::Retrieving(_)
            | SessionState::Dumping(_)
            | SessionState::Closed => None,
            SessionState::Watching(watcher) => {
                // A watcher has nothing more to say.
                *input = &[];
                Some(if watcher.drain(output) { Pause::Turn } else { Pause::Watching })
            }
            SessionState::Uploading(upload) if upload.is_queued(context.now.time) => {
                Some(Pause::Budget)
            }
            SessionState::AwaitingRoom(_) => Some(Pause::Budget),
            SessionState::Gathering(retrieval) if retrieval.is_queued() => Some(Pause::Budget),
            _ => input.is_empty().then_some(Pause::Input),
        }
    }

    fn receive(
        &mut self,
        mut upload: Box<Upload>,
        context: &mut Context,
        input: &mut &[u8],
        output: &mut Output,
    ) -> SessionState {
        upload.take_in(input, context.now.time);
        if upload.allowance.admission(context.now.time) == Admission::Refused {
            self.run(context, &upload.request, Some(Body::Refused), output);
            return SessionState::Skipping { bytes: upload.awaited_bytes() };
        }
        if upload.awaited_bytes() > 0 {
            return SessionState::Uploading(upload);
        }
        let received = upload.finish(context.now.time);
        if received.waits_for_room(context) {
            return SessionState::AwaitingRoom(received.into());
        }
        self.store(received, context, output)
    }

    /// Runs again a request that has waited for its value.
    fn store(
        &mut self,
        received: FinishedUpload,
        context: &mut Context,
        output: &mut Output,
    ) -> SessionState {
        let FinishedUpload { request, value, trailer, .. } = &received;
        let body = value
            .as_ref()
            .map_or(Body::Refused, |value| Body::Received { value: value.as_value(), trailer });
        match self.run(context, request, Some(body), output) {
            (_, Next::Later) => SessionState::Storing(received.into()),
            _ => SessionState::Ready,
        }
    }
}
