//! Empties a shard in memory order, freeing pages while their items are visited. This is for saving
//! to a RAM disk.

use std::mem;
use std::sync::Arc;

use super::found::Found;
use super::state::Shard;
use crate::cache::item::{Chunks, ClassId, SlotRef};
use crate::cache::memory::Pages;
use crate::cache::time::{Deadline, Time};

/// Chunk pages are compacted once their free slots add up to this many pages.
const LOOSE_PAGES: usize = 32;

impl Shard {
    /// Flushes the shard, and calls `visit` with each live item. The whole pages of a large value
    /// are detached from the item and passed separately. `pause` is called whenever pages may have
    /// been freed.
    pub fn drain<E>(
        &mut self,
        now: Time,
        mut visit: impl FnMut(Found<'_>, Option<Arc<Pages>>) -> Result<(), E>,
        pause: impl Fn(),
    ) -> Result<(), E> {
        if self.live.index.len() == 0 {
            return Ok(());
        }
        // The flush updates all the counters. The flushed generation is then swapped back in as
        // `live` for a while, because the methods that read an item look there.
        self.schedule_flush(Deadline::PAST, now);
        self.swap_with_flushed();
        while self.live.index.abandon_page() {
            pause();
        }
        let (mut pages, mut outcome) = (0.., Ok(()));
        while outcome.is_ok()
            && let Some(items) = pages.next().and_then(|page| self.live.slabs.items_in(page))
        {
            outcome = items.into_iter().try_for_each(|at| {
                // One page of large items can own hundreds of pages of chunks, so pause for each
                // such item.
                if self.item(at).class() == ClassId::LARGE {
                    pause();
                }
                self.take_out(at, now, &mut visit)
            });
            pause();
        }
        self.swap_with_flushed();
        outcome
    }

    fn swap_with_flushed(&mut self) {
        let (flushed, _) = self.flushed.last_mut().expect("a shard with items has been flushed");
        mem::swap(&mut self.live, flushed);
    }

    fn take_out<E>(
        &mut self,
        at: SlotRef,
        now: Time,
        visit: impl FnOnce(Found<'_>, Option<Arc<Pages>>) -> Result<(), E>,
    ) -> Result<(), E> {
        let extent = self.item(at).extent();
        let chunks: Chunks = extent.iter().flat_map(|extent| extent.chunks()).collect();
        let pages = extent.and_then(|extent| extent.pages).map(|at| self.live.pages.remove(at).0);
        let is_live = self.cause_of_death(self.item(at), now).is_none();
        let outcome = if is_live { visit(self.found(at), pages) } else { Ok(()) };
        let slabs = &mut self.live.slabs;
        slabs.free(at);
        chunks.into_iter().for_each(|chunk| slabs.free(chunk));
        // Chunks are scattered, so without compaction no chunk page would be freed until the end.
        // Waiting until many slots are free finds emptier pages to compact.
        while slabs.free_slots(ClassId::LARGE) >= LOOSE_PAGES * ClassId::LARGE.slots_per_page() {
            for from in slabs.begin_emptying(ClassId::LARGE) {
                let to = slabs.duplicate(from);
                slabs.item_mut(slabs.owner(to)).replace_chunk(from, to);
                slabs.free(from);
            }
        }
        outcome
    }
}
