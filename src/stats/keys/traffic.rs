//! The shared counts of sampled requests, by key and by prefix.

use std::hash::BuildHasher;

use parking_lot::{Mutex, MutexGuard};

use super::activity::{PrefixActivities, PrefixActivity};
use super::hot::HotKeys;
use super::prefix::Delimiter;
use crate::cache::{Deadline, Time};

/// The length of one generation of counts. The two generations together cover one to two times
/// this.
const GENERATION_SECONDS: u64 = 40;
const GENERATION_MICROS: u64 = GENERATION_SECONDS * 1_000_000;
/// The target number of samples in a generation. The rate of a key with 1% of the traffic then has
/// a standard error under 5%.
const SAMPLES: f32 = 50_000.0;
/// How many levels of prefixes have their activity tracked.
pub(super) const LEVELS: usize = 6;

#[derive(Clone, Copy)]
pub(crate) enum RequestKind {
    Hit,
    Miss,
    Store(Deadline),
    /// Any other write.
    Change,
}

impl RequestKind {
    /// The index of this kind in arrays of reads, writes and bytes.
    #[inline(always)]
    pub(super) fn measure(self) -> usize {
        matches!(self, Self::Store(_) | Self::Change).into()
    }
}

/// What is counted for each key, in the order of every array of three here.
pub(crate) const MEASURES: [&str; 3] = ["reads", "writes", "bytes"];
/// The sampling intervals: how many reads, writes and bytes one sample stands for.
pub(super) type Strides = [u64; 3];
/// The index of bytes in arrays of reads, writes and bytes.
pub(super) const BYTES: usize = 2;

#[derive(Default)]
struct TrafficCounts {
    /// Reads, writes and bytes.
    hot: [HotKeys; 3],
    /// A table for each level, so that countless prefixes such as `user:42:` cannot push out a
    /// quiet one above them.
    activities: [PrefixActivities; LEVELS],
    /// The stores of all prefixes, which fade as those in `activities` do.
    stores: f32,
    /// When the newer generation began, and the older. `None` until there is a request.
    began: Option<[Time; 2]>,
}

pub(crate) struct Traffic {
    counts: Mutex<TrafficCounts>,
    hasher: foldhash::quality::RandomState,
    pub(super) delimiter: Delimiter,
}

/// The hottest keys of one measure, with their rates.
pub(super) struct Ranking {
    pub(super) total: f64,
    pub(super) keys: Vec<(Box<[u8]>, f64)>,
}

impl Traffic {
    pub(crate) fn new(delimiter: u8) -> Self {
        Self {
            counts: Mutex::default(),
            hasher: Default::default(),
            delimiter: Delimiter(delimiter),
        }
    }

    /// The activity of each of the key's prefixes, from the top level down.
    fn activities_of<'a>(
        &self,
        key: &[u8],
        counts: &'a mut TrafficCounts,
    ) -> impl Iterator<Item = &'a mut PrefixActivity> {
        let levels = counts.activities.iter_mut().zip(self.delimiter.prefixes(key));
        levels.map(|(level, prefix)| level.of(self.hasher.hash_one(prefix)))
    }

    /// Counts a sampled request that stands for `amounts` reads, writes and bytes, any of which may
    /// be zero. Returns the current sampling intervals.
    pub(super) fn add(
        &self,
        key: &[u8],
        request: RequestKind,
        amounts: Strides,
        now: Time,
    ) -> Strides {
        let hash = self.hasher.hash_one(key);
        let mut counts = self.at(now);
        counts.began.get_or_insert([now; 2]);
        for (hot, amount) in counts.hot.iter_mut().zip(amounts).filter(|&(_, amount)| amount > 0) {
            hot.add(key, hash, amount as f32);
        }
        let requests = amounts[request.measure()] as f32;
        if let RequestKind::Store(_) = request {
            counts.stores += requests;
        }
        let activities = self.activities_of(key, &mut counts);
        match request {
            // A read that was sampled only for its bytes would bias the hit ratio towards large
            // values.
            RequestKind::Hit | RequestKind::Miss if requests == 0.0 => drop(activities),
            RequestKind::Hit => activities.for_each(|activity| activity.hits += requests),
            RequestKind::Miss => activities.for_each(|activity| activity.misses += requests),
            RequestKind::Store(deadline) => {
                let seconds = deadline.remaining(now).map(|left| left.as_secs_f64().round() as u32);
                for activity in activities {
                    activity.stores += requests;
                    // A prefix of a few huge values may have no other sample.
                    let is_sample = requests > 0.0 || activity.median_ttl().is_none();
                    if is_sample && !deadline.has_passed(now) {
                        activity.add_ttl(seconds.unwrap_or(u32::MAX));
                    }
                }
            }
            RequestKind::Change => drop(activities),
        }
        counts.strides()
    }

    pub(crate) fn add_evictions(&self, key: &[u8], count: u64) {
        self.activities_of(key, &mut self.counts.lock())
            .for_each(|activity| activity.evictions += count);
    }

    pub(super) fn strides(&self, now: Time) -> Strides {
        self.at(now).strides()
    }

    /// Returns the seconds that the rates are averaged over, and the rankings by reads, writes and
    /// bytes.
    pub(super) fn rankings(&self, now: Time) -> (f64, [Ranking; 3]) {
        let counts = self.at(now);
        let seconds = counts.seconds(now);
        let rate = |count: f32| f64::from(count) / seconds;
        let rank = |hot: &HotKeys| Ranking {
            total: rate(hot.total()),
            keys: hot.list().into_iter().map(|(key, count)| (key, rate(count))).collect(),
        };
        (seconds, counts.hot.each_ref().map(rank))
    }

    /// The recent rate of one of the [`MEASURES`], over all keys.
    pub(crate) fn rate(&self, measure: usize, now: Time) -> f64 {
        let counts = self.at(now);
        f64::from(counts.hot[measure].total()) / counts.seconds(now)
    }

    /// The hottest key's share of that rate.
    pub(crate) fn hottest_share(&self, measure: usize, now: Time) -> f64 {
        self.at(now).hot[measure].hottest_share().into()
    }

    /// The activity of each of a few `prefixes`, which are one level below `parent`. `None` for a
    /// prefix that is too deep, or does not end at a delimiter.
    pub(super) fn activities<'a>(
        &self,
        parent: &[u8],
        prefixes: impl Iterator<Item = &'a [u8]>,
    ) -> Vec<Option<PrefixActivity>> {
        let hashes: Vec<_> = prefixes
            .map(|prefix| self.delimiter.ends(prefix).then(|| self.hasher.hash_one(prefix)))
            .collect();
        match self.counts.lock().activities.get_mut(self.delimiter.level_below(parent)) {
            Some(level) => level.list(&hashes),
            None => vec![None; hashes.len()],
        }
    }

    /// What the `stores` of all the prefixes of one level add up to.
    pub(super) fn recent_stores(&self) -> f32 {
        self.counts.lock().stores
    }

    pub(crate) fn reset(&self) {
        *self.counts.lock() = TrafficCounts::default();
    }

    /// Locks the counts, and starts a new generation if one is due.
    fn at(&self, now: Time) -> MutexGuard<'_, TrafficCounts> {
        let mut counts = self.counts.lock();
        while let Some([newer, _]) = counts.began
            && now.micros() >= newer.micros() + GENERATION_MICROS
        {
            counts.hot.iter_mut().for_each(HotKeys::begin_generation);
            counts.activities.iter_mut().for_each(PrefixActivities::fade);
            counts.stores /= 2.0;
            let is_silent = counts.hot.iter().all(|hot| hot.total() == 0.0);
            counts.began = (!is_silent)
                .then(|| [Time::from_micros(newer.micros() + GENERATION_MICROS), newer]);
        }
        counts
    }
}

impl TrafficCounts {
    /// The time that rates are averaged over. It is at least a second, so that the first request
    /// does not show as a huge rate.
    fn seconds(&self, now: Time) -> f64 {
        self.began.map_or(0.0, |[_, older]| now.since(older).as_secs_f64()).max(1.0)
    }

    fn strides(&self) -> Strides {
        self.hot.each_ref().map(|hot| (hot.greater_total() / SAMPLES) as u64 + 1)
    }
}
