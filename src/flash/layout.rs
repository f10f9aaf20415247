//! How a restart file names a value on flash, in terms that hold when files are added, resized,
//! renamed or given in another order.

use std::ops::Range;

use crate::cache::{FlashAddress, Place, Stub};

#[derive(Clone, Copy, Debug, PartialEq)]
pub struct FlashLocation {
    /// As in the file's header. It tells the file, and that no server has written to it since.
    pub run: u64,
    /// From the file's first segment.
    pub offset: u64,
    pub generation: u64,
    pub value_bytes: u32,
}

/// Each file's run, and the part of the log that it holds.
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

    /// `None` if that part of that file is gone.
    pub(crate) fn address_of(&self, at: FlashLocation) -> Option<FlashAddress> {
        let (_, part) = self.0.iter().find(|(run, _)| *run == at.run)?;
        let place = part.start.checked_add(at.offset).filter(|place| part.contains(place))?;
        let stub = Stub { place: Place(place), value_bytes: at.value_bytes as usize };
        let is_valid = place.is_multiple_of(Place::GRAIN_BYTES as u64)
            && stub.value_bytes <= Stub::MOST_VALUE_BYTES;
        is_valid.then_some(FlashAddress { stub, generation: at.generation })
    }
}
