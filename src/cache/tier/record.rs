//! One value in the log. Flash files outlive releases, so this layout stays.
//!
//! ```text
//! 0  seal (4): the CRC-32 of all that follows, xor that of the offset (8) and generation (8)
//! 4  value length (4)
//! 8  key length (1)
//! 9  key, value, and padding to a multiple of 8 that the seal leaves out
//! ```
//!
//! Numbers are little-endian, and the offset is within the segment. A segment has a new generation
//! each time it is reused, so a record that a lost write has left behind does not pass.

use std::ops::Range;

use arrayvec::ArrayVec;

use crate::cache::item::{MAX_KEY_BYTES, Place, Stub};

pub(super) const HEAD_BYTES: usize = 9;

pub type RecordKey = ArrayVec<u8, MAX_KEY_BYTES>;

/// Why a read gave no value.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Unreadable {
    /// Two reads in a row found the record wrong in the same way, so the value is destroyed.
    Damaged,
    /// The disk gave an error or no answer. The record may well be intact.
    Unavailable,
}

/// The size of a record, with its padding.
#[inline]
pub fn record_bytes(key_bytes: usize, value_bytes: usize) -> usize {
    (HEAD_BYTES + key_bytes + value_bytes).next_multiple_of(Place::GRAIN_BYTES)
}

/// The part of the log that holds a record, without its padding.
pub(super) fn record_range(key: &[u8], stub: Stub) -> Range<u64> {
    stub.place.0..stub.place.0 + (HEAD_BYTES + key.len() + stub.value_bytes) as u64
}

/// A number that is mixed into a record's checksum, so that the record is valid only at this offset
/// and in this generation of its segment.
pub(super) fn salt(offset: usize, generation: u64) -> u32 {
    crc32fast::hash([(offset as u64).to_le_bytes(), generation.to_le_bytes()].as_flattened())
}

#[derive(Clone, Copy, PartialEq)]
pub(super) struct Head {
    /// The checksum, before the salt is mixed in.
    pub(super) checksum: u32,
    pub(super) value_bytes: usize,
    pub(super) key_bytes: usize,
}

impl Head {
    pub(super) fn of<'a>(key: &[u8], value: impl Iterator<Item = &'a [u8]>, bytes: usize) -> Self {
        let mut checksum = Self::start_checksum(key, bytes);
        value.for_each(|slice| checksum.update(slice));
        Self { checksum: checksum.finalize(), value_bytes: bytes, key_bytes: key.len() }
    }

    /// Returns a hasher that has taken in all of the record that comes before the value.
    pub(super) fn start_checksum(key: &[u8], value_bytes: usize) -> crc32fast::Hasher {
        let head = Self { checksum: 0, value_bytes, key_bytes: key.len() };
        let mut checksum = crc32fast::Hasher::new();
        checksum.update(&head.to_bytes(0)[4..]);
        checksum.update(key);
        checksum
    }

    pub(super) fn to_bytes(self, salt: u32) -> [u8; HEAD_BYTES] {
        let ([a, b, c, d], [e, f, g, h]) =
            ((self.checksum ^ salt).to_le_bytes(), (self.value_bytes as u32).to_le_bytes());
        [a, b, c, d, e, f, g, h, self.key_bytes as u8]
    }

    pub(super) fn from_bytes([a, b, c, d, e, f, g, h, key]: [u8; HEAD_BYTES], salt: u32) -> Self {
        Self {
            checksum: u32::from_le_bytes([a, b, c, d]) ^ salt,
            value_bytes: u32::from_le_bytes([e, f, g, h]) as usize,
            key_bytes: key.into(),
        }
    }

    pub(super) fn record_bytes(self) -> usize {
        record_bytes(self.key_bytes, self.value_bytes)
    }
}
