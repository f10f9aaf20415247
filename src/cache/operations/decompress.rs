//! What an operation does when the value that it needs is compressed, and how dictionaries pass
//! between processes.
//!
//! The operation's first attempt finds no plain value, as it would for a value on flash. The handle
//! then decompresses the value, and the operation runs again at once. It uses that value only if
//! the item has not been written since.

use std::sync::Arc;

use super::handle::{Handle, NoMemory};
use super::plain_value::PlainValue;
use super::wait::{PendingReads, Wait};
use crate::cache::compression::{CompressedCopy, DecompressError, Dictionary, SharedDictionary};
use crate::cache::item::Key;
use crate::cache::memory::{Claim, OwnedValue};
use crate::cache::shard::{Found, Lookup, Reason, Replacement};
use crate::cache::state::Cache;
use crate::cache::time::Time;
use crate::sys::memory::PAGE_BYTES;

/// Dictionaries from another process are accepted until all take this part of the memory. That is
/// more than a process trains, so that they also fit a smaller cache, or beside its own.
const INSTALLED_PART: usize = 4;

/// What a value is decompressed for.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Purpose {
    /// A client may be slow to read it, so its pages have to be charged to an account.
    Reply,
    Update,
}

/// What the operation is to do next.
#[derive(PartialEq)]
pub(super) enum Next {
    RunAgain,
    ReadFlash,
}

/// How far decompression has got under the shard's lock.
enum Begun {
    /// A large value is decompressed once the lock is released.
    Copied(CompressedCopy),
    Finished(Result<(), DecompressError>),
}

impl Handle {
    /// Decompresses the key's value, if that is needed and possible. Call it with no shard locked.
    #[inline(never)]
    pub(super) fn decompress(
        &mut self,
        key: Key<'_>,
        purpose: Purpose,
        reads: &PendingReads,
        now: Time,
    ) -> Result<Next, Wait> {
        let (serial, begun) = match self.begin_decompressing(key, reads, now) {
            Ok(begun) => begun,
            Err(next) => return Ok(next),
        };
        let outcome = match begun {
            Begun::Finished(outcome) => outcome,
            Begun::Copied(copy) => self.decompress_large(key, serial, &copy, purpose, now)?,
        };
        match outcome {
            Ok(()) => {
                self.plain.owner = Some((key.hash, serial));
                self.counters.decompressed.add(1);
                self.counters.decompressed_bytes.add(self.plain.value.as_value().bytes() as u64);
            }
            Err(DecompressError::Damaged) => self.remove_damaged(key, serial, now),
            Err(DecompressError::NoMemory) => return Err(Wait::Budget),
        }
        Ok(Next::RunAgain)
    }

    /// Returns the item's serial number too. `Err` if there is nothing to decompress.
    fn begin_decompressing(
        &mut self,
        key: Key<'_>,
        reads: &PendingReads,
        now: Time,
    ) -> Result<(u64, Begun), Next> {
        self.plain.clear();
        let PlainValue { decompressor, value, cached, .. } = &mut self.plain;
        self.cache.shards[self.cache.shard_of(key.hash)].lock.read(self.thread, |shard| {
            let Lookup::Live(at) = shard.find(key, now) else { return Err(Next::RunAgain) };
            let found = cached.attach(key, shard.found(at), reads).ok_or(Next::ReadFlash)?;
            let encoding = found.encoding().ok_or(Next::RunAgain)?;
            let begun = if encoding.value_bytes < PAGE_BYTES && !found.is_on_flash() {
                let (stored, bytes) = (found.slices(), found.stored_bytes());
                Begun::Finished(decompressor.decompress(encoding, stored, bytes, value))
            } else {
                Begun::Copied(found.to_compressed_copy().ok_or(Next::RunAgain)?)
            };
            Ok((found.serial(), begun))
        })
    }

    /// Each reply gets a copy of its own, at the expense of the transfer budget. Once slow readers
    /// have taken half of that, the item is made plain, so that its readers share its pages.
    fn decompress_large(
        &mut self,
        key: Key<'_>,
        serial: u64,
        copy: &CompressedCopy,
        purpose: Purpose,
        now: Time,
    ) -> Result<Result<(), DecompressError>, Wait> {
        let (budget, may_evict) = (self.cache.budget(), self.cache.common.options.evict);
        let mut claim = Claim::empty(&budget.account);
        let ceiling = budget.sixteenths(if may_evict { 8 } else { 15 });
        let needs_claim = purpose == Purpose::Reply && copy.value_bytes >= PAGE_BYTES;
        let is_unpaid = needs_claim && !claim.resize_below(copy.value_bytes, ceiling);
        if is_unpaid && !may_evict && self.cache.free_bytes() < 2 * copy.value_bytes {
            return Err(Wait::Budget);
        }
        let outcome = self.plain.decompressor.decompress_copy(copy, &mut self.plain.value);
        if outcome.is_ok() && is_unpaid {
            let value = std::mem::take(&mut self.plain.value);
            let has_room = self.store_plain(key, serial, &value, now).is_ok();
            return Err(if has_room { Wait::Turn } else { Wait::Budget });
        }
        if let Some(pages) = self.plain.value.pages.as_ref().filter(|_| needs_claim) {
            pages.bill_to(&mut claim);
        }
        Ok(outcome)
    }

    fn store_plain(
        &self,
        key: Key<'_>,
        serial: u64,
        value: &OwnedValue,
        now: Time,
    ) -> Result<(), NoMemory> {
        let is_replaced = self.write(key, value.as_value(), now, |shard, at| {
            let is_same = |found: Found<'_>| found.serial() == serial && found.item.is_compressed();
            let Some(at) = at.filter(|&at| is_same(shard.found(at))) else { return Ok(false) };
            shard.replace_value(key.hash, at, Replacement::plain(value.as_value())).map(|()| true)
        })?;
        if is_replaced {
            self.cache.common.compression.counters.expanded.add_shared(1);
            self.cache.keep_plain(key.hash);
        }
        Ok(())
    }

    #[cold]
    fn remove_damaged(&self, key: Key<'_>, serial: u64, now: Time) {
        self.cache.change(self.cache.shard_of(key.hash), now, |shard| {
            let at = shard.find_to_change(key, now);
            if let Some(at) = at.filter(|&at| shard.found(at).serial() == serial) {
                shard.remove(key.hash, at, Reason::Lost, now);
                self.cache.common.compression.counters.damaged.add_shared(1);
            }
        });
    }

    /// Call after a read has used the decompressed value.
    #[inline(never)]
    pub(super) fn note_compressed_hit(&mut self, key: Key<'_>) {
        self.plain.clear();
        let popularity = self.cache.common.compression.popularity.as_ref();
        if popularity.is_some_and(|popularity| popularity.note_read(key.hash)) {
            self.cache.keep_plain(key.hash);
        }
    }
}

impl Cache {
    /// Every dictionary that an item may refer to. Each keeps its number while it is held.
    pub fn dictionaries(&self) -> Vec<Arc<SharedDictionary>> {
        self.common.compression.dictionaries()
    }

    /// Adds a dictionary from another process, at any time and with or without `--compress`. Hold
    /// the result until its items have been [restored](Handle::restore). `None` if the bytes are
    /// not a dictionary, or there is no room for one more.
    pub fn install_dictionary(&self, bytes: &[u8]) -> Option<Arc<SharedDictionary>> {
        self.common.compression.add(Dictionary::new(bytes)?, self.memory_limit() / INSTALLED_PART)
    }
}
