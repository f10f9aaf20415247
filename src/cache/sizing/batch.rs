//! What a worker notes of its requests for the sample.

use crate::cache::time::Deadline;

#[derive(Clone, Copy, PartialEq)]
pub enum Access {
    Hit { bytes: usize, deadline: Deadline },
    Miss,
    Store { bytes: usize, deadline: Deadline },
    Touch { deadline: Deadline },
    Delete,
}

/// What one handle has seen since it last took the sample's lock.
#[derive(Default)]
pub struct Batch {
    pub(super) accesses: Vec<(u32, Access)>,
    /// These two count every key, sampled or not.
    pub(super) reads: u32,
    pub(super) misses: u32,
}
