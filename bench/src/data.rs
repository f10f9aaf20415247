//! Keys, values and the distributions they are drawn from. Everything is seeded, so every
//! server sees the same requests.

use std::ops::Range;
use std::path::Path;
use std::process::Command;
use std::sync::LazyLock;

use anyhow::{Context, Result, ensure};
use fastrand::Rng;

use crate::records::Records;

pub const KEY_BYTES: usize = 20;
pub const MIB: u64 = 1 << 20;
/// Under the default `-I`.
pub const LARGEST_VALUE: u32 = 1_000_000;
const HUGE_VALUE_BYTES: usize = 32 << 20;

/// Ids from here up belong to no workload's main key set.
pub const FRESH_IDS: u64 = 1 << 40;

/// Values start at one of this many offsets: few enough to stay in the processor's cache, and
/// enough that another key's value passes the check only once in as many tries.
const VALUE_OFFSETS: usize = 1 << 15;

static RANDOM_BYTES: LazyLock<Vec<u8>> = LazyLock::new(|| {
    let mut bytes = vec![0; VALUE_OFFSETS + HUGE_VALUE_BYTES];
    seeded().fill(&mut bytes);
    bytes
});

pub fn seeded() -> Rng {
    Rng::with_seed(0xebb)
}

/// A generator for the properties that a key keeps for good, such as its size.
pub fn seeded_by_key(id: u64) -> Rng {
    Rng::with_seed(scramble(id))
}

fn scramble(id: u64) -> u64 {
    id.wrapping_mul(0x9e37_79b9_7f4a_7c15).rotate_left(24)
}

/// An item's key and value follow from its id and size, so a hit is checked without a record of
/// what was stored.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Item {
    pub id: u64,
    pub size: u32,
    /// As on the wire: 0 for never, seconds, or a Unix time.
    pub expiry: u32,
    /// Where the value comes from. `None` for random bytes.
    pub records: Option<Records>,
}

impl Item {
    pub fn new(id: u64, size: u32) -> Self {
        Item { id, size, expiry: 0, records: None }
    }

    pub fn log_uniform(id: u64, smallest: u32, largest: u32) -> Self {
        let spread = f64::from(largest) / f64::from(smallest);
        Item::new(id, (f64::from(smallest) * spread.powf(seeded_by_key(id).f64())) as u32)
    }

    pub fn expiring(self, expiry: u32) -> Self {
        Item { expiry, ..self }
    }

    /// `key:` and a letter from `a` to `p` for each four bits of the id.
    pub fn key(self) -> [u8; KEY_BYTES] {
        const NIBBLES: u64 = u64::from_ne_bytes([0x0f; 8]);
        const LETTERS: u64 = u64::from_ne_bytes([b'a'; 8]);
        let mut key = [0; KEY_BYTES];
        key[..4].copy_from_slice(b"key:");
        key[4..12].copy_from_slice(&((self.id >> 4 & NIBBLES) + LETTERS).to_be_bytes());
        key[12..].copy_from_slice(&((self.id & NIBBLES) + LETTERS).to_be_bytes());
        key
    }

    /// The inverse of [`key`](Self::key).
    pub fn id_of(key: &[u8; KEY_BYTES]) -> u64 {
        let nibbles = |at: usize| {
            let letters = key[at..].first_chunk().expect("a key has two halves");
            u64::from_be_bytes(*letters) - u64::from_ne_bytes([b'a'; 8])
        };
        nibbles(4) << 4 | nibbles(12)
    }

    /// A value of one byte is a number, so that it can be a counter.
    pub fn value(self) -> &'static [u8] {
        if let Some(records) = self.records {
            return records.value(self.id);
        } else if self.size == 1 {
            return b"0";
        }
        &RANDOM_BYTES[scramble(self.id) as usize % VALUE_OFFSETS..][..self.size as usize]
    }

    pub fn payload_bytes(self) -> u64 {
        KEY_BYTES as u64 + u64::from(self.size)
    }
}

pub fn items(ids: Range<u64>, size: u32) -> impl Iterator<Item = Item> + Clone {
    ids.map(move |id| Item::new(id, size))
}

/// How many values of `size` take `share` of the memory, at memcached's 60 bytes of overhead.
pub fn count_filling(share: f64, memory_mib: u64, size: u32) -> u64 {
    (share * (memory_mib * MIB) as f64) as u64 / (Item::new(0, size).payload_bytes() + 60)
}

/// Fresh items that need half as much again as the memory, even at 32 bytes of overhead.
pub fn overfill(memory_mib: u64, item: impl Fn(u64) -> Item) -> impl Iterator<Item = Item> {
    let mut total = 0;
    (FRESH_IDS..).map(item).take_while(move |item| {
        total += item.payload_bytes() + 32;
        total < memory_mib * MIB * 3 / 2
    })
}

/// An endless stream of ids below `keys`, where rank r is drawn in proportion to r^-exponent.
pub fn zipf(exponent: f64, keys: u64) -> impl Iterator<Item = u64> {
    let mut total = 0.0;
    let cumulative: Vec<f64> = (1..=keys)
        .map(|rank| {
            total += (rank as f64).powf(-exponent);
            total
        })
        .collect();
    let mut rng = seeded();
    std::iter::repeat_with(move || {
        let draw = rng.f64() * total;
        cumulative.partition_point(|&sum| sum < draw) as u64
    })
}

/// The contents of an .xz file.
pub fn unpack(path: &Path) -> Result<Vec<u8>> {
    let xz = Command::new("xz").args(["-dc", "--"]).arg(path).output();
    let xz = xz.context("cannot run xz, which unpacks traces and records")?;
    ensure!(xz.status.success(), "{}", String::from_utf8_lossy(&xz.stderr).trim());
    Ok(xz.stdout)
}

/// A recorded sequence of keys.
pub struct Trace {
    pub name: String,
    ids: Vec<u32>,
}

impl Trace {
    const MOST_REQUESTS: usize = 1_500_000;

    pub fn read(path: &Path) -> Result<Self> {
        let bytes = unpack(path)?;
        let (words, rest) = bytes.as_chunks();
        let whole = rest.is_empty() && !words.is_empty();
        ensure!(whole, "{} does not hold 32-bit keys", path.display());
        Ok(Trace {
            name: path.file_prefix().unwrap_or_default().to_string_lossy().into_owned(),
            ids: words.iter().take(Self::MOST_REQUESTS).copied().map(u32::from_be_bytes).collect(),
        })
    }

    /// Traces hold no sizes. Pages get more room than database objects.
    pub fn requests(&self) -> Vec<Item> {
        let size = if self.name.starts_with("web") { 8000 } else { 4000 };
        self.ids.iter().map(|&id| Item::new(id.into(), size)).collect()
    }
}

#[cfg(test)]
mod tests {
    use std::collections::HashSet;

    use super::*;

    #[test]
    fn distinct_ids_have_distinct_printable_keys() {
        let ids = (0..5000).chain(FRESH_IDS..FRESH_IDS + 5000);
        let keys: HashSet<_> = ids.map(|id| Item::new(id, 1).key()).collect();
        assert_eq!(keys.len(), 10_000);
        assert!(keys.iter().flatten().all(u8::is_ascii_graphic));
    }

    #[test]
    fn zipf_draws_the_first_rank_twice_as_often_as_the_second() {
        let count = |id| zipf(1.0, 100).take(100_000).filter(|&drawn| drawn == id).count() as f64;
        assert!((count(0) / count(1) - 2.0).abs() < 0.1);
    }
}
