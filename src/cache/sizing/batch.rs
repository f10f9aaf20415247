//! What a worker notes of its requests for the sample.

use crate::cache::item::{Content, Item, Weight};
use crate::cache::time::Deadline;

/// What the sample needs to know of an item.
#[derive(Clone, Copy, PartialEq)]
pub struct Sampled {
    pub payload_bytes: u32,
    pub(super) weight: Weight,
    pub(super) deadline: Deadline,
}

impl Sampled {
    #[inline(always)]
    pub fn new(content: &Content<'_>, weight: Weight, deadline: Deadline) -> Self {
        Self { payload_bytes: content.payload_bytes() as u32, weight, deadline }
    }

    #[inline(always)]
    pub fn of(item: Item<'_>) -> Self {
        let payload_bytes = item.payload_bytes() as u32;
        Self { payload_bytes, weight: item.weight(), deadline: item.deadline() }
    }
}

#[derive(Clone, Copy, PartialEq)]
pub enum Access {
    Hit(Sampled),
    Miss,
    Store(Sampled),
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
