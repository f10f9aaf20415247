//! Chooses the number of shards.
//!
//! More shards mean less contention between writers. But each shard starts a page for every size
//! class that it stores, so even a few items of mixed sizes take about a megabyte per shard.

use crate::cache::item::{ClassId, MAX_SHARD_BYTES, MAX_SHARDS};
use crate::sys::memory::PAGE_BYTES;

/// The smallest size of a shard. With up to four shards half of this is enough, because the first
/// few reduce contention the most.
const LEAST_SHARD_BYTES: usize = 32 << 20;
const MOST_SHARDS_PER_THREAD: usize = 16;
/// With up to this many shards, their partly filled pages are few enough to be fully resident.
const MODEST_SHARDS: usize = 64;
/// The shard count exceeds [`MODEST_SHARDS`] only to keep this ratio, and then at most doubles.
const LEAST_SHARDS_PER_THREAD: usize = 4;

/// The base-2 logarithm of the number of shards.
pub fn shard_bits(memory_bytes: usize, threads: usize) -> u32 {
    let affordable =
        (memory_bytes / LEAST_SHARD_BYTES).max((2 * memory_bytes / LEAST_SHARD_BYTES).min(4));
    let useful = (MOST_SHARDS_PER_THREAD * threads).min(MODEST_SHARDS);
    let needed = (LEAST_SHARDS_PER_THREAD * threads).min(2 * MODEST_SHARDS);
    let addressable = (2 * memory_bytes).div_ceil(MAX_SHARD_BYTES).next_power_of_two();
    affordable.min(useful.max(needed)).clamp(addressable, MAX_SHARDS).ilog2()
}

/// How much memory to map without huge pages. With many shards, most of the first pages are barely
/// used, and a huge page would make them fully resident.
pub fn sparse_bytes(shard_bits: u32) -> usize {
    match 1 << shard_bits {
        ..=MODEST_SHARDS => 0,
        shards => shards * ClassId::COUNT * PAGE_BYTES,
    }
}
