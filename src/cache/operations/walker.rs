//! The state of the walk over the index that frees the items invalidated by `flush_prefix`.

use std::sync::atomic::{AtomicBool, AtomicU32};

use parking_lot::Mutex;

use crate::cache::invalidation::RuleNumber;

#[derive(Default)]
pub(super) struct Walker {
    /// The walk in progress. Lock this before any shard.
    pub(super) walk: Mutex<Option<Walk>>,
    /// Set from the arrival of a rule until a walk for it starts.
    pub(super) is_wanted: AtomicBool,
    /// The earliest second in which another walk may start. The delay lets many rules share one
    /// walk.
    pub(super) next_second: AtomicU32,
    /// Set if the last step freed a full batch, which makes a step as good a way to find room as
    /// eviction.
    pub(super) is_freeing_batches: AtomicBool,
}

pub(super) struct Walk {
    /// The newest rule that this walk will retire.
    pub(super) rule: RuleNumber,
    pub(super) shard: usize,
    pub(super) position: u32,
}
