//! Version 1 of the flash file: this header, padded to 4 KiB, and then the segments. Every later
//! release must be able to read it. `cache/tier/record.rs` describes the records in a segment.
//!
//! ```text
//!  0  magic (12)
//! 12  version (4)
//! 16  run (8): random, and new at each start
//! 24  size of a segment (8)
//! 32  CRC-32 of all before (4)
//! ```
//!
//! Numbers are little-endian.

use crate::cache::ALIGNMENT_BYTES;

const MAGIC: &[u8; 12] = b"\x89ebbflash\r\n\x1a";
const VERSION: u32 = 1;
pub(super) const HEADER_BYTES: usize = ALIGNMENT_BYTES;

/// Aligned for direct I/O.
#[repr(align(4096))]
pub(super) struct HeaderPage(pub(super) [u8; HEADER_BYTES]);

impl HeaderPage {
    pub(super) const BLANK: Self = Self([0; _]);

    pub(super) fn is_ours(&self) -> bool {
        self.0.starts_with(MAGIC)
    }
}

#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub(super) struct FlashHeader {
    pub(super) run: u64,
    pub(super) segment_bytes: usize,
}

impl FlashHeader {
    pub(super) fn to_page(self) -> HeaderPage {
        let (run, segment_bytes) =
            (self.run.to_le_bytes(), (self.segment_bytes as u64).to_le_bytes());
        let mut fields = [MAGIC.as_slice(), &VERSION.to_le_bytes(), &run, &segment_bytes].concat();
        fields.extend(crc32fast::hash(&fields).to_le_bytes());
        let mut page = HeaderPage::BLANK;
        page.0[..fields.len()].copy_from_slice(&fields);
        page
    }

    /// `None` if the header is damaged or has another version.
    pub(super) fn read(page: &HeaderPage) -> Option<Self> {
        let number = |at: usize| page.0[at..].first_chunk().copied().map(u64::from_le_bytes);
        let header = Self { run: number(16)?, segment_bytes: number(24)?.try_into().ok()? };
        (header.to_page().0 == page.0).then_some(header)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_header_with_any_bit_flipped_is_refused() {
        let header = FlashHeader { run: 7, segment_bytes: 1 << 20 };
        assert_eq!(FlashHeader::read(&header.to_page()), Some(header));
        for bit in 0..40 * 8 {
            let mut page = header.to_page();
            page.0[bit / 8] ^= 1 << (bit % 8);
            assert_eq!(FlashHeader::read(&page), None, "bit {bit}");
        }
    }
}
