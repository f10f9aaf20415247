//! Versions 1 to 3 of the file: a header, and then one record for each item. Every later release
//! must read them, so nothing here follows the cache's own layout.
//!
//! ```text
//! header                                    record
//!  0  magic (12)                             0  value length (4)
//! 12  version (4)                            4  client flags (4)
//! 16  time of the save (8)                   8  deadline (8)
//! 24  boot id (16)                          16  weight (4)
//! 40  time since that boot (8)              20  key length
//! 48  highest CAS token (8)                 21  uses
//! 56  time of a pending flush (8)           22  marks
//! 64  number of records (8)                 23  client's CAS (8), only if marked
//! 72  memory that the cache took (8)            key
//! 80  length of the records (8)                 value
//! 88  CRC-32 of the records (4)
//! 92  CRC-32 of bytes 12 to 91 (4)
//! ```
//!
//! Numbers are little-endian and times are in microseconds. A deadline or flush of zero is none.
//!
//! A weight is only approximate, so its six lowest bits are free to say that the item is in spare
//! memory: they are then all set. Unlike a new mark, that leaves the file readable by every release.
//!
//! Version 2 is written only by a server that has a flash file. It adds one mark, for a record
//! whose value is on flash. Such a record has a value length of zero, and these fields before its
//! key:
//!
//! ```text
//!  0  the run in the flash file's header (8)
//!  8  offset from that file's first segment (8)
//! 16  generation of the segment (8)
//! 24  value length (4)
//! ```
//!
//! Version 3 is written only if some value is compressed. The [`dictionaries`](super::dictionaries)
//! then follow the header, and count as records in its length and checksum. There is one more mark,
//! for a compressed value. Its lengths above are those of the compressed bytes, and these fields
//! come directly before the key:
//!
//! ```text
//!  0  the dictionary's number, or 0 for none
//!  1  length before compression (4)
//! ```

use std::time::Duration;

use super::downtime::Boot;
use super::failure::Failure;
use crate::cache::{Deadline, MAX_KEY_BYTES};
use crate::flash::FlashLocation;
use crate::protocol::Now;

const MAGIC: &[u8; 12] = b"\x89ebbcache\r\n\x1a";
const VERSION: u32 = 3;
pub(super) const HEADER_BYTES: usize = 96;
const HEADER_CHECKSUM_AT: usize = HEADER_BYTES - 4;
/// A header with a higher CAS token is invalid. No real cache reaches this, and one that started
/// above it could run out of tokens.
const MAX_CAS: u64 = 1 << 63;

const MAX_USES: u8 = 4;
const BINARY_KEY: u8 = 1;
const FETCHED: u8 = 2;
const STALE: u8 = 4;
const CHOSEN_CAS: u8 = 8;
const ON_FLASH: u8 = 16;
const COMPRESSED: u8 = 32;
/// In the weight of an item in spare memory. No weight of an earlier release has all these bits.
const SPARE_BITS: u32 = 63;

/// Whether the file is a restart file, even a damaged or unfinished one. `start` is its first
/// [`HEADER_BYTES`], or all of a shorter file.
pub(super) fn is_ours(start: &[u8]) -> bool {
    start.iter().zip(MAGIC).all(|(byte, magic)| byte == magic) || has_header_checksum(start)
}

/// The checksum does not cover the magic, so that a file with a damaged magic is still recognised.
fn has_header_checksum(start: &[u8]) -> bool {
    start.get(HEADER_CHECKSUM_AT..HEADER_BYTES).is_some_and(|checksum| {
        checksum == crc32fast::hash(&start[MAGIC.len()..HEADER_CHECKSUM_AT]).to_le_bytes()
    })
}

#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub(super) struct RestartHeader {
    /// These select versions 2 and 3. Otherwise the file is version 1, which every release loads.
    pub(super) has_flash: bool,
    pub(super) has_dictionaries: bool,
    pub(super) saved_at: Duration,
    pub(super) boot: Boot,
    pub(super) latest_cas: u64,
    pub(super) flush_at: Option<Duration>,
    pub(super) items: u64,
    pub(super) memory_bytes: u64,
    pub(super) body_bytes: u64,
    pub(super) body_checksum: u32,
}

impl RestartHeader {
    /// Written in place of the header until the save is complete. It identifies the file as
    /// ebbcache's, but never loads.
    pub(super) fn placeholder() -> Vec<u8> {
        [MAGIC.as_slice(), &[0; HEADER_BYTES - MAGIC.len()]].concat()
    }

    pub(super) fn to_bytes(self) -> Vec<u8> {
        let version = if self.has_dictionaries { 3 } else { 1 + u32::from(self.has_flash) };
        let fields = [
            version.to_le_bytes().as_slice(),
            &micros(self.saved_at).to_le_bytes(),
            &self.boot.id.to_le_bytes(),
            &micros(self.boot.uptime).to_le_bytes(),
            &self.latest_cas.to_le_bytes(),
            &micros_or_zero(self.flush_at).to_le_bytes(),
            &self.items.to_le_bytes(),
            &self.memory_bytes.to_le_bytes(),
            &self.body_bytes.to_le_bytes(),
            &self.body_checksum.to_le_bytes(),
        ]
        .concat();
        [MAGIC.as_slice(), &fields, &crc32fast::hash(&fields).to_le_bytes()].concat()
    }

    pub(super) fn read(start: &[u8]) -> Result<Self, Failure> {
        let mut fields = Fields(start);
        let (magic, version) = fields.take().zip(fields.u32()).ok_or(Failure::Truncated)?;
        if magic == *MAGIC && version > VERSION {
            return Err(Failure::Newer(version));
        }
        if start.len() < HEADER_BYTES {
            return Err(Failure::Truncated);
        }
        let is_intact = magic == *MAGIC && version > 0 && has_header_checksum(start);
        let header =
            Self::from_fields(version, fields).filter(|header| header.latest_cas <= MAX_CAS);
        header.filter(|_| is_intact).ok_or(Failure::Damaged("its header is not valid"))
    }

    fn from_fields(version: u32, mut fields: Fields<'_>) -> Option<Self> {
        Some(Self {
            has_flash: version >= 2,
            has_dictionaries: version >= 3,
            saved_at: Duration::from_micros(fields.u64()?),
            boot: Boot {
                id: u128::from_le_bytes(fields.take()?),
                uptime: Duration::from_micros(fields.u64()?),
            },
            latest_cas: fields.u64()?,
            flush_at: time_unless_zero(fields.u64()?),
            items: fields.u64()?,
            memory_bytes: fields.u64()?,
            body_bytes: fields.u64()?,
            body_checksum: fields.u32()?,
        })
    }
}

/// How a record's value is compressed.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) struct CompressedFields {
    pub(super) dictionary: u8,
    pub(super) plain_bytes: u32,
}

/// An item without its value.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub(super) struct Record<'a> {
    pub(super) key: &'a [u8],
    pub(super) value_bytes: usize,
    pub(super) flags: u32,
    /// Since the Unix epoch.
    pub(super) deadline: Option<Duration>,
    pub(super) weight_micros: u32,
    pub(super) uses: u8,
    /// The item has lost its guarantee.
    pub(super) is_spare: bool,
    pub(super) chosen_cas: Option<u64>,
    pub(super) on_flash: Option<FlashLocation>,
    pub(super) compressed: Option<CompressedFields>,
    pub(super) binary_key: bool,
    pub(super) fetched: bool,
    pub(super) stale: bool,
}

impl<'a> Record<'a> {
    #[inline]
    pub(super) fn write(&self, to: &mut Vec<u8>) {
        let marks = (u8::from(self.binary_key) * BINARY_KEY)
            | (u8::from(self.fetched) * FETCHED)
            | (u8::from(self.stale) * STALE)
            | (u8::from(self.chosen_cas.is_some()) * CHOSEN_CAS)
            | (u8::from(self.on_flash.is_some()) * ON_FLASH)
            | (u8::from(self.compressed.is_some()) * COMPRESSED);
        let weight = match self.weight_micros {
            micros if self.is_spare => micros | SPARE_BITS,
            micros => micros - u32::from(micros & SPARE_BITS == SPARE_BITS),
        };
        to.extend_from_slice(&(self.value_bytes as u32).to_le_bytes());
        to.extend_from_slice(&self.flags.to_le_bytes());
        to.extend_from_slice(&micros_or_zero(self.deadline).to_le_bytes());
        to.extend_from_slice(&weight.to_le_bytes());
        to.extend_from_slice(&[self.key.len() as u8, self.uses.min(MAX_USES), marks]);
        if let Some(cas) = self.chosen_cas {
            to.extend_from_slice(&cas.to_le_bytes());
        }
        if let Some(at) = self.on_flash {
            to.extend_from_slice(
                [at.run, at.offset, at.generation].map(u64::to_le_bytes).as_flattened(),
            );
            to.extend_from_slice(&at.value_bytes.to_le_bytes());
        }
        if let Some(CompressedFields { dictionary, plain_bytes }) = self.compressed {
            to.push(dictionary);
            to.extend_from_slice(&plain_bytes.to_le_bytes());
        }
        to.extend_from_slice(self.key);
    }

    /// Parses a record, and returns it with the bytes after its key. `None` if the record is
    /// truncated or invalid.
    #[inline(always)]
    pub(super) fn read(bytes: &'a [u8]) -> Option<(Self, &'a [u8])> {
        let mut fields = Fields(bytes);
        let (value_bytes, flags) = (fields.u32()? as usize, fields.u32()?);
        let (deadline, weight) = (time_unless_zero(fields.u64()?), fields.u32()?);
        let [key_bytes, uses, marks] = fields.take()?;
        if usize::from(key_bytes) > MAX_KEY_BYTES || uses > MAX_USES || marks >= 2 * COMPRESSED {
            return None;
        }
        let chosen_cas = if marks & CHOSEN_CAS != 0 { Some(fields.u64()?) } else { None };
        let on_flash = match (marks & ON_FLASH, value_bytes) {
            (0, _) => None,
            (_, 0) => Some(fields.flash_location()?),
            _ => return None,
        };
        let compressed = if marks & COMPRESSED != 0 { Some(fields.compressed()?) } else { None };
        let (key, rest) = fields.0.split_at_checked(key_bytes.into())?;
        let record = Self {
            key,
            value_bytes,
            flags,
            deadline,
            weight_micros: if weight == SPARE_BITS { 0 } else { weight },
            is_spare: weight & SPARE_BITS == SPARE_BITS,
            uses,
            chosen_cas,
            on_flash,
            compressed,
            binary_key: marks & BINARY_KEY != 0,
            fetched: marks & FETCHED != 0,
            stale: marks & STALE != 0,
        };
        Some((record, rest))
    }

    /// Like [`read`](Self::read), but returns the value apart from the bytes after it. `None` if
    /// the value is incomplete too.
    #[inline(always)]
    pub(super) fn read_whole(bytes: &'a [u8]) -> Option<(Self, &'a [u8], &'a [u8])> {
        let (record, rest) = Self::read(bytes)?;
        let (value, rest) = rest.split_at_checked(record.value_bytes)?;
        Some((record, value, rest))
    }

    /// The value's length as clients see it.
    #[inline(always)]
    pub(super) fn plain_bytes(&self) -> usize {
        let stored_bytes = self.on_flash.map_or(self.value_bytes, |at| at.value_bytes as usize);
        self.compressed.map_or(stored_bytes, |compressed| compressed.plain_bytes as usize)
    }

    /// The deadline on the cache's clock.
    #[inline(always)]
    pub(super) fn deadline_at(&self, now: Now) -> Deadline {
        self.deadline.map_or(Deadline::NEVER, |at| now.deadline_at(at))
    }
}

/// A cursor that reads little-endian fields.
struct Fields<'a>(&'a [u8]);

impl Fields<'_> {
    #[inline]
    fn take<const N: usize>(&mut self) -> Option<[u8; N]> {
        let field;
        (field, self.0) = self.0.split_first_chunk()?;
        Some(*field)
    }

    #[inline]
    fn u32(&mut self) -> Option<u32> {
        self.take().map(u32::from_le_bytes)
    }

    #[inline]
    fn u64(&mut self) -> Option<u64> {
        self.take().map(u64::from_le_bytes)
    }

    fn compressed(&mut self) -> Option<CompressedFields> {
        let [dictionary] = self.take()?;
        Some(CompressedFields { dictionary, plain_bytes: self.u32()? })
    }

    fn flash_location(&mut self) -> Option<FlashLocation> {
        let (run, offset, generation) = (self.u64()?, self.u64()?, self.u64()?);
        Some(FlashLocation { run, offset, generation, value_bytes: self.u32()? })
    }
}

/// Rounds down, so that no item is served after its deadline.
#[inline]
fn micros(time: Duration) -> u64 {
    time.as_micros().try_into().unwrap_or(u64::MAX)
}

#[inline]
fn micros_or_zero(time: Option<Duration>) -> u64 {
    time.map_or(0, |time| micros(time).max(1))
}

#[inline]
fn time_unless_zero(micros: u64) -> Option<Duration> {
    (micros != 0).then(|| Duration::from_micros(micros))
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::cache::Weight;

    #[test]
    fn the_sign_of_spare_memory_is_in_no_earlier_weight_and_changes_none() {
        let micros = std::iter::successors(Some(0_u64), |micros| Some(micros + micros / 16 + 1));
        for weight in micros.take_while(|&micros| micros < 1 << 32).map(Weight::from_micros) {
            let weight_micros = weight.micros() as u32;
            assert_ne!(weight_micros & SPARE_BITS, SPARE_BITS);
            for is_spare in [false, true] {
                let mut bytes = Vec::new();
                Record { weight_micros, is_spare, ..Record::default() }.write(&mut bytes);
                let (record, _) = Record::read(&bytes).unwrap();
                let read_weight = Weight::from_micros(record.weight_micros.into());
                assert_eq!((read_weight, record.is_spare), (weight, is_spare));
            }
        }
    }

    #[test]
    fn a_header_with_any_bit_flipped_is_still_ours_and_is_refused() {
        let header = RestartHeader { items: 3, latest_cas: 99, ..RestartHeader::default() };
        assert_eq!(RestartHeader::read(&header.to_bytes()).unwrap(), header);
        for bit in 0..HEADER_BYTES * 8 {
            let mut bytes = header.to_bytes();
            bytes[bit / 8] ^= 1 << (bit % 8);
            assert!(is_ours(&bytes) && RestartHeader::read(&bytes).is_err(), "bit {bit}");
        }
    }

    #[test]
    fn an_unfinished_save_is_ours_and_is_refused() {
        let start = RestartHeader::placeholder();
        for length in 0..=HEADER_BYTES {
            assert!(is_ours(&start[..length]) && RestartHeader::read(&start[..length]).is_err());
        }
        assert!(!is_ours(&[0; HEADER_BYTES]) && !is_ours(b"ebbcache"));
    }

    #[test]
    fn a_header_that_leaves_no_tokens_to_issue_is_refused() {
        let header = RestartHeader { latest_cas: u64::MAX, ..RestartHeader::default() };
        assert!(matches!(RestartHeader::read(&header.to_bytes()), Err(Failure::Damaged(_))));
    }
}
