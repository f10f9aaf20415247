//! One pass over a file's records, on several threads.
//!
//! The threads take turns to read the next block and to select among its records, so selecting
//! happens in file order. Each thread then stores what it has selected while the others go on.
//!
//! The checksum can be verified only at the end, so until then a record may hold any bytes.

use std::io::{Read, Seek, SeekFrom};
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;

use parking_lot::{Mutex, MutexGuard};

use super::dictionaries;
use super::failure::Failure;
use super::format::{HEADER_BYTES, Record, RestartHeader};
use super::progress::ProgressLog;
use super::threads;
use crate::cache::{Cache, InheritedDictionaries};

/// Small enough to stay in the processor's cache, and to add little to the resident size.
const BLOCK_BYTES: usize = 256 << 10;
const BAD_RECORD: Failure = Failure::Damaged("a record is not valid");

/// What is to become of a record.
pub(super) enum Verdict {
    Skip,
    /// Store it before the next record is selected.
    StoreNow,
    /// Store it at any time before the end of the pass.
    StoreLater,
}

/// Sees every record, in file order.
pub(super) trait Selector: Send {
    fn select(&mut self, record: &Record<'_>) -> Verdict;
}

/// Takes one thread's share of the selected records.
pub(super) trait Sink {
    /// Each of `records` is a whole record with its value.
    fn store_all(&mut self, records: &[&[u8]]);
    /// Stores a record whose value `read` passes on in pieces. The pieces fall short if the file
    /// does. The value is skipped unless `read` is called.
    fn store(&mut self, record: &Record<'_>, read: impl FnOnce(&mut dyn FnMut(&[u8])));
}

/// A file whose header is valid and whose length matches the header.
pub(super) struct RestartReader<'a, F> {
    file: F,
    pub(super) header: RestartHeader,
    /// The length and the checksum of what lies between the header and the records.
    preamble: (u64, crc32fast::Hasher),
    stop: &'a AtomicBool,
    /// Set for the last pass over a file that is freed as it is read.
    release: Option<Box<dyn FnMut(u64) + Send + 'a>>,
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
            _ => Ok(Self { file, header, preamble: Default::default(), stop, release: None }),
        }
    }

    /// Installs the file's dictionaries in the cache. Call it once, before the first pass.
    pub(super) fn load_dictionaries(
        &mut self,
        cache: &Cache,
    ) -> Result<InheritedDictionaries, Failure> {
        if !self.header.has_dictionaries {
            return Ok(InheritedDictionaries::default());
        }
        self.file.seek(SeekFrom::Start(HEADER_BYTES as u64))?;
        let (length, checksum) = &mut self.preamble;
        dictionaries::load(self.file.by_ref().take(self.header.body_bytes), cache, |bytes| {
            *length += bytes.len() as u64;
            checksum.update(bytes);
        })
    }

    /// Has the next pass call `release` with each offset up to which the file has been read. A
    /// freed file cannot be read again, so that pass ignores a request to stop.
    pub(super) fn release_while_reading(&mut self, release: impl FnMut(u64) + Send + 'a) {
        self.release = Some(Box::new(release));
    }

    /// Shows every record to `selector`, and stores those that it selects. Each thread gets its
    /// sink from `sink_for`. After a failure, none of the records can be trusted.
    pub(super) fn scan<S: Sink>(
        &mut self,
        activity: &'static str,
        selector: &mut impl Selector,
        threads: usize,
        sink_for: impl Fn(usize) -> S + Sync,
    ) -> Result<(), Failure> {
        let (header, (read_bytes, checksum)) = (self.header, self.preamble.clone());
        self.file.seek(SeekFrom::Start(HEADER_BYTES as u64 + read_bytes))?;
        let body = Body {
            reader: self,
            read_bytes,
            checksum,
            progress: ProgressLog::start(activity, header.body_bytes),
        };
        let pass =
            Mutex::new(Pass { body, selector, carried: Vec::new(), items: 0, failure: None });
        let threads = threads.min(header.body_bytes.div_ceil(BLOCK_BYTES as u64) as usize);
        threads::spread(threads, |thread| {
            let (mut sink, mut buffer) = (sink_for(thread), vec![0; BLOCK_BYTES]);
            while take_turn(pass.lock(), &mut buffer, &mut sink) {}
            Ok::<_, Failure>(())
        })?;
        let Pass { body, items, failure, .. } = pass.into_inner();
        match failure {
            Some(failure) => Err(failure),
            None if body.checksum.finalize() != header.body_checksum || items != header.items => {
                Err(Failure::Damaged("its records do not match their checksum"))
            }
            None => Ok(()),
        }
    }
}

/// Handles one block. Returns false once the pass is over.
fn take_turn(
    mut pass: MutexGuard<'_, Pass<'_, '_, impl Read, impl Selector>>,
    buffer: &mut [u8],
    sink: &mut impl Sink,
) -> bool {
    if pass.failure.is_some() || (pass.body.missing_bytes() == 0 && pass.carried.is_empty()) {
        return false;
    }
    match pass.select_next_block(buffer, sink) {
        Ok(selected) => {
            drop(pass);
            sink.store_all(&selected);
        }
        Err(failure) => pass.failure = Some(failure),
    }
    true
}

/// The state of a pass, which belongs to the thread whose turn it is.
struct Pass<'a, 'b, F, S> {
    body: Body<'a, 'b, F>,
    selector: &'a mut S,
    /// The start of the record that the previous block ended in.
    carried: Vec<u8>,
    items: u64,
    failure: Option<Failure>,
}

impl<F: Read, S: Selector> Pass<'_, '_, F, S> {
    /// Returns the records that are still to be stored.
    fn select_next_block<'c>(
        &mut self,
        buffer: &'c mut [u8],
        sink: &mut impl Sink,
    ) -> Result<Vec<&'c [u8]>, Failure> {
        let (carried, fresh) = buffer.split_at_mut(self.carried.len());
        carried.copy_from_slice(&self.carried);
        self.carried.clear();
        let bytes = carried.len() + self.body.read(fresh)?.len();
        if Record::read_whole(&buffer[..bytes]).is_none() {
            return self.select_long_record(&mut buffer[..bytes], sink).map(|()| Vec::new());
        }
        let (mut rest, mut selected) = (&buffer[..bytes], Vec::new());
        while let Some((record, value, after)) = Record::read_whole(rest) {
            match self.selector.select(&record) {
                Verdict::Skip => {}
                Verdict::StoreNow => sink.store(&record, |take| take(value)),
                Verdict::StoreLater => selected.push(&rest[..rest.len() - after.len()]),
            }
            self.items += 1;
            rest = after;
        }
        self.carried.extend_from_slice(rest);
        Ok(selected)
    }

    /// Handles a record that starts with `block` and goes on past it.
    fn select_long_record(
        &mut self,
        block: &mut [u8],
        sink: &mut impl Sink,
    ) -> Result<(), Failure> {
        let first_bytes = Record::read(block).ok_or(BAD_RECORD)?.1.len();
        let (head, first) = block.split_at_mut(block.len() - first_bytes);
        let (record, _) = Record::read(head).ok_or(BAD_RECORD)?;
        let mut missing_bytes = record.value_bytes - first_bytes;
        if missing_bytes as u64 > self.body.missing_bytes() {
            return Err(BAD_RECORD);
        }
        // The block is full, so `first` is most of it and can take the further pieces.
        let mut read = |take: &mut dyn FnMut(&[u8])| {
            take(first);
            while missing_bytes > 0 {
                let piece = self.body.read(&mut first[..missing_bytes.min(first_bytes)])?;
                take(piece);
                missing_bytes -= piece.len();
            }
            Ok(())
        };
        let mut outcome = None;
        if !matches!(self.selector.select(&record), Verdict::Skip) {
            sink.store(&record, |take| outcome = Some(read(take)));
        }
        self.items += 1;
        outcome.unwrap_or_else(|| read(&mut |_| ()))
    }
}

/// The bytes of the records.
struct Body<'a, 'b, F> {
    reader: &'a mut RestartReader<'b, F>,
    read_bytes: u64,
    checksum: crc32fast::Hasher,
    progress: ProgressLog,
}

impl<F: Read> Body<'_, '_, F> {
    fn missing_bytes(&self) -> u64 {
        self.reader.header.body_bytes - self.read_bytes
    }

    /// Fills `buffer`, or as much of it as the file has left.
    fn read<'c>(&mut self, buffer: &'c mut [u8]) -> Result<&'c [u8], Failure> {
        if self.reader.release.is_none() && self.reader.stop.load(Relaxed) {
            return Err(Failure::Stopped);
        }
        let bytes = self.missing_bytes().min(buffer.len() as u64);
        let piece = &mut buffer[..bytes as usize];
        self.reader.file.read_exact(piece)?;
        self.checksum.update(piece);
        self.read_bytes += bytes;
        if let Some(release) = &mut self.reader.release {
            release(HEADER_BYTES as u64 + self.read_bytes);
        }
        self.progress.report(self.read_bytes);
        Ok(piece)
    }
}
