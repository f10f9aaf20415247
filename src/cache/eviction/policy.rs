//! What is worth keeping: S3-FIFO, with extra laps of the main queue for costly items.
//! docs/eviction.md explains it to users.

use super::item::{Field, Item, Queue};
use super::queues::{Queues, footprint};

/// Probation is drawn on while it holds more than this share of a shard.
pub(super) const PROBATION_SHARE: f32 = 0.1;
/// After this many reprieves in a row the next item goes regardless, so no write waits long.
const PATIENCE: u32 = 1024;
/// The typical item is a running mean over about this many arrivals.
const TYPICAL_ITEMS: f32 = 256.0;
/// However little the main queue is drawn on, it laps once while the memory turns over this often.
const TURNOVERS_PER_LAP: f32 = 2.0;
/// When the main queue laps only to age, an unread item gets at least this many laps.
const AGEING_LAPS: u64 = 3;

/// Why an item has come up.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Turn {
    Probation,
    Main,
    /// Room is not needed from the main queue, but what no one reads must leave it in the end.
    Ageing,
}

pub(super) enum Verdict {
    Evict,
    /// Join the main queue anew.
    Spare {
        uses: u32,
        laps: u64,
    },
}

/// One shard's view of its traffic.
#[derive(Default)]
pub(super) struct Policy {
    /// In doublings, as is the size.
    typical_cost: f32,
    typical_size: f32,
    laps_due: f32,
    spared_in_a_row: u32,
}

/// Close enough to `log2` for ranking, and needs no maths library.
#[inline]
pub fn doublings(number: f32) -> f32 {
    number.to_bits() as f32 / (1 << 23) as f32 - 127.0
}

impl Policy {
    /// Where a new item starts. One that was evicted not long ago has proved itself already.
    #[inline]
    pub(super) fn admit(&mut self, item: Item<'_>, has_ghost: bool) -> Queue {
        let size = doublings(footprint(item).bytes as f32);
        if self.typical_size == 0.0 {
            self.typical_size = size;
        }
        self.typical_size += (size - self.typical_size) / TYPICAL_ITEMS;
        // The floor keeps the mean from decaying into denormals, which are slow.
        self.typical_cost +=
            (item.weight().doublings().max(1e-3) - self.typical_cost) / TYPICAL_ITEMS;
        if has_ghost { Queue::Main } else { Queue::Probation }
    }

    /// `oldest` is the next in line on probation. Its own size does not count towards the share,
    /// or a large item would be evicted as soon as it was stored.
    pub(super) fn next_turn(&self, queues: &Queues, oldest: Option<Item<'_>>) -> Turn {
        let (probation, main) = (queues.probation.amount, queues.main.amount);
        let newer_bytes = probation.bytes - oldest.map_or(0, |item| footprint(item).bytes);
        if main.items > 0
            && newer_bytes as f32 <= (probation.bytes + main.bytes) as f32 * PROBATION_SHARE
        {
            Turn::Main
        } else if self.laps_due * main.items as f32 >= 1.0 {
            Turn::Ageing
        } else {
            Turn::Probation
        }
    }

    /// `trust` scales the part that load time plays, from none at 0 to all at 1.
    pub(super) fn judge(
        &mut self,
        item: Item<'_>,
        turn: Turn,
        queues: &Queues,
        trust: f32,
    ) -> Verdict {
        let bytes = footprint(item).bytes;
        let (probation, main) = (queues.probation.amount, queues.main.amount);
        let laps_done = match turn {
            Turn::Probation => {
                -(bytes as f32) / ((probation.bytes + main.bytes) as f32 * TURNOVERS_PER_LAP)
            }
            Turn::Main | Turn::Ageing => 1.0 / main.items as f32,
        };
        self.laps_due = (self.laps_due - laps_done).clamp(0.0, 1.0);

        // A lap for each doubling of load time per byte above the typical. Size can cancel what
        // cost has earned, but being small earns nothing by itself.
        let cost = (item.weight().doublings() - self.typical_cost) * trust;
        let earned = cost - (doublings(bytes as f32) - self.typical_size).max(0.0);
        let allowed_laps = (earned as u64).min(Field::LAPS.max);
        let (uses, laps) = (item.marks().uses(), item.get(Field::LAPS));
        let verdict = match turn {
            _ if self.spared_in_a_row >= PATIENCE => Verdict::Evict,
            _ if uses > 0 => Verdict::Spare { uses: uses - 1, laps: 0 },
            Turn::Probation if allowed_laps >= 2 => Verdict::Spare { uses, laps: 2 },
            Turn::Main if laps < allowed_laps => Verdict::Spare { uses, laps: laps + 1 },
            Turn::Ageing if laps < allowed_laps.max(AGEING_LAPS) => {
                Verdict::Spare { uses, laps: laps + 1 }
            }
            _ => Verdict::Evict,
        };
        self.spared_in_a_row =
            if let Verdict::Evict = verdict { 0 } else { self.spared_in_a_row + 1 };
        verdict
    }
}
