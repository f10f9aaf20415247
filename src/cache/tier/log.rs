//! The ends of the log that are being appended to, and the blocks that wait for the disk.

use std::collections::{BTreeMap, BTreeSet, VecDeque};
use std::sync::Arc;
use std::sync::atomic::Ordering::{Relaxed, Release};

use super::disk::{Aligned, BLOCK_BYTES, Block};
use super::geometry::Geometry;
use super::record::{Head, salt};
use super::segments::Segment;
use crate::cache::item::Place;
use crate::cache::time::{Deadline, Time};

/// Only the cleaner may take the last free segments, since it needs one to free more.
const CLEANERS_SEGMENTS: usize = 2;
/// The most blocks that go to the disk in one call.
const RUN_BLOCKS: usize = 16;

/// Which values share a segment.
#[derive(Clone, Copy, PartialEq)]
pub enum Stream {
    /// Those with about the same time to live, so that their segment empties by itself.
    Lifetime(u32),
    /// Those that the cleaner has moved.
    Survivors,
}

impl Stream {
    /// Four to each doubling of the time that is left.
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

/// An open segment.
struct End {
    stream: Stream,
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
}

pub(super) struct Log {
    geometry: Geometry,
    segments: Arc<[Segment]>,
    ends: Vec<End>,
    pub(super) free: BTreeSet<usize>,
    /// The blocks that are not on the disk yet, by their number in the log.
    pub(super) buffered: BTreeMap<u64, Arc<Block>>,
    /// Those that are ready for a writer, with their lengths.
    pub(super) ready: VecDeque<(u64, usize)>,
    spare_blocks: Vec<Arc<Block>>,
    pub(super) next_generation: u64,
    appended_bytes: u64,
    pub(super) opened: u64,
    pub(super) reclaimed: u64,
}

impl Log {
    pub(super) fn new(geometry: Geometry, segments: &Arc<[Segment]>, generation: u64) -> Self {
        Self {
            geometry,
            segments: Arc::clone(segments),
            ends: Vec::new(),
            free: (0..geometry.segments).collect(),
            buffered: BTreeMap::new(),
            ready: VecDeque::new(),
            spare_blocks: Vec::new(),
            next_generation: generation.max(1),
            appended_bytes: 0,
            opened: 0,
            reclaimed: 0,
        }
    }

    /// The record has a hold on its segment. `None` if blocks or segments are lacking.
    pub(super) fn append<'a>(
        &mut self,
        stream: Stream,
        head: Head,
        body: impl Iterator<Item = &'a [u8]>,
        now: Time,
    ) -> Option<Place> {
        let bytes = head.record_bytes();
        if self.buffered.len() + bytes.div_ceil(BLOCK_BYTES) > self.geometry.blocks {
            return None;
        }
        let end = self.end_with_room(stream, bytes, now)?;
        let End { segment, used_bytes: offset, .. } = self.ends[end];
        let place = Place(self.geometry.start_of(segment).0 + offset as u64);
        let generation = self.segments[segment].generation.load(Relaxed);
        let mut at = self.put(place.0, &head.to_bytes(salt(offset, generation)));
        at = body.fold(at, |at, slice| self.put(at, slice));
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

    /// Returns where the bytes end.
    fn put(&mut self, mut at: u64, mut bytes: &[u8]) -> u64 {
        while !bytes.is_empty() {
            let (number, offset) = (at / BLOCK_BYTES as u64, at as usize % BLOCK_BYTES);
            let block = self.buffered.entry(number).or_insert_with(|| {
                let segment = &self.segments[self.geometry.segment_of(Place(at))];
                segment.hold();
                segment.buffered_blocks.fetch_add(1, Relaxed);
                self.spare_blocks.pop().unwrap_or_else(|| Arc::new(Aligned([0; _])))
            });
            let block = Arc::get_mut(block).expect("no writer has a block that is not ready");
            let piece;
            (piece, bytes) = bytes.split_at(bytes.len().min(BLOCK_BYTES - offset));
            block.0[offset..][..piece.len()].copy_from_slice(piece);
            at += piece.len() as u64;
            if offset + piece.len() == BLOCK_BYTES {
                self.ready.push_back((number, BLOCK_BYTES));
            }
        }
        at
    }

    /// A stream gets an end of its own while there are ends to spare, and otherwise shares the
    /// nearest.
    fn end_with_room(&mut self, mut stream: Stream, bytes: usize, now: Time) -> Option<usize> {
        let distances = self.ends.iter().map(|end| end.stream.distance(stream));
        let nearest = distances.enumerate().filter_map(|(end, far)| Some((far?, end))).min();
        let can_open =
            self.free.len() > usize::from(stream != Stream::Survivors) * CLEANERS_SEGMENTS;
        if let Some((distance, end)) = nearest
            && (distance == 0 || !can_open || !self.spare_an_end(now))
        {
            if self.ends[end].used_bytes + bytes <= self.geometry.segment_bytes {
                return Some(end);
            }
            stream = self.ends[end].stream;
            self.close(end, now);
        }
        let segment = can_open.then(|| self.free.pop_first())??;
        self.segments[segment].hold();
        self.segments[segment].generation.store(self.next_generation, Relaxed);
        (self.next_generation, self.opened) = (self.next_generation + 1, self.opened + 1);
        self.ends.push(End { stream, segment, used_bytes: 0, appended_at: self.appended_bytes });
        Some(self.ends.len() - 1)
    }

    /// Whether another stream may open, if need be in place of one that has long been silent.
    fn spare_an_end(&mut self, now: Time) -> bool {
        let ends = self.ends.iter().enumerate().filter(|(_, end)| end.stream != Stream::Survivors);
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
        self.ends.iter().any(|end| end.stream == Stream::Survivors)
    }

    pub(super) fn close_all(&mut self, now: Time) {
        (0..self.ends.len()).rev().for_each(|end| self.close(end, now));
    }

    pub(super) fn close_segment(&mut self, segment: usize, now: Time) {
        if let Some(end) = self.ends.iter().position(|end| end.segment == segment) {
            self.close(end, now);
        }
    }

    /// The block that has waited longest, and those that follow it.
    pub(super) fn take_run(&mut self) -> Option<Run> {
        let (first, bytes) = self.ready.pop_front()?;
        let mut run = Run { first, blocks: vec![Arc::clone(&self.buffered[&first])], bytes };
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
        Some(run)
    }

    /// For when the run has been written, or has failed to be.
    pub(super) fn retire(&mut self, run: Run) {
        let segment = self.geometry.segment_of(Place(run.first * BLOCK_BYTES as u64));
        for (number, block) in (run.first..).zip(run.blocks) {
            self.buffered.remove(&number);
            self.spare_blocks.push(block);
            self.segments[segment].buffered_blocks.fetch_sub(1, Release);
            self.let_go(segment);
        }
    }

    fn let_go(&mut self, segment: usize) {
        if self.segments[segment].let_go() {
            self.reclaim(segment);
        }
    }

    /// For a segment that has lost its last hold.
    pub(super) fn reclaim(&mut self, segment: usize) {
        self.segments[segment].clear();
        self.free.insert(segment);
        self.reclaimed += 1;
    }
}
