//! Version 1 of the stream that carries the items. Every later release has to take over from it, so
//! nothing here follows the cache's own layout.
//!
//! The new process sends a request, and the old one replies with a tally and then frames.
//!
//! ```text
//! request                                 tally
//!  0  1 to drain other items too           0  how many of the keys have been taken (4)
//!  1  length of the keys (4)               4  items left (8)
//!  5  keys, each after its length (1)     12  memory still in use (8)
//!
//! frame: 0, the end of the reply          frame: 2, an item
//!                                          0  marks (2)          16  weight (4)
//! frame: 1, a dictionary                   2  key length         20  idle seconds (4)
//!  0  its number                           3  uses               24  CAS token (8)
//!  1  length (4)                           4  client flags (4)   32  stored length (4)
//!  5  bytes                                8  deadline (8)
//!                                         if compressed: dictionary or 0, plain length (4)
//!                                         if on flash: run (8), offset (8), generation (8)
//!                                         the key, and then the value unless it is on flash
//! ```
//!
//! Numbers are little-endian and times are in microseconds. A deadline is on the old process's
//! clock, and zero is none.

use std::io::{self, ErrorKind, Read};

use arrayvec::ArrayVec;

use crate::cache::{Continuity, MAX_KEY_BYTES};
use crate::flash::FlashLocation;

const END: u8 = 0;
const DICTIONARY: u8 = 1;
const ITEM: u8 = 2;

const BINARY_KEY: u16 = 1;
const FETCHED: u16 = 2;
const STALE: u16 = 4;
const LEASED: u16 = 8;
const CHOSEN_CAS: u16 = 16;
const SPARE: u16 = 32;
const COMPRESSED: u16 = 64;
const ON_FLASH: u16 = 128;

const MAX_VALUE_BYTES: u32 = 1 << 30;
const MAX_DICTIONARY_BYTES: u32 = 1 << 20;
const MAX_KEYS_BYTES: u32 = 1 << 20;

#[derive(Debug, Default, PartialEq)]
pub(super) struct Request {
    pub(super) drains: bool,
    keys: Vec<u8>,
}

#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub(super) struct Tally {
    pub(super) taken_keys: u32,
    pub(super) items_left: u64,
    /// The memory that the cache still takes beyond an empty one.
    pub(super) used_bytes: u64,
}

#[derive(Debug, PartialEq)]
#[expect(clippy::large_enum_variant, reason = "nearly every frame is an item")]
pub enum Frame {
    End,
    Dictionary {
        number: u8,
        bytes: Vec<u8>,
    },
    /// Its value follows, unless that is on flash.
    Item(ItemHead),
}

#[derive(Clone, Debug, Default, PartialEq)]
pub struct ItemHead {
    pub key: ArrayVec<u8, MAX_KEY_BYTES>,
    pub(super) flags: u32,
    pub(super) deadline_micros: Option<u64>,
    pub(super) weight_micros: u32,
    pub(super) uses: u8,
    pub(super) continuity: Continuity,
    pub stored_bytes: u32,
    /// The dictionary's number, and the value's plain length.
    pub(super) compressed: Option<(u8, u32)>,
    pub(super) on_flash: Option<FlashLocation>,
    pub(super) has_chosen_cas: bool,
    pub(super) is_spare: bool,
    pub(super) binary_key: bool,
    pub(super) fetched: bool,
    pub(super) stale: bool,
}

fn field<const N: usize>(from: &mut impl Read) -> io::Result<[u8; N]> {
    let mut bytes = [0; N];
    from.read_exact(&mut bytes).map(|()| bytes)
}

fn length(from: &mut impl Read, most: u32) -> io::Result<u32> {
    Some(u32::from_le_bytes(field(from)?)).filter(|&length| length <= most).ok_or_else(invalid)
}

fn counted_bytes(from: &mut impl Read, most: u32) -> io::Result<Vec<u8>> {
    let mut bytes = vec![0; length(from, most)? as usize];
    from.read_exact(&mut bytes).map(|()| bytes)
}

fn long(from: &mut impl Read) -> io::Result<u64> {
    field(from).map(u64::from_le_bytes)
}

fn invalid() -> io::Error {
    io::Error::new(ErrorKind::InvalidData, "the stream of items is damaged")
}

impl Request {
    pub(super) fn draining<'a>(keys: impl Iterator<Item = &'a [u8]>) -> Self {
        let keys = keys.flat_map(|key| [key.len() as u8].into_iter().chain(key.iter().copied()));
        Self { drains: true, keys: keys.collect() }
    }

    pub(super) fn keys(&self) -> impl Iterator<Item = &[u8]> {
        let mut rest = &self.keys[..];
        std::iter::from_fn(move || {
            let length = *rest.split_off_first()?;
            rest.split_off(..usize::from(length))
        })
    }

    pub(super) fn to_bytes(&self) -> Vec<u8> {
        [&[self.drains.into()][..], &(self.keys.len() as u32).to_le_bytes(), &self.keys].concat()
    }

    pub(super) fn read(from: &mut impl Read) -> io::Result<Self> {
        Ok(Self { drains: field(from)? == [1], keys: counted_bytes(from, MAX_KEYS_BYTES)? })
    }
}

impl Tally {
    pub(super) const BYTES: usize = 20;

    pub(super) fn to_bytes(self) -> Vec<u8> {
        let longs = [self.items_left, self.used_bytes].map(u64::to_le_bytes);
        [&self.taken_keys.to_le_bytes(), longs.as_flattened()].concat()
    }

    pub(super) fn read(from: &mut impl Read) -> io::Result<Self> {
        let taken_keys = length(from, u32::MAX)?;
        Ok(Self { taken_keys, items_left: long(from)?, used_bytes: long(from)? })
    }
}

impl Frame {
    pub fn write(&self, to: &mut Vec<u8>) {
        match self {
            Self::End => to.push(END),
            Self::Dictionary { number, bytes } => {
                to.extend([DICTIONARY, *number]);
                to.extend((bytes.len() as u32).to_le_bytes());
                to.extend_from_slice(bytes);
            }
            Self::Item(head) => head.write(to),
        }
    }

    pub fn read(from: &mut impl Read) -> io::Result<Self> {
        match field(from)? {
            [END] => Ok(Self::End),
            [DICTIONARY] => {
                let [number] = field(from)?;
                Ok(Self::Dictionary { number, bytes: counted_bytes(from, MAX_DICTIONARY_BYTES)? })
            }
            [ITEM] => ItemHead::read(from).map(Self::Item),
            _ => Err(invalid()),
        }
    }
}

impl ItemHead {
    fn write(&self, to: &mut Vec<u8>) {
        let marks = [
            (self.binary_key, BINARY_KEY),
            (self.fetched, FETCHED),
            (self.stale, STALE),
            (self.continuity.leased, LEASED),
            (self.has_chosen_cas, CHOSEN_CAS),
            (self.is_spare, SPARE),
            (self.compressed.is_some(), COMPRESSED),
            (self.on_flash.is_some(), ON_FLASH),
        ];
        let marks: u16 = marks.into_iter().map(|(is_set, bit)| u16::from(is_set) * bit).sum();
        to.push(ITEM);
        to.extend(marks.to_le_bytes());
        to.extend([self.key.len() as u8, self.uses]);
        to.extend(self.flags.to_le_bytes());
        to.extend(self.deadline_micros.map_or(0, |micros| micros.max(1)).to_le_bytes());
        to.extend(self.weight_micros.to_le_bytes());
        to.extend(self.continuity.idle_seconds.to_le_bytes());
        to.extend(self.continuity.cas.to_le_bytes());
        to.extend(self.stored_bytes.to_le_bytes());
        if let Some((dictionary, value_bytes)) = self.compressed {
            to.push(dictionary);
            to.extend(value_bytes.to_le_bytes());
        }
        if let Some(at) = self.on_flash {
            to.extend([at.run, at.offset, at.generation].map(u64::to_le_bytes).as_flattened());
        }
        to.extend_from_slice(&self.key);
    }

    fn read(from: &mut impl Read) -> io::Result<Self> {
        let (marks, [key_bytes, uses]) = (u16::from_le_bytes(field(from)?), field(from)?);
        if marks >= 2 * ON_FLASH || usize::from(key_bytes) > MAX_KEY_BYTES {
            return Err(invalid());
        }
        let has = |mark| marks & mark != 0;
        let (flags, deadline_micros) = (length(from, u32::MAX)?, long(from)?);
        let (weight_micros, idle_seconds) = (length(from, u32::MAX)?, length(from, u32::MAX)?);
        let (cas, stored_bytes) = (long(from)?, length(from, MAX_VALUE_BYTES)?);
        let mut head = Self {
            flags,
            deadline_micros: (deadline_micros != 0).then_some(deadline_micros),
            weight_micros,
            uses,
            continuity: Continuity { cas, idle_seconds, leased: has(LEASED) },
            stored_bytes,
            has_chosen_cas: has(CHOSEN_CAS),
            is_spare: has(SPARE),
            binary_key: has(BINARY_KEY),
            fetched: has(FETCHED),
            stale: has(STALE),
            ..Self::default()
        };
        if has(COMPRESSED) {
            head.compressed = Some((field::<1>(from)?[0], length(from, MAX_VALUE_BYTES)?));
        }
        if has(ON_FLASH) {
            let (run, offset, generation) = (long(from)?, long(from)?, long(from)?);
            head.on_flash =
                Some(FlashLocation { run, offset, generation, value_bytes: stored_bytes });
        }
        let key = &mut [0; MAX_KEY_BYTES][..key_bytes.into()];
        from.read_exact(key)?;
        head.key.try_extend_from_slice(key).map_err(|_| invalid())?;
        Ok(head)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Released servers send these bytes, so they must never change.
    #[test]
    fn version_1_is_written_and_read_as_it_always_was() {
        let item = ItemHead {
            key: b"key"[..].try_into().unwrap(),
            flags: 1,
            deadline_micros: Some(2),
            weight_micros: 3,
            uses: 4,
            continuity: Continuity { cas: 5, idle_seconds: 6, leased: true },
            stored_bytes: 7,
            compressed: Some((8, 9)),
            on_flash: Some(FlashLocation { run: 10, offset: 11, generation: 12, value_bytes: 7 }),
            is_spare: true,
            binary_key: true,
            ..ItemHead::default()
        };
        let frames: [(Frame, &[u8]); 3] = [
            (Frame::End, b"\0"),
            (Frame::Dictionary { number: 8, bytes: b"ab".into() }, b"\x01\x08\x02\0\0\0ab"),
            (
                Frame::Item(item),
                b"\x02\xe9\0\x03\x04\x01\0\0\0\x02\0\0\0\0\0\0\0\x03\0\0\0\x06\0\0\0\x05\0\0\0\0\0\0\0\
                  \x07\0\0\0\x08\x09\0\0\0\x0a\0\0\0\0\0\0\0\x0b\0\0\0\0\0\0\0\x0c\0\0\0\0\0\0\0key",
            ),
        ];
        for (frame, mut bytes) in frames {
            let mut written = Vec::new();
            frame.write(&mut written);
            assert_eq!(written, bytes);
            assert_eq!(Frame::read(&mut bytes).unwrap(), frame);
        }
        let request = Request::read(&mut &b"\x01\x05\0\0\0\x01a\x02bc"[..]).unwrap();
        assert!(request.drains && request.keys().eq([&b"a"[..], b"bc"]));
        assert_eq!(request.to_bytes(), b"\x01\x05\0\0\0\x01a\x02bc");
        let (tally, bytes) = (
            Tally { taken_keys: 1, items_left: 2, used_bytes: 3 },
            b"\x01\0\0\0\x02\0\0\0\0\0\0\0\x03\0\0\0\0\0\0\0",
        );
        assert!(tally.to_bytes() == bytes && Tally::read(&mut &bytes[..]).unwrap() == tally);
    }
}
