//! Finds the keys with the most reads, writes or bytes, in a fixed amount of memory.
//!
//! A count-min sketch counts every key, and the names of the keys with the highest counts are
//! stored. There are two generations of counts, so that old traffic can be forgotten by dropping
//! the older one.

const ROWS: usize = 4;
const COLUMNS: usize = 1024;
/// How many key names are stored. At most 100 keys can have 1% each, so this holds them all.
const NAMES: usize = 128;
/// Below this share of the total, a key's count cannot be told from hash collisions.
const LEAST_SHARE: f32 = 1.0 / 400.0;

struct Sketch {
    cells: Box<[[f32; COLUMNS]]>,
    total: f32,
}

impl Default for Sketch {
    fn default() -> Self {
        Self { cells: vec![[0.0; _]; ROWS].into(), total: 0.0 }
    }
}

fn column(hash: u64, row: usize) -> usize {
    (hash >> (16 * row)) as usize % COLUMNS
}

impl Sketch {
    fn count(&self, hash: u64) -> f32 {
        (0..ROWS).map(|row| self.cells[row][column(hash, row)]).fold(f32::MAX, f32::min)
    }

    /// Adds to a key's count and returns the new count. Cells that are already higher are left
    /// alone (a conservative update), which reduces the error from collisions.
    fn add(&mut self, hash: u64, amount: f32) -> f32 {
        let count = self.count(hash) + amount;
        for (row, cells) in self.cells.iter_mut().enumerate() {
            cells[column(hash, row)] = cells[column(hash, row)].max(count);
        }
        self.total += amount;
        count
    }
}

#[derive(Default)]
pub(super) struct HotKeys {
    newer: Sketch,
    older: Sketch,
    hashes: Vec<u64>,
    names: Vec<Box<[u8]>>,
    /// A lower bound for the counts of the stored names, once all [`NAMES`] places are taken.
    floor: f32,
}

impl HotKeys {
    pub(super) fn add(&mut self, key: &[u8], hash: u64, amount: f32) {
        let newer = self.newer.add(hash, amount);
        // Compare within the newer generation only, so that heavy traffic in the past does not hide
        // a newly hot key.
        if newer < self.newer.total * LEAST_SHARE || self.hashes.contains(&hash) {
            return;
        }
        if self.names.len() == NAMES {
            let count = newer + self.older.count(hash);
            if count <= self.floor {
                return;
            }
            let counts = self.hashes.iter().map(|&hash| self.count(hash)).enumerate();
            let Some((coldest, floor)) = counts.min_by(|one, other| one.1.total_cmp(&other.1))
            else {
                return;
            };
            self.floor = floor;
            if count <= floor {
                return;
            }
            self.hashes.swap_remove(coldest);
            self.names.swap_remove(coldest);
        }
        self.hashes.push(hash);
        self.names.push(key.into());
    }

    pub(super) fn begin_generation(&mut self) {
        (self.older, self.floor) = (std::mem::take(&mut self.newer), 0.0);
    }

    /// The larger of the two generations' totals.
    pub(super) fn greater_total(&self) -> f32 {
        self.newer.total.max(self.older.total)
    }

    pub(super) fn total(&self) -> f32 {
        self.newer.total + self.older.total
    }

    /// The stored keys with their counts, highest first.
    pub(super) fn list(&self) -> Vec<(Box<[u8]>, f32)> {
        let counts = self.hashes.iter().map(|&hash| self.count(hash));
        let mut list: Vec<_> = self.names.iter().cloned().zip(counts).collect();
        list.retain(|&(_, count)| count > self.total() * LEAST_SHARE);
        list.sort_by(|one, other| other.1.total_cmp(&one.1));
        list
    }

    /// The first key's share of the total, or zero if [`list`](Self::list) is empty.
    pub(super) fn hottest_share(&self) -> f32 {
        let shares = self.hashes.iter().map(|&hash| self.count(hash) / self.total());
        shares.filter(|&share| share > LEAST_SHARE).fold(0.0, f32::max)
    }

    fn count(&self, hash: u64) -> f32 {
        self.newer.count(hash) + self.older.count(hash)
    }
}
