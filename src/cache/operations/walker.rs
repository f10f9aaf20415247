//! Where the walk that frees invalidated items has got to.

use std::sync::atomic::{AtomicBool, AtomicU32};

use parking_lot::Mutex;

use crate::cache::invalidation::RuleNumber;

#[derive(Default)]
pub(super) struct Walker {
    /// Its lock comes before a shard's.
    pub(super) walk: Mutex<Option<Walk>>,
    /// Set from the arrival of a rule until a walk for it starts.
    pub(super) is_wanted: AtomicBool,
    /// The first second in which another walk may start. Many rules then share one.
    pub(super) next_second: AtomicU32,
    /// Set while the walk frees as much as eviction would.
    pub(super) is_freeing_batches: AtomicBool,
}

pub(super) struct Walk {
    /// The newest of the rules that it will retire.
    pub(super) rule: RuleNumber,
    pub(super) shard: usize,
    pub(super) position: u32,
}
