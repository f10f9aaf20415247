//! What a session is in the middle of, and how a request moves it on.

use super::dump::Dump;
use super::retrieval::Retrieval;
use super::upload::{FinishedUpload, Upload};
use super::watch::Watcher;
use crate::cache::Wait;
use crate::warm::Answer;

pub(super) enum SessionState {
    Ready,
    Skipping {
        bytes: usize,
    },
    SkippingLine,
    Uploading(Box<Upload>),
    /// An upload that waits for other values to be written to flash, which makes room for it.
    AwaitingRoom(Box<FinishedUpload>),
    /// An upload whose store has returned a [`Wait`], and is to be run again.
    Storing(Box<FinishedUpload>),
    /// A retrieval whose line is too long to wait for in the connection's input.
    Gathering(Box<Retrieval>),
    Retrieving(Box<Retrieval>),
    Dumping(Box<Dump>),
    Watching(Box<Watcher>),
    /// A command whose reply a background thread will send.
    AwaitingAnswer(Box<Answer>),
    Closed,
}

/// What the session does after a command has run on the line or header of a request.
#[must_use]
pub(super) enum Next {
    /// The request is done. This many more bytes belong to it, whether or not they have arrived.
    Skip(usize),
    /// Nothing was done. Try again with more input.
    Incomplete,
    /// Nothing was done. Try again once the value has been received.
    Upload {
        value_bytes: usize,
        trailer_bytes: usize,
    },
    Become(SessionState),
    /// The request is partly done. It goes on in this state once the wait is over.
    Suspend(SessionState, Wait),
}

impl Next {
    pub(super) const DONE: Self = Self::Skip(0);
}

/// Why a text or meta command stopped without writing its usual reply.
pub(super) enum Stop {
    /// The request is over, and this error line is its reply.
    Error(&'static str),
    /// The request has done nothing, and is run again once the wait is over.
    Wait(Wait),
}

impl From<&'static str> for Stop {
    fn from(line: &'static str) -> Self {
        Self::Error(line)
    }
}

impl From<Wait> for Stop {
    fn from(wait: Wait) -> Self {
        Self::Wait(wait)
    }
}

/// What each text or meta command on items returns.
pub(super) type Outcome = Result<Next, Stop>;
