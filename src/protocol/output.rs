//! Replies on their way out. Small values are copied in, and large ones are only pointed at.

use std::collections::VecDeque;
use std::fmt::{self, Write};
use std::sync::Arc;

use bytes::{Buf, BytesMut};

use crate::cache::{FlashValue, Found, Pages};

/// Towards the output's limit, this many pinned bytes count as one copied byte. That lets one write
/// fill a socket's buffer, and still bounds how much a slow reader pins.
const PINNED_BYTES_PER_COPIED_BYTE: usize = 8;

/// A reference to a large value's pages, which keeps them alive until they have been sent.
struct Pin {
    /// How many copied bytes are still to go out between the previous pin and this one.
    lead_bytes: usize,
    /// `None` while a value from flash has been [released](Output::release_flash_values).
    pages: Option<Arc<Pages>>,
    /// Present if the pages were read from flash.
    source: Option<Box<FlashValue>>,
    bytes: usize,
    sent_bytes: usize,
}

#[derive(Default)]
pub struct Output {
    /// What has been copied in and is still to be sent.
    bytes: BytesMut,
    /// The part of its allocation that `bytes` has advanced past, and no longer counts.
    spent_bytes: usize,
    pins: VecDeque<Pin>,
    /// The sum of the pins' `lead_bytes`.
    lead_bytes: usize,
    pinned_bytes: usize,
    limit_bytes: usize,
}

impl Output {
    /// Sets the size at which the output is [full](Self::is_full).
    pub fn set_limit(&mut self, bytes: usize) {
        self.limit_bytes = bytes;
    }

    /// Whether no further reply should be started. A reply is never cut off at the limit.
    #[inline]
    pub(super) fn is_full(&self) -> bool {
        self.bytes.len() + self.pinned_bytes / PINNED_BYTES_PER_COPIED_BYTE >= self.limit_bytes
    }

    #[inline]
    pub fn is_empty(&self) -> bool {
        self.bytes.is_empty() && self.pins.is_empty()
    }

    /// What is still to be sent, apart from pages.
    #[inline]
    pub fn copied_bytes(&self) -> usize {
        self.bytes.len()
    }

    pub fn pins_values(&self) -> bool {
        !self.pins.is_empty()
    }

    /// The memory that the output has allocated. Pinned pages are not counted.
    pub fn held_bytes(&self) -> usize {
        let sources = self.pins.iter().filter(|pin| pin.source.is_some()).count();
        let pins_bytes =
            self.pins.capacity() * size_of::<Pin>() + sources * size_of::<FlashValue>();
        self.spent_bytes + self.bytes.capacity() + pins_bytes
    }

    /// The size of the values from flash that the output keeps in memory.
    pub fn flash_bytes(&self) -> usize {
        let kept = self.pins.iter().filter(|pin| pin.source.is_some() && pin.pages.is_some());
        kept.map(|pin| pin.bytes).sum()
    }

    /// Lets go of the values that can be read from flash again. Sending stops at each of them until
    /// it has been [restored](Self::restore).
    pub fn release_flash_values(&mut self) {
        self.pins.iter_mut().filter(|pin| pin.source.is_some()).for_each(|pin| pin.pages = None);
    }

    /// The released value that sending has stopped at, if any.
    #[inline]
    pub fn missing_value(&self) -> Option<&FlashValue> {
        let pin = self.pins.front().filter(|pin| pin.lead_bytes == 0 && pin.pages.is_none())?;
        pin.source.as_deref()
    }

    /// Puts back the pages of the [missing value](Self::missing_value).
    pub fn restore(&mut self, pages: Arc<Pages>) {
        if let Some(pin) = self.pins.front_mut() {
            pin.pages = Some(pages);
        }
    }

    #[inline(always)]
    pub(crate) fn push(&mut self, bytes: &[u8]) {
        self.bytes.extend_from_slice(bytes);
    }

    #[inline(always)]
    pub(super) fn line(&mut self, text: &str) {
        self.push(text.as_bytes());
        self.push(b"\r\n");
    }

    #[inline]
    pub(super) fn number(&mut self, prefix: &[u8], number: impl itoa::Integer) {
        self.push(prefix);
        self.push(itoa::Buffer::new().format(number).as_bytes());
    }

    /// A fast path for [`number`](Self::number). A number below 1,000, with up to five bytes of
    /// prefix and suffix, is appended as one 64-bit word.
    #[inline(always)]
    pub(super) fn short_number(&mut self, prefix: &[u8], number: usize, suffix: &[u8]) {
        debug_assert!(prefix.len() + suffix.len() <= 5);
        if number >= 1000 {
            self.number(prefix, number);
            return self.push(suffix);
        }
        let word = |bytes: &[u8]| bytes.iter().rfold(0, |word, &byte| word << 8 | u64::from(byte));
        let unused = usize::from(number < 100) + usize::from(number < 10);
        let digits = [number / 100, number / 10 % 10, number % 10].map(|digit| b'0' + digit as u8);
        let rest = (word(&digits) | word(suffix) << 24) >> (8 * unused);
        let end = self.bytes.len() + prefix.len() + 3 - unused + suffix.len();
        self.push(&(word(prefix) | rest << (8 * prefix.len())).to_le_bytes());
        self.bytes.truncate(end);
    }

    /// For `write!`.
    pub(super) fn write_fmt(&mut self, text: fmt::Arguments<'_>) {
        self.bytes.write_fmt(text).expect("the buffer grows to take anything");
    }

    #[inline(always)]
    pub(super) fn value(&mut self, found: Found<'_>) {
        match found.small_value() {
            Some(value) => self.push(value),
            None => self.large_value(found),
        }
    }

    #[inline(never)]
    fn large_value(&mut self, found: Found<'_>) {
        if let Some(pages) = found.pages() {
            self.pin(pages, FlashValue::of(found));
        }
        found.copy_tail(&mut self.bytes);
    }

    fn pin(&mut self, pages: &Arc<Pages>, source: Option<Box<FlashValue>>) {
        let lead_bytes = self.bytes.len() - self.lead_bytes;
        let (bytes, pages) = (pages.bytes(), Some(Arc::clone(pages)));
        self.pins.push_back(Pin { lead_bytes, pages, source, bytes, sent_bytes: 0 });
        self.lead_bytes += lead_bytes;
        self.pinned_bytes += bytes;
    }

    /// What is still to be sent, if that is all in one piece.
    #[inline]
    pub fn as_one_slice(&self) -> Option<&[u8]> {
        self.pins.is_empty().then(|| &self.bytes[..])
    }

    /// What is still to be sent, in order, up to the first value that has been released.
    pub fn slices(&self) -> impl Iterator<Item = &[u8]> {
        let (mut leads, after) = self.bytes.split_at(self.lead_bytes);
        let pinned = self.pins.iter().flat_map(move |pin| {
            let pages = pin.pages.iter().flat_map(|pages| pages.slices(pin.sent_bytes));
            let slices = leads.split_off(..pin.lead_bytes).into_iter().chain(pages);
            slices.map(Some).chain(pin.pages.is_none().then_some(None))
        });
        pinned.chain([Some(after)]).map_while(|slice| slice).filter(|slice| !slice.is_empty())
    }

    /// Drops the first `count` bytes of what is still to be sent.
    #[inline]
    pub fn advance(&mut self, count: usize) {
        let copied = if self.pins.is_empty() { count } else { count - self.advance_pins(count) };
        if copied == self.bytes.len() {
            self.rewind();
        } else {
            self.bytes.advance(copied);
            self.spent_bytes += copied;
        }
    }

    /// Advances the pins past `count` sent bytes, and returns how many of those were in pages.
    fn advance_pins(&mut self, mut count: usize) -> usize {
        let pinned_before = self.pinned_bytes;
        while let Some(pin) = self.pins.front_mut() {
            let lead = count.min(pin.lead_bytes);
            let pinned = (count - lead).min(pin.bytes - pin.sent_bytes);
            pin.lead_bytes -= lead;
            pin.sent_bytes += pinned;
            self.lead_bytes -= lead;
            self.pinned_bytes -= pinned;
            count -= lead + pinned;
            if pin.sent_bytes < pin.bytes {
                break;
            }
            self.pins.pop_front();
        }
        pinned_before - self.pinned_bytes
    }

    /// Empties `bytes` and moves it back to the start of its allocation, so that it need not grow.
    #[inline]
    fn rewind(&mut self) {
        self.bytes.clear();
        if std::mem::take(&mut self.spent_bytes) > 0 {
            // Asking for more than the remaining capacity forces the move, and allocates nothing.
            _ = self.bytes.try_reclaim(self.bytes.capacity() + 1);
        }
    }

    /// Splits off the first `count` bytes, which are one client's replies, without a copy. Returns
    /// `None` if they are all that the output holds. Only the last client's replies may pin pages.
    #[inline]
    pub fn take_front(&mut self, count: usize) -> Option<Self> {
        if count == self.bytes.len() {
            return None;
        }
        if let Some(pin) = self.pins.front_mut() {
            pin.lead_bytes -= count;
            self.lead_bytes -= count;
        }
        self.spent_bytes += count;
        Some(Self { bytes: self.bytes.split_to(count), ..Self::default() })
    }

    /// Moves what is still to be sent into an output of just that size.
    pub fn take_unsent(&mut self) -> Self {
        let unsent = Self {
            bytes: self.bytes[..].into(),
            pins: self.pins.drain(..).collect(),
            lead_bytes: std::mem::take(&mut self.lead_bytes),
            pinned_bytes: std::mem::take(&mut self.pinned_bytes),
            ..Self::default()
        };
        self.rewind();
        unsent
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_short_number_is_written_as_any_is() {
        for (prefix, suffix) in [("", ""), (" ", ""), ("VA ", "\r\n")] {
            for number in 0..2000 {
                let mut output = Output::default();
                output.short_number(prefix.as_bytes(), number, suffix.as_bytes());
                let expected = format!("{prefix}{number}{suffix}");
                assert_eq!(output.as_one_slice(), Some(expected.as_bytes()));
            }
        }
    }

    #[test]
    fn sent_bytes_count_as_held_for_as_long_as_their_buffer_is() {
        let mut output = Output::default();
        output.push(&[1; 1000]);
        output.advance(400);
        let mut unsent = output.take_unsent();
        for count in [0, 599, 1] {
            unsent.advance(count);
            assert_eq!(unsent.held_bytes(), 600);
        }
        assert!(unsent.is_empty() && output.is_empty());
    }

    #[test]
    fn replies_come_off_the_front_and_leave_the_buffer_whole() {
        let mut output = Output::default();
        output.push(b"onethree");
        let buffer = (output.bytes.as_ptr(), output.held_bytes());
        for (reply, sent) in [(&b"one"[..], 1), (b"", 0)] {
            let mut front = output.take_front(reply.len()).unwrap();
            front.advance(sent);
            assert_eq!(front.take_unsent().as_one_slice(), Some(&reply[sent..]));
        }
        assert!(output.take_front(5).is_none());
        assert_eq!(output.as_one_slice(), Some(&b"three"[..]));
        output.advance(5);
        assert_eq!((output.bytes.as_ptr(), output.held_bytes()), buffer);
    }

    #[test]
    fn one_buffer_serves_every_turn_however_much_the_socket_takes() {
        let mut output = Output::default();
        output.push(&[0; 1000]);
        let buffer = (output.bytes.as_ptr(), output.held_bytes());
        for count in [1000, 1, 0, 999, 500] {
            output.advance(count);
            assert_eq!(output.take_unsent().slices().flatten().count(), 1000 - count);
            output.push(&[0; 1000]);
            assert_eq!((output.bytes.as_ptr(), output.held_bytes()), buffer);
        }
    }
}
