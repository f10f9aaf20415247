//! `noreply`.

use crate::protocol::output::Output;
use crate::protocol::prefix::PrefixError;
use crate::protocol::words::Words;

/// Where a command's one-line answer goes, which with `noreply` is nowhere.
pub(super) struct Reply<'a> {
    output: &'a mut Output,
    is_wanted: bool,
}

impl<'a> Reply<'a> {
    #[inline]
    pub(super) fn new(output: &'a mut Output, arguments: Words<'_>) -> Self {
        Self { output, is_wanted: !arguments.ends_with_noreply() }
    }

    #[inline]
    pub(super) fn line(self, text: &str) {
        if self.is_wanted {
            self.output.line(text);
        }
    }

    /// A rule that found no room is reported even with `noreply`: the client would otherwise go on
    /// to read what it takes to be gone.
    pub(super) fn flushed_prefix(self, outcome: Result<(), PrefixError>, success: &str) {
        match outcome {
            Ok(()) => self.line(success),
            Err(error @ PrefixError::TooManyRules) => self.output.line(error.text()),
            Err(error) => self.line(error.text()),
        }
    }
}
