//! Visiting every live item, in bounded steps.

use std::sync::Arc;

use super::cache::Cache;
use crate::cache::item::{Mark, Queue};
use crate::cache::memory::{Pages, Pool};
use crate::cache::shard::Found;
use crate::cache::time::Time;

/// A drain gives the system its free pages once there are this many.
const RELEASED_PAGES: usize = 32;

/// An item on its way to a restart file.
pub struct Exported<'a> {
    /// For everything but the whole pages of its value.
    pub found: Found<'a>,
    /// How much it has been used: 0 for not at all, up to 4.
    pub uses: u8,
    pages: Option<Arc<Pages>>,
    /// Where the pages go once they have been shown, unless the cache still has them.
    pool: &'a Pool,
}

impl<'a> Exported<'a> {
    #[inline]
    fn new(found: Found<'a>, pages: Option<Arc<Pages>>, pool: &'a Pool) -> Self {
        let item = found.item;
        let is_warm = matches!(item.marks().queue(), Queue::Warm | Queue::Promoted)
            || item.marks().has(Mark::Active);
        let uses = item.stamp().hits() as u8 + u8::from(is_warm);
        Self { found, uses, pages, pool }
    }

    /// Shows `visit` the whole pages that the value starts with.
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

/// Where a walk has got to.
#[derive(Clone, Copy, Default)]
pub struct Cursor {
    shard: usize,
    position: u32,
}

impl Cache {
    /// Shows `visit` the items of a few index buckets, and returns where to go on. An item that is
    /// present throughout the walk is shown exactly once, whatever else changes.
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

    /// Shows `visit` every live item in the order of memory, which is much faster than a walk but
    /// only right while nothing changes.
    pub fn export<E>(
        &self,
        now: Time,
        mut visit: impl FnMut(Exported<'_>) -> Result<(), E>,
    ) -> Result<(), E> {
        let pool = &*self.common.pool;
        self.shards.iter().try_for_each(|member| {
            member.lock.read(0, |shard| {
                let items = (0..).map_while(|page| shard.slabs().items_in(page)).flatten();
                let mut live = items
                    .map(|at| shard.found(at))
                    .filter(|found| shard.cause_of_death(found.item, now).is_none());
                live.try_for_each(|found| visit(Exported::new(found, found.pages().cloned(), pool)))
            })
        })
    }

    /// An [`export`](Self::export) that empties the cache, and gives the system the memory of each
    /// item soon after it has been shown. For a cache that is no longer served.
    pub fn drain<E>(
        &self,
        now: Time,
        mut visit: impl FnMut(Exported<'_>) -> Result<(), E>,
    ) -> Result<(), E> {
        let pool = &*self.common.pool;
        // What an earlier flush still holds would otherwise stay beside the whole file.
        for shard in 0..self.shards.len() {
            self.change(shard, now, |shard| {
                while shard.is_untidy() {
                    shard.tidy(now, RELEASED_PAGES);
                }
            });
        }
        (0..self.shards.len()).try_for_each(|shard| {
            self.change(shard, now, |shard| {
                let release = || pool.release(RELEASED_PAGES);
                shard.drain(now, |found, pages| visit(Exported::new(found, pages, pool)), release)
            })
        })
    }
}
