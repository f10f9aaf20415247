//! A *stub* is the location and length that an item keeps in RAM once its value has moved to flash.

/// Where a record starts, in bytes from the start of the flash log.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Place(pub u64);

impl Place {
    /// Records are aligned to this many bytes.
    pub const GRAIN_BYTES: usize = 8;
    const BITS: u32 = 43;
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Stub {
    pub place: Place,
    /// The length of the value in the record, where it may be compressed.
    pub value_bytes: usize,
}

impl Stub {
    /// A stub is as long as an extent with no chunks. It packs the value's length (28 bits), the
    /// place (43 bits) and a final bit that is always set.
    pub const BYTES: usize = 9;
    const LENGTH_BITS: u32 = 28;
    pub const MOST_VALUE_BYTES: usize = (1 << Self::LENGTH_BITS) - 1;

    /// Tells a stub from an extent by its last byte. In an extent that byte is the number of
    /// chunks, whose top bit is never set.
    #[inline]
    pub(super) fn is_last_byte(byte: u8) -> bool {
        byte >> 7 == 1
    }

    pub(super) fn to_bytes(self) -> [u8; Self::BYTES] {
        let grains = u128::from(self.place.0 / Self::GRAIN_BYTES);
        let bits = (1 << Place::BITS | grains) << Self::LENGTH_BITS | self.value_bytes as u128;
        *bits.to_le_bytes().first_chunk().expect("a stub is shorter than 16 bytes")
    }

    pub(super) fn from_bytes(bytes: [u8; Self::BYTES]) -> Self {
        let mut wide = [0; 16];
        wide[..Self::BYTES].copy_from_slice(&bytes);
        let bits = u128::from_le_bytes(wide);
        let grains = (bits >> Self::LENGTH_BITS) as u64 & ((1 << Place::BITS) - 1);
        let value_bytes = bits as usize & Self::MOST_VALUE_BYTES;
        Self { place: Place(grains * Self::GRAIN_BYTES), value_bytes }
    }

    const GRAIN_BYTES: u64 = Place::GRAIN_BYTES as u64;
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_extremes_of_both_fields_survive_packing() {
        for place in [0, 8, (8 << Place::BITS) - 8].map(Place) {
            for value_bytes in [0, 1, Stub::MOST_VALUE_BYTES] {
                let stub = Stub { place, value_bytes };
                assert_eq!(Stub::from_bytes(stub.to_bytes()), stub);
                assert!(Stub::is_last_byte(stub.to_bytes()[Stub::BYTES - 1]));
            }
        }
    }
}
