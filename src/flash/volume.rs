//! Joins the flash files end to end into one log.

use std::io::{self, ErrorKind, IoSlice};
use std::ops::Range;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;

use anyhow::Context;
use arrayvec::ArrayVec;
use parking_lot::Mutex;

use super::file::File;
use super::layout::Layout;
use crate::cache::{Disk, SEGMENT_BYTES};
use crate::sys::aio::{self, AioContext};

/// The usable numbers of segments. With fewer there is no room to compact, and with more the search
/// for a segment to clean takes too long.
const SEGMENTS: Range<u64> = 16..1 << 21;

/// Whether files of these sizes can keep a segment size that an earlier run chose.
pub(super) fn can_use_segment_size(file_bytes: &[u64], segment_bytes: usize) -> bool {
    segment_bytes.is_power_of_two()
        && SEGMENT_BYTES.contains(&(segment_bytes as u64))
        && SEGMENTS.contains(
            &file_bytes.iter().map(|bytes| (bytes / segment_bytes as u64).saturating_sub(1)).sum(),
        )
}

pub(super) struct Volume {
    /// Each file with its range of log offsets, which is a whole number of segments.
    files: Vec<(File, Range<u64>)>,
    pub(super) segment_bytes: usize,
    /// The latest I/O error, kept for the next line of the rate-limited fault log.
    pub(super) last_error: Mutex<Option<String>>,
    /// All the files use direct I/O, and the system has not refused asynchronous reads.
    reads_together: AtomicBool,
    /// Those that no reader is using.
    aio_contexts: Mutex<Vec<AioContext>>,
}

impl Volume {
    pub(super) fn new(files: Vec<File>, segment_bytes: usize) -> Self {
        let (mut end, is_direct) = (0, files.iter().all(File::is_direct));
        let files = files.into_iter().map(|file| {
            let start = end;
            end += file.log_bytes() - file.log_bytes() % segment_bytes as u64;
            (file, start..end)
        });
        Self {
            files: files.collect(),
            segment_bytes,
            last_error: Mutex::default(),
            reads_together: is_direct.into(),
            aio_contexts: Mutex::default(),
        }
    }

    pub(super) fn files(&self) -> impl Iterator<Item = &File> {
        self.files.iter().map(|(file, _)| file)
    }

    pub(super) fn segments(&self) -> usize {
        self.files.last().map_or(0, |(_, part)| (part.end / self.segment_bytes as u64) as usize)
    }

    pub(super) fn layout(&self) -> Layout {
        let parts = self.files.iter().filter_map(|(file, part)| {
            let header =
                file.header().filter(|header| header.segment_bytes == self.segment_bytes)?;
            Some((header.run, part.clone()))
        });
        Layout(parts.collect())
    }

    pub(super) fn begin_run(&self) -> anyhow::Result<()> {
        self.for_each_file(|file| file.begin_run(self.segment_bytes))
    }

    pub(super) fn sync(&self) -> anyhow::Result<()> {
        self.for_each_file(File::sync)
    }

    fn for_each_file(&self, write: impl Fn(&File) -> io::Result<()>) -> anyhow::Result<()> {
        self.files.iter().try_for_each(|(file, _)| {
            write(file).with_context(|| format!("cannot write {}", file.path.display()))
        })
    }

    /// The file that holds a log offset, and the offset within that file.
    fn locate(&self, offset: u64) -> (&File, u64) {
        let (file, part) = &self.files[self.files.partition_point(|(_, part)| part.end <= offset)];
        (file, offset - part.start)
    }

    /// Calls `act` with what [`locate`](Self::locate) finds, and records any error.
    fn at(&self, offset: u64, act: impl FnOnce(&File, u64) -> io::Result<()>) -> io::Result<()> {
        let (file, offset) = self.locate(offset);
        act(file, offset).inspect_err(|error| {
            let name = file.path.display();
            *self.last_error.lock() = Some(match error.kind() {
                ErrorKind::UnexpectedEof => format!("{name} has been cut short"),
                _ => format!("{name}: {error}"),
            });
        })
    }
}

impl Disk for Volume {
    fn read(&self, offset: u64, buffer: &mut [u8]) -> io::Result<()> {
        self.at(offset, |file, offset| file.read(offset, buffer))
    }

    fn read_cached(&self, offset: u64, buffers: [&mut [u8]; 2]) -> bool {
        let (file, offset) = self.locate(offset);
        file.read_cached(offset, buffers)
    }

    fn most_reads_together(&self) -> usize {
        if self.reads_together.load(Relaxed) { aio::MOST_READS } else { 1 }
    }

    fn read_together(
        &self,
        reads: &mut [(u64, &mut [u8])],
        on_end: &mut dyn FnMut(usize, Option<&[u8]>),
    ) {
        let reads = reads.iter_mut().map(|(offset, buffer)| {
            let (file, offset) = self.locate(*offset);
            file.describe_read(offset, buffer)
        });
        let mut reads: ArrayVec<_, { aio::MOST_READS }> = reads.collect();
        let idle = self.aio_contexts.lock().pop();
        match idle.map_or_else(AioContext::new, Ok).and_then(|it| it.read(&mut reads, on_end)) {
            Ok(context) => self.aio_contexts.lock().push(context),
            // The kernel lacks room for now, and may have it for the next group.
            Err(error)
                if matches!(error.kind(), ErrorKind::WouldBlock | ErrorKind::OutOfMemory) => {}
            Err(error) => {
                if self.reads_together.swap(false, Relaxed) {
                    log::warn!(
                        "the system refuses asynchronous I/O ({error}), so each of the flash \
                         readers makes one read at a time"
                    );
                }
            }
        }
    }

    fn write(&self, offset: u64, slices: &mut [IoSlice<'_>]) -> io::Result<()> {
        self.at(offset, |file, offset| file.write(offset, slices))
    }

    fn read_alignment_bytes(&self) -> usize {
        self.files.iter().map(|(file, _)| file.read_alignment_bytes).max().unwrap_or(1)
    }
}
