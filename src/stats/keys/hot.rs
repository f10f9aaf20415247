//! The keys with the most of one measure, such as reads, in fixed memory.
//!
//! A count-min sketch counts every key, and the names are kept of those that stand out. There are
//! two generations of counts, so that the older can be dropped whole.

const ROWS: usize = 4;
const COLUMNS: usize = 1024;
/// More than can have 1% each.
const NAMES: usize = 128;
/// Below this share, a key cannot be told from those that it collides with.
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

    /// A cell that is higher already stays as it is, which keeps the others' counts out of it.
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
    /// Once the names are full, none of them has a lower count.
    floor: f32,
}

impl HotKeys {
    pub(super) fn add(&mut self, key: &[u8], hash: u64, amount: f32) {
        let newer = self.newer.add(hash, amount);
        // Judged by the newer counts, so that a key is not held back by a busier past.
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

    /// Of the generation that has more.
    pub(super) fn greater_total(&self) -> f32 {
        self.newer.total.max(self.older.total)
    }

    pub(super) fn total(&self) -> f32 {
        self.newer.total + self.older.total
    }

    /// The hottest first.
    pub(super) fn list(&self) -> Vec<(Box<[u8]>, f32)> {
        let counts = self.hashes.iter().map(|&hash| self.count(hash));
        let mut list: Vec<_> = self.names.iter().cloned().zip(counts).collect();
        list.retain(|&(_, count)| count > self.total() * LEAST_SHARE);
        list.sort_by(|one, other| other.1.total_cmp(&one.1));
        list
    }

    fn count(&self, hash: u64) -> f32 {
        self.newer.count(hash) + self.older.count(hash)
    }
}
