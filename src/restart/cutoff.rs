//! Chooses which items to load when the file can be read only once more, as on a RAM disk.
//!
//! An item is loaded if the cache's free memory would still hold every higher-ranked item that
//! comes later in the file.

use super::rank::{Footprint, KEPT, RANKS};
use crate::sys::memory::PAGE_BYTES;

/// The lowest plausible ratio of the memory that items really take to their estimated footprints.
const LEAST_SCALE: f64 = 0.6;
/// The most memory that is held back for the partly filled pages of higher-ranked items.
const MOST_SLACK_BYTES: u64 = 1 << 20;
/// A small cache holds back at most its size divided by this.
const SLACK_SHARE: u64 = 12;

pub(super) struct Cutoff {
    /// For each rank, the items that the load has not reached yet.
    ahead: [Footprint; RANKS],
    /// The cutoff rank. All items above it fit, none below it do, and some at it do.
    rank: usize,
    /// The sum of `ahead` over the ranks above `rank`.
    better: Footprint,
    /// Converts estimated footprints to real memory.
    scale: f64,
    most_slack_bytes: u64,
    /// All live items fit, if they take as much memory as they did before the save.
    pub(super) may_all_fit: bool,
}

impl Cutoff {
    /// `file_bytes` is the footprint of all the file's items, including the expired ones, and
    /// `saved_bytes` is the memory that they really took before the save. `memory_bytes` is the
    /// memory available now.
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
        // Items that fitted before usually fit again, so estimate low rather than drop any of them.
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

    /// The items that the load has not reached yet.
    pub(super) fn items_ahead(&self) -> u64 {
        self.ahead.iter().map(|footprint| footprint.items).sum()
    }

    /// Takes `bytes` off the footprints of the items ahead, whose index entries the cache has
    /// allocated in advance.
    pub(super) fn discount(&mut self, bytes: usize) {
        let ahead_bytes: u64 = self.ahead.iter().map(|footprint| footprint.bytes).sum();
        self.scale -= bytes as f64 / ahead_bytes.max(1) as f64;
    }

    /// Whether to load the next item. Call once for each ranked item, in file order. `room` is what
    /// the cache has free.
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
        // If no higher-ranked item is left, try anyway: the cache may have a free slot even when it
        // has no free page.
        let is_affordable = self.better.items == 0 || self.fits(self.better + item, room);
        rank > self.rank || (rank == self.rank && is_affordable)
    }

    fn fits(&self, footprint: Footprint, room: Footprint) -> bool {
        let wary_items =
            if self.may_all_fit { self.protected_among(footprint) } else { footprint.items };
        self.fits_beside(footprint, room, slack_bytes(wary_items, self.most_slack_bytes))
    }

    /// Like `fits`, for items that are already above the cutoff. They may use the slack that was
    /// held back for them. Otherwise each page that they start would push the lowest of them out.
    fn still_fits(&self, footprint: Footprint, room: Footprint) -> bool {
        let most_bytes = self.most_slack_bytes / 4 * 3;
        self.fits_beside(footprint, room, slack_bytes(self.protected_among(footprint), most_bytes))
    }

    fn fits_beside(&self, footprint: Footprint, room: Footprint, slack_bytes: u64) -> bool {
        let bytes = (footprint.bytes as f64 * self.scale) as u64 + slack_bytes;
        footprint.items <= room.items && bytes <= room.bytes
    }

    /// How many of these items may be protected by `--keep` or `--preserve`.
    fn protected_among(&self, footprint: Footprint) -> u64 {
        self.ahead[KEPT..].iter().map(|footprint| footprint.items).sum::<u64>().min(footprint.items)
    }
}

/// The memory to hold back, given that each item may have to start a new page.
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
