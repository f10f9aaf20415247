//! What the tier needs of a disk, and buffers that direct I/O accepts.

use std::io::{self, IoSlice};
use std::time::Duration;

/// The offset, the length and the address of every write to a [`Disk`] are multiples of this.
pub const ALIGNMENT_BYTES: usize = 4096;
/// The unit in which the log is buffered.
pub(super) const BLOCK_BYTES: usize = 64 << 10;
/// The most that one call reads.
pub(super) const READ_BYTES: usize = 128 << 10;

/// No call reaches across the end of a segment. Offsets count from the start of the log.
pub trait Disk {
    /// Fills all of `buffer`, or fails.
    fn read(&self, offset: u64, buffer: &mut [u8]) -> io::Result<()>;
    /// Fills one buffer and then the other if that needs no wait, or else returns false. Nothing
    /// has to be aligned.
    fn read_cached(&self, offset: u64, buffers: [&mut [u8]; 2]) -> bool;
    /// How many reads [`read_together`](Self::read_together) takes.
    fn most_reads_together(&self) -> usize;
    /// Makes the reads at once. As each ends, `on_end` gets its position, and its buffer if that was
    /// filled. It is not called for a read that could not be started.
    fn read_together(
        &self,
        reads: &mut [(u64, &mut [u8])],
        on_end: &mut dyn FnMut(usize, Option<&[u8]>),
    );
    fn write(&self, offset: u64, slices: &mut [IoSlice<'_>]) -> io::Result<()>;
    /// The finest alignment that a read may have.
    fn read_alignment_bytes(&self) -> usize;
}

#[repr(align(4096))]
pub(super) struct Aligned<const BYTES: usize>(pub(super) [u8; BYTES]);

const _: () = assert!(align_of::<Aligned<1>>() == ALIGNMENT_BYTES);

pub(super) type Block = Aligned<BLOCK_BYTES>;

/// The buffer that one thread reads into.
pub struct ReadBuffer {
    pub(super) bytes: Box<Aligned<READ_BYTES>>,
    /// How long the last read from the disk took.
    pub(super) time: Duration,
}

impl Default for ReadBuffer {
    fn default() -> Self {
        Self { bytes: Box::new(Aligned([0; _])), time: Duration::ZERO }
    }
}
