//! Converts between a value's address in the running cache and the location that a restart file
//! stores. A location stays valid when flash files are added, resized, renamed or reordered.

use std::ops::Range;

use crate::cache::{FlashAddress, Place, Stub};

/// Where a value is on flash, as a restart file stores it.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct FlashLocation {
    /// The run id in the flash file's header. A match identifies the file, and proves that no
    /// server has written to it since.
    pub run: u64,
    /// In bytes from the start of the file's first segment.
    pub offset: u64,
    pub generation: u64,
    pub value_bytes: u32,
}

/// For each flash file: its run id, and the range of log offsets that it holds.
#[derive(Clone, Default)]
pub struct Layout(pub Vec<(u64, Range<u64>)>);

impl Layout {
    pub(crate) fn location_of(
        &self,
        FlashAddress { stub, generation }: FlashAddress,
    ) -> Option<FlashLocation> {
        let (run, part) = self.0.iter().find(|(_, part)| part.contains(&stub.place.0))?;
        let (offset, value_bytes) = (stub.place.0 - part.start, stub.value_bytes as u32);
        Some(FlashLocation { run: *run, offset, generation, value_bytes })
    }

    /// `None` if the file is gone or no longer reaches that offset, or if the location is invalid.
    pub(crate) fn address_of(&self, at: FlashLocation) -> Option<FlashAddress> {
        let (_, part) = self.0.iter().find(|(run, _)| *run == at.run)?;
        let place = part.start.checked_add(at.offset).filter(|place| part.contains(place))?;
        let stub = Stub { place: Place(place), value_bytes: at.value_bytes as usize };
        let is_valid = place.is_multiple_of(Place::GRAIN_BYTES as u64)
            && stub.value_bytes <= Stub::MOST_VALUE_BYTES;
        is_valid.then_some(FlashAddress { stub, generation: at.generation })
    }
}
