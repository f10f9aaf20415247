//! `noreply`.

use crate::protocol::output::Output;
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
}
