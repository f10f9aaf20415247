//! Where a handle keeps a decompressed value until its operation has run again.

use super::wait::PendingReads;
use crate::cache::compression::Decompressor;
use crate::cache::item::{Key, KeyHash};
use crate::cache::memory::OwnedValue;
use crate::cache::shard::Found;
use crate::cache::state::Cache;

/// The value that a handle has just decompressed.
pub(super) struct PlainValue {
    pub(super) decompressor: Decompressor,
    pub(super) value: OwnedValue,
    /// The hash of its key, and its item's serial number.
    pub(super) owner: Option<(KeyHash, u64)>,
}

impl PlainValue {
    pub(super) fn new(cache: &Cache) -> Self {
        let decompressor = Decompressor::new(&cache.common.compression, &cache.common.descriptors);
        Self { decompressor, value: OwnedValue::default(), owner: None }
    }

    /// Returns the item with its plain value within reach, or `None` if the value has yet to come
    /// from flash or to be decompressed.
    #[inline(always)]
    pub(super) fn attach<'a>(
        &'a self,
        key: Key<'_>,
        found: Found<'a>,
        reads: &'a PendingReads,
    ) -> Option<Found<'a>> {
        if found.item.is_compressed() {
            (self.owner == Some((key.hash, found.serial()))).then(|| found.with_value(&self.value))
        } else {
            reads.with_value(key, found)
        }
    }

    /// Lets go of the value's pages, if it has any.
    #[inline]
    pub(super) fn clear(&mut self) {
        (self.owner, self.value.pages) = (None, None);
    }
}
