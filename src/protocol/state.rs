//! What a session is in the middle of, and how a request moves it on.

use super::context::Context;
use super::dump::Dump;
use super::output::Output;
use super::retrieval::Retrieval;
use super::upload::{FinishedUpload, Upload};
use super::watch::Watcher;

pub(super) enum SessionState {
    Ready,
    Skipping {
        bytes: usize,
    },
    SkippingLine,
    Uploading(Box<Upload>),
    /// An upload that waits for other values to be written to flash, which makes room for it.
    AwaitingRoom(Box<FinishedUpload>),
    /// An upload that waits for room to be made, or for a value on flash to be joined to.
    Storing(Box<FinishedUpload>),
    /// A retrieval whose line is too long to wait for in the connection's input.
    Gathering(Box<Retrieval>),
    Retrieving(Box<Retrieval>),
    Dumping(Box<Dump>),
    Watching(Box<Watcher>),
    Closed,
}

/// What comes after the line or header of a request.
pub(super) enum Next {
    /// It is done, and this many more bytes belong to it, whether or not they have arrived.
    Skip(usize),
    /// Nothing was done. Try again with more input.
    Incomplete,
    /// Nothing was done. Try again once the cache's wait is over, as for a value on flash.
    Later,
    /// Nothing was done. Try again once the value has been received.
    Upload {
        value_bytes: usize,
        trailer_bytes: usize,
    },
    Become(SessionState),
}

impl Next {
    pub(super) const DONE: Self = Self::Skip(0);

    /// For after a command that may have met a value on flash.
    #[inline]
    pub(super) fn unless_waiting(self, context: &Context) -> Self {
        if context.cache.is_waiting() { Self::Later } else { self }
    }
}

/// What each text or meta command returns: `None` is a line whose words do not fit the command.
pub(super) type Outcome = Option<Next>;

#[inline]
pub(super) fn answer(output: &mut Output, line: &str) -> Outcome {
    output.line(line);
    Some(Next::DONE)
}
