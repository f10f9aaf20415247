//! A shard's statistics: the items that it holds, and how many were stored and removed. Every store
//! and removal is counted here.

use std::collections::BTreeMap;

use crate::cache::item::{Amount, ClassId, Compressed, DictionaryId, Item, Mark, Weight};
use crate::cache::time::{Deadline, Time};
use crate::sys::memory::PAGE_BYTES;

/// The size of a histogram bucket, as in memcached's `stats sizes`.
const SIZE_STEP_BYTES: usize = 32;

/// Why an item was removed.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Reason {
    Replaced,
    Deleted,
    Expired,
    Evicted,
    /// The item's value could not be read from flash, or decompressed.
    Lost,
    Flushed,
    /// Removed by `flush_prefix`.
    Invalidated,
}

/// Totals over the items that are currently stored.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct Holdings {
    pub amount: Amount,
    pub weighted_items: u64,
    pub weight_micros: u64,
}

impl Holdings {
    #[inline]
    pub(in crate::cache) fn of(item: Item<'_>) -> Self {
        let weight = item.weight();
        Self {
            amount: Amount::of(item),
            weighted_items: (weight != Weight::UNKNOWN).into(),
            weight_micros: weight.micros(),
        }
    }

    #[inline]
    pub(in crate::cache) fn add(&mut self, other: Self) {
        self.amount += other.amount;
        self.weighted_items += other.weighted_items;
        self.weight_micros += other.weight_micros;
    }

    #[inline]
    fn subtract(&mut self, other: Self) {
        self.amount -= other.amount;
        self.weighted_items -= other.weighted_items;
        self.weight_micros -= other.weight_micros;
    }
}

/// The events that are counted for each size class, since the last reset.
#[derive(Clone, Copy)]
pub enum Count {
    Evicted,
    /// Evicted items that had a TTL.
    EvictedWithTtl,
    EvictedUnfetched,
    /// Evicted items that had the [`Mark::Active`] mark.
    EvictedActive,
    ExpiredUnfetched,
    /// Expired items that a write freed before the sweeper did.
    Reclaimed,
    /// Writes that had to free memory themselves, because the sweeper had not freed enough.
    DirectReclaims,
    OutOfMemory,
}

#[derive(Clone, Copy, Default)]
pub struct EventCounts([u64; Count::OutOfMemory as usize + 1]);

impl EventCounts {
    pub fn get(&self, count: Count) -> u64 {
        self.0[count as usize]
    }

    #[inline]
    pub(in crate::cache) fn bump(&mut self, count: Count, happened: bool) {
        self.0[count as usize] += u64::from(happened);
    }

    pub(in crate::cache) fn add(&mut self, other: &Self) {
        self.0.iter_mut().zip(other.0).for_each(|(sum, count)| *sum += count);
    }
}

/// The items stored and removed since the last reset.
#[derive(Clone, Copy, Default)]
pub struct Flow {
    pub stored: u64,
    left: [Amount; Reason::Invalidated as usize + 1],
}

impl Flow {
    pub fn left(&self, reason: Reason) -> Amount {
        self.left[reason as usize]
    }

    pub(in crate::cache) fn add(&mut self, other: &Self) {
        self.stored += other.stored;
        self.left.iter_mut().zip(other.left).for_each(|(sum, amount)| *sum += amount);
    }
}

#[derive(Clone, Copy, Default)]
pub struct ShardClassCounters {
    pub holdings: Holdings,
    pub counts: EventCounts,
    /// How long the last item to be evicted had been idle.
    pub evicted_idle_seconds: u32,
}

/// Totals over some compressed values.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct CompressedAmount {
    pub items: u64,
    pub value_bytes: u64,
    pub stored_bytes: u64,
}

impl CompressedAmount {
    /// `sign` is 1 or -1.
    fn add(&mut self, other: Self, sign: i64) {
        let add = |sum: u64, more: u64| sum.strict_add_signed(sign * more as i64);
        self.items = add(self.items, other.items);
        self.value_bytes = add(self.value_bytes, other.value_bytes);
        self.stored_bytes = add(self.stored_bytes, other.stored_bytes);
    }

    /// It allows for the bytes that compression adds to each header.
    pub fn saved_bytes(self) -> u64 {
        self.value_bytes.saturating_sub(self.stored_bytes + self.items * Compressed::BYTES as u64)
    }

    pub fn ratio(self) -> f64 {
        self.value_bytes.max(1) as f64 / self.stored_bytes.max(1) as f64
    }
}

#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct CompressedValues {
    pub in_ram: CompressedAmount,
    pub on_flash: CompressedAmount,
}

impl CompressedValues {
    pub fn total(mut self) -> CompressedAmount {
        self.in_ram.add(self.on_flash, 1);
        self.in_ram
    }

    pub(in crate::cache) fn add(&mut self, other: Self) {
        self.in_ram.add(other.in_ram, 1);
        self.on_flash.add(other.on_flash, 1);
    }
}

pub struct Counters {
    pub flow: Flow,
    pub classes: [ShardClassCounters; ClassId::COUNT],
    pub value_pages: usize,
    pub stubs: Amount,
    pub compressed: CompressedValues,
    /// By the dictionary's number.
    dictionary_items: Vec<u64>,
    pub compacted_pages: u64,
    /// The number of items of each size. `None` without `-o track_sizes`.
    pub sizes: Option<BTreeMap<usize, u64>>,
}

impl Counters {
    pub fn new(track_sizes: bool) -> Self {
        Self {
            flow: Flow::default(),
            classes: [ShardClassCounters::default(); _],
            value_pages: 0,
            stubs: Amount::default(),
            compressed: CompressedValues::default(),
            dictionary_items: Vec::new(),
            compacted_pages: 0,
            sizes: track_sizes.then(BTreeMap::new),
        }
    }

    /// Counts a newly stored item.
    #[inline(always)]
    pub fn arrive(&mut self, item: Item<'_>) {
        self.flow.stored += 1;
        // Two copies of the code, so that the one for the usual item has no tests of its form.
        match item.if_simple() {
            Some(item) => self.hold(item),
            None => self.hold(item),
        }
    }

    /// Adds an item to the current totals without counting a store. Call this directly when an item
    /// moves to another slot.
    #[inline(always)]
    pub fn hold(&mut self, item: Item<'_>) {
        let holdings = Holdings::of(item);
        self.value_pages += item.held_value_bytes() / PAGE_BYTES;
        self.classes[item.class().index()].holdings.add(holdings);
        if item.is_stub() {
            self.stubs += holdings.amount;
        }
        if item.is_compressed() {
            self.count_compressed(item, 1);
        }
        if let Some(sizes) = &mut self.sizes {
            *sizes.entry(item.whole_bytes().next_multiple_of(SIZE_STEP_BYTES)).or_default() += 1;
        }
    }

    /// The opposite of [`hold`](Self::hold).
    #[inline(always)]
    pub fn let_go(&mut self, item: Item<'_>) {
        let holdings = Holdings::of(item);
        self.value_pages -= item.held_value_bytes() / PAGE_BYTES;
        self.classes[item.class().index()].holdings.subtract(holdings);
        if item.is_stub() {
            self.stubs -= holdings.amount;
        }
        if item.is_compressed() {
            self.count_compressed(item, -1);
        }
        if let Some(sizes) = &mut self.sizes {
            let size = item.whole_bytes().next_multiple_of(SIZE_STEP_BYTES);
            match sizes.get_mut(&size) {
                Some(count @ 2..) => *count -= 1,
                _ => drop(sizes.remove(&size)),
            }
        }
    }

    /// `sign` is 1 or -1.
    #[inline(never)]
    fn count_compressed(&mut self, item: Item<'_>, sign: i64) {
        let Some(compressed) = item.compressed() else { return };
        let CompressedValues { in_ram, on_flash } = &mut self.compressed;
        let (value_bytes, stored_bytes) = (item.value_bytes() as u64, item.stored_bytes() as u64);
        let amount = CompressedAmount { items: 1, value_bytes, stored_bytes };
        if item.is_stub() { on_flash } else { in_ram }.add(amount, sign);
        let (counts, index) = (&mut self.dictionary_items, compressed.dictionary().index());
        counts.resize(counts.len().max(index + 1), 0);
        counts[index] = counts[index].strict_add_signed(sign);
    }

    pub fn items_using(&self, dictionary: DictionaryId) -> u64 {
        self.dictionary_items.get(dictionary.index()).copied().unwrap_or(0)
    }

    /// All the items that are stored.
    pub fn held(&self) -> Amount {
        let mut held = Amount::default();
        self.classes.iter().for_each(|class| held += class.holdings.amount);
        held
    }

    /// Counts the removal of an item.
    #[inline(always)]
    pub fn depart(&mut self, item: Item<'_>, reason: Reason, now: Time) {
        match item.if_simple() {
            Some(item) => self.count_departure(item, reason, now),
            None => self.count_departure(item, reason, now),
        }
    }

    #[inline(always)]
    fn count_departure(&mut self, item: Item<'_>, reason: Reason, now: Time) {
        self.let_go(item);
        self.flow.left[reason as usize] += Amount::of(item);
        let (class, marks) = (&mut self.classes[item.class().index()], item.marks());
        if reason == Reason::Evicted {
            class.counts.bump(Count::Evicted, true);
            class.counts.bump(Count::EvictedWithTtl, item.deadline() != Deadline::NEVER);
            class.counts.bump(Count::EvictedUnfetched, !marks.has(Mark::Fetched));
            class.counts.bump(Count::EvictedActive, marks.has(Mark::Active));
            class.evicted_idle_seconds = marks.idle_seconds(now);
        } else if reason == Reason::Expired {
            class.counts.bump(Count::ExpiredUnfetched, !marks.has(Mark::Fetched));
        }
    }

    /// Counts an item that was stored with a deadline in the past, as both stored and expired.
    pub fn pass_through(&mut self, bytes: usize) {
        self.flow.stored += 1;
        self.flow.left[Reason::Expired as usize] += Amount { items: 1, bytes: bytes as u64 };
    }

    /// Counts all items as flushed, except for `expired`, which had expired before the flush.
    pub fn flush(&mut self, expired: Amount) {
        for class in &mut self.classes {
            self.flow.left[Reason::Flushed as usize] += std::mem::take(&mut class.holdings).amount;
        }
        self.flow.left[Reason::Flushed as usize] -= expired;
        self.flow.left[Reason::Expired as usize] += expired;
        (self.value_pages, self.stubs) = (0, Amount::default());
        (self.compressed, self.dictionary_items) = Default::default();
        self.sizes.iter_mut().for_each(BTreeMap::clear);
    }

    pub fn count(&mut self, class: ClassId, count: Count) {
        self.classes[class.index()].counts.bump(count, true);
    }

    pub fn reset(&mut self) {
        (self.flow, self.compacted_pages) = (Flow::default(), 0);
        for class in &mut self.classes {
            *class =
                ShardClassCounters { holdings: class.holdings, ..ShardClassCounters::default() };
        }
    }
}
