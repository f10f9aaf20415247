//! How many shards a cache has.
//!
//! More shards keep writers apart. But each begins a page for every class that it meets, so a few
//! items of mixed sizes take about a megabyte a shard.

use crate::cache::item::{ClassId, MAX_SHARD_BYTES, MAX_SHARDS};
use crate::sys::memory::PAGE_BYTES;

/// A small cache has few. The first four may be half this size, since they do most to keep
/// workers apart.
const LEAST_SHARD_BYTES: usize = 32 << 20;
const MOST_SHARDS_PER_THREAD: usize = 16;
/// Up to this many, the pages that they begin may be resident whole.
const MODEST_SHARDS: usize = 64;
/// Beyond [`MODEST_SHARDS`], more are added only to keep to this, and only up to twice as many.
const LEAST_SHARDS_PER_THREAD: usize = 4;

pub fn shard_bits(memory_bytes: usize, threads: usize) -> u32 {
    let affordable =
        (memory_bytes / LEAST_SHARD_BYTES).max((2 * memory_bytes / LEAST_SHARD_BYTES).min(4));
    let useful = (MOST_SHARDS_PER_THREAD * threads).min(MODEST_SHARDS);
    let needed = (LEAST_SHARDS_PER_THREAD * threads).min(2 * MODEST_SHARDS);
    let addressable = (2 * memory_bytes).div_ceil(MAX_SHARD_BYTES).next_power_of_two();
    affordable.min(useful.max(needed)).clamp(addressable, MAX_SHARDS).ilog2()
}

/// How much of the memory is better off without huge pages, in which what is untouched is resident.
pub fn sparse_bytes(shard_bits: u32) -> usize {
    match 1 << shard_bits {
        ..=MODEST_SHARDS => 0,
        shards => shards * ClassId::COUNT * PAGE_BYTES,
    }
}
