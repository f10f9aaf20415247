//! Reading a value from flash a second time, for a reply that has been partly sent.
//!
//! A client that stops reading would keep its value in the transfer budget, and a crowd of such
//! clients would leave none of it to others. So the reply can let go of the value, and get it again
//! when its client reads on. If the item leaves meanwhile, its record is read where it was, which
//! works until the file has no other segment to reuse.

use std::sync::Arc;

use super::handle::Handle;
use super::wait::{PendingReads, Wait};
use crate::cache::item::Key;
use crate::cache::memory::{Admission, Pages};
use crate::cache::shard::{Found, Lookup};
use crate::cache::tier::{Bookmark, FlashAddress, ReadBatch, ReadPurpose, ReadStatus, RecordKey};
use crate::cache::time::Time;

/// Identifies a value that was read from flash, so that exactly that value can be read again.
pub struct FlashValue {
    key: RecordKey,
    version: u64,
    address: FlashAddress,
    _bookmark: Bookmark,
}

impl FlashValue {
    /// `None` if the value is in RAM, or its record is compressed and so is not what is sent.
    pub fn of(found: Found<'_>) -> Option<Box<Self>> {
        if found.compressed().is_some() {
            return None;
        }
        let (address, key) = (found.address()?, found.item.key().try_into().ok()?);
        let _bookmark = found.bookmark()?;
        Some(Box::new(Self { key, version: found.version(), address, _bookmark }))
    }
}

impl Handle {
    /// Returns the value's pages. `None` means that the item has left and its record has been
    /// overwritten, or that the disk cannot read the record.
    pub fn reread(
        &mut self,
        value: &FlashValue,
        reads: &mut PendingReads,
        now: Time,
    ) -> Result<Option<Arc<Pages>>, Wait> {
        let key = Key { bytes: &value.key, hash: self.hash(&value.key) };
        let cache = &*self.cache;
        let Some(tier) = cache.tier() else { return Ok(None) };
        let earlier = reads.flash.take();
        match earlier.as_ref().map_or(ReadStatus::NotAsked, |it| it.get(key.hash, value.version)) {
            ReadStatus::Value(read) => return Ok(read.pages.clone()),
            ReadStatus::Pending if earlier.as_ref().is_some_and(|it| !it.have_ended(tier)) => {
                reads.flash = earlier;
                return Err(Wait::Flash);
            }
            ReadStatus::Pending | ReadStatus::Unreadable(_) => return Ok(None),
            ReadStatus::NotAsked => {}
        }
        // The cleaner may have moved the value, or it may have come back to RAM.
        let (pages, moved_to) = self.read_shard(key.hash, |shard| match shard.find(key, now) {
            Lookup::Live(at) if shard.found(at).version() == value.version => {
                (shard.found(at).pages().cloned(), shard.found(at).address())
            }
            _ => (None, None),
        });
        if pages.is_some() {
            return Ok(pages);
        }
        let (address, purpose) = (moved_to.unwrap_or(value.address), ReadPurpose::Resend);
        let mut batch = Box::new(ReadBatch::new(purpose, self.waker.clone(), earlier, now));
        let wait =
            match batch.add(tier, (cache.budget(), purpose), (key, value.version), address, now) {
                Ok(read) => {
                    self.unsubmitted.push(read);
                    Wait::Flash
                }
                Err(Admission::Queued) => Wait::Budget,
                Err(_) => return Ok(None),
            };
        reads.flash = Some(batch);
        Err(wait)
    }
}
