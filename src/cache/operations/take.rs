//! Moving items from the cache of one process to that of the process which replaces it.

use std::sync::atomic::Ordering::Relaxed;

use super::dump::Exported;
use super::handle::Handle;
use super::import::Imported;
use crate::cache::item::{Key, KeyHash, Mark, SlotRef};
use crate::cache::shard::{Reason, Restored, Shard};
use crate::cache::sizing::{Access, Sampled};
use crate::cache::state::Cache;
use crate::cache::time::Time;

/// Free pages go back to the system once there are this many.
const RELEASED_PAGES: usize = 16;
/// How many pages one call may compact.
const MOST_COMPACTIONS: usize = 32;

/// The position of [`Cache::take_some`].
#[derive(Default)]
pub struct TakeCursor {
    shard: usize,
    /// For each shard, the next page to empty.
    pages: Vec<usize>,
}

/// What an item keeps through an upgrade, and not through a restart.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct Continuity {
    pub cas: u64,
    pub idle_seconds: u32,
    pub leased: bool,
}

impl Cache {
    /// Removes the key's item, and shows it to `visit` if it was live.
    pub fn take(&self, key: &[u8], now: Time, visit: impl FnOnce(Exported<'_>)) {
        let key = Key { bytes: key, hash: self.common.hasher.hash(key) };
        self.change(self.shard_of(key.hash), now, |shard| {
            if let Some(at) = shard.find_to_change(key, now) {
                self.take_out(shard, (key.hash, at), now, visit);
            }
        })
    }

    /// Removes the items of one page, and shows the live ones to `visit` until that returns false.
    /// Returns false if the cache is empty. Each call goes to the next shard, so that the shards of
    /// the cache which gets the items fill evenly.
    pub fn take_some(
        &self,
        cursor: &mut TakeCursor,
        now: Time,
        mut visit: impl FnMut(Exported<'_>) -> bool,
    ) -> bool {
        cursor.pages.resize(self.shards.len(), 0);
        self.round_from(cursor.shard).any(|number| {
            cursor.shard = (number + 1) % self.shards.len();
            self.change(number, now, |shard| {
                let items = next_items(shard, &mut cursor.pages[number]);
                items.iter().for_each(|&at| shard.slabs().prefetch(at, 64));
                let items = Vec::from_iter(items.into_iter().map(|at| (shard.hash_of(at), at)));
                items.iter().for_each(|&(hash, _)| shard.index().prefetch(hash));
                items.iter().for_each(|&(_, at)| shard.prefetch_neighbours(at));
                let mut wants_more = true;
                for &item in &items {
                    self.take_out(shard, item, now, |item| wants_more = visit(item));
                    if !wants_more {
                        break;
                    }
                }
                !items.is_empty()
            })
        })
    }

    fn take_out(
        &self,
        shard: &mut Shard,
        (hash, at): (KeyHash, SlotRef),
        now: Time,
        visit: impl FnOnce(Exported<'_>),
    ) {
        let cause = shard.cause_of_death(shard.item(at), now);
        if cause.is_none() {
            visit(Exported::new(shard.found(at), None, &self.common.pool));
        }
        shard.remove(hash, at, cause.unwrap_or(Reason::Replaced), now);
    }

    /// Gives the memory of the items that have been taken back to the system.
    pub fn release_taken(&self, now: Time) {
        (0..MOST_COMPACTIONS).all(|_| self.tidy(0, now));
        self.common.pool.release(RELEASED_PAGES);
    }

    /// Under `-M`, keeps new keys out of this much of the free memory, since the items that have yet
    /// to be inherited cannot evict. With flash they make their room by moving values there.
    pub fn promise_memory(&self, bytes: usize) {
        self.common.promised_bytes.store(if self.tier().is_some() { 0 } else { bytes }, Relaxed);
    }

    pub fn used_bytes(&self) -> usize {
        self.common.pool.memory.used()
    }

    /// What the cache takes beyond an empty one, and so gives back as its items are taken.
    pub fn takeable_bytes(&self) -> usize {
        self.used_bytes().saturating_sub(self.fixed_bytes())
    }

    pub fn item_count(&self) -> usize {
        self.of_each_shard(|shard| shard.index().len()).sum()
    }
}

/// The items of the first page from `page` on that has any. Compaction may move items to an earlier
/// page, so the search wraps around.
fn next_items(shard: &Shard, page: &mut usize) -> Vec<SlotRef> {
    while shard.index().len() > 0 {
        match shard.slabs().items_in(*page) {
            Some(items) if !items.is_empty() => return items,
            Some(_) => *page += 1,
            None => *page = 0,
        }
    }
    Vec::new()
}

impl Handle {
    /// Stores an item that has been taken from another process, unless its key has one or this cache
    /// has been flushed. It evicts if it has to.
    pub fn inherit(
        &mut self,
        key: Key<'_>,
        (item, continuity): (&Restored<'_>, Continuity),
        now: Time,
    ) -> Imported {
        let mut sampled = None;
        let outcome = self.write(key, item.value, now, |shard, old| {
            if old.is_some() || item.deadline.has_passed(now) || self.cache.has_flushed(shard) {
                return Ok(Imported::Outdated);
            }
            let Some(at) = shard.try_restore(key, item, now)? else { return Ok(Imported::NoRoom) };
            shard.reuse_cas(at, continuity.cas);
            let stored = shard.item(at);
            let marks = stored.marks().with(Mark::Leased, continuity.leased);
            stored.set_marks(marks.accessed_before(now, continuity.idle_seconds));
            sampled = Some(Sampled::of(stored));
            Ok(Imported::Stored)
        });
        sampled.inspect(|&sampled| self.sample(key.hash, Access::Store(sampled), now));
        outcome.unwrap_or(Imported::NoRoom)
    }
}
