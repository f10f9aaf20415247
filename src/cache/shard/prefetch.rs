//! Loading the items whose links a change is about to touch.

use super::state::Shard;
use crate::cache::item::{Links, SlotRef};
use crate::cache::time::Deadline;

impl Shard {
    /// Overlaps the cache misses of the next two items in a list with the work on this one.
    #[inline(always)]
    pub(super) fn prefetch_after(&self, at: SlotRef, list: Links) {
        let Some(next) = self.item(at).link(list.newer) else { return };
        let (next, slabs) = (self.item(next), &self.live.slabs);
        next.link(list.newer).into_iter().for_each(|following| slabs.prefetch_header(following));
        self.live.index.prefetch(self.common.hasher.hash(next.key()));
        let other = if list.newer == Links::QUEUE.newer { Links::EXPIRY } else { Links::QUEUE };
        if next.deadline() != Deadline::NEVER {
            for link in [other.newer, other.older] {
                next.link(link).into_iter().for_each(|neighbour| slabs.prefetch_header(neighbour));
            }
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
