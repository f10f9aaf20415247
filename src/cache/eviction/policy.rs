//! The cache-wide decisions: which queue of which shard moves items next.
//!
//! The policy holds no shard's lock. It hands each [`Pull`] to its caller, who takes the lock and
//! passes the order on to the shard's queues.

use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicU32, AtomicU64};

use crossbeam_utils::CachePadded;
use parking_lot::Mutex;

use super::classes::Classes;
use super::gauges::ClassGauge;
use super::items::Header;
use super::lru::{Pull, Pulled};
use super::pages::PageClaims;
use super::pins::Pins;
use super::spare::distance;
use super::tuning::{Guarantee, LruTuning, PULLS_PER_WRITE, SCANNED_PART, TICKS_PER_AGEING};
use crate::cache::item::{Queue, set_bits};
use crate::cache::memory::Account;

/// In place of the due time of a shard that has nothing in spare memory. No due time is odd.
const NO_SPARE: u64 = 1;

/// One of memcached's classes, which `stats eviction` calls a band.
#[derive(Clone, Default)]
pub struct BandReport {
    /// `None` for the last class, which has no limit.
    pub largest_payload_bytes: Option<usize>,
    /// What its pages hold, in memcached's bytes.
    pub capacity_bytes: u64,
    /// The items that are hot or cold and were written unasked, those that were written after a
    /// miss, the warm ones, and those without a guarantee.
    pub bytes: [u64; 4],
}

pub struct Policy {
    pub(super) classes: Classes,
    pub(super) gauges: Box<[CachePadded<ClassGauge>]>,
    pub pins: Pins,
    /// The bytes that `--keep` protects.
    pub kept: Account,
    percent: u8,
    pub(super) pages: Mutex<PageClaims>,
    pub(super) memory_bytes: AtomicU64,
    /// The bits of the trust in load times.
    trust: AtomicU32,
    pub(super) second: AtomicU32,
    /// The classes that have grown since their queues were last brought within their limits, as a mask.
    classes_to_check: CachePadded<AtomicU64>,
    /// The classes that are due for a look at their idle items, as a mask.
    pub(super) fast_classes: AtomicU64,
    /// By class: a thread is moving its items.
    is_enforcing: Box<[AtomicBool]>,
    /// What all classes have ever grown by.
    pub(super) grown_bytes: CachePadded<AtomicU64>,
    spare_floor: CachePadded<AtomicU64>,
    /// By shard: no item in its spare memory is due before this.
    spare_dues: Box<[AtomicU64]>,
    /// By shard: whether it has values that wait to move to flash. Their size over all shards.
    has_movable: Box<[AtomicBool]>,
    movable_bytes: CachePadded<AtomicU64>,
}

impl Policy {
    /// It has no memory until it is [resized](Self::resize).
    pub fn new(guarantee: &Guarantee, shards: usize, preserve: usize) -> Self {
        let classes = Classes::new(guarantee);
        Self {
            gauges: (0..classes.count()).map(|_| ClassGauge::new(shards).into()).collect(),
            pins: Pins::new(preserve),
            kept: Account::new(0),
            percent: guarantee.percent,
            pages: PageClaims::new(&classes, guarantee.lru).into(),
            memory_bytes: 0.into(),
            trust: 0.into(),
            second: 0.into(),
            classes_to_check: CachePadded::default(),
            fast_classes: 0.into(),
            is_enforcing: (0..classes.count()).map(|_| false.into()).collect(),
            grown_bytes: CachePadded::default(),
            spare_floor: CachePadded::default(),
            spare_dues: (0..shards).map(|_| NO_SPARE.into()).collect(),
            has_movable: (0..shards).map(|_| false.into()).collect(),
            movable_bytes: CachePadded::default(),
            classes,
        }
    }

    /// The memory that it takes.
    pub fn bytes(&self) -> usize {
        let tail_bytes = self.shards() * Queue::GUARANTEED.len() * size_of::<u16>();
        size_of::<Self>() + self.gauges.len() * (size_of_val(&self.gauges[0]) + tail_bytes)
    }

    /// `scale` is 1, except for a miniature that sees only that share of the keys.
    pub fn resize(&self, memory_bytes: usize, scale: f64) {
        let guaranteed_bytes = memory_bytes as u64 * u64::from(self.percent) / 100;
        self.pages.lock().resize(&self.classes, guaranteed_bytes, scale);
        self.memory_bytes.store((memory_bytes as f64 * scale) as u64, Relaxed);
        self.pins.resize(memory_bytes as u64);
        self.check_all_classes();
    }

    pub fn tuning(&self) -> LruTuning {
        self.pages.lock().tuning
    }

    pub fn tune(&self, change: impl FnOnce(&mut LruTuning)) {
        change(&mut self.pages.lock().tuning);
    }

    /// How far load times count in spare memory, from 0 to 1.
    #[inline]
    pub fn trust(&self) -> f32 {
        f32::from_bits(self.trust.load(Relaxed))
    }

    pub fn set_trust(&self, trust: f32) {
        if trust != self.trust() {
            self.trust.store(trust.to_bits(), Relaxed);
        }
    }

    pub(super) fn shards(&self) -> usize {
        self.spare_dues.len()
    }

    pub(super) fn second(&self) -> u32 {
        self.second.load(Relaxed)
    }

    pub(super) fn note_growth(&self, class: usize, bytes: u64) {
        self.gauges[class]
            .grown_at
            .store(self.grown_bytes.fetch_add(bytes, Relaxed) + bytes, Relaxed);
        self.classes_to_check.fetch_or(1 << class, Relaxed);
    }

    pub(super) fn check_all_classes(&self) {
        let in_use = self.gauges.iter().enumerate().filter(|(_, gauge)| gauge.held_bytes() > 0);
        self.classes_to_check.fetch_or(in_use.map(|(class, _)| 1 << class).sum(), Relaxed);
    }

    /// Whether [`enforce_limits`](Self::enforce_limits) has work to do.
    #[inline]
    pub fn has_limits_to_enforce(&self) -> bool {
        self.classes_to_check.load(Relaxed) != 0
    }

    /// Moves a bounded number of items, as memcached's LRU maintainer and its evictions would have.
    /// Shard `home` goes first among equals.
    pub fn enforce_limits(&self, home: usize, run: &mut impl FnMut(&Pull) -> Pulled) {
        let mut pulls = PULLS_PER_WRITE;
        for class in set_bits(self.classes_to_check.load(Relaxed)) {
            self.enforce_class_limits(class, 0, home, &mut pulls, run);
        }
    }

    /// Has an item's class make room for it before it is stored, as memcached does.
    pub fn make_room_in_class(
        &self,
        payload_bytes: usize,
        home: usize,
        run: &mut impl FnMut(&Pull) -> Pulled,
    ) {
        let slot = self.classes.slot_for(payload_bytes);
        self.enforce_class_limits(slot.class, slot.bytes, home, &mut { PULLS_PER_WRITE }, run);
    }

    fn enforce_class_limits(
        &self,
        class: usize,
        arriving_bytes: u64,
        home: usize,
        pulls: &mut usize,
        run: &mut impl FnMut(&Pull) -> Pulled,
    ) {
        if *pulls == 0 || self.is_enforcing[class].swap(true, Relaxed) {
            return;
        }
        self.classes_to_check.fetch_and(!(1 << class), Relaxed);
        let (gauge, tuning) = (&self.gauges[class], self.tuning());
        // A pull may bring growth to light that its shard had yet to publish, so this asks anew.
        let excess_bytes = || {
            let wanted_bytes = gauge.held_bytes() + arriving_bytes;
            wanted_bytes.saturating_sub(self.ask_for_pages(class, wanted_bytes))
        };
        let mut demoted = 0;
        loop {
            let overflow = || self.overflow_pull(class, &tuning, home);
            let eviction = || self.coldest_pull(class, excess_bytes(), &tuning, home);
            // Readers could keep the warm queue overflowing for ever, so the last pull evicts.
            let next = if *pulls > 1 {
                overflow().or_else(eviction)
            } else {
                eviction().or_else(overflow)
            };
            let Some(pull) = next else { break };
            if *pulls == 0 {
                // A class that has room can catch up at leisure, as more is written to it.
                self.classes_to_check.fetch_or(u64::from(excess_bytes() > 0) << class, Relaxed);
                break;
            }
            // The item that has just been stored keeps its place, however large it is.
            if pull.queue == Queue::Cold && arriving_bytes == 0 && self.has_one_item(class) {
                break;
            }
            *pulls -= 1;
            demoted += run(&pull).demoted;
        }
        if demoted > 0 {
            self.note_evictions(class, demoted);
        }
        self.is_enforcing[class].store(false, Relaxed);
    }

    /// Returns what the class can hold, once it has got the pages that memcached would give it.
    fn ask_for_pages(&self, class: usize, wanted_bytes: u64) -> u64 {
        let mut pages = self.pages.lock();
        let capacity_bytes = pages.ask(class, wanted_bytes);
        let allowance_bytes = match pages.has_free() {
            true => capacity_bytes.saturating_sub(wanted_bytes) / self.shards() as u64,
            false => u64::MAX,
        };
        self.gauges[class].allowance_bytes.store(allowance_bytes, Relaxed);
        capacity_bytes
    }

    pub(super) fn note_evictions(&self, class: usize, items: usize) {
        self.pages.lock().note_evictions(class, items as f64);
        let gauge = &self.gauges[class];
        if gauge.queue(Queue::Cold).clock() >= gauge.aged_at.load(Relaxed) + TICKS_PER_AGEING {
            self.fast_classes.fetch_or(1 << class, Relaxed);
        }
    }

    /// The pull that brings the hot or the warm queue within its limit. `None` if both are.
    pub(super) fn overflow_pull(
        &self,
        class: usize,
        tuning: &LruTuning,
        home: usize,
    ) -> Option<Pull> {
        let gauge = &self.gauges[class];
        let limit = |percent: u32| match tuning.is_segmented {
            true => gauge.held_bytes() * u64::from(percent) / 100,
            false => 0,
        };
        let promoted_bytes = gauge.promoted_bytes.load(Relaxed);
        // Overdue promotions come first, so that items join the warm queue in about the right order.
        if tuning.is_segmented && promoted_bytes > gauge.bytes(Queue::Cold) / SCANNED_PART {
            let shard = gauge.scans.fetch_add(1, Relaxed) as usize % self.shards();
            let pull = self.pull(class, Queue::Promoted, 0, tuning, home);
            return pull.map(|pull| Pull { shard, ..pull });
        }
        let warm_bytes = gauge.bytes(Queue::Warm) + promoted_bytes;
        let overflows = [
            (Queue::Hot, gauge.bytes(Queue::Hot).saturating_sub(limit(tuning.hot_percent))),
            (Queue::Warm, warm_bytes.saturating_sub(limit(tuning.warm_percent))),
        ];
        let mut overflows = overflows.into_iter().filter(|&(_, bytes)| bytes > 0);
        overflows.find_map(|(queue, bytes)| self.pull(class, queue, bytes, tuning, home))
    }

    /// The next pull towards taking the guarantee from `bytes` of the class's items.
    pub(super) fn coldest_pull(
        &self,
        class: usize,
        bytes: u64,
        tuning: &LruTuning,
        home: usize,
    ) -> Option<Pull> {
        let mut queues = Queue::COLDEST_FIRST.into_iter().filter(|_| bytes > 0);
        queues.find_map(|queue| self.pull(class, queue, bytes, tuning, home))
    }

    /// `None` if the queue is empty.
    pub(super) fn pull(
        &self,
        class: usize,
        queue: Queue,
        bytes: u64,
        tuning: &LruTuning,
        home: usize,
    ) -> Option<Pull> {
        let (shard, tick) = self.gauges[class].queue(queue).oldest(home)?;
        let is_segmented = tuning.is_segmented;
        Some(Pull {
            shard,
            class,
            queue,
            tick,
            bytes,
            most_idle_seconds: None,
            is_segmented,
            is_forced: false,
        })
    }

    pub(super) fn has_one_item(&self, class: usize) -> bool {
        self.gauges[class].items.load(Relaxed) == 1
    }

    #[inline]
    pub(super) fn spare_floor(&self) -> u64 {
        self.spare_floor.load(Relaxed)
    }

    pub(super) fn set_spare_due(&self, shard: usize, due: Option<u64>) {
        self.spare_dues[shard].store(due.unwrap_or(NO_SPARE), Relaxed);
    }

    /// The first shard from `first` on that may have a due item in spare memory. The floor rises
    /// until there is one. `None` if no memory is spare.
    pub fn shard_with_spare(&self, first: usize) -> Option<usize> {
        let floor = self.spare_floor();
        let dues =
            self.shards_from(first).map(|shard| (self.spare_dues[shard].load(Relaxed), shard));
        let (due, shard) = dues
            .filter(|&(due, _)| due != NO_SPARE)
            .min_by_key(|&(due, _)| distance(due, floor).max(0))?;
        if distance(due, floor) > 0 {
            // If another thread has raised it meanwhile, that will do.
            _ = self.spare_floor.compare_exchange(floor, due, Relaxed, Relaxed);
        }
        Some(shard)
    }

    /// The shard has `own_bytes` of values that wait to move to flash. `change` is the signed
    /// difference from before, stored as a `u64`.
    pub(super) fn count_movable(&self, shard: usize, own_bytes: u64, change: u64) {
        self.has_movable[shard].store(own_bytes > 0, Relaxed);
        self.movable_bytes.fetch_add(change, Relaxed);
    }

    pub fn shard_with_movable(&self, first: usize) -> Option<usize> {
        self.shards_from(first).find(|&shard| self.has_movable[shard].load(Relaxed))
    }

    /// About what RAM holds of the values that are first to move to flash: those that extstore
    /// would move, and those that have no guarantee.
    pub fn movable_bytes(&self) -> u64 {
        let classes = (0..self.gauges.len()).filter(|&class| self.classes.is_movable(class));
        let large_bytes: u64 = classes.map(|class| self.gauges[class].held_bytes()).sum();
        large_bytes + self.movable_bytes.load(Relaxed)
    }

    /// What memcached would take for an item with this payload.
    pub fn slot_bytes_for(&self, payload_bytes: usize) -> usize {
        self.classes.slot_for(payload_bytes).bytes as usize
    }

    /// Whether memcached would have the item, and would not have moved its value to flash.
    pub fn guarantees_ram(&self, item: impl Header) -> bool {
        item.marks().queue().is_guaranteed()
            && !self.classes.is_movable(self.classes.slot_for(item.payload_bytes()).class)
    }

    fn shards_from(&self, first: usize) -> impl Iterator<Item = usize> {
        (first..self.shards()).chain(0..first)
    }

    /// One for each class, to which the shards have yet to [add](super::Queues::add_to) their items.
    pub fn band_reports(&self) -> Vec<BandReport> {
        let pages = self.pages.lock();
        let report = |class| BandReport {
            largest_payload_bytes: self.classes.largest_payload_bytes(class),
            capacity_bytes: pages.capacity_bytes(class),
            bytes: [0; _],
        };
        (0..self.gauges.len()).map(report).collect()
    }
}
