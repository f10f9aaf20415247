//! The shortage for which items have lately been evicted, or writes refused under `-M`.

use super::counters::TierCounters;

/// With this decay, an eviction counts half after about a minute.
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
    /// The tier's counts of dropped and of unwritten values, at the last tick.
    totals: [u64; 2],
    /// For keys, the file and the disk.
    recent: [f32; 3],
}

impl Losses {
    pub(super) fn tick(&mut self, counters: &TierCounters) {
        self.recent.iter_mut().for_each(|recent| *recent *= FADING_PER_TICK);
        let counters =
            [(&counters.dropped_records, Limit::File), (&counters.unwritten, Limit::Disk)];
        for (number, (counter, limit)) in counters.into_iter().enumerate() {
            let before = std::mem::replace(&mut self.totals[number], counter.total());
            self.add(limit, self.totals[number] - before);
        }
    }

    pub(super) fn add(&mut self, limit: Limit, items: u64) {
        if let Some(number) = (limit as usize).checked_sub(1) {
            self.recent[number] += items as f32;
        }
    }

    pub(super) fn limit(&self) -> Limit {
        let causes = self.recent.into_iter().zip([Limit::Keys, Limit::File, Limit::Disk]);
        let worst = causes.max_by(|one, other| one.0.total_cmp(&other.0));
        worst.filter(|&(lost, _)| lost >= 0.5).map_or(Limit::Nothing, |(_, limit)| limit)
    }
}
