//! Replies on their way out. Small values are copied in, and large ones are only pointed at.

use std::collections::VecDeque;
use std::fmt;
use std::sync::Arc;

use crate::cache::{Found, Pages};

/// Enough to fill a socket's buffer in one call, and little enough to bound what a reader pins.
const PINNED_BYTES_PER_COPIED_BYTE: usize = 8;

/// A large value's pages, which go out before the byte at `position`.
struct Pin {
    position: usize,
    pages: Arc<Pages>,
}

#[derive(Default)]
pub struct Output {
    bytes: Vec<u8>,
    pins: VecDeque<Pin>,
    sent_bytes: usize,
    /// How much of the first pin has gone.
    sent_of_pin: usize,
    pinned_bytes: usize,
    limit_bytes: usize,
}

impl Output {
    /// From how many bytes on the output is [full](Self::is_full).
    pub fn set_limit(&mut self, bytes: usize) {
        self.limit_bytes = bytes;
    }

    /// No further reply should be started. The one that crossed the limit is there whole.
    #[inline]
    pub(super) fn is_full(&self) -> bool {
        self.bytes.len() + self.pinned_bytes / PINNED_BYTES_PER_COPIED_BYTE >= self.limit_bytes
    }

    #[inline]
    pub fn is_empty(&self) -> bool {
        self.sent_bytes == self.bytes.len() && self.pins.is_empty()
    }

    pub fn pins_values(&self) -> bool {
        !self.pins.is_empty()
    }

    /// The memory that it has of its own.
    pub fn held_bytes(&self) -> usize {
        self.bytes.capacity() + self.pins.capacity() * size_of::<Pin>()
    }

    #[inline]
    pub(super) fn push(&mut self, bytes: &[u8]) {
        self.bytes.extend_from_slice(bytes);
    }

    #[inline]
    pub(super) fn line(&mut self, text: &str) {
        self.push(text.as_bytes());
        self.push(b"\r\n");
    }

    #[inline]
    pub(super) fn number(&mut self, prefix: &[u8], number: impl itoa::Integer) {
        self.push(prefix);
        self.push(itoa::Buffer::new().format(number).as_bytes());
    }

    /// For `write!`.
    pub(super) fn write_fmt(&mut self, text: fmt::Arguments<'_>) {
        std::io::Write::write_fmt(&mut self.bytes, text).expect("a vector takes anything");
    }

    #[inline(always)]
    pub(super) fn value(&mut self, found: Found<'_>) {
        if let Some(pages) = found.pages() {
            self.pinned_bytes += pages.bytes();
            self.pins.push_back(Pin { position: self.bytes.len(), pages: Arc::clone(pages) });
        }
        found.copy_tail(&mut self.bytes);
    }

    /// What is still to be sent, if that is all in one piece.
    #[inline]
    pub fn as_one_slice(&self) -> Option<&[u8]> {
        self.pins.is_empty().then(|| &self.bytes[self.sent_bytes..])
    }

    /// What is still to be sent, in order.
    pub fn slices(&self) -> impl Iterator<Item = &[u8]> {
        let (mut start, mut skipped) = (self.sent_bytes, self.sent_of_pin);
        let pinned = self.pins.iter().flat_map(move |pin| {
            let before = &self.bytes[std::mem::replace(&mut start, pin.position)..pin.position];
            [before].into_iter().chain(pin.pages.slices(std::mem::take(&mut skipped)))
        });
        let after = &self.bytes[self.pins.back().map_or(self.sent_bytes, |pin| pin.position)..];
        pinned.chain([after]).filter(|slice| !slice.is_empty())
    }

    /// Drops the first `count` bytes of what is still to be sent.
    #[inline]
    pub fn advance(&mut self, mut count: usize) {
        while let Some(pin) = self.pins.front() {
            let copied = count.min(pin.position - self.sent_bytes);
            let pinned = (count - copied).min(pin.pages.bytes() - self.sent_of_pin);
            self.sent_bytes += copied;
            self.sent_of_pin += pinned;
            self.pinned_bytes -= pinned;
            count -= copied + pinned;
            if self.sent_of_pin < pin.pages.bytes() {
                return;
            }
            self.pins.pop_front();
            self.sent_of_pin = 0;
        }
        self.sent_bytes += count;
        if self.sent_bytes == self.bytes.len() {
            self.bytes.clear();
            self.sent_bytes = 0;
        }
    }

    /// Moves what is still to be sent into an output of just that size.
    pub fn take_unsent(&mut self) -> Self {
        let sent_bytes = std::mem::take(&mut self.sent_bytes);
        let pins =
            self.pins.drain(..).map(|pin| Pin { position: pin.position - sent_bytes, ..pin });
        let unsent = Self {
            pins: pins.collect(),
            bytes: self.bytes[sent_bytes..].into(),
            sent_of_pin: std::mem::take(&mut self.sent_of_pin),
            pinned_bytes: std::mem::take(&mut self.pinned_bytes),
            ..Self::default()
        };
        self.bytes.clear();
        unsent
    }
}
