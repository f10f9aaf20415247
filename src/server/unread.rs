//! Input that a connection has received and its session has yet to use.

use std::ops::Deref;

use bytes::{Buf, BytesMut};

#[derive(Default)]
pub(super) struct Unread {
    bytes: BytesMut,
    /// The whole allocation. The capacity of `bytes` leaves out the part that has been used.
    held_bytes: usize,
}

impl Unread {
    pub(super) fn held_bytes(&self) -> usize {
        self.held_bytes
    }

    pub(super) fn append(&mut self, input: &[u8]) {
        if !self.bytes.try_reclaim(input.len()) {
            // Doubling keeps a request that trickles in from being copied for every byte.
            self.reallocate(self.len() + input.len().max(self.len()));
        }
        self.bytes.extend_from_slice(input);
    }

    pub(super) fn advance(&mut self, used_bytes: usize) {
        self.bytes.advance(used_bytes);
    }

    /// Holds no more than `bytes` from now on, unless the input itself is longer.
    pub(super) fn shrink_to(&mut self, bytes: usize) {
        let bytes = bytes.max(self.len());
        if self.held_bytes > bytes {
            self.reallocate(bytes);
        }
    }

    fn reallocate(&mut self, capacity: usize) {
        let mut bytes = BytesMut::with_capacity(capacity);
        bytes.extend_from_slice(&self.bytes);
        (self.held_bytes, self.bytes) = (bytes.capacity(), bytes);
    }
}

impl Deref for Unread {
    type Target = [u8];

    fn deref(&self) -> &[u8] {
        &self.bytes
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn used_input_counts_as_held_until_it_is_let_go() {
        let mut unread = Unread::default();
        unread.append(&[1; 1000]);
        unread.advance(990);
        assert_eq!(unread.held_bytes(), 1000);
        unread.append(&[2; 10]);
        assert_eq!(unread.held_bytes(), 1000);
        unread.shrink_to(0);
        assert_eq!(unread.held_bytes(), 20);
        assert_eq!(*unread, *[[1; 10], [2; 10]].as_flattened());
        unread.advance(20);
        unread.shrink_to(0);
        assert_eq!(unread.held_bytes(), 0);
    }

    #[test]
    fn a_trickle_is_moved_only_when_it_has_doubled() {
        let (mut unread, mut sizes) = (Unread::default(), Vec::new());
        for _ in 0..64 {
            unread.append(b"x");
            unread.shrink_to(2 * unread.len());
            sizes.push(unread.held_bytes());
        }
        sizes.dedup();
        assert_eq!(sizes, [1, 2, 4, 8, 16, 32, 64]);
    }
}
