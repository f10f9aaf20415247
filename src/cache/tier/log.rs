//! The ends of the log that are being appended to, and the blocks that wait for the disk.

use std::collections::{BTreeMap, BTreeSet, VecDeque};
use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::Ordering::{Relaxed, Release};

use super::disk::{Aligned, BLOCK_BYTES, Block};
use super::geometry::Geometry;
use super::record::{HEAD_BYTES, Head, salt};
use super::segments::LogSegment;
use crate::cache::item::Place;
use crate::cache::memory::Pages;
use crate::cache::time::{Deadline, Time};

/// Only the cleaner may take the last free segments, since it needs one to free more.
const CLEANERS_SEGMENTS: usize = 2;
/// The most blocks that go to the disk in one call.
const RUN_BLOCKS: usize = 16;

/// Which values share a segment.
#[derive(Clone, Copy, PartialEq)]
pub enum LogStream {
    /// Values with about the same time to live, so that their segment empties through expiry.
    Lifetime(u32),
    /// Values that the cleaner has moved.
    Survivors,
}

impl LogStream {
    /// The stream for a value with this deadline. There are four for each doubling of the time
    /// left.
    pub fn of(deadline: Deadline, now: Time) -> Self {
        let seconds = deadline.remaining(now).map_or(f32::MAX, |left| left.as_secs_f32().max(1.0));
        Self::Lifetime(seconds.to_bits() >> 21)
    }

    fn distance(self, other: Self) -> Option<u32> {
        match (self, other) {
            (Self::Lifetime(one), Self::Lifetime(other)) => Some(one.abs_diff(other)),
            _ => (self == other).then_some(0),
        }
    }
}

/// An open segment: one of the ends of the log that records are appended to.
struct End {
    stream: LogStream,
    segment: usize,
    used_bytes: usize,
    /// The log's `appended_bytes` after the last append here.
    appended_at: u64,
}

/// Blocks that follow one another in one segment. All but the last are full.
pub(super) struct Run {
    pub(super) first: u64,
    pub(super) blocks: Vec<Arc<Block>>,
    pub(super) bytes: usize,
    /// How often writing it has failed.
    pub(super) failures: u32,
}

/// The middle of a record that is too large for the write buffers. It stays in the value's own
/// pages, and is copied to blocks as those come free.
struct Streamed {
    pages: Arc<Pages>,
    /// Where in the log the pages' first byte belongs.
    start: u64,
    /// The part of the log that has yet to be copied, in whole blocks.
    rest: Range<u64>,
}

/// Whether an offset of the log has yet to reach the disk.
pub(super) enum Unwritten<'a> {
    /// The offset is still in a write buffer. These are the contiguous bytes from there on.
    Here(&'a [u8]),
    /// The offset is on the disk. The next unwritten bytes start at this later offset.
    StartsAt(u64),
}

pub(super) struct FlashLog {
    geometry: Geometry,
    segments: Arc<[LogSegment]>,
    ends: Vec<End>,
    pub(super) free: BTreeSet<usize>,
    /// The blocks that are not on the disk yet, by their number in the log.
    buffered: BTreeMap<u64, Arc<Block>>,
    /// The numbers of the blocks that are ready for a writer, with their lengths.
    ready: VecDeque<(u64, usize)>,
    /// Runs that are to be written again.
    failed: VecDeque<Run>,
    /// How many blocks are being written, or wait to be written again.
    taken_blocks: usize,
    streamed: Option<Streamed>,
    /// The server is stopping, so failed writes are tried again without a pause.
    pub(super) is_draining: bool,
    spare_blocks: Vec<Arc<Block>>,
    pub(super) next_generation: u64,
    appended_bytes: u64,
    pub(super) opened: u64,
    pub(super) reclaimed: u64,
}

impl FlashLog {
    pub(super) fn new(geometry: Geometry, segments: &Arc<[LogSegment]>, generation: u64) -> Self {
        Self {
            geometry,
            segments: Arc::clone(segments),
            ends: Vec::new(),
            free: (0..geometry.segments).collect(),
            buffered: BTreeMap::new(),
            ready: VecDeque::new(),
            failed: VecDeque::new(),
            taken_blocks: 0,
            streamed: None,
            is_draining: false,
            spare_blocks: Vec::new(),
            next_generation: generation.max(1),
            appended_bytes: 0,
            opened: 0,
            reclaimed: 0,
        }
    }

    /// Whether the write buffers can take a record of this size now.
    pub(super) fn has_buffers_for(&self, bytes: usize) -> bool {
        let (is_free, blocks) = match bytes > self.geometry.most_buffered_record_bytes {
            // A streamed record needs up to two blocks for its start, and two for its end.
            true => (self.streamed.is_none(), 4),
            false => (true, bytes.div_ceil(BLOCK_BYTES)),
        };
        is_free && self.buffered.len() + blocks <= self.geometry.blocks
    }

    /// `body` is the key and the value, and `pages` are the value's whole pages. The record has a
    /// hold on its segment. `None` if blocks or segments are lacking.
    pub(super) fn append<'a>(
        &mut self,
        stream: LogStream,
        head: Head,
        body: impl Iterator<Item = &'a [u8]>,
        pages: Option<&Arc<Pages>>,
        now: Time,
    ) -> Option<Place> {
        let bytes = head.record_bytes();
        if !self.has_buffers_for(bytes) {
            return None;
        }
        let end = self.end_with_room(stream, bytes, now)?;
        let End { segment, used_bytes: offset, .. } = self.ends[end];
        let place = Place(self.geometry.start_of(segment).0 + offset as u64);
        let generation = self.segments[segment].generation.load(Relaxed);
        let mut at = self.put(place.0, &head.to_bytes(salt(offset, generation)));
        let deferred = match pages.filter(|_| bytes > self.geometry.most_buffered_record_bytes) {
            Some(pages) => self.stream(pages, place.0 + (HEAD_BYTES + head.key_bytes) as u64),
            None => 0..0,
        };
        for slice in body {
            let end = at + slice.len() as u64;
            let [from, to] = [deferred.start, deferred.end].map(|edge| edge.clamp(at, end));
            self.put(at, &slice[..(from - at) as usize]);
            at = self.put(to, &slice[(to - at) as usize..]);
        }
        self.put(at, &[0; Place::GRAIN_BYTES][..(place.0 + bytes as u64 - at) as usize]);

        self.appended_bytes += bytes as u64;
        (self.ends[end].used_bytes, self.ends[end].appended_at) =
            (offset + bytes, self.appended_bytes);
        let segment = &self.segments[segment];
        segment.hold();
        segment.live_bytes.fetch_add(bytes as u32, Relaxed);
        segment.used_bytes.store((offset + bytes) as u32, Relaxed);
        Some(place)
    }

    /// Keeps the pages, which belong at `start`. Returns the whole blocks that they will fill
    /// later.
    fn stream(&mut self, pages: &Arc<Pages>, start: u64) -> Range<u64> {
        let (block, end) = (BLOCK_BYTES as u64, start + pages.bytes() as u64);
        let rest = start.next_multiple_of(block)..end - end % block;
        if rest.is_empty() {
            return 0..0;
        }
        self.hold_unwritten(start);
        pages.note_bound_for_flash();
        self.streamed = Some(Streamed { pages: Arc::clone(pages), start, rest: rest.clone() });
        rest
    }

    /// Copies up to a run of the streamed record to blocks. Half of the blocks are left to other
    /// records, but one is always copied, so that those cannot hold it up for good.
    fn buffer_streamed(&mut self) {
        let Some(mut streamed) = self.streamed.take() else { return };
        let Streamed { pages, start, rest } = &mut streamed;
        let room = (self.geometry.blocks / 2).saturating_sub(self.buffered.len());
        let count = room.clamp(1, RUN_BLOCKS);
        let end = rest.end.min(rest.start + (count * BLOCK_BYTES) as u64);
        for slice in pages.slices((rest.start - *start) as usize) {
            if rest.start == end {
                break;
            }
            let count = slice.len().min((end - rest.start) as usize);
            rest.start = self.put(rest.start, &slice[..count]);
        }
        if rest.is_empty() {
            self.release_unwritten(*start);
        } else {
            self.streamed = Some(streamed);
        }
    }

    pub(super) fn unwritten_from(&self, at: u64) -> Unwritten<'_> {
        let block = self.buffered.range(at / BLOCK_BYTES as u64..).next();
        let next_block = block.map_or(u64::MAX, |(number, _)| number * BLOCK_BYTES as u64);
        match (block, self.streamed.as_ref().filter(|streamed| at < streamed.rest.end)) {
            (Some((_, block)), _) if next_block <= at => {
                Unwritten::Here(&block.0[at as usize % BLOCK_BYTES..])
            }
            (_, Some(Streamed { pages, start, rest })) if rest.start <= at => {
                let slice = pages.slices((at - start) as usize).next();
                Unwritten::Here(slice.expect("what is left to copy lies within the pages"))
            }
            (_, Some(streamed)) => Unwritten::StartsAt(next_block.min(streamed.rest.start)),
            (_, None) => Unwritten::StartsAt(next_block),
        }
    }

    /// Notes that the segment at this offset has one more piece that is only in RAM.
    fn hold_unwritten(&self, at: u64) {
        let segment = &self.segments[self.geometry.segment_of(Place(at))];
        segment.hold();
        segment.buffered_blocks.fetch_add(1, Relaxed);
    }

    fn release_unwritten(&mut self, at: u64) {
        let segment = self.geometry.segment_of(Place(at));
        self.segments[segment].buffered_blocks.fetch_sub(1, Release);
        self.let_go(segment);
    }

    /// Copies bytes to the write buffers at offset `at`, and returns the offset after them.
    fn put(&mut self, mut at: u64, mut bytes: &[u8]) -> u64 {
        while !bytes.is_empty() {
            let (number, offset) = (at / BLOCK_BYTES as u64, at as usize % BLOCK_BYTES);
            let blocks_before = self.buffered.len();
            let block = self.buffered.entry(number).or_insert_with(|| {
                self.spare_blocks.pop().unwrap_or_else(|| Arc::new(Aligned([0; _])))
            });
            let block = Arc::get_mut(block).expect("no writer has a block that is not ready");
            let piece;
            (piece, bytes) = bytes.split_at(bytes.len().min(BLOCK_BYTES - offset));
            block.0[offset..][..piece.len()].copy_from_slice(piece);
            if self.buffered.len() > blocks_before {
                self.hold_unwritten(at);
            }
            at += piece.len() as u64;
            if offset + piece.len() == BLOCK_BYTES {
                self.ready.push_back((number, BLOCK_BYTES));
            }
        }
        at
    }

    /// Chooses the open segment for a record. A stream gets its own while more may be opened, and
    /// otherwise shares that of the stream with the nearest lifetime.
    fn end_with_room(&mut self, mut stream: LogStream, bytes: usize, now: Time) -> Option<usize> {
        let distances = self.ends.iter().map(|end| end.stream.distance(stream));
        let nearest = distances.enumerate().filter_map(|(end, far)| Some((far?, end))).min();
        let can_open =
            self.free.len() > usize::from(stream != LogStream::Survivors) * CLEANERS_SEGMENTS;
        if let Some((distance, end)) = nearest
            && (distance == 0 || !can_open || !self.spare_an_end(now))
        {
            if self.ends[end].used_bytes + bytes <= self.geometry.segment_bytes {
                return Some(end);
            }
            stream = self.ends[end].stream;
            self.close(end, now);
        }
        let unmarked = self.free.iter().find(|&&it| self.segments[it].bookmarks.load(Relaxed) == 0);
        let segment = *unmarked.or(self.free.first()).filter(|_| can_open)?;
        self.free.remove(&segment);
        self.segments[segment].hold();
        self.segments[segment].generation.store(self.next_generation, Relaxed);
        (self.next_generation, self.opened) = (self.next_generation + 1, self.opened + 1);
        self.ends.push(End { stream, segment, used_bytes: 0, appended_at: self.appended_bytes });
        Some(self.ends.len() - 1)
    }

    /// Whether another segment may be opened. If need be, closes one that has long been unused.
    fn spare_an_end(&mut self, now: Time) -> bool {
        let ends =
            self.ends.iter().enumerate().filter(|(_, end)| end.stream != LogStream::Survivors);
        if ends.clone().count() < self.geometry.streams {
            return true;
        }
        let silence = self.geometry.total_bytes() / 8;
        let mut silent = ends.filter(|(_, end)| end.appended_at + silence < self.appended_bytes);
        let silent = silent.next().map(|(end, _)| end);
        silent.map(|end| self.close(end, now)).is_some()
    }

    fn close(&mut self, end: usize, now: Time) {
        let End { segment, used_bytes, .. } = self.ends.swap_remove(end);
        if used_bytes % BLOCK_BYTES > 0 {
            let number =
                (self.geometry.start_of(segment).0 + used_bytes as u64) / BLOCK_BYTES as u64;
            self.ready.push_back((number, used_bytes % BLOCK_BYTES));
        }
        self.segments[segment].close(now.second());
        self.let_go(segment);
    }

    pub(super) fn has_end_for_survivors(&self) -> bool {
        self.ends.iter().any(|end| end.stream == LogStream::Survivors)
    }

    pub(super) fn close_all(&mut self, now: Time) {
        (0..self.ends.len()).rev().for_each(|end| self.close(end, now));
    }

    /// How many blocks wait for a writer or are being written. Those that are still being filled
    /// do not count.
    pub(super) fn queued_blocks(&self) -> usize {
        let streamed =
            self.streamed.as_ref().map_or(0, |Streamed { rest, .. }| rest.end - rest.start);
        self.ready.len() + self.taken_blocks + streamed as usize / BLOCK_BYTES
    }

    /// Whether [`take_run`](Self::take_run) has anything.
    pub(super) fn has_run(&self) -> bool {
        !self.ready.is_empty() || !self.failed.is_empty() || self.streamed.is_some()
    }

    /// A run that has failed, or else the block that has waited longest and those that follow it.
    pub(super) fn take_run(&mut self) -> Option<Run> {
        if let Some(run) = self.failed.pop_front() {
            return Some(run);
        }
        self.buffer_streamed();
        let (first, bytes) = self.ready.pop_front()?;
        let blocks = vec![Arc::clone(&self.buffered[&first])];
        let mut run = Run { first, blocks, bytes, failures: 0 };
        let per_segment = (self.geometry.segment_bytes / BLOCK_BYTES) as u64;
        self.ready.retain(|&(number, bytes)| {
            let follows = number == first + run.blocks.len() as u64
                && !number.is_multiple_of(per_segment)
                && run.blocks.len() < RUN_BLOCKS;
            if follows {
                run.blocks.push(Arc::clone(&self.buffered[&number]));
                run.bytes += bytes;
            }
            !follows
        });
        self.taken_blocks += run.blocks.len();
        Some(run)
    }

    /// Queues a failed run to be written again. Its blocks stay readable meanwhile.
    pub(super) fn retry(&mut self, run: Run) {
        self.failed.push_back(run);
    }

    /// Frees the blocks of a run that has been written, or has been given up.
    pub(super) fn retire(&mut self, run: Run) {
        self.taken_blocks -= run.blocks.len();
        for (number, block) in (run.first..).zip(run.blocks) {
            self.buffered.remove(&number);
            self.spare_blocks.push(block);
            self.release_unwritten(number * BLOCK_BYTES as u64);
        }
        self.is_draining &= self.queued_blocks() > 0;
    }

    /// Frees the write buffers that are not in use. They are allocated again when needed.
    pub(super) fn free_spare_blocks(&mut self) {
        self.spare_blocks.clear();
    }

    fn let_go(&mut self, segment: usize) {
        if self.segments[segment].let_go() {
            self.reclaim(segment);
        }
    }

    /// Frees a segment that has lost its last hold.
    pub(super) fn reclaim(&mut self, segment: usize) {
        self.segments[segment].clear();
        self.free.insert(segment);
        self.reclaimed += 1;
    }
}
