//! One pass over a file's records. A second thread reads the blocks ahead and computes their
//! checksum.
//!
//! The checksum can be verified only at the end, so until then a record may hold any bytes.

use std::io::{self, Read, Seek, SeekFrom};
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::mpsc::{self, Receiver, Sender};
use std::{mem, thread};

use arrayvec::ArrayVec;

use super::failure::Failure;
use super::format::{HEADER_BYTES, MAX_HEAD_BYTES, Record, RestartHeader};
use super::progress::ProgressLog;
use crate::sys::memory::PAGE_BYTES;

const BLOCK_BYTES: usize = 256 << 10;
const BLOCKS: usize = 4;
/// Free space at the start of each block, into which the unread end of the previous block is
/// copied. So a record with a small value is always contiguous.
const CARRY_BYTES: usize = MAX_HEAD_BYTES + PAGE_BYTES;
pub(super) const BATCH: usize = crate::cache::Lookahead::KEYS;
const BAD_RECORD: Failure = Failure::Damaged("a record is not valid");

/// Receives every record, in file order.
pub(super) trait Visitor {
    /// A batch of records with their values, each shorter than a page.
    fn small(&mut self, batch: &[(Record<'_>, &[u8])]);
    fn large(&mut self, record: &Record<'_>, value: &mut LargeValue<'_, '_>);
}

/// A value that has not been read from the file yet. It is skipped unless the visitor calls `read`.
pub(super) struct LargeValue<'a, 'b> {
    blocks: &'a mut Blocks<'b>,
    missing_bytes: usize,
}

impl LargeValue<'_, '_> {
    /// Passes the value to `take` in pieces. Stops early if the file is truncated.
    pub(super) fn read(&mut self, mut take: impl FnMut(&[u8])) {
        while self.missing_bytes > 0 && (!self.blocks.rest().is_empty() || self.blocks.advance()) {
            let rest = self.blocks.rest();
            let piece = &rest[..rest.len().min(self.missing_bytes)];
            take(piece);
            self.missing_bytes -= piece.len();
            self.blocks.position += piece.len();
        }
    }
}

/// A file whose header is valid and whose length matches the header.
pub(super) struct RestartReader<'a, F> {
    file: F,
    pub(super) header: RestartHeader,
    stop: &'a AtomicBool,
}

impl<'a, F: Read + Seek + Send> RestartReader<'a, F> {
    pub(super) fn open(mut file: F, stop: &'a AtomicBool) -> Result<Self, Failure> {
        let mut start = Vec::new();
        file.rewind()?;
        file.by_ref().take(HEADER_BYTES as u64).read_to_end(&mut start)?;
        let header = RestartHeader::read(&start)?;
        match file.seek(SeekFrom::End(0))?.saturating_sub(HEADER_BYTES as u64) {
            bytes if bytes < header.body_bytes => Err(Failure::Truncated),
            bytes if bytes > header.body_bytes => Err(Failure::Damaged("it goes on past its end")),
            _ => Ok(Self { file, header, stop }),
        }
    }

    /// Passes every record to `visitor`. After a failure, none of those records can be trusted.
    pub(super) fn scan(
        &mut self,
        activity: &'static str,
        visitor: &mut impl Visitor,
    ) -> Result<(), Failure> {
        self.pass(activity, visitor, self.stop, |_| ())
    }

    /// Like `scan`, but calls `release` with each offset up to which the file has been read. A
    /// freed file cannot be read again, so this pass ignores a request to stop.
    pub(super) fn consume(
        mut self,
        visitor: &mut impl Visitor,
        release: impl FnMut(u64) + Send,
    ) -> Result<(), Failure> {
        self.pass("loading", visitor, &AtomicBool::new(false), release)
    }

    fn pass(
        &mut self,
        activity: &'static str,
        visitor: &mut impl Visitor,
        stop: &AtomicBool,
        release: impl FnMut(u64) + Send,
    ) -> Result<(), Failure> {
        let Self { file, header, .. } = self;
        file.seek(SeekFrom::Start(HEADER_BYTES as u64))?;
        thread::scope(|scope| {
            let (filled, full) = mpsc::channel();
            let (empty, to_fill) = mpsc::channel();
            let reader = thread::Builder::new().spawn_scoped(scope, || {
                read_blocks(file, header.body_bytes, to_fill, filled, release)
            })?;
            let progress = ProgressLog::start(activity, header.body_bytes);
            let blocks =
                Blocks { block: Vec::new(), position: 0, full, empty, bytes: 0, progress, stop };
            let items = blocks.visit(visitor);
            let checksum = reader.join().expect("a panic ends the process");
            if stop.load(Relaxed) {
                return Err(Failure::Stopped);
            }
            let (checksum, items) = (checksum?, items?);
            if checksum != header.body_checksum || items != header.items {
                return Err(Failure::Damaged("its records do not match their checksum"));
            }
            Ok(())
        })
    }
}

/// Reads the file into blocks and returns their checksum. Stops early if the receiving thread has
/// hung up.
fn read_blocks(
    file: &mut impl Read,
    body_bytes: u64,
    empty: Receiver<Vec<u8>>,
    full: Sender<Vec<u8>>,
    mut release: impl FnMut(u64),
) -> io::Result<u32> {
    let (mut missing_bytes, mut checksum) = (body_bytes, crc32fast::Hasher::new());
    let mut blocks = (1..BLOCKS).map(|_| Vec::new()).chain(empty);
    while missing_bytes > 0
        && let Some(mut block) = blocks.next()
    {
        let bytes = missing_bytes.min(BLOCK_BYTES as u64);
        block.resize(CARRY_BYTES + bytes as usize, 0);
        file.read_exact(&mut block[CARRY_BYTES..])?;
        checksum.update(&block[CARRY_BYTES..]);
        missing_bytes -= bytes;
        release(HEADER_BYTES as u64 + body_bytes - missing_bytes);
        if full.send(block).is_err() {
            break;
        }
    }
    Ok(checksum.finalize())
}

struct Blocks<'a> {
    block: Vec<u8>,
    position: usize,
    full: Receiver<Vec<u8>>,
    empty: Sender<Vec<u8>>,
    /// The bytes received so far, for progress reports.
    bytes: u64,
    progress: ProgressLog,
    stop: &'a AtomicBool,
}

impl Blocks<'_> {
    /// Returns the number of records.
    fn visit(mut self, visitor: &mut impl Visitor) -> Result<u64, Failure> {
        let mut items = 0;
        loop {
            while self.rest().len() < CARRY_BYTES && self.advance() {}
            if self.rest().is_empty() {
                return Ok(items);
            }
            items += match self.visit_small(visitor) {
                0 => self.visit_large(visitor).map(|()| 1)?,
                count => count as u64,
            };
        }
    }

    #[inline]
    fn visit_small(&mut self, visitor: &mut impl Visitor) -> usize {
        let mut batch = ArrayVec::<_, BATCH>::new();
        let mut rest = &self.block[self.position..];
        while !batch.is_full()
            && let Some((record, after_key)) = Record::read(rest)
            && record.value_bytes < PAGE_BYTES
            && let Some((value, after_value)) = after_key.split_at_checked(record.value_bytes)
        {
            batch.push((record, value));
            rest = after_value;
        }
        visitor.small(&batch);
        self.position = self.block.len() - rest.len();
        batch.len()
    }

    fn visit_large(&mut self, visitor: &mut impl Visitor) -> Result<(), Failure> {
        // Copy the record's head, because the block is reused while the value is read.
        let head: ArrayVec<u8, MAX_HEAD_BYTES> =
            self.rest().iter().copied().take(MAX_HEAD_BYTES).collect();
        let (record, rest) = Record::read(&head).ok_or(BAD_RECORD)?;
        self.position += head.len() - rest.len();
        let mut value = LargeValue { blocks: self, missing_bytes: record.value_bytes };
        visitor.large(&record, &mut value);
        value.read(|_| ());
        if value.missing_bytes > 0 { Err(BAD_RECORD) } else { Ok(()) }
    }

    #[inline]
    fn rest(&self) -> &[u8] {
        &self.block[self.position..]
    }

    /// Moves to the next block, or returns false at the end or on a request to stop. At most
    /// [`CARRY_BYTES`] of the current block may be unread.
    fn advance(&mut self) -> bool {
        if self.stop.load(Relaxed) {
            return false;
        }
        let Ok(mut next) = self.full.recv() else { return false };
        self.progress.report(self.bytes);
        self.bytes += (next.len() - CARRY_BYTES) as u64;
        let position = CARRY_BYTES - self.rest().len();
        next[position..CARRY_BYTES].copy_from_slice(self.rest());
        self.position = position;
        // The send fails once the reading thread has finished, which is harmless.
        let _ = self.empty.send(mem::replace(&mut self.block, next));
        true
    }
}
