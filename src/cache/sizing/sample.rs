//! The sampled keys, and the counts that the predictions are made from.

use super::batch::{Access, Batch, Sampled};
use super::cost::Costs;
use super::counts::Counts;
use super::miniature::{Expiry, Miniature};
use super::report::{
    ACTUAL, LOWER_GUARANTEE_PERCENT, MissCause, SCALES, SCALES_PERCENT, SizingReport,
};
use crate::cache::eviction::{Guarantee, Policy};
use crate::cache::item::Weight;
use crate::cache::time::{Deadline, Time};

/// One key in eight at most, which bounds the cost to a request.
const HIGHEST_THRESHOLD: u32 = u32::MAX / 8;
const LEAST_SAMPLED_READS: u64 = 500;
/// Once the counts have faded to fewer, a handful of new reads would decide the predictions.
const LEAST_RECENT_SAMPLED_READS: f64 = 50.0;
/// Counts lose half their say in this long, or in this many reads if that comes sooner. A large
/// cache needs more reads: a few for each of its items.
const HALF_LIFE_SECONDS: f64 = 600.0;
const HALF_LIFE_READS: f64 = 500_000.0;
/// Peaks and evictions are remembered for at least this long, and less than twice as long.
const WATCH_SECONDS: u32 = 3600;

/// What is known of a key in the real cache.
#[derive(Clone, Copy, Default)]
struct Known {
    name: u32,
    due: Expiry,
    lifetime: u32,
    weight: Weight,
    in_use: bool,
    deleted: bool,
    /// Its last read missed, so the next store is a load that a cache with a hit would not see.
    missed: bool,
}

#[derive(Clone, Copy, Default)]
struct Peaks {
    used_bytes: usize,
    /// In the largest miniature, scaled up.
    wanted_bytes: f64,
    largest_evicted: bool,
}

pub(super) struct Sample {
    threshold: u32,
    memory_bytes: usize,
    pub(super) costs: Costs,
    numbers: foldhash::HashMap<u32, u16>,
    keys: Box<[Known]>,
    /// Where the search for a key to forget goes on.
    scan_cursor: usize,
    /// By [`SCALES_PERCENT`], and then one with a lower guarantee if there can be one.
    miniatures: Vec<Miniature>,
    flush_at: Deadline,
    counts: Counts,
    unfaded_reads: f64,
    sampled_reads: u64,
    /// The running span of [`WATCH_SECONDS`] and the one before.
    peaks: [Peaks; 2],
    second: u32,
    first_second: Option<u32>,
    evictions: u64,
    last_eviction_second: Option<u32>,
}

impl Sample {
    pub(super) fn new(memory_bytes: usize, costs: Costs, guarantee: &Guarantee) -> Self {
        // About 0.2% of the memory, and more for a small cache, which needs as many keys.
        let keys = (memory_bytes >> 16).max((memory_bytes >> 13).min(3072)).clamp(256, 16_384);
        let lower = Guarantee { percent: LOWER_GUARANTEE_PERCENT, ..guarantee.clone() };
        let guarantees = [guarantee; SCALES]
            .into_iter()
            .chain((lower.percent < guarantee.percent).then_some(&lower));
        let mut sample = Self {
            threshold: HIGHEST_THRESHOLD,
            memory_bytes,
            costs,
            numbers: foldhash::HashMap::with_capacity_and_hasher(2 * keys, Default::default()),
            keys: vec![Known::default(); keys].into(),
            scan_cursor: 0,
            miniatures: guarantees.map(|guarantee| Miniature::new(keys, guarantee)).collect(),
            flush_at: Deadline::NEVER,
            counts: Counts::default(),
            unfaded_reads: 0.0,
            sampled_reads: 0,
            peaks: Default::default(),
            second: 0,
            first_second: None,
            evictions: 0,
            last_eviction_second: None,
        };
        sample.set_limits();
        sample
    }

    pub(super) fn bytes(&self) -> usize {
        // The table's own capacity varies with its tombstones, and what is charged must not.
        let table_bytes = (2 * self.keys.len() * 8 / 7).next_power_of_two() * 9;
        size_of_val(&*self.keys)
            + table_bytes
            + self.miniatures.iter().map(Miniature::heap_bytes).sum::<usize>()
    }

    pub(super) fn threshold(&self) -> u32 {
        self.threshold
    }

    pub(super) fn play(&mut self, batch: &Batch, now: Time) {
        self.catch_up(now);
        self.counts.reads += f64::from(batch.reads);
        self.counts.misses += f64::from(batch.misses);
        let evictions_before = self.largest().evictions;
        for &(name, access) in &batch.accesses {
            if name < self.threshold {
                self.apply(name, access, now);
            }
        }
        if self.largest().evictions != evictions_before {
            self.peaks[0].largest_evicted = true;
        }
        self.unfaded_reads += f64::from(batch.reads);
        let half_life =
            HALF_LIFE_READS.max(4.0 * self.miniatures[ACTUAL].items() as f64 / self.rate());
        if self.unfaded_reads > half_life / 16.0 {
            self.counts.fade(std::mem::take(&mut self.unfaded_reads) / half_life);
        }
    }

    fn apply(&mut self, name: u32, access: Access, now: Time) {
        let number = self.numbers.get(&name).map(|&number| usize::from(number));
        if matches!(access, Access::Hit { .. } | Access::Miss) {
            self.sampled_reads += 1;
            self.counts.sampled_reads += 1.0;
        }
        match (access, number) {
            (Access::Miss, None) => {
                self.counts.causes[MissCause::NeverStored as usize] += 1.0 / self.rate();
                self.counts.add_read(|_| false, Weight::UNKNOWN, 1.0 / self.rate());
            }
            (Access::Miss, Some(key)) => {
                self.keys[key].missed = true;
                let cause = match self.keys[key] {
                    Known { deleted: true, .. } => MissCause::Deleted,
                    Known { due, .. } if due <= Expiry::now(now) => MissCause::Expired,
                    _ => MissCause::Evicted,
                };
                self.counts.causes[cause as usize] += 1.0 / self.rate();
                self.read(key, now);
            }
            (Access::Hit(item), Some(key)) => {
                self.read(key, now);
                // Where this has missed, the client would have loaded it for a whole TTL.
                let due = Expiry(Expiry::now(now).0.saturating_add(self.keys[key].lifetime));
                self.store(key, item, due, true, now);
            }
            (Access::Hit(item) | Access::Store(item), _) => {
                let Some(key) = number.or_else(|| self.admit(name)) else { return };
                if number.is_none() && matches!(access, Access::Store(_)) {
                    self.counts.add_first_load(item.weight, 1.0 / self.rate());
                }
                let is_load = self.keys[key].missed;
                let due = self.renew(key, name, item.deadline, Expiry::now(now));
                self.keys[key].weight = item.weight;
                self.store(key, item, due, is_load, now);
            }
            (Access::Touch { deadline }, Some(key)) => {
                let due = self.renew(key, name, deadline, Expiry::now(now));
                self.miniatures.iter_mut().for_each(|miniature| miniature.touch(key, due));
            }
            (Access::Delete, Some(key)) => self.delete(key, Expiry::now(now)),
            (Access::Touch { .. } | Access::Delete, None) => {}
        }
    }

    fn read(&mut self, key: usize, now: Time) {
        let reads = 1.0 / self.rate();
        let is_hit = |number| {
            self.miniatures.get_mut(number).is_some_and(|own: &mut Miniature| own.read(key, now))
        };
        self.counts.add_read(is_hit, self.keys[key].weight, reads);
    }

    /// A load follows a miss, so a miniature that has the key does not see it.
    fn store(&mut self, key: usize, item: Sampled, due: Expiry, is_load: bool, now: Time) {
        for miniature in &mut self.miniatures {
            if due <= Expiry::now(now) {
                miniature.remove(key);
            } else if !(is_load && miniature.holds(key)) {
                let payload_bytes = self.costs.of(item.payload_bytes, miniature.memory_bytes);
                miniature.store(key, payload_bytes, item.weight, due, now);
            }
        }
    }

    fn renew(&mut self, key: usize, name: u32, deadline: Deadline, now: Expiry) -> Expiry {
        let (due, weight) = (Expiry::of(deadline), self.keys[key].weight);
        let lifetime = due.0.saturating_sub(now.0);
        self.keys[key] =
            Known { name, due, lifetime, weight, in_use: true, deleted: false, missed: false };
        due
    }

    fn delete(&mut self, key: usize, now: Expiry) {
        self.keys[key].deleted |= self.keys[key].due > now;
        self.miniatures.iter_mut().for_each(|miniature| miniature.remove(key));
    }

    /// Finds a number for a new key, by forgetting one that no miniature holds. A fifth of the
    /// sample is kept for such keys, which tell why a miss happened.
    fn admit(&mut self, name: u32) -> Option<usize> {
        let count = self.keys.len();
        loop {
            let is_unheld =
                |&key: &usize| !self.miniatures.iter().any(|miniature| miniature.holds(key));
            let has_room = self.largest().items() < count * 4 / 5;
            if let Some(key) = has_room
                .then(|| (self.scan_cursor..count).chain(0..self.scan_cursor).find(is_unheld))
                .flatten()
            {
                self.forget(key);
                self.scan_cursor = key + 1;
                self.numbers.insert(name, key as u16);
                return Some(key);
            }
            self.threshold -= self.threshold.div_ceil(8);
            self.set_limits();
            for key in 0..count {
                if self.keys[key].name >= self.threshold {
                    self.forget(key);
                }
            }
            if name >= self.threshold {
                return None;
            }
        }
    }

    fn forget(&mut self, key: usize) {
        let known = std::mem::take(&mut self.keys[key]);
        if known.in_use {
            self.numbers.remove(&known.name);
            self.miniatures.iter_mut().for_each(|miniature| miniature.remove(key));
        }
    }

    /// When items have grown or gone, few keys fill the largest miniature. More are then sampled.
    fn widen_if_sparse(&mut self) {
        let factor = self.keys.len() / 2 / self.largest().items().max(1);
        if factor >= 2 && self.threshold < HIGHEST_THRESHOLD {
            self.threshold =
                self.threshold.max(1).saturating_mul(factor as u32).min(HIGHEST_THRESHOLD);
            self.set_limits();
        }
    }

    fn catch_up(&mut self, now: Time) {
        if self.flush_at.has_passed(now) {
            let at = Expiry::of(std::mem::replace(&mut self.flush_at, Deadline::NEVER));
            (0..self.keys.len()).for_each(|key| self.delete(key, at));
        }
        if now.second() <= self.second {
            return;
        }
        let before = std::mem::replace(&mut self.second, now.second());
        self.note_wanted_bytes();
        for _ in 0..(self.second / WATCH_SECONDS - before / WATCH_SECONDS).min(2) {
            self.peaks = [Peaks::default(), self.peaks[0]];
        }
        self.counts.fade(f64::from(self.second - before) / HALF_LIFE_SECONDS);
        for miniature in self.miniatures.iter_mut().filter(|miniature| miniature.items() > 0) {
            (0..self.keys.len()).for_each(|key| miniature.expire(key, Expiry::now(now)));
        }
        self.miniatures.iter_mut().for_each(|miniature| miniature.pass_second(now));
        if self.second / 60 != before / 60 {
            self.widen_if_sparse();
        }
    }

    pub(super) fn schedule_flush(&mut self, at: Deadline, now: Time) {
        self.catch_up(now);
        self.flush_at = at.max(Deadline::at(now));
    }

    pub(super) fn policies(&self) -> impl Iterator<Item = &Policy> {
        self.miniatures.iter().map(|miniature| &*miniature.policy)
    }

    pub(super) fn set_saved_share(&mut self, share: f64) {
        self.costs.saved_share = share;
        let share = self.costs.share_saved_in_miniature();
        self.miniatures.iter_mut().for_each(|miniature| miniature.saved_share = share);
    }

    pub(super) fn resize(&mut self, memory_bytes: usize) {
        self.memory_bytes = memory_bytes;
        self.set_limits();
        self.reset();
    }

    pub(super) fn take_stock(&mut self, used_bytes: usize, evictions: u64, now: Time) {
        self.catch_up(now);
        self.first_second.get_or_insert(self.second);
        // A count that has fallen was reset, so whatever it holds is new.
        if std::mem::replace(&mut self.evictions, evictions) != evictions && evictions > 0 {
            self.last_eviction_second = Some(self.second);
        }
        self.peaks[0].used_bytes = self.peaks[0].used_bytes.max(used_bytes);
        self.note_wanted_bytes();
    }

    pub(super) fn reset(&mut self) {
        (self.counts, self.peaks, self.sampled_reads) = Default::default();
        (self.first_second, self.last_eviction_second) = (Some(self.second), None);
    }

    pub(super) fn report(&self, reserve: f64) -> SizingReport {
        let seconds_since_eviction = self.last_eviction_second.map(|second| self.second - second);
        let [running, before] = self.peaks;
        let enough_bytes = if seconds_since_eviction.is_none_or(|seconds| seconds >= WATCH_SECONDS)
        {
            Some(
                (running.used_bytes.max(before.used_bytes) as f64 / (1.0 - reserve))
                    .min(self.memory_bytes as f64),
            )
        } else {
            // The margin is two standard errors of the sample's count of items.
            let margin = 1.0 + reserve + 2.0 / (self.largest().items().max(1) as f64).sqrt();
            let items_bytes = running.wanted_bytes.max(before.wanted_bytes) * margin;
            let fixed_bytes = self.bytes() + self.costs.fixed_bytes;
            let wanted = (items_bytes + fixed_bytes as f64).max(self.memory_bytes as f64 + 1.0);
            (!running.largest_evicted && !before.largest_evicted).then_some(wanted)
        };
        let has_seen_enough = self.sampled_reads >= LEAST_SAMPLED_READS
            && self.counts.sampled_reads >= LEAST_RECENT_SAMPLED_READS;
        SizingReport {
            rate: self.rate(),
            sampled_keys: self.numbers.len(),
            sampled_reads: self.sampled_reads,
            prediction: has_seen_enough
                .then(|| self.counts.predict(self.rate(), self.miniatures.len() > SCALES)),
            enough_bytes: enough_bytes.map(|bytes| bytes as usize),
            seconds_since_eviction,
            seconds_watched: self.second - self.first_second.unwrap_or(self.second),
        }
    }

    fn note_wanted_bytes(&mut self) {
        self.peaks[0].wanted_bytes =
            self.peaks[0].wanted_bytes.max(self.largest().bytes() as f64 / self.rate());
    }

    fn set_limits(&mut self) {
        let (item_bytes, rate) = (self.memory_bytes - self.bytes(), self.rate());
        let percents = SCALES_PERCENT.into_iter().chain([SCALES_PERCENT[ACTUAL]]);
        for (miniature, percent) in self.miniatures.iter_mut().zip(percents) {
            // A smaller cache would have smaller write buffers too.
            let fixed_bytes = self.costs.fixed_bytes * percent.min(100) / 100;
            let item_bytes = (item_bytes * percent / 100).saturating_sub(fixed_bytes);
            miniature.resize(self.memory_bytes * percent / 100, item_bytes, rate);
        }
    }

    fn rate(&self) -> f64 {
        f64::from(self.threshold.max(1)) / f64::from(u32::MAX)
    }

    fn largest(&self) -> &Miniature {
        &self.miniatures[SCALES - 1]
    }
}
