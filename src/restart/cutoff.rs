//! Which items to take when a file can be read only once more.
//!
//! An item is taken if the room that is really left would still hold every better one to come.

use super::rank::{Footprint, KEPT, RANKS};
use crate::sys::memory::PAGE_BYTES;

/// Footprints overstate what items take, but never by this much.
const LEAST_SCALE: f64 = 0.6;
/// What better items may need for pages that they do not fill.
const MOST_SLACK_BYTES: u64 = 1 << 20;
/// A small cache holds back no more than this part of itself for that.
const SLACK_SHARE: u64 = 12;

pub(super) struct Cutoff {
    /// What is still to come of each rank.
    ahead: [Footprint; RANKS],
    /// Better items all fit, worse ones do not, and those of this rank fit in part.
    rank: usize,
    /// The sum of what is ahead above that rank.
    better: Footprint,
    /// From footprints to memory.
    scale: f64,
    most_slack_bytes: u64,
    /// The items would fit if they took what they did before the save.
    pub(super) may_all_fit: bool,
}

impl Cutoff {
    /// All of the file's items, dead ones too, have footprints of `file_bytes`, and took
    /// `saved_bytes` before the save. The living may now have `memory_bytes`.
    pub(super) fn new(
        ahead: [Footprint; RANKS],
        file_bytes: u64,
        saved_bytes: u64,
        memory_bytes: u64,
    ) -> Self {
        let scale = saved_bytes as f64 / file_bytes.max(1) as f64;
        let scale = if (LEAST_SCALE..1.0).contains(&scale) { scale } else { 1.0 };
        let living_bytes: u64 = ahead.iter().map(|footprint| footprint.bytes).sum();
        let may_all_fit = living_bytes as f64 * scale <= memory_bytes as f64;
        // What fitted before usually fits again, so a doubt must not cost any of it.
        let scale = if may_all_fit { scale * 7.0 / 8.0 } else { scale };
        let most_slack_bytes = MOST_SLACK_BYTES.min(memory_bytes / SLACK_SHARE);
        Self {
            ahead,
            rank: RANKS - 1,
            better: Footprint::default(),
            scale,
            most_slack_bytes,
            may_all_fit,
        }
    }

    /// Must be asked of every item that was surveyed, in turn.
    pub(super) fn takes(&mut self, rank: usize, item: Footprint, room: Footprint) -> bool {
        self.ahead[rank] -= item;
        if rank > self.rank {
            self.better -= item;
        }
        while self.rank < RANKS - 1 && !self.still_fits(self.better, room) {
            self.rank += 1;
            self.better -= self.ahead[self.rank];
        }
        while self.rank > 0 && self.fits(self.better + self.ahead[self.rank], room) {
            self.better = self.better + self.ahead[self.rank];
            self.rank -= 1;
        }
        // With nothing better to come, the cache may still have a slot where it has no page.
        let is_affordable = self.better.items == 0 || self.fits(self.better + item, room);
        rank > self.rank || (rank == self.rank && is_affordable)
    }

    fn fits(&self, footprint: Footprint, room: Footprint) -> bool {
        let wary_items =
            if self.may_all_fit { self.protected_among(footprint) } else { footprint.items };
        self.fits_beside(footprint, room, slack_bytes(wary_items, self.most_slack_bytes))
    }

    /// For items that have been counted in. They may use the slack that was held back for them,
    /// or each page that they begin would cost the worst of them their place.
    fn still_fits(&self, footprint: Footprint, room: Footprint) -> bool {
        let most_bytes = self.most_slack_bytes / 4 * 3;
        self.fits_beside(footprint, room, slack_bytes(self.protected_among(footprint), most_bytes))
    }

    fn fits_beside(&self, footprint: Footprint, room: Footprint, slack_bytes: u64) -> bool {
        let bytes = (footprint.bytes as f64 * self.scale) as u64 + slack_bytes;
        footprint.items <= room.items && bytes <= room.bytes
    }

    fn protected_among(&self, footprint: Footprint) -> u64 {
        self.ahead[KEPT..].iter().map(|footprint| footprint.items).sum::<u64>().min(footprint.items)
    }
}

/// Each item may have to begin a page.
fn slack_bytes(items: u64, most_bytes: u64) -> u64 {
    (items * PAGE_BYTES as u64).min(most_bytes)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn better_items_keep_their_place_though_room_goes_by_the_page() {
        const MEMORY_BYTES: u64 = 8 << 20;
        let item = Footprint { items: 1, bytes: 1000 };
        for seed in 0..20 {
            let mut ranks = [vec![10; 24_000], vec![20; 200], vec![KEPT; 200]].concat();
            fastrand::Rng::with_seed(seed).shuffle(&mut ranks);
            let mut ahead = [Footprint::default(); RANKS];
            ranks.iter().for_each(|&rank| ahead[rank] = ahead[rank] + item);
            let mut cutoff = Cutoff::new(ahead, 1, 1, MEMORY_BYTES);
            let mut used_bytes = 0_u64;
            for rank in ranks {
                let bytes = MEMORY_BYTES - used_bytes.next_multiple_of(PAGE_BYTES as u64);
                let is_taken = cutoff.takes(rank, item, Footprint { items: u64::MAX, bytes })
                    && used_bytes + item.bytes <= MEMORY_BYTES;
                assert!(is_taken || rank == 10, "seed {seed} drops an item of rank {rank}");
                used_bytes += if is_taken { item.bytes } else { 0 };
            }
            assert!(used_bytes > MEMORY_BYTES * 9 / 10);
        }
    }
}
