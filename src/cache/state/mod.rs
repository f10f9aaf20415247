//! The [`Cache`] itself: its shards, and what its threads share. `operations` and `maintenance` add
//! what is done with it.
//!
//! A thread holds at most one shard's lock at a time. `administering`, `joining` and the walker's
//! lock come before a shard's lock, and all others after it.
//!
//! May import `sizing` and every folder below it.

mod cache;
mod estimate;
mod read_counters;
mod walker;

pub use cache::Cache;
pub use estimate::{ItemSize, MemoryEstimate};
pub(super) use read_counters::{PROBE_LENGTHS, ReadCounters};
pub(super) use walker::Walk;
