//! Reading a value from flash a second time, for a reply that has been partly sent.
//!
//! A client that stops reading would keep its value in the transfer budget, and a crowd of such
//! clients would leave none of it to others. So the reply can let go of the value, and get it again
//! when its client reads on. If the item leaves meanwhile, its record is read where it was, which
//! works until the file has no other segment to reuse.

use std::sync::Arc;

use super::flash_reads::Wait;
use super::handle::Handle;
use crate::cache::item::Key;
use crate::cache::memory::{Admission, Pages};
use crate::cache::shard::{Found, Lookup};
use crate::cache::tier::{Bookmark, FlashAddress, ReadBatch, ReadPurpose, ReadStatus, RecordKey};
use crate::cache::time::Time;

/// Names one write of a key, whose value was read from flash.
pub struct FlashValue {
    key: RecordKey,
    serial: u64,
    address: FlashAddress,
    _bookmark: Bookmark,
}

impl FlashValue {
    /// `None` if the value is in RAM.
    pub fn of(found: Found<'_>) -> Option<Box<Self>> {
        let (address, key) = (found.address()?, found.item.key().try_into().ok()?);
        let _bookmark = found.bookmark()?;
        Some(Box::new(Self { key, serial: found.serial(), address, _bookmark }))
    }
}

pub enum Reread {
    Done(Arc<Pages>),
    /// Call again once this wait is over.
    Later(Wait),
    /// The item has left and its record has been overwritten, or the disk cannot read it.
    Gone,
}

impl Handle {
    /// Gets the value's pages again. The caller keeps `recalls` from one call to the next.
    pub fn reread(
        &mut self,
        value: &FlashValue,
        recalls: &mut Option<Box<ReadBatch>>,
        now: Time,
    ) -> Reread {
        let key = Key { bytes: &value.key, hash: self.hash(&value.key) };
        let cache = &*self.cache;
        let Some(tier) = cache.tier() else { return Reread::Gone };
        let earlier = recalls.take();
        match earlier.as_ref().map_or(ReadStatus::NotAsked, |it| it.get(key.hash, value.serial)) {
            ReadStatus::Value(read) => {
                return read.pages.clone().map_or(Reread::Gone, Reread::Done);
            }
            ReadStatus::Pending if earlier.as_ref().is_some_and(|it| !it.have_ended(tier)) => {
                *recalls = earlier;
                return Reread::Later(Wait::Disk);
            }
            ReadStatus::Pending | ReadStatus::Unreadable(_) => return Reread::Gone,
            ReadStatus::NotAsked => {}
        }
        // The cleaner may have moved the value, or it may have come back to RAM.
        let (pages, moved_to) = self.read_shard(key.hash, |shard| match shard.find(key, now) {
            Lookup::Live(at) if shard.found(at).serial() == value.serial => {
                (shard.found(at).pages().cloned(), shard.found(at).address())
            }
            _ => (None, None),
        });
        if let Some(pages) = pages {
            return Reread::Done(pages);
        }
        let address = moved_to.unwrap_or(value.address);
        let mut new =
            Box::new(ReadBatch::new(ReadPurpose::Resend, self.waker.clone(), earlier, now));
        let recall =
            new.add(tier, (cache.budget(), ReadPurpose::Resend), (key, value.serial), address, now);
        let wait = match recall {
            Ok(recall) => {
                self.unsubmitted.push(recall);
                Wait::Disk
            }
            Err(Admission::Queued) => Wait::Budget,
            Err(_) => return Reread::Gone,
        };
        *recalls = Some(new);
        Reread::Later(wait)
    }
}
