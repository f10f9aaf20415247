//! Compressing and decompressing one value with zstd. Restart files and flash files hold values in
//! this form, so it must stay readable.
//!
//! A value is cut into blocks of [`BLOCK_BYTES`], and each block becomes one zstd frame without its
//! magic number. Every frame but the last has its length before it, in 4 little-endian bytes. The
//! value's length and its dictionary are recorded elsewhere. Blocks are independent, so the working
//! memory does not grow with the value.

use std::sync::Arc;

use zstd_safe::{DCtx, DDict, DParameter, FrameFormat};

use super::screen::{MOST_VALUE_BYTES, most_stored_bytes};
use crate::sys::zstd::{Context, MatchTables};

const BLOCK_BYTES: usize = 64 << 10;
/// zstd stores a block that does not compress as it is, with a few bytes of header.
const MOST_FRAME_BYTES: usize = BLOCK_BYTES + 1024;
pub const MOST_DICTIONARY_BYTES: usize = 112 << 10;

/// A zstd dictionary, ready for decompression.
pub struct Dictionary {
    bytes: Arc<[u8]>,
    tables: DDict<'static>,
}

impl Dictionary {
    /// `None` if the bytes are not a valid dictionary.
    pub fn new(bytes: &[u8]) -> Option<Self> {
        let has_valid_size = (1..=MOST_DICTIONARY_BYTES).contains(&bytes.len());
        let tables = has_valid_size.then(|| DDict::try_create(bytes))??;
        Some(Self { bytes: bytes.into(), tables })
    }

    pub fn bytes(&self) -> &[u8] {
        &self.bytes
    }

    pub fn memory_bytes(&self) -> usize {
        self.bytes.len() + self.tables.sizeof()
    }

    /// Builds the tables for compression, which take up to 200 KiB.
    pub fn prepare(&self) -> Option<MatchTables> {
        MatchTables::new(&self.bytes)
    }
}

pub struct Encoder {
    context: Context,
    block: Vec<u8>,
    frame: Vec<u8>,
}

impl Default for Encoder {
    fn default() -> Self {
        Self { context: Context::new(), block: Vec::new(), frame: Vec::new() }
    }
}

impl Encoder {
    /// Compresses a value that is given in pieces, and appends the result to `to`. Returns false,
    /// and leaves `to` as it was, if that saves too little to be worth it.
    pub fn encode<'a>(
        &mut self,
        tables: Option<&MatchTables>,
        value: impl Iterator<Item = &'a [u8]>,
        value_bytes: usize,
        to: &mut Vec<u8>,
    ) -> bool {
        let (start, mut value) = (to.len(), Pieces::new(value));
        let most_end = start + most_stored_bytes(value_bytes);
        let is_done = value_bytes > 0
            && blocks(value_bytes).all(|(block_bytes, is_last)| {
                let Some(block) = value.take(block_bytes, &mut self.block) else { return false };
                let room = zstd_safe::compress_bound(block_bytes);
                self.frame.reserve_exact(room.saturating_sub(self.frame.len()));
                self.frame.resize(self.frame.len().max(room), 0);
                let Some(bytes) = self.context.compress(tables, block, &mut self.frame) else {
                    return false;
                };
                if !is_last {
                    to.extend_from_slice(&(bytes as u32).to_le_bytes());
                }
                to.extend_from_slice(&self.frame[..bytes]);
                to.len() <= most_end
            });
        if !is_done {
            to.truncate(start);
        }
        is_done
    }

    pub fn memory_bytes(&self) -> usize {
        self.context.memory_bytes() + self.block.capacity() + self.frame.capacity()
    }
}

/// The stored bytes do not decompress to a value of the recorded length.
#[derive(Debug, PartialEq)]
pub struct Damaged;

pub struct Decoder {
    context: DCtx<'static>,
    frame: Vec<u8>,
    block: Vec<u8>,
}

impl Default for Decoder {
    fn default() -> Self {
        let mut context = DCtx::create();
        let format = DParameter::Format(FrameFormat::Magicless);
        context.set_parameter(format).expect("zstd accepts this parameter");
        Self { context, frame: Vec::new(), block: Vec::new() }
    }
}

impl Decoder {
    /// Decompresses `stored`, which is given in pieces, and passes the value to `write` a block at
    /// a time. Whatever the input, `write` gets no more than `value_bytes` in all.
    pub fn decode<'a>(
        &mut self,
        dictionary: Option<&Dictionary>,
        stored: impl Iterator<Item = &'a [u8]>,
        mut stored_bytes: usize,
        value_bytes: usize,
        mut write: impl FnMut(&[u8]),
    ) -> Result<(), Damaged> {
        if !(1..=MOST_VALUE_BYTES).contains(&value_bytes) {
            return Err(Damaged);
        }
        let mut stored = Pieces::new(stored);
        for (block_bytes, is_last) in blocks(value_bytes) {
            let mut frame_bytes = stored_bytes;
            if !is_last {
                let length = stored.take(4, &mut self.frame).and_then(<[u8]>::first_chunk);
                frame_bytes = u32::from_le_bytes(*length.ok_or(Damaged)?) as usize;
                stored_bytes = stored_bytes.checked_sub(4 + frame_bytes).ok_or(Damaged)?;
            }
            if frame_bytes > MOST_FRAME_BYTES {
                return Err(Damaged);
            }
            let frame = stored.take(frame_bytes, &mut self.frame).ok_or(Damaged)?;
            self.block.clear();
            self.block.reserve_exact(block_bytes);
            let outcome = match dictionary {
                Some(Dictionary { tables, .. }) => {
                    self.context.decompress_using_ddict(&mut self.block, frame, tables)
                }
                None => self.context.decompress(&mut self.block, frame),
            };
            if outcome != Ok(block_bytes) {
                return Err(Damaged);
            }
            write(&self.block);
        }
        Ok(())
    }

    pub fn memory_bytes(&self) -> usize {
        self.context.sizeof() + self.frame.capacity() + self.block.capacity()
    }
}

/// The length of each block of a value, and whether it is the last.
fn blocks(value_bytes: usize) -> impl Iterator<Item = (usize, bool)> {
    let rests = (1..=value_bytes).rev().step_by(BLOCK_BYTES);
    rests.map(|rest| (rest.min(BLOCK_BYTES), rest <= BLOCK_BYTES))
}

/// Reads contiguous runs of bytes from a sequence of slices.
struct Pieces<'a, I> {
    current: &'a [u8],
    rest: I,
}

impl<'a, I: Iterator<Item = &'a [u8]>> Pieces<'a, I> {
    fn new(mut rest: I) -> Self {
        Self { current: rest.next().unwrap_or_default(), rest }
    }

    /// The next `count` bytes. They are gathered in `buffer` if they span several slices.
    fn take<'b>(&mut self, count: usize, buffer: &'b mut Vec<u8>) -> Option<&'b [u8]>
    where
        'a: 'b,
    {
        if let Some(run) = self.current.split_off(..count) {
            return Some(run);
        }
        buffer.clear();
        buffer.reserve_exact(count);
        while buffer.len() + self.current.len() < count {
            buffer.extend_from_slice(self.current);
            self.current = self.rest.next()?;
        }
        buffer.extend_from_slice(self.current.split_off(..count - buffer.len())?);
        Some(buffer)
    }
}
