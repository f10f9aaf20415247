//! The state of the walk over the index that frees the items invalidated by `flush_prefix`.

use std::sync::atomic::{AtomicBool, AtomicU32};

use parking_lot::Mutex;

use crate::cache::invalidation::RuleNumber;

#[derive(Default)]
pub(in crate::cache) struct Walker {
    /// The walk in progress. Lock this before any shard.
    pub(in crate::cache) walk: Mutex<Option<Walk>>,
    /// Set from the arrival of a rule until a walk for it starts.
    pub(in crate::cache) is_wanted: AtomicBool,
    /// The earliest second in which another walk may start. The delay lets many rules share one
    /// walk.
    pub(in crate::cache) next_second: AtomicU32,
    /// Set if the last step freed a full batch, which makes a step as good a way to find room as
    /// eviction.
    pub(in crate::cache) is_freeing_batches: AtomicBool,
}

pub(in crate::cache) struct Walk {
    /// The newest rule that this walk will retire.
    pub(in crate::cache) rule: RuleNumber,
    pub(in crate::cache) shard: usize,
    pub(in crate::cache) position: u32,
}
