//! Adding the items of an earlier process to a shard.

use super::draft::Need;
use super::state::Shard;
use crate::cache::compression::Encoding;
use crate::cache::item::{
    Content, Key, Mark, Marks, Queue, Slabs, SlotRef, Stamp, StubContent, Weight,
};
use crate::cache::memory::Value;
use crate::cache::tier::FlashAddress;
use crate::cache::time::{Deadline, Time};
use crate::sys::memory::PAGE_BYTES;

/// An item with this many uses had earned its place in the warm queue.
const WARM_USES: u8 = 2;

/// An item from a restart file.
pub struct Restored<'a> {
    /// As it is stored. Empty if the value is on flash.
    pub value: Value<'a>,
    /// `None` if the value is plain.
    pub encoding: Option<Encoding<'a>>,
    pub address: Option<FlashAddress>,
    pub flags: u32,
    pub deadline: Deadline,
    pub chosen_cas: Option<u64>,
    pub weight: Weight,
    /// As [`Cache::export`](crate::cache::Cache::export) gives it.
    pub uses: u8,
    /// The item had lost its guarantee, so it claims none of memcached's pages now.
    pub is_spare: bool,
    pub binary_key: bool,
    pub fetched: bool,
    pub stale: bool,
}

impl Shard {
    /// Adds an item whose key is absent, if there is room for it without evicting anything.
    #[inline(always)]
    pub fn restore(&mut self, key: Key<'_>, item: &Restored<'_>, now: Time) -> Option<SlotRef> {
        self.try_restore(key, item, now).ok()?
    }

    /// Like [`restore`](Self::restore), but says what room is lacking. `None` is for an item that no
    /// room would help.
    ///
    /// The item joins the queue in which it is to stay. Passing it through the hot queue, as a new
    /// item is passed, would cost up to two more visits to it after it has left the processor's
    /// cache.
    #[inline(always)]
    pub fn try_restore(
        &mut self,
        key: Key<'_>,
        item: &Restored<'_>,
        now: Time,
    ) -> Result<Option<SlotRef>, Need> {
        if item.value.tail.len() >= PAGE_BYTES || self.find_to_change(key, now).is_some() {
            return Ok(None);
        }
        let stored_bytes = item.address.map_or(item.value.bytes(), |at| at.stub.value_bytes);
        if item.encoding.is_some_and(|encoding| !encoding.is_possible_for(stored_bytes)) {
            return Ok(None);
        }
        let compressed = item.encoding.and_then(|encoding| self.adopt_encoding(encoding));
        let content = Content {
            key: key.bytes,
            flags: item.flags,
            chosen_cas: item.chosen_cas,
            value: item.value,
            compressed,
            may_expire: self.common.may_expire(item.deadline),
        };
        let at = match item.address {
            None => Some(self.build(&content, content.shape(), None, Slabs::allocate)?),
            Some(address) => self.build_restored_stub(&content, address)?,
        };
        let Some(at) = at else { return Ok(None) };
        let mut new = self.live.slabs.item_mut(at);
        new.set_deadline(item.deadline);
        new.set_weight(item.weight);
        self.add_to_index(key.hash, at);

        let marks = Marks::default()
            .with(Mark::BinaryKey, item.binary_key)
            .with(Mark::Fetched, item.fetched)
            .with(Mark::Stale, item.stale);
        let hits = usize::from(item.uses).min(Stamp::MOST_HITS);
        self.item(at).set_marks(marks.accessed(now));
        self.item(at).set_stamp(Stamp::default().with_hits(hits));
        if item.is_spare {
            let queue = self.common.queue_after_guarantee(self.item(at));
            self.queues.add_without_guarantee(&mut self.live.slabs, at, queue);
            self.trim_kept(2);
        } else {
            let queue = if item.uses >= WARM_USES { Queue::Warm } else { Queue::Cold };
            self.queues.add_guaranteed(&mut self.live.slabs, at, queue);
        }
        self.wheel.insert(&mut self.live.slabs, at);
        self.finish_store(at, now);
        Ok(Some(at))
    }

    /// `None` if the flash file no longer has the value.
    fn build_restored_stub(
        &mut self,
        content: &Content<'_>,
        address: FlashAddress,
    ) -> Result<Option<SlotRef>, Need> {
        let Content { key, flags, chosen_cas, compressed, may_expire, .. } = *content;
        let tier = self.common.tier.clone().filter(|tier| tier.adopt(key.len(), address));
        let Some(tier) = tier else { return Ok(None) };
        let content =
            StubContent { key, flags, chosen_cas, stub: address.stub, compressed, may_expire };
        let head = self
            .live
            .index
            .reserve()
            .then(|| self.allocate_head(content.class(), true, Slabs::allocate));
        let at = head
            .unwrap_or(Err(Need::Page))
            .inspect_err(|_| tier.release(key.len(), address.stub))?;
        self.live.slabs.item_mut(at).write_stub(&content);
        Ok(Some(at))
    }

    /// Sizes an empty shard's index for `items`, within `most_bytes`.
    pub fn presize_index(&mut self, items: usize, most_bytes: usize) {
        self.live.index.presize(items, most_bytes);
    }

    /// Shrinks the index to the size that it would have grown to by itself.
    pub fn trim_index(&mut self) {
        self.live.index.trim();
    }
}
