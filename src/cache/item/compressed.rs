//! What an item records about its value when that is stored compressed.

use std::num::NonZeroU32;

/// A dictionary's number in this process. A number is reused once its dictionary has gone.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct DictionaryId(pub u8);

impl DictionaryId {
    /// For a value that was compressed without a dictionary.
    pub const NONE: Self = Self(0);

    pub fn index(self) -> usize {
        self.0.into()
    }
}

/// The length of the value before compression (24 bits), and its dictionary (8 bits).
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Compressed(NonZeroU32);

impl Compressed {
    pub const BYTES: usize = 4;

    /// `None` if the length is zero or does not fit.
    pub fn new(dictionary: DictionaryId, value_bytes: usize) -> Option<Self> {
        let length = (1..1 << 24).contains(&value_bytes).then_some(value_bytes as u32)?;
        NonZeroU32::new(length << 8 | u32::from(dictionary.0)).map(Self)
    }

    #[inline]
    pub fn dictionary(self) -> DictionaryId {
        DictionaryId(self.0.get() as u8)
    }

    /// The length that clients see.
    #[inline]
    pub fn value_bytes(self) -> usize {
        self.0.get() as usize >> 8
    }

    #[inline]
    pub fn to_bytes(self) -> [u8; Self::BYTES] {
        self.0.get().to_le_bytes()
    }

    /// `None` if the length is zero.
    #[inline]
    pub fn from_bytes(bytes: [u8; Self::BYTES]) -> Option<Self> {
        NonZeroU32::new(u32::from_le_bytes(bytes)).filter(|bits| bits.get() >> 8 != 0).map(Self)
    }
}
