//! The deletes that one source has yet to confirm. They are sent again after a broken connection.

use std::collections::VecDeque;
use std::time::{Duration, Instant};

use base64::Engine;
use base64::prelude::BASE64_STANDARD;

use crate::client;

/// An empty backlog keeps at most this much memory.
const KEPT_BYTES: usize = 16 << 10;
/// A source is fast while it confirms this many deletes within each such time.
const FAST_COUNT: usize = 1000;
const FAST_TIME: Duration = Duration::from_millis(100);

#[derive(Default)]
pub(super) struct Backlog {
    /// The requests, one on each line.
    lines: VecDeque<u8>,
    count: usize,
    /// How much of `lines` has been passed to the current connection.
    sent_bytes: usize,
    confirmed: usize,
    /// When `confirmed` last reached a multiple of [`FAST_COUNT`].
    milestone: Option<Instant>,
}

impl Backlog {
    pub(super) fn add(&mut self, key: &[u8]) {
        client::write_meta("md", key, &mut self.lines);
        self.lines.extend(b"\r\n");
        self.count += 1;
    }

    pub(super) fn encode_base64(&mut self) -> String {
        BASE64_STANDARD.encode(self.lines.make_contiguous())
    }

    pub(super) fn from_base64(text: &str) -> Option<Self> {
        let lines = BASE64_STANDARD.decode(text).ok()?;
        let count = memchr::memchr_iter(b'\n', &lines).count();
        let is_whole = lines.last().is_none_or(|&last| last == b'\n');
        is_whole.then(|| Self { lines: lines.into(), count, ..Self::default() })
    }

    pub(super) fn len(&self) -> usize {
        self.count
    }

    pub(super) fn held_bytes(&self) -> usize {
        self.lines.capacity()
    }

    pub(super) fn is_all_sent(&self) -> bool {
        self.sent_bytes == self.lines.len()
    }

    /// Appends unsent requests until `output` has `limit_bytes`, and returns their number.
    pub(super) fn send(&mut self, output: &mut Vec<u8>, limit_bytes: usize) -> usize {
        let mut count = 0;
        while !self.is_all_sent() && output.len() < limit_bytes {
            let end = self.end_of_line(self.sent_bytes);
            output.extend(self.lines.range(self.sent_bytes..end));
            (self.sent_bytes, count) = (end, count + 1);
        }
        count
    }

    /// Drops the oldest request, which must have been sent.
    pub(super) fn confirm(&mut self, now: Instant) {
        self.confirmed += 1;
        if self.confirmed.is_multiple_of(FAST_COUNT) {
            self.milestone = Some(now);
        }
        let end = self.end_of_line(0);
        self.lines.drain(..end);
        (self.sent_bytes, self.count) = (self.sent_bytes - end, self.count - 1);
        if self.count == 0 {
            self.lines.shrink_to(KEPT_BYTES);
        }
    }

    pub(super) fn is_moving_fast(&self, now: Instant) -> bool {
        self.milestone.is_some_and(|then| now < then + FAST_TIME)
    }

    /// Counts every request as unsent, for a new connection.
    pub(super) fn rewind(&mut self) {
        self.sent_bytes = 0;
    }

    fn end_of_line(&self, start: usize) -> usize {
        let length = self.lines.range(start..).position(|&byte| byte == b'\n');
        start + length.expect("every request ends its line") + 1
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn what_was_not_confirmed_is_sent_again_in_order() {
        let (mut backlog, mut output) = (Backlog::default(), Vec::new());
        [b"a", b"b", b"c"].into_iter().for_each(|key| backlog.add(key));
        assert_eq!(backlog.send(&mut output, 7), 2);
        backlog.confirm(Instant::now());
        backlog.rewind();
        assert_eq!(backlog.send(&mut output, usize::MAX), 2);
        assert_eq!(output, b"md a\r\nmd b\r\nmd b\r\nmd c\r\n");
        assert!(backlog.is_all_sent() && backlog.len() == 2);
    }
}
