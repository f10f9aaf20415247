//! The cache-wide view: which band, queue and shard the next victims come from.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicU32, AtomicU64};

use crossbeam_utils::CachePadded;
use parking_lot::RwLock;

use super::evidence::Witness;
use super::gauges::Gauges;
use super::history::History;
use super::payoff::Payoff;
use super::pins::Pins;
use super::plan::{Plan, Purpose};
use super::split::{Split, TICKS_PER_TURNOVER};
use crate::cache::item::{Band, Item, KeyHash, Mark, Queue, Stamp, Weight};
use crate::cache::memory::Account;
use crate::cache::time::Time;

/// The plan is reviewed this often while as much is written as the cache holds.
const REVIEWS_PER_TURNOVER: u64 = 256;
/// The most that `--preserve` may cost, as a share of all reads.
const PINS_MISS_SHARE: f32 = 0.005;

/// The bands that victims may come from. A movable band has values that could go to flash.
#[derive(Clone, Copy, PartialEq)]
pub enum Among {
    All,
    Movable,
    /// The movable ones, and nothing is to be lost.
    ToMove,
    Unmovable,
}

/// What to evict.
#[derive(Clone, Copy)]
pub struct Order {
    pub shard: usize,
    pub band: Band,
    pub queue: Queue,
    /// After this much, the choice may no longer be the right one.
    pub most_bytes: u64,
    pub only_moves: bool,
    pub(super) least_age: u32,
    pub(super) promotes_read_once: bool,
}

pub struct BandReport {
    pub band: Band,
    pub claim_bytes: u64,
    /// Written, loaded and main.
    pub queue_bytes: [u64; 3],
    /// Written and loaded.
    pub shares: [f32; 2],
}

#[derive(Default)]
pub struct PolicyReport {
    /// Those that have items.
    pub bands: Vec<BandReport>,
    /// The mean of the bands' shares.
    pub shares: [f32; 2],
    pub cost_payoff: f32,
}

pub struct Policy {
    pub(super) gauges: Gauges,
    pub(super) payoff: Payoff,
    pub pins: Pins,
    history: History,
    memory: Arc<Account>,
    /// By band and queue. Every hit reads these, and only a review changes them.
    late_ages: CachePadded<[[AtomicU32; 3]; Band::COUNT]>,
    /// The bands that [promote returning keys](Split::promotes_returning), as a mask.
    welcoming: AtomicU64,
    /// The [movable](Among) bands, as a mask.
    movable: AtomicU64,
    /// The count of arrived bytes at which the next review is due.
    review_at: AtomicU64,
    plan: RwLock<Plan>,
}

impl Policy {
    pub fn new(memory: &Arc<Account>, shards: usize, preserve: usize) -> Self {
        let memory_bytes = memory.limit() as u64;
        Self {
            gauges: Gauges::new(shards),
            payoff: Payoff::default(),
            pins: Pins::new(preserve, memory_bytes),
            history: History::new(memory.limit()),
            memory: Arc::clone(memory),
            late_ages: std::array::from_fn(|_| [u32::MAX; 3].map(AtomicU32::new)).into(),
            welcoming: AtomicU64::new(0),
            movable: AtomicU64::new(0),
            review_at: AtomicU64::new(0),
            plan: RwLock::new(Plan::new(memory_bytes)),
        }
    }

    pub fn bytes(&self) -> usize {
        size_of::<Self>() + self.gauges.heap_bytes() + self.history.heap_bytes()
    }

    /// Records a use of an item. A hot one is not written to, so its line stays shared.
    #[inline(always)]
    pub fn note_hit(&self, item: Item<'_>, witness: &Witness, now: Time) {
        let old = item.marks();
        let (band, queue) = (item.band(), old.queue());
        // As in memcached, it is the second read that counts. Here and below, `|` and `&` avoid
        // branches that would go another way for each item.
        let is_active = old.has(Mark::Fetched) | old.has(Mark::Active) | (queue == Queue::Main);
        if let Some(hits) = witness.hits[band.index()].get(queue as usize) {
            let clock = self.gauges.clock(band);
            let age = item.stamp().age(clock);
            hits.all.add(1);
            hits.waits.add(age);
            let late_age = self.late_ages[band.index()][queue as usize].load(Relaxed);
            let is_at_risk = (queue == Queue::Main) | !old.has(Mark::Active);
            let late = u32::from(is_at_risk & (age >= late_age.max(1)));
            hits.late.add(late);
            witness.late_by_cost[item.weight().whole_doublings()].add(late);
            if is_active & (age > 0) {
                item.set_stamp(Stamp::of(clock));
            }
        }
        let new = old.accessed(now).with(Mark::Fetched, true).with(Mark::Active, is_active);
        if new != old {
            item.set_marks(new);
        }
    }

    #[inline]
    pub fn note_miss(&self, hash: KeyHash, witness: &Witness) {
        witness.misses.add(1);
        self.history.recall(hash, |band, queue| {
            let held = self.gauges.band(band).bytes[queue].load(Relaxed);
            (self.memory.limit() as u64).saturating_sub(held)
        });
    }

    #[inline]
    pub fn note_eviction(&self, hash: KeyHash, order: &Order, bytes: u64) {
        self.history.remember(hash, order.band, order.queue, bytes);
    }

    pub fn promotes_returning(&self, band: Band) -> bool {
        self.welcoming.load(Relaxed) >> band.index() & 1 == 1
    }

    /// Size alone does not tell, since an item may be all key.
    #[inline]
    pub fn note_movable(&self, band: Band, is_movable: bool) {
        let bit = 1 << band.index();
        match (self.movable.load(Relaxed) & bit != 0, is_movable) {
            (false, true) => _ = self.movable.fetch_or(bit, Relaxed),
            (true, false) => _ = self.movable.fetch_and(!bit, Relaxed),
            _ => {}
        }
    }

    /// What the movable bands hold in all, and in their main queues.
    pub fn movable_bytes(&self) -> (u64, u64) {
        let mask = self.movable.load(Relaxed);
        let bands = Band::all().filter(|band| mask >> band.index() & 1 == 1);
        bands.map(|band| self.gauges.band(band)).fold((0, 0), |sum, gauge| {
            (sum.0 + gauge.total_bytes(), sum.1 + gauge.bytes[Queue::Main as usize].load(Relaxed))
        })
    }

    pub(super) fn arrive(&self, band: Band, bytes: [u64; 2]) {
        self.gauges.arrive(band, bytes, self.memory.available() as u64);
    }

    /// The next victims, in shard `first` if it has some. `None` if no ordinary item is left.
    pub fn pick(&self, among: Among, first: usize, purpose: Purpose) -> Option<Order> {
        let plan = self.plan.read();
        let mut passed_over = match among {
            Among::All => 0,
            Among::Movable | Among::ToMove => !self.movable.load(Relaxed),
            Among::Unmovable => self.movable.load(Relaxed),
        };
        loop {
            let ranked = Band::all()
                .filter(|band| passed_over >> band.index() & 1 == 0)
                .filter_map(|band| Some((plan.rank(&self.gauges, band, purpose)?, band)));
            let (_, band) = ranked
                .max_by(|one, other| one.0.0.cmp(&other.0.0).then(one.0.1.total_cmp(&other.0.1)))?;
            let (mut standings, split) =
                (self.gauges.standings(band), &plan.bands[band.index()].split);
            // Among a few huge values, the newest alone can fill the share of the new ones.
            let spares_newest = purpose.arriving_in(band).is_none()
                && standings[Queue::Main as usize].age.is_some()
                && self.gauges.has_only_newest(band);
            if spares_newest {
                Queue::NEW.into_iter().for_each(|queue| standings[queue as usize].age = None);
            }
            if let Some((queue, least_age)) = split.choose(&standings) {
                // Shards whose main queues are about as old take turns.
                let shard_age = least_age.max(standings[queue as usize].age.unwrap_or(0) * 3 / 4);
                let shard = self.gauges.shard_with(band, queue, shard_age, first).unwrap_or(first);
                let gauge = self.gauges.band(band);
                gauge.evictions.fetch_add(1, Relaxed);
                return Some(Order {
                    shard,
                    band,
                    queue,
                    most_bytes: gauge.total_bytes() / u64::from(TICKS_PER_TURNOVER),
                    only_moves: among == Among::ToMove,
                    least_age,
                    promotes_read_once: queue != Queue::Main
                        && split.promotes_read_once(queue, &standings),
                });
            }
            // Another thread has emptied it meanwhile.
            passed_over |= 1 << band.index();
        }
    }

    #[inline]
    pub fn is_review_due(&self) -> bool {
        self.gauges.arrived.load(Relaxed) >= self.review_at.load(Relaxed)
    }

    /// Brings the plan up to date, and returns the bands' mean split. `trust` is in load times.
    pub fn review<'a>(
        &self,
        witnesses: impl Iterator<Item = &'a Witness> + Clone,
        trust: f32,
    ) -> Option<Split> {
        // If the plan is in use, the next write will come back to this.
        let plan = &mut *self.plan.try_write()?;
        if !self.is_review_due() {
            return None;
        }
        let arrived = self.gauges.arrived.load(Relaxed);
        self.review_at.store(arrived + plan.memory_bytes / REVIEWS_PER_TURNOVER, Relaxed);
        let free_bytes = self.memory.available() as u64;
        plan.review(&self.gauges, &witnesses, &self.history.take_regrets(), free_bytes);
        plan.rank_surplus(&self.gauges, trust);
        for (published, band) in self.late_ages.iter().zip(&plan.bands) {
            let changes =
                published.iter().zip(band.late_ages).filter(|(old, new)| old.load(Relaxed) != *new);
            changes.for_each(|(old, new)| old.store(new, Relaxed));
        }

        let bytes_by_cost =
            self.gauges.bytes_by_cost.each_ref().map(|bytes| bytes.load(Relaxed) as f32);
        self.payoff.learn(&plan.evidence.late_by_cost, &bytes_by_cost);
        let affordable =
            PINS_MISS_SHARE * plan.evidence.reads.max(1.0) / plan.evidence.regret_per_byte();
        self.pins.set_share(plan.memory_bytes, affordable as u64);
        let welcoming =
            plan.bands.iter().rev().map(|band| u64::from(band.split.promotes_returning()));
        self.welcoming.store(welcoming.fold(0, |mask, bit| mask << 1 | bit), Relaxed);
        Some(plan.mean_split())
    }

    /// For the sweeper to call once a second.
    pub fn pass_second(&self) {
        self.plan.write().pass_second();
        self.review_at.store(0, Relaxed);
    }

    pub fn resize(&self, memory_bytes: usize) {
        let mut plan = self.plan.write();
        plan.memory_bytes = memory_bytes as u64;
        plan.claims.resize(memory_bytes as u64);
        self.pins.set_share(memory_bytes as u64, u64::MAX);
    }

    pub fn report(&self) -> PolicyReport {
        let plan = self.plan.read();
        let in_use = Band::all().filter(|&band| self.gauges.band(band).total_bytes() > 0);
        let bands = in_use.map(|band| {
            let gauge = self.gauges.band(band);
            let bytes = gauge.total_bytes();
            let nominal_bytes = band.nominal_bytes(gauge.items.load(Relaxed), bytes).max(1);
            BandReport {
                band,
                claim_bytes: (plan.claims.of(band) as f64 * bytes as f64 / nominal_bytes as f64)
                    as u64,
                queue_bytes: gauge.bytes.each_ref().map(|bytes| bytes.load(Relaxed)),
                shares: Queue::NEW.map(|queue| plan.bands[band.index()].split.share(queue)),
            }
        });
        let costly = (1..Weight::DOUBLINGS).map(|level| {
            (self.gauges.bytes_by_cost[level].load(Relaxed) as f32, self.payoff.at(level))
        });
        let (bytes, paying) =
            costly.fold((0.0, 0.0), |sum, (bytes, payoff)| (sum.0 + bytes, sum.1 + bytes * payoff));
        let mean = plan.mean_split();
        PolicyReport {
            bands: bands.collect(),
            shares: Queue::NEW.map(|queue| mean.share(queue)),
            cost_payoff: paying / f32::max(bytes, 1.0),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn sparing_the_newest_item_takes_only_old_ones_from_the_main_queue() {
        let policy = Policy::new(&Arc::new(Account::new(1 << 20)), 1, 0);
        let (gauges, band) = (&policy.gauges, Band::holding(1000));
        gauges.band(band).items.store(1000, Relaxed);
        for (queue, bytes) in [(Queue::Main, 999_000), (Queue::Written, 1000)] {
            gauges.band(band).bytes[queue as usize].store(bytes, Relaxed);
            gauges.set_oldest(band, queue, 0, gauges.clock(band));
            gauges.advance(band, 1.0);
        }
        policy.arrive(band, [1000, 0]);
        assert!(gauges.has_only_newest(band));
        let order = policy.pick(Among::All, 0, Purpose::Reserve).unwrap();
        assert!(order.queue == Queue::Main && order.least_age >= TICKS_PER_TURNOVER);
    }
}
