//! One-line replies, and `noreply`.

use crate::protocol::output::Output;
use crate::protocol::prefix::PrefixError;
use crate::protocol::state::Next;
use crate::protocol::words::Words;

/// Where a command's one-line answer goes, which with `noreply` is nowhere.
pub(super) struct Reply<'a> {
    output: &'a mut Output,
    is_wanted: bool,
}

impl<'a> Reply<'a> {
    #[inline]
    pub(super) fn new(output: &'a mut Output, arguments: Words<'_>) -> Self {
        Self::if_wanted(output, !arguments.ends_with_noreply())
    }

    #[inline]
    pub(super) fn if_wanted(output: &'a mut Output, is_wanted: bool) -> Self {
        Self { output, is_wanted }
    }

    #[inline(always)]
    pub(super) fn line(self, text: &str) {
        if self.is_wanted {
            self.output.line(text);
        }
    }

    /// Answers a flush by prefix. "Too many prefixes" is sent even with `noreply`, because the
    /// client would otherwise go on to read items that it believes are gone.
    pub(super) fn flushed_prefix(self, outcome: Result<(), PrefixError>, success: &str) {
        match outcome {
            Ok(()) => self.line(success),
            Err(error @ PrefixError::TooManyRules) => self.output.line(error.text()),
            Err(error) => self.line(error.text()),
        }
    }
}

/// Ends an administrative command with a line that `noreply` does not suppress.
pub(super) fn answer(output: &mut Output, line: &str) -> Option<Next> {
    output.line(line);
    Some(Next::DONE)
}
