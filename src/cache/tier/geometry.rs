//! The sizes of the log and of the memory that serves it.

use std::ops::RangeInclusive;

use super::disk::{BLOCK_BYTES, READ_BYTES};
use super::record::record_bytes;
use crate::cache::item::{MAX_KEY_BYTES, Place, Stub};

pub const SEGMENT_BYTES: RangeInclusive<u64> = 256 << 10..=Stub::MOST_VALUE_BYTES as u64 + 1;
/// Larger ones are made only for larger values.
const USUAL_MOST_SEGMENT_BYTES: u64 = 64 << 20;
/// Files that are smaller than this in all keep small segments, whatever the largest value is.
const SMALL_FILES_BYTES: u64 = 32 << 20;
const MOST_STREAMS: usize = 16;
/// The buffers are sized for values up to this, whatever `-I` is. Larger ones are streamed.
const USUAL_MOST_RECORD_BYTES: usize = 1 << 20;

#[derive(Clone, Debug)]
pub struct TierOptions {
    /// A power of two.
    pub segment_bytes: usize,
    pub segments: usize,
    /// A smaller item stays in RAM.
    pub least_item_bytes: usize,
    pub max_item_bytes: usize,
    pub readers: usize,
    /// A segment that is fuller is not worth the writes that compacting it takes. From 0 to 1.
    pub most_compacted_share: f64,
    /// memcached's `ext_recache_rate`. With zero, a read never brings a value back to RAM. Any
    /// other rate brings back a value that is read twice in a short time.
    pub recache_rate: u32,
    /// Above any that an earlier run used, so that none of its records can pass for a new one.
    pub first_generation: u64,
}

/// Enough segments that the open and the spare ones are a small part, and each large enough that
/// little is lost at its end. A record lies within one segment, so the files are cut into as few
/// as 16 parts if the largest value needs that.
pub fn segment_bytes(file_bytes: &[u64], max_item_bytes: usize) -> usize {
    let total: u64 = file_bytes.iter().sum();
    let smallest = file_bytes.iter().copied().min().unwrap_or(0);
    let wanted = (total / 256).min(USUAL_MOST_SEGMENT_BYTES).max(4 * max_item_bytes as u64);
    let affordable = (total / 32).min(smallest / 4);
    let needed = (max_item_bytes as u64).next_power_of_two().min(*SEGMENT_BYTES.end());
    let fits = total >= SMALL_FILES_BYTES && needed <= (total / 16).min(smallest / 2);
    let least = if fits { needed } else { 0 };
    1 << wanted
        .min(affordable)
        .max(least)
        .clamp(*SEGMENT_BYTES.start(), *SEGMENT_BYTES.end())
        .ilog2()
}

#[derive(Clone, Copy)]
pub struct Geometry {
    pub segment_bytes: usize,
    pub segments: usize,
    /// How many write buffers there may be.
    pub blocks: usize,
    /// How many segments may be open for new values at once.
    pub streams: usize,
    pub most_record_bytes: usize,
    /// A larger record is streamed: it passes through the write buffers a few blocks at a time.
    pub most_buffered_record_bytes: usize,
    /// The cleaner has memory of its own for a value up to this. The transfer budget pays for more.
    pub cleaners_bytes: usize,
    /// The cleaner works while fewer segments are free.
    pub spare_segments: usize,
    readers: usize,
}

impl Geometry {
    pub(super) fn new(options: &TierOptions, memory_bytes: usize) -> Self {
        let largest = record_bytes(MAX_KEY_BYTES, options.max_item_bytes);
        let most_record_bytes = largest.min(options.segment_bytes);
        let usual_bytes = most_record_bytes.min(USUAL_MOST_RECORD_BYTES).min(memory_bytes / 8);
        // One write may have to move two values, if the first is a little smaller than its own.
        let least_blocks = 2 * usual_bytes.div_ceil(BLOCK_BYTES) + 1;
        let blocks =
            (memory_bytes / 16).min(64 << 20).div_ceil(BLOCK_BYTES).max(least_blocks).max(6);
        Self {
            segment_bytes: options.segment_bytes,
            segments: options.segments,
            blocks,
            streams: (options.segments / 16).min(blocks / 4).clamp(1, MOST_STREAMS),
            most_record_bytes,
            most_buffered_record_bytes: blocks / 2 * BLOCK_BYTES,
            cleaners_bytes: usual_bytes,
            spare_segments: (options.segments / 32).max(3),
            readers: options.readers,
        }
    }

    /// The write buffers with their alignment, a read buffer for each reader and the cleaner, and
    /// the record that the cleaner is looking at.
    pub(super) fn buffer_bytes(&self) -> usize {
        self.blocks * (BLOCK_BYTES + BLOCK_BYTES / 16)
            + (self.readers + 2) * READ_BYTES
            + self.cleaners_bytes
    }

    #[inline]
    pub fn segment_of(&self, place: Place) -> usize {
        (place.0 >> self.segment_bytes.ilog2()) as usize
    }

    pub fn start_of(&self, segment: usize) -> Place {
        Place(segment as u64 * self.segment_bytes as u64)
    }

    pub fn total_bytes(&self) -> u64 {
        self.start_of(self.segments).0
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn segments_grow_with_the_file_and_with_the_largest_value() {
        const MIB: u64 = 1 << 20;
        let size = |files: &[u64], item: u64| segment_bytes(files, item as usize) as u64;
        assert_eq!(size(&[8 * MIB], MIB), MIB / 4);
        assert_eq!(size(&[64 * MIB], MIB), 2 * MIB);
        assert_eq!(size(&[1024 * MIB], MIB), 4 * MIB);
        assert_eq!(size(&[1024 * MIB], 8 * MIB), 32 * MIB);
        assert_eq!(size(&[512 * MIB], 20 * MIB), 32 * MIB);
        assert_eq!(size(&[256 * MIB], 32 * MIB), 8 * MIB);
        assert_eq!(size(&[MIB << 20], MIB), 64 * MIB);
        assert_eq!(size(&[MIB << 20, 64 * MIB], MIB), 16 * MIB);
        assert_eq!(size(&[MIB << 20], 1024 * MIB), 256 * MIB);
    }
}
