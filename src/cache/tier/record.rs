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

use crate::cache::item::Place;

pub(super) const HEAD_BYTES: usize = 9;

/// With its padding.
#[inline]
pub fn record_bytes(key_bytes: usize, value_bytes: usize) -> usize {
    (HEAD_BYTES + key_bytes + value_bytes).next_multiple_of(Place::GRAIN_BYTES)
}

/// What ties a record to one spot in one life of a segment.
pub(super) fn salt(offset: usize, generation: u64) -> u32 {
    crc32fast::hash([(offset as u64).to_le_bytes(), generation.to_le_bytes()].as_flattened())
}

#[derive(Clone, Copy, PartialEq)]
pub(super) struct Head {
    /// Without the salt.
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

    /// Has summed all that comes before the value.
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

/// A record that has been read whole, and is sound.
#[derive(Clone, Copy)]
pub struct Record<'a> {
    pub place: Place,
    pub key: &'a [u8],
    pub(super) value: &'a [u8],
    pub(super) head: Head,
}

impl<'a> Record<'a> {
    /// `bytes` are all of it.
    pub(super) fn check(place: Place, head: Head, bytes: &'a [u8]) -> Option<Self> {
        let (key, rest) = bytes.get(HEAD_BYTES..)?.split_at_checked(head.key_bytes)?;
        let value = rest.get(..head.value_bytes)?;
        let is_sound = Head::of(key, [value].into_iter(), value.len()) == head;
        is_sound.then_some(Self { place, key, value, head })
    }

    pub fn bytes(&self) -> usize {
        self.head.record_bytes()
    }
}
