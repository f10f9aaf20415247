//! The shared counts of sampled requests, by key and by prefix.

use std::hash::BuildHasher;

use parking_lot::{Mutex, MutexGuard};

use super::activity::{PrefixActivities, PrefixActivity};
use super::hot::HotKeys;
use crate::cache::{Deadline, Time};

/// The length of one generation of counts. The two generations together cover one to two times
/// this.
const GENERATION_SECONDS: u64 = 40;
const GENERATION_MICROS: u64 = GENERATION_SECONDS * 1_000_000;
/// The target number of samples in a generation. The rate of a key with 1% of the traffic then has
/// a standard error under 5%.
const SAMPLES: f32 = 50_000.0;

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

/// The sampling intervals: how many reads, writes and bytes one sample stands for.
pub(super) type Strides = [u64; 3];
/// The index of bytes in arrays of reads, writes and bytes.
pub(super) const BYTES: usize = 2;

#[derive(Default)]
struct TrafficCounts {
    /// Reads, writes and bytes.
    hot: [HotKeys; 3],
    activities: PrefixActivities,
    /// When the newer generation began, and the older. `None` until there is a request.
    began: Option<[Time; 2]>,
}

pub(crate) struct Traffic {
    counts: Mutex<TrafficCounts>,
    hasher: foldhash::quality::RandomState,
    delimiter: u8,
}

/// The hottest keys of one measure, with their rates.
pub(super) struct Ranking {
    pub(super) total: f64,
    pub(super) keys: Vec<(Box<[u8]>, f64)>,
}

impl Traffic {
    pub(crate) fn new(delimiter: u8) -> Self {
        Self { counts: Mutex::default(), hasher: Default::default(), delimiter }
    }

    /// The key's prefix, including the delimiter. Empty if the key has no delimiter.
    pub(super) fn prefix_of<'a>(&self, key: &'a [u8]) -> &'a [u8] {
        &key[..memchr::memchr(self.delimiter, key).map_or(0, |end| end + 1)]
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
        let (hash, prefix) = (self.hasher.hash_one(key), self.hasher.hash_one(self.prefix_of(key)));
        let mut counts = self.at(now);
        counts.began.get_or_insert([now; 2]);
        for (hot, amount) in counts.hot.iter_mut().zip(amounts).filter(|&(_, amount)| amount > 0) {
            hot.add(key, hash, amount as f32);
        }
        let requests = amounts[request.measure()] as f32;
        match request {
            // A read that was sampled only for its bytes would bias the hit ratio towards large
            // values.
            RequestKind::Hit | RequestKind::Miss if requests == 0.0 => {}
            RequestKind::Hit => counts.activities.of(prefix).hits += requests,
            RequestKind::Miss => counts.activities.of(prefix).misses += requests,
            RequestKind::Store(deadline) if !deadline.has_passed(now) => {
                let seconds = deadline.remaining(now).map(|left| left.as_secs_f64().round() as u32);
                let activity = counts.activities.of(prefix);
                // A prefix of a few huge values may have no other sample.
                if requests > 0.0 || activity.median_ttl().is_none() {
                    activity.add_ttl(seconds.unwrap_or(u32::MAX));
                }
            }
            RequestKind::Store(_) | RequestKind::Change => {}
        }
        counts.strides()
    }

    pub(crate) fn add_evictions(&self, key: &[u8], count: u64) {
        let prefix = self.hasher.hash_one(self.prefix_of(key));
        self.counts.lock().activities.of(prefix).evictions += count;
    }

    pub(super) fn strides(&self, now: Time) -> Strides {
        self.at(now).strides()
    }

    /// Returns the seconds that the rates are averaged over, and the rankings by reads, writes and
    /// bytes.
    pub(super) fn rankings(&self, now: Time) -> (f64, [Ranking; 3]) {
        let counts = self.at(now);
        let span = counts.began.map_or(0.0, |[_, older]| now.since(older).as_secs_f64());
        // Average over at least a second, so that the first request does not show as a huge rate.
        let seconds = span.max(1.0);
        let rate = |count: f32| f64::from(count) / seconds;
        let rank = |hot: &HotKeys| Ranking {
            total: rate(hot.total()),
            keys: hot.list().into_iter().map(|(key, count)| (key, rate(count))).collect(),
        };
        (seconds, counts.hot.each_ref().map(rank))
    }

    pub(super) fn activities<'a>(
        &self,
        prefixes: impl Iterator<Item = &'a [u8]>,
    ) -> Vec<PrefixActivity> {
        let hashes: Vec<_> = prefixes.map(|prefix| self.hasher.hash_one(prefix)).collect();
        self.counts.lock().activities.list(&hashes)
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
            counts.activities.fade();
            let is_silent = counts.hot.iter().all(|hot| hot.total() == 0.0);
            counts.began = (!is_silent)
                .then(|| [Time::from_micros(newer.micros() + GENERATION_MICROS), newer]);
        }
        counts
    }
}

impl TrafficCounts {
    fn strides(&self) -> Strides {
        self.hot.each_ref().map(|hot| (hot.greater_total() / SAMPLES) as u64 + 1)
    }
}
