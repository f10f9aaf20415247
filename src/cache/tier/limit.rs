//! What live items have lately been evicted for the lack of.

use super::counters::TierCounters;

/// A loss counts half after about a minute.
const FADING_PER_TICK: f32 = 0.988;

#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub enum Limit {
    #[default]
    Nothing,
    /// RAM is full of keys, and of values that cannot move.
    Keys,
    File,
    /// The disk takes values more slowly than they come.
    Disk,
}

#[derive(Default)]
pub(super) struct Losses {
    totals: [u64; 3],
    recent: [f32; 3],
}

impl Losses {
    pub(super) fn tick(&mut self, counters: &TierCounters) {
        let counters = [&counters.evicted_for_ram, &counters.dropped_records, &counters.unwritten];
        for ((counter, total), recent) in
            counters.into_iter().zip(&mut self.totals).zip(&mut self.recent)
        {
            let before = std::mem::replace(total, counter.total());
            *recent = *recent * FADING_PER_TICK + (*total - before) as f32;
        }
    }

    pub(super) fn limit(&self) -> Limit {
        let causes = self.recent.into_iter().zip([Limit::Keys, Limit::File, Limit::Disk]);
        let worst = causes.max_by(|one, other| one.0.total_cmp(&other.0));
        worst.filter(|&(lost, _)| lost >= 0.5).map_or(Limit::Nothing, |(_, limit)| limit)
    }
}
