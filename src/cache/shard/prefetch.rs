//! Loading the items whose links a change is about to touch.

use super::state::Shard;
use crate::cache::item::{Item, Links, Queue, SlotRef};
use crate::cache::time::Deadline;

impl Shard {
    /// Overlaps the cache misses of the next two items in a list with the work on this one.
    pub(super) fn prefetch_after(&self, at: SlotRef, list: Links) {
        let Some(next) = self.item(at).link(list.newer) else { return };
        self.live.index.prefetch(self.hash_of(next));
        let links = [list.newer, Links::QUEUE.newer, Links::QUEUE.older];
        for neighbour in links
            .into_iter()
            .filter_map(|link| self.item(next).link(link))
            .filter(|&neighbour| neighbour != at)
        {
            self.live.slabs.prefetch(neighbour, 64);
        }
    }

    pub(super) fn prefetch_for_removal(&self, at: SlotRef) {
        self.prefetch_neighbours(self.item(at), true);
    }

    /// An item of the main queue usually keeps its place there.
    #[inline]
    pub fn prefetch_for_overwrite(&self, at: SlotRef) {
        let item = self.item(at);
        self.prefetch_neighbours(item, item.marks().queue() != Queue::Main);
    }

    #[inline(always)]
    fn prefetch_neighbours(&self, item: Item<'_>, leaves_queue: bool) {
        let is_in_bucket = item.deadline() != Deadline::NEVER;
        for (list, is_left) in [(Links::QUEUE, leaves_queue), (Links::EXPIRY, is_in_bucket)] {
            for link in [list.newer, list.older] {
                if is_left && let Some(neighbour) = item.link(link) {
                    self.slabs().prefetch(neighbour, 1);
                }
            }
        }
    }
}
