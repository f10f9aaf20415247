//! Where a handle keeps a value that it has decompressed, or read from the page cache, until its
//! operation has run again.

use super::wait::PendingReads;
use crate::cache::compression::Decompressor;
use crate::cache::item::{Key, KeyHash};
use crate::cache::memory::OwnedValue;
use crate::cache::shard::Found;
use crate::cache::state::Cache;
use crate::cache::tier::ReadStatus;

/// The value that a handle has just decompressed.
pub(super) struct PlainValue {
    pub(super) decompressor: Decompressor,
    pub(super) value: OwnedValue,
    /// The hash of its key, and its item's serial number.
    pub(super) owner: Option<(KeyHash, u64)>,
    pub(super) cached: CachedRecord,
}

/// The stored value that a handle has just read from the page cache.
#[derive(Default)]
pub(super) struct CachedRecord {
    pub(super) value: OwnedValue,
    /// The hash of its key, and its item's version.
    pub(super) owner: Option<(KeyHash, u64)>,
}

impl CachedRecord {
    /// Returns the item with its stored value attached, or `None` if that has yet to come from flash.
    #[inline(always)]
    pub(super) fn attach<'a>(
        &'a self,
        key: Key<'_>,
        found: Found<'a>,
        reads: &'a PendingReads,
    ) -> Option<Found<'a>> {
        if found.is_on_flash() {
            Some(found.with_value(self.flash_value(key.hash, found.version(), reads)?))
        } else {
            Some(found)
        }
    }

    /// An item's value from flash, whether it was read here or by a reader thread.
    #[cold]
    pub(super) fn flash_value<'a>(
        &'a self,
        hash: KeyHash,
        version: u64,
        reads: &'a PendingReads,
    ) -> Option<&'a OwnedValue> {
        match reads.status(hash, version) {
            ReadStatus::Value(value) => Some(value),
            _ => (self.owner == Some((hash, version))).then_some(&self.value),
        }
    }
}

impl PlainValue {
    pub(super) fn new(cache: &Cache) -> Self {
        let decompressor = Decompressor::new(&cache.common.compression, &cache.common.descriptors);
        Self {
            decompressor,
            value: OwnedValue::default(),
            owner: None,
            cached: CachedRecord::default(),
        }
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
            self.cached.attach(key, found, reads)
        }
    }

    /// Lets go of the value's pages, if it has any.
    #[inline]
    pub(super) fn clear(&mut self) {
        (self.owner, self.value.pages) = (None, None);
    }
}
