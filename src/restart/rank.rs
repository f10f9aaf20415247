//! Ranks a file's items, for when not all of them fit. The ranking follows the flags of the server
//! that loads the file.

use std::cmp::Reverse;
use std::collections::BinaryHeap;
use std::ops::{Add, Range, SubAssign};

use super::format::Record;
use crate::cache::{self, EXPIRY_BYTES, Stub};
use crate::config::{CacheOptions, EvictionGoal};

pub(super) const RANKS: usize = 2 * SCORES + 2;
/// An item from spare memory has its score as its rank. A guaranteed item ranks this much higher.
const SCORES: usize = 200;
const PRESERVED: usize = RANKS - 1;
pub(super) const KEPT: usize = RANKS - 2;
const RANKS_PER_DOUBLING: f32 = 4.0;
const DOUBLINGS_PER_USE: f32 = 2.0;
/// Added to every score, so that the largest cheap item that was never read gets rank 0.
const OFFSET_DOUBLINGS: f32 = 21.0;
/// Load times below this count as equal, as they do in eviction.
const NOISE_MICROS: u32 = 1000;

/// A number of items and their estimated memory, or the room that is available for them.
#[derive(Clone, Copy, Default)]
pub(super) struct Footprint {
    pub(super) items: u64,
    pub(super) bytes: u64,
}

impl Footprint {
    #[inline]
    pub(super) fn of(record: &Record<'_>) -> Self {
        Self { items: 1, bytes: footprint_bytes(record) }
    }
}

impl Add for Footprint {
    type Output = Self;

    fn add(self, other: Self) -> Self {
        Self { items: self.items + other.items, bytes: self.bytes + other.bytes }
    }
}

/// Stops at zero, since a file may change between two passes.
impl SubAssign for Footprint {
    fn sub_assign(&mut self, other: Self) {
        self.items = self.items.saturating_sub(other.items);
        self.bytes = self.bytes.saturating_sub(other.bytes);
    }
}

/// A slight overestimate of an item's memory, including its header, its index entry and the unused
/// end of its slot.
#[inline]
fn footprint_bytes(record: &Record<'_>) -> u64 {
    let stub_bytes = record.on_flash.map_or(0, |_| Stub::BYTES);
    let bytes = (record.key.len() + record.value_bytes + stub_bytes) as u64;
    let spared_bytes = if record.deadline.is_none() { EXPIRY_BYTES as u64 } else { 0 };
    bytes + bytes / 20 + 64 - spared_bytes
}

/// Ranks the records of one pass. Every pass must give it the same records in the same order.
#[derive(Clone)]
pub(super) struct Ranker<'a> {
    options: &'a CacheOptions,
    /// What is left of `--keep-share`.
    keepable_bytes: u64,
    ranked: u64,
    /// The positions in the pass of the items that `--preserve` protects, in descending order.
    /// Empty during the ranking pass, which finds them.
    preserved: Vec<u64>,
}

impl<'a> Ranker<'a> {
    fn new(options: &'a CacheOptions, preserved: Vec<u64>) -> Self {
        let keepable_bytes =
            options.memory_bytes as u64 / 100 * u64::from(options.keep_share_percent);
        Self { options, keepable_bytes, ranked: 0, preserved }
    }

    /// Items of a higher rank are loaded first. As in eviction, guaranteed items outrank those from
    /// spare memory. Within each kind, the rank rises with the load time saved per byte, and with
    /// the item's uses.
    #[inline]
    pub(super) fn rank(&mut self, record: &Record<'_>) -> usize {
        let bytes = footprint_bytes(record);
        let is_kept = bytes <= self.keepable_bytes
            && self.options.keep.as_ref().is_some_and(|keep| keep.is_match(record.key));
        if is_kept {
            self.keepable_bytes -= bytes;
        }
        self.ranked += 1;
        if self.preserved.pop_if(|position| *position == self.ranked).is_some() {
            return PRESERVED;
        }
        if is_kept {
            return KEPT;
        }
        let micros_per_byte = self.weight_micros(record).max(NOISE_MICROS) as f32 / bytes as f32;
        let doublings =
            cache::doublings(micros_per_byte) + f32::from(record.uses) * DOUBLINGS_PER_USE;
        let score = ((doublings + OFFSET_DOUBLINGS) * RANKS_PER_DOUBLING) as usize;
        score.min(SCORES - 1) + if record.is_spare { 0 } else { SCORES }
    }

    #[inline]
    fn weight_micros(&self, record: &Record<'_>) -> u32 {
        if self.options.eviction == EvictionGoal::Cost { record.weight_micros } else { 0 }
    }
}

/// A candidate for `--preserve`. The derived order compares weights first.
#[derive(PartialEq, Eq, PartialOrd, Ord)]
struct CostlyItem {
    weight_micros: u32,
    position: u64,
    rank: usize,
    bytes: u64,
}

/// Adds up the footprint of each rank, and finds the items that `--preserve` protects.
pub(super) struct RankHistogram<'a> {
    ranker: Ranker<'a>,
    footprints: [Footprint; RANKS],
    costliest: BinaryHeap<Reverse<CostlyItem>>,
}

impl<'a> RankHistogram<'a> {
    pub(super) fn new(options: &'a CacheOptions) -> Self {
        let ranker = Ranker::new(options, Vec::new());
        Self { ranker, footprints: [Footprint::default(); _], costliest: BinaryHeap::new() }
    }

    #[inline]
    pub(super) fn add(&mut self, record: &Record<'_>) {
        let (rank, bytes) = (self.ranker.rank(record), footprint_bytes(record));
        self.footprints[rank].items += 1;
        self.footprints[rank].bytes += bytes;
        let weight_micros = self.ranker.weight_micros(record);
        // At its default, `--preserve` displaces no other item.
        let CacheOptions { preserve, is_preserve_given, .. } = *self.ranker.options;
        let is_full = !is_preserve_given || self.costliest.len() >= preserve;
        let to_beat = self.costliest.peek().map_or(u32::MAX, |lightest| lightest.0.weight_micros);
        if weight_micros >= NOISE_MICROS && (!is_full || weight_micros > to_beat) {
            if is_full {
                self.costliest.pop();
            }
            let position = self.ranker.ranked;
            self.costliest.push(Reverse(CostlyItem { weight_micros, position, rank, bytes }));
        }
    }

    pub(super) fn finish(mut self) -> (Ranker<'a>, RankRanges) {
        let mut preserved = Vec::new();
        for Reverse(costly) in self.costliest {
            self.footprints[costly.rank].items -= 1;
            self.footprints[costly.rank].bytes -= costly.bytes;
            self.footprints[PRESERVED].items += 1;
            self.footprints[PRESERVED].bytes += costly.bytes;
            preserved.push(costly.position);
        }
        preserved.sort_unstable_by_key(|&position| Reverse(position));
        (
            Ranker::new(self.ranker.options, preserved),
            RankRanges { footprints: self.footprints, end: RANKS },
        )
    }
}

/// Hands out ranges of ranks, one for each loading pass, from the highest down.
pub(super) struct RankRanges {
    pub(super) footprints: [Footprint; RANKS],
    end: usize,
}

impl RankRanges {
    pub(super) fn footprint_of(&self, ranks: Range<usize>) -> Footprint {
        self.footprints[ranks].iter().fold(Footprint::default(), |sum, &rank| sum + rank)
    }

    /// The next range: as many ranks as are sure to fit in `room`, and at least one rank that has
    /// items.
    pub(super) fn next(&mut self, room: Footprint) -> Option<Range<usize>> {
        let end =
            self.footprints[..self.end].iter().rposition(|footprint| footprint.items > 0)? + 1;
        let mut sum = Footprint::default();
        let fitting = self.footprints[..end].iter().rev().take_while(|footprint| {
            sum = sum + **footprint;
            sum.items <= room.items && sum.bytes <= room.bytes
        });
        self.end = end - fitting.count().max(1);
        Some(self.end..end)
    }
}
