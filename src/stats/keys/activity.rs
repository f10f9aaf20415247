//! Hits, misses, evictions and TTLs by key prefix, for a bounded number of prefixes.

use arrayvec::ArrayVec;

const PREFIXES: usize = 256;
const RECENT_TTLS: usize = 15;

#[derive(Clone, Default)]
pub(super) struct PrefixActivity {
    pub(super) hits: f32,
    pub(super) misses: f32,
    pub(super) stores: f32,
    pub(super) evictions: u64,
    /// In seconds, oldest first. `u32::MAX` is never.
    ttls: ArrayVec<u32, RECENT_TTLS>,
    /// How often the prefix was sampled lately. When the table is full, the prefixes with the
    /// fewest samples are dropped.
    samples: f32,
    /// The prefix was in the last listing of its level, which protects it from being dropped.
    is_listed: bool,
}

impl PrefixActivity {
    pub(super) fn add_ttl(&mut self, seconds: u32) {
        if self.ttls.is_full() {
            self.ttls.remove(0);
        }
        self.ttls.push(seconds);
    }

    pub(super) fn median_ttl(&self) -> Option<u32> {
        let mut ttls = self.ttls.clone();
        ttls.sort_unstable();
        ttls.get(ttls.len() / 2).copied()
    }
}

/// The tracked prefixes of one level, keyed by hash.
#[derive(Default)]
pub(super) struct PrefixActivities(foldhash::HashMap<u64, PrefixActivity>);

impl PrefixActivities {
    pub(super) fn of(&mut self, prefix: u64) -> &mut PrefixActivity {
        if self.0.len() >= PREFIXES {
            self.drop_the_quieter_half();
        }
        let activity = self.0.entry(prefix).or_default();
        activity.samples += 1.0;
        activity
    }

    #[cold]
    fn drop_the_quieter_half(&mut self) {
        let standing = |activity: &PrefixActivity| {
            if activity.is_listed { f32::MAX } else { activity.samples }
        };
        let mut ranks: Vec<_> =
            self.0.iter().map(|(&prefix, activity)| (standing(activity), prefix)).collect();
        let (quieter, ..) =
            ranks.select_nth_unstable_by(PREFIXES / 2, |one, other| one.0.total_cmp(&other.0));
        quieter.iter().for_each(|(_, prefix)| drop(self.0.remove(prefix)));
    }

    /// Halves the counts, so that the hit ratios follow recent reads. A prefix that gets no more
    /// reads keeps its last ratio.
    pub(super) fn fade(&mut self) {
        for activity in self.0.values_mut() {
            activity.samples /= 2.0;
            activity.stores /= 2.0;
            if activity.hits + activity.misses > 1.0 {
                (activity.hits, activity.misses) = (activity.hits / 2.0, activity.misses / 2.0);
            }
        }
    }

    /// Returns the activity of these few prefixes, and protects them from being dropped until the
    /// next call.
    pub(super) fn list(&mut self, prefixes: &[Option<u64>]) -> Vec<Option<PrefixActivity>> {
        self.0
            .iter_mut()
            .for_each(|(prefix, activity)| activity.is_listed = prefixes.contains(&Some(*prefix)));
        let mut follow = |prefix| {
            let activity = self.of(prefix);
            activity.is_listed = true;
            activity.clone()
        };
        prefixes.iter().map(|prefix| prefix.map(&mut follow)).collect()
    }
}
