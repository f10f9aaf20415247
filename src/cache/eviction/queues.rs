//! One shard's queues: written, loaded and main for each band, and two for the pinned items.
//!
//! A read cannot move an item, so it leaves a stamp. The written and loaded queues are in order of
//! arrival. The main queue is in no order: it is gone through in laps, which take what is old enough.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use super::gauges::{EMPTY, Part};
use super::policy::{Order, Policy};
use super::split::TICKS_PER_TURNOVER;
use crate::cache::item::{Band, Item, Links, List, Mark, Queue, Slabs, SlotRef, Stamp, Weight};

/// A band's typical cost is a running mean over about this many arrivals.
const TYPICAL_ITEMS: f32 = 256.0;
/// An item that reaches the main queue without a read gets this share of the usual stay.
const UNREAD_STRETCH: f32 = 0.4;
/// From this stretch on, its cost alone takes an item there.
const COSTLY_STRETCH: f32 = 3.0;
/// However costly, an unread item goes at this age, well before its stamp would wrap.
const LONGEST_STAY_TICKS: u32 = 24 * TICKS_PER_TURNOVER;

/// The memory that an item stands for.
#[inline(always)]
pub fn footprint(item: Item<'_>) -> u64 {
    (if item.is_large() { item.size_bytes() } else { item.slot_class().slot_bytes() }) as u64
}

pub enum Verdict {
    Evict(SlotRef),
    Spared,
    /// No item here is old enough.
    Done,
}

#[derive(Clone, Copy, Default)]
struct Line {
    list: List,
    bytes: Part,
    /// No item was last used before this tick.
    oldest: u64,
}

#[derive(Clone, Copy, Default)]
struct BandQueues {
    /// By [`Queue::ORDINARY`].
    lines: [Line; 3],
    items: Part,
    /// Bytes that the band's clock has yet to be told of, by [`Queue::NEW`].
    arrived: [u64; 2],
    typical_cost: f32,
    main_items: u32,
    /// What is left of the main queue's lap, and the oldest tick that has outlived it so far.
    lap_items: u32,
    lap_oldest: u64,
}

/// Every item is in exactly one list, the one that its size and marks name.
pub struct Queues {
    policy: Arc<Policy>,
    shard: usize,
    bands: [BandQueues; Band::COUNT],
    bytes_by_cost: [Part; Weight::DOUBLINGS],
    pub kept: List,
    pub kept_bytes: u64,
    /// There are few of these: about `--preserve` in the whole cache.
    pub preserved: List,
    spared_in_a_row: u32,
}

impl Queues {
    pub fn new(policy: &Arc<Policy>, shard: usize) -> Self {
        Self {
            policy: Arc::clone(policy),
            shard,
            bands: [BandQueues::default(); _],
            bytes_by_cost: Default::default(),
            kept: List::default(),
            kept_bytes: 0,
            preserved: List::default(),
            spared_in_a_row: 0,
        }
    }

    /// Forgets every item.
    pub fn clear(&mut self) {
        for band in Band::all() {
            let own = &mut self.bands[band.index()];
            own.items.actual = 0;
            for (line, queue) in own.lines.iter_mut().zip(Queue::ORDINARY) {
                line.bytes.actual = 0;
                self.policy.gauges.set_oldest(band, queue, self.shard, EMPTY);
            }
            self.publish(band);
        }
        for (part, gauge) in self.bytes_by_cost.iter_mut().zip(&self.policy.gauges.bytes_by_cost) {
            part.actual = 0;
            part.publish(gauge);
        }
        *self = Self::new(&self.policy, self.shard);
    }

    /// Adds an item as just used.
    #[inline]
    pub fn push(&mut self, slabs: &mut Slabs, at: SlotRef, queue: Queue) {
        let item = slabs.item(at);
        item.set_marks(item.marks().with_queue(queue));
        let (band, bytes, weight) = (item.band(), footprint(item), item.weight());
        if queue.is_pinned() {
            self.kept_bytes += if queue == Queue::Kept { bytes } else { 0 };
            return self.list(band, queue).push(slabs, Links::QUEUE, at);
        }
        let tick = self.policy.gauges.clock(band);
        item.set_stamp(Stamp::of(tick));
        self.link(slabs, at, band, queue, tick);
        self.count_cost(weight, bytes as i64);
        let own = &mut self.bands[band.index()];
        own.items.actual += 1;
        // The floor keeps the mean from decaying into denormals, which are slow.
        own.typical_cost += (weight.doublings().max(1e-3) - own.typical_cost)
            / TYPICAL_ITEMS.min(own.items.actual as f32);
        own.arrived[usize::from(queue != Queue::Written)] += bytes;
        self.publish_if_outdated(band, queue);
    }

    #[inline]
    pub fn remove(&mut self, slabs: &mut Slabs, at: SlotRef) {
        let item = slabs.item(at);
        let (band, queue, bytes) = (item.band(), item.marks().queue(), footprint(item));
        if queue.is_pinned() {
            self.kept_bytes -= if queue == Queue::Kept { bytes } else { 0 };
            return self.list(band, queue).remove(slabs, Links::QUEUE, at);
        }
        self.count_cost(item.weight(), -(bytes as i64));
        self.unlink(slabs, at, band, queue);
        self.bands[band.index()].items.actual -= 1;
        self.publish_if_outdated(band, queue);
    }

    /// For an item of the main queue that was written to, and so keeps its place.
    #[inline]
    pub fn restamp(&self, item: Item<'_>) {
        item.set_stamp(Stamp::of(self.policy.gauges.clock(item.band())));
    }

    /// Follows an item that was copied to `at`.
    pub fn adopt(&mut self, slabs: &mut Slabs, at: SlotRef) {
        let item = slabs.item(at);
        self.list(item.band(), item.marks().queue()).adopt(slabs, Links::QUEUE, at);
    }

    pub fn next_in_line(&self, band: Band, queue: Queue) -> Option<SlotRef> {
        self.bands[band.index()].lines[queue as usize].list.oldest()
    }

    /// Decides about the next item in line. `trust` scales the part that its load time plays.
    pub fn judge(&mut self, slabs: &mut Slabs, order: &Order, trust: f32) -> Verdict {
        let Order { band, queue, least_age, promotes_read_once, .. } = *order;
        let clock = self.policy.gauges.clock(band);
        let own = &self.bands[band.index()];
        let line = &own.lines[queue as usize];
        let is_old_enough = clock.saturating_sub(line.oldest) >= least_age.into();
        let Some(at) = line.list.oldest().filter(|_| is_old_enough) else { return Verdict::Done };
        let item = slabs.item(at);
        let (marks, age) = (item.marks(), item.stamp().age(clock));
        let is_read = marks.has(Mark::Active) || marks.has(Mark::Fetched);
        let cost = self.policy.payoff.stretch(item.weight(), own.typical_cost, trust);
        let stretch = cost * if is_read { 1.0 } else { UNREAD_STRETCH };
        let felt_age = if age < LONGEST_STAY_TICKS { (age as f32 / stretch) as u32 } else { age };
        let felt_tick = clock.saturating_sub(felt_age.into());
        let is_spared = if queue == Queue::Main {
            // Readers could keep every item in use for ever, and a write has to get its room.
            let is_patient = self.spared_in_a_row / 4 < own.main_items + 256;
            is_patient && (felt_age < least_age || (age == 0 && marks.has(Mark::Active)))
        } else {
            marks.has(Mark::Active) || (is_read && promotes_read_once) || cost >= COSTLY_STRETCH
        };
        if queue == Queue::Main {
            self.go_on_with_lap(band, clock, is_spared.then_some(felt_tick));
        }
        if !is_spared {
            self.spared_in_a_row = 0;
            return Verdict::Evict(at);
        }
        self.spared_in_a_row += 1;
        // Among items of one tick, those that are read again before the next lap stay.
        let is_active = marks.has(Mark::Active) && (age > 0 || queue != Queue::Main);
        item.set_marks(marks.with(Mark::Active, is_active).with_queue(Queue::Main));
        self.unlink(slabs, at, band, queue);
        self.link(slabs, at, band, Queue::Main, felt_tick);
        self.publish_if_outdated(band, queue);
        Verdict::Spared
    }

    /// At the end of a lap, the age of the oldest item is known again.
    fn go_on_with_lap(&mut self, band: Band, clock: u64, spared_tick: Option<u64>) {
        let own = &mut self.bands[band.index()];
        if own.lap_items == 0 {
            (own.lap_items, own.lap_oldest) = (own.main_items, clock);
        }
        own.lap_items -= 1;
        own.lap_oldest = own.lap_oldest.min(spared_tick.unwrap_or(clock));
        if own.lap_items == 0 {
            let oldest = own.lap_oldest;
            self.set_oldest(band, Queue::Main, oldest);
        }
    }

    #[inline(always)]
    fn link(&mut self, slabs: &mut Slabs, at: SlotRef, band: Band, queue: Queue, tick: u64) {
        let own = &mut self.bands[band.index()];
        if queue == Queue::Main {
            own.main_items += 1;
            own.lap_oldest = own.lap_oldest.min(tick);
        }
        let line = &mut own.lines[queue as usize];
        let is_oldest = line.list.oldest().is_none() || tick < line.oldest;
        line.bytes.actual += footprint(slabs.item(at));
        line.list.push(slabs, Links::QUEUE, at);
        if is_oldest {
            self.set_oldest(band, queue, tick);
        }
    }

    #[inline(always)]
    fn unlink(&mut self, slabs: &mut Slabs, at: SlotRef, band: Band, queue: Queue) {
        let own = &mut self.bands[band.index()];
        if queue == Queue::Main {
            own.main_items -= 1;
            own.lap_items = own.lap_items.min(own.main_items);
        }
        let line = &mut own.lines[queue as usize];
        let was_first = line.list.oldest() == Some(at);
        line.bytes.actual -= footprint(slabs.item(at));
        line.list.remove(slabs, Links::QUEUE, at);
        match line.list.oldest().filter(|_| was_first).map(|first| slabs.item(first)) {
            None if was_first => self.policy.gauges.set_oldest(band, queue, self.shard, EMPTY),
            // The stamp of an active item is that of its last read, and not of its arrival.
            Some(first) if queue != Queue::Main && !first.marks().has(Mark::Active) => {
                let tick = first.stamp().first_tick_from(line.oldest);
                // Two readers that raced can leave a stamp out of order.
                if tick != line.oldest && tick <= self.policy.gauges.clock(band) {
                    self.set_oldest(band, queue, tick);
                }
            }
            _ => {}
        }
    }

    fn set_oldest(&mut self, band: Band, queue: Queue, tick: u64) {
        self.bands[band.index()].lines[queue as usize].oldest = tick;
        self.policy.gauges.set_oldest(band, queue, self.shard, tick);
    }

    #[inline]
    fn count_cost(&mut self, weight: Weight, bytes: i64) {
        let level = weight.whole_doublings();
        let part = &mut self.bytes_by_cost[level];
        part.actual = part.actual.wrapping_add_signed(bytes);
        if part.is_outdated() {
            part.publish(&self.policy.gauges.bytes_by_cost[level]);
        }
    }

    #[inline(always)]
    fn publish_if_outdated(&mut self, band: Band, queue: Queue) {
        let own = &self.bands[band.index()];
        let held: u64 = own.lines.iter().map(|line| line.bytes.actual).sum();
        if own.lines[queue as usize].bytes.is_outdated()
            || (own.arrived[0] + own.arrived[1]) * 2 * u64::from(TICKS_PER_TURNOVER) > held
        {
            self.publish(band);
        }
    }

    fn publish(&mut self, band: Band) {
        let (own, gauge) = (&mut self.bands[band.index()], self.policy.gauges.band(band));
        own.lines.iter_mut().zip(&gauge.bytes).for_each(|(line, gauge)| line.bytes.publish(gauge));
        own.items.publish(&gauge.items);
        if own.arrived != [0; 2] {
            gauge.typical_cost.store(own.typical_cost.to_bits(), Relaxed);
            self.policy.arrive(band, std::mem::take(&mut own.arrived));
        }
    }

    #[inline]
    fn list(&mut self, band: Band, queue: Queue) -> &mut List {
        match queue {
            Queue::Kept => &mut self.kept,
            Queue::Preserved => &mut self.preserved,
            _ => &mut self.bands[band.index()].lines[queue as usize].list,
        }
    }

    /// Checks that each item is in the right list and each figure is right, and lists the items.
    #[cfg(test)]
    pub fn audit(&self, slabs: &Slabs) -> Vec<SlotRef> {
        let mut all = Vec::new();
        let mut audit = |list: List, queue, band: Option<Band>| {
            let listed = list.audit(slabs, Links::QUEUE);
            let items = listed.iter().map(|&at| slabs.item(at));
            assert!(items.clone().all(|item| item.marks().queue() == queue));
            assert!(items.clone().all(|item| band.is_none_or(|band| item.band() == band)));
            all.extend(&listed);
            (listed.len() as u64, items.map(footprint).sum::<u64>())
        };
        assert_eq!(audit(self.kept, Queue::Kept, None).1, self.kept_bytes);
        audit(self.preserved, Queue::Preserved, None);
        for (band, own) in Band::all().zip(&self.bands) {
            let counts = Queue::ORDINARY.map(|queue| {
                let line = &own.lines[queue as usize];
                let (items, bytes) = audit(line.list, queue, Some(band));
                assert_eq!(bytes, line.bytes.actual);
                let listed = self.policy.gauges.shard_with(band, queue, 0, self.shard);
                assert_eq!(listed == Some(self.shard), items > 0);
                items
            });
            assert_eq!(counts.iter().sum::<u64>(), own.items.actual);
            assert_eq!(counts[Queue::Main as usize], own.main_items.into());
        }
        all
    }
}
