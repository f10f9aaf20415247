//! Iterates over all live items, for the dump commands and for the restart file.

use std::sync::Arc;

use crate::cache::item::{Mark, Queue};
use crate::cache::memory::{Pages, Pool};
use crate::cache::shard::Found;
use crate::cache::state::Cache;
use crate::cache::time::Time;

/// A drain returns free pages to the system once there are this many.
const RELEASED_PAGES: usize = 32;

/// An item that is being saved to a restart file.
pub struct Exported<'a> {
    /// Gives access to the whole item, except for the whole pages of a large value.
    pub found: Found<'a>,
    /// How much the item has been used, from 0 (never) to 4.
    pub uses: u8,
    /// The item has lost its guarantee.
    pub is_spare: bool,
    pages: Option<Arc<Pages>>,
    /// Takes back the value's pages once they have been visited, if the cache is being drained.
    pool: &'a Pool,
}

impl<'a> Exported<'a> {
    #[inline]
    pub(super) fn new(found: Found<'a>, pages: Option<Arc<Pages>>, pool: &'a Pool) -> Self {
        let item = found.item;
        let is_warm = matches!(item.marks().queue(), Queue::Warm | Queue::Promoted)
            || item.marks().has(Mark::Active);
        let uses = item.stamp().hits() as u8 + u8::from(is_warm);
        Self { found, uses, is_spare: !item.marks().queue().is_guaranteed(), pages, pool }
    }

    /// Calls `visit` with each whole page at the start of the value.
    #[inline]
    pub fn visit_pages<E>(self, mut visit: impl FnMut(&[u8]) -> Result<(), E>) -> Result<(), E> {
        let Some(mut pages) = self.pages else { return Ok(()) };
        let Some(drained) = Arc::get_mut(&mut pages) else {
            return pages.slices(0).try_for_each(visit);
        };
        drained.take().try_for_each(|page| {
            let outcome = visit(page);
            self.pool.put_back([page]);
            self.pool.release(RELEASED_PAGES);
            outcome
        })
    }
}

/// One of `count` equal portions of the cache, which as many threads can export at the same time.
#[derive(Clone, Copy)]
pub struct Portion {
    pub number: usize,
    pub count: usize,
}

impl Portion {
    fn shards(self, cache: &Cache) -> impl Iterator<Item = usize> {
        (self.number..cache.shards.len()).step_by(self.count)
    }
}

/// The position of a [`Cache::walk`].
#[derive(Clone, Copy, Default)]
pub struct Cursor {
    shard: usize,
    position: u32,
}

impl Cache {
    /// Calls `visit` with the live items of a few index buckets. Returns the cursor for the next
    /// call, or `None` at the end. An item that exists for the whole walk is visited exactly once,
    /// whatever else changes.
    pub fn walk(
        &self,
        cursor: Cursor,
        now: Time,
        mut visit: impl FnMut(Found<'_>),
    ) -> Option<Cursor> {
        let Cursor { shard: number, position } = cursor;
        let next = self.shards.get(number)?.lock.read(0, |shard| {
            let (items, next) = shard.index().scan(position);
            for found in items.map(|at| shard.found(at)) {
                // After a merge, a chain also holds items from before the cursor.
                let is_ahead =
                    self.common.hasher.hash(found.item.key()).bucket().reverse_bits() >= position;
                if is_ahead && shard.cause_of_death(found.item, now).is_none() {
                    visit(found);
                }
            }
            next
        });
        Some(next.map_or(Cursor { shard: number + 1, position: 0 }, |position| Cursor {
            shard: number,
            position,
        }))
    }

    /// Calls `visit` with every live item of the portion, in memory order. This is much faster than
    /// a walk, but correct only while nothing changes the cache.
    pub fn export<E>(
        &self,
        portion: Portion,
        now: Time,
        mut visit: impl FnMut(Exported<'_>) -> Result<(), E>,
    ) -> Result<(), E> {
        let pool = &*self.common.pool;
        portion.shards(self).try_for_each(|number| {
            self.shards[number].lock.read(0, |shard| {
                let items = (0..).map_while(|page| shard.slabs().items_in(page)).flatten();
                let mut live = items
                    .map(|at| shard.found(at))
                    .filter(|found| shard.cause_of_death(found.item, now).is_none());
                live.try_for_each(|found| visit(Exported::new(found, found.pages().cloned(), pool)))
            })
        })
    }

    /// Like [`export`](Self::export), but empties the portion, and returns each item's memory to
    /// the system soon after its visit. The cache must no longer be serving clients.
    pub fn drain<E>(
        &self,
        portion: Portion,
        now: Time,
        mut visit: impl FnMut(Exported<'_>) -> Result<(), E>,
    ) -> Result<(), E> {
        let pool = &*self.common.pool;
        // First free the items of an earlier `flush_all`. Otherwise they would hold memory until
        // the whole file is written.
        for shard in portion.shards(self) {
            self.change(shard, now, |shard| {
                while shard.is_untidy() {
                    shard.tidy(now, RELEASED_PAGES);
                }
            });
        }
        portion.shards(self).try_for_each(|shard| {
            self.change(shard, now, |shard| {
                let release = || pool.release(RELEASED_PAGES);
                shard.drain(now, |found, pages| visit(Exported::new(found, pages, pool)), release)
            })
        })
    }
}
