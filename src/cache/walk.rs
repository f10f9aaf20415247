//! Visiting every live item, in bounded steps.

use super::Cache;
use super::found::Found;
use super::item::Mark;
use super::time::Time;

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
    /// only right while nothing changes. Its second argument says how much the item has been used:
    /// 0 for not at all, up to 4.
    pub fn export<E>(
        &self,
        now: Time,
        mut visit: impl FnMut(Found<'_>, u8) -> Result<(), E>,
    ) -> Result<(), E> {
        self.shards.iter().try_for_each(|member| {
            member.lock.read(0, |shard| {
                let items = (0..).map_while(|page| shard.slabs().items_in(page)).flatten();
                let mut live = items
                    .map(|at| shard.found(at))
                    .filter(|found| shard.cause_of_death(found.item, now).is_none());
                live.try_for_each(|found| {
                    let marks = found.item.marks();
                    visit(
                        found,
                        u8::from(marks.has(Mark::Fetched))
                            + u8::from(marks.has(Mark::Active))
                            + 2 * u8::from(marks.is_proven()),
                    )
                })
            })
        })
    }
}
