//! Loading the items whose links a change is about to touch.

use super::state::Shard;
use crate::cache::item::{Links, SlotRef};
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

    /// For an item that is about to be removed or overwritten.
    #[inline]
    pub fn prefetch_neighbours(&self, at: SlotRef) {
        let item = self.item(at);
        let is_in_bucket = item.deadline() != Deadline::NEVER;
        for (list, is_listed) in [(Links::QUEUE, true), (Links::EXPIRY, is_in_bucket)] {
            for link in [list.newer, list.older] {
                if is_listed && let Some(neighbour) = item.link(link) {
                    self.slabs().prefetch(neighbour, 1);
                }
            }
        }
    }
}
