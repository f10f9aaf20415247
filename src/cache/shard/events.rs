//! The events that a shard reports when items are stored and removed, for `watch`, `--trace-keys`
//! and `stats keyspace`.

use super::counters::Reason;
use super::draft::Draft;
use crate::cache::item::{ClassId, Item, Mark, Weight};
use crate::cache::time::{Deadline, Time};

/// Everything about an item but its value and CAS token.
#[derive(Clone, Copy, Debug)]
pub struct ItemInfo<'a> {
    pub key: &'a [u8],
    /// The client that stored the key sent it in base64.
    pub binary_key: bool,
    pub class: ClassId,
    /// The size of the header, key and value.
    pub size_bytes: usize,
    pub value_bytes: usize,
    pub flags: u32,
    pub deadline: Deadline,
    pub idle_seconds: u32,
    pub fetched: bool,
    pub stale: bool,
    /// Some client has been told to recompute the value.
    pub leased: bool,
    pub weight: Weight,
}

impl<'a> ItemInfo<'a> {
    #[inline(always)]
    pub(in crate::cache) fn of(item: Item<'a>, now: Time) -> Self {
        let marks = item.marks();
        Self {
            key: item.key(),
            binary_key: marks.has(Mark::BinaryKey),
            class: item.whole_class(),
            size_bytes: item.whole_bytes(),
            value_bytes: item.value_bytes(),
            flags: item.flags(),
            deadline: item.deadline(),
            idle_seconds: marks.idle_seconds(now),
            fetched: marks.has(Mark::Fetched),
            stale: marks.has(Mark::Stale),
            leased: marks.has(Mark::Leased),
            weight: item.weight(),
        }
    }

    pub(in crate::cache) fn of_draft(draft: &Draft<'a>) -> Self {
        let content = &draft.content;
        Self {
            key: content.key,
            binary_key: draft.marks.has(Mark::BinaryKey),
            class: content.shape().class(),
            size_bytes: content.size_bytes(),
            value_bytes: content.value.bytes(),
            flags: content.flags,
            deadline: draft.deadline,
            idle_seconds: 0,
            fetched: false,
            stale: false,
            leased: false,
            weight: Weight::UNKNOWN,
        }
    }
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Event {
    Stored,
    Left(Reason),
}

/// Is told when items are stored and removed. It is called under a shard's lock, so it must be
/// quick and must not call the cache.
pub trait Observer: Send + Sync {
    fn is_listening(&self) -> bool;
    fn observe(&self, event: Event, item: &ItemInfo<'_>, now: Time);
    /// Reports a sampled eviction that stands for `weight` evictions. It is called even if
    /// `is_listening` is false.
    fn note_eviction(&self, _key: &[u8], _weight: u64) {}
}
