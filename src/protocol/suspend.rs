//! A session as it passes to the process that replaces this one.
//!
//! A request that is partly received or partly served turns back into the input that would bring a
//! new session to the same point. So little else has to be passed.

use serde::{Deserialize, Serialize};

use super::context::Context;
use super::now::Now;
use super::output::Output;
use super::service::Service;
use super::state::SessionState;
use crate::cache::Claim;

const INTERRUPTED: &str = "SERVER_ERROR interrupted by an upgrade";

/// Every later release has to read this as released servers write it.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub(crate) struct SavedSession {
    /// `None` until the client's first byte has shown its protocol.
    pub(super) is_binary: Option<bool>,
    pub(super) has_logged_in: bool,
    pub(super) is_peer: bool,
    pub(super) skips_bytes: usize,
    pub(super) skips_line: bool,
    /// The streams of `watch`, as the bits of a [`WatchStream`](super::watch::WatchStream).
    pub(super) watches: Option<u8>,
}

impl SavedSession {
    /// Records `state`, and returns the input that stands for its unfinished request. A request that
    /// cannot go on elsewhere gets its last line in `output`. `None` if the connection has to close.
    pub(super) fn record(
        &mut self,
        state: SessionState,
        context: &Context,
        output: &mut Output,
    ) -> Option<Vec<u8>> {
        let mut input = Vec::new();
        match state {
            SessionState::Ready => {}
            SessionState::Closed => return None,
            SessionState::Skipping { bytes } => self.skips_bytes = bytes,
            SessionState::SkippingLine => self.skips_line = true,
            SessionState::Uploading(upload) => {
                input.extend_from_slice(&upload.request);
                upload.value.slices()?.for_each(|slice| input.extend_from_slice(slice));
                input.extend_from_slice(&upload.trailer);
            }
            SessionState::AwaitingRoom(upload) | SessionState::Storing(upload) => {
                input.extend_from_slice(&upload.request);
                let value = upload.value.as_ref()?.as_value();
                value.slices().for_each(|slice| input.extend_from_slice(slice));
                input.extend_from_slice(&upload.trailer);
            }
            SessionState::Gathering(retrieval) => input = retrieval.gathered_input(),
            SessionState::Retrieving(retrieval) => match retrieval.remaining_request(context.now) {
                Some(request) => input = request,
                None => output.line("END"),
            },
            SessionState::Dumping(_) | SessionState::AwaitingAnswer(_) => output.line(INTERRUPTED),
            SessionState::Watching(watcher) => {
                while watcher.drain(output) {}
                self.watches = Some(watcher.streams());
            }
        }
        Some(input)
    }

    pub(super) fn state(&self, service: &Service, now: Now) -> SessionState {
        match *self {
            Self { skips_bytes: bytes @ 1.., .. } => SessionState::Skipping { bytes },
            Self { skips_line: true, .. } => SessionState::SkippingLine,
            Self { watches: Some(streams), .. } => {
                let bytes = service.config.monitoring.watcher_buffer_bytes;
                let claim = Claim::bulk(service.cache.transfers(), bytes);
                claim.filter(|_| service.config.commands.watch).map_or(
                    SessionState::Closed,
                    |claim| {
                        SessionState::Watching(
                            service.watchers.subscribe(streams, claim, now).into(),
                        )
                    },
                )
            }
            _ => SessionState::Ready,
        }
    }
}
