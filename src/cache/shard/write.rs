//! Putting items into a shard, changing them and taking them out.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use super::counters::{Count, Reason};
use super::draft::{Draft, Need, Origin};
use super::events::{Event, ItemInfo};
use super::state::{Lookup, Shard};
use crate::cache::item::{
    CHUNK_BYTES, Chunks, ClassId, Content, Field, Item, Key, KeyHash, Mark, Queue, Shape, Slabs,
    SlotRef, Stamp,
};
use crate::cache::memory::{PAGE_COST_BYTES, Pages};
use crate::cache::time::{Deadline, Time};

impl Shard {
    /// The key's live item. A dead one is removed.
    #[inline(always)]
    pub fn find_to_change(&mut self, key: Key<'_>, now: Time) -> Option<SlotRef> {
        self.catch_up_with_rules();
        match self.find(key, now) {
            Lookup::Live(at) => return Some(at),
            Lookup::Dead(at, Reason::Invalidated) => {
                self.remove(key.hash, at, Reason::Invalidated, now);
                // The rule may have come just now, and what takes the item's place is after it.
                self.catch_up_with_rules();
            }
            Lookup::Dead(at, reason) => {
                self.counters.count(self.item(at).class(), Count::Reclaimed);
                self.remove(key.hash, at, reason, now);
            }
            Lookup::Absent => {}
        }
        None
    }

    /// Stores `draft` in place of `old`. On failure nothing has changed.
    #[inline(always)]
    pub fn put(
        &mut self,
        hash: KeyHash,
        old: Option<SlotRef>,
        draft: &Draft<'_>,
        now: Time,
    ) -> Result<SlotRef, Need> {
        let shape = draft.content.shape();
        let at = match old {
            Some(at) if Self::can_overwrite(self.item(at), shape) => self.overwrite(at, draft, now),
            _ => self.put_in_new_slot(hash, old, draft, shape, now)?,
        };
        self.finish_store(at, now);
        Ok(at)
    }

    /// For an item that has just been stored.
    #[inline(always)]
    pub(super) fn finish_store(&mut self, at: SlotRef, now: Time) {
        self.serial += 1;
        let mut item = self.live.slabs.item_mut(at);
        item.set(Field::SERIAL, self.serial);
        self.counters.arrive(item.view());
        self.announce(Event::Stored, at, now);
    }

    /// Not for a leased item, which is about to get a new weight.
    #[inline(always)]
    fn can_overwrite(old: Item<'_>, shape: Shape) -> bool {
        !shape.is_large
            && old.is_simple()
            && old.slot_class() == shape.slot_class
            && !old.marks().has(Mark::Leased)
    }

    /// Reuses the slot, which spares the index and usually the expiry bucket.
    #[inline(always)]
    fn overwrite(&mut self, at: SlotRef, draft: &Draft<'_>, now: Time) -> SlotRef {
        self.announce(Event::Left(Reason::Replaced), at, now);
        let slabs = &mut self.live.slabs;
        let old = slabs.item(at);
        self.counters.depart(old, Reason::Replaced, now);
        let keeps_place = draft.origin == Origin::Adjusted
            && old.payload_bytes() == draft.content.payload_bytes();
        let keeps_bucket = old.deadline().second() == draft.deadline.second()
            && (old.deadline() == Deadline::NEVER) == (draft.deadline == Deadline::NEVER)
            && old.size_bytes() == draft.content.size_bytes();
        if !keeps_place {
            self.queues.remove(slabs, at);
        }
        if !keeps_bucket {
            self.wheel.remove(slabs, at);
        }
        let mut item = slabs.item_mut(at);
        item.write(&draft.content, None);
        item.set_deadline(draft.deadline);
        if !keeps_bucket {
            self.wheel.insert(slabs, at);
        }
        if !keeps_place {
            slabs.item(at).set_marks(draft.marks.accessed(now));
            self.queues.add(slabs, at);
        }
        at
    }

    #[inline(always)]
    fn put_in_new_slot(
        &mut self,
        hash: KeyHash,
        old: Option<SlotRef>,
        draft: &Draft<'_>,
        shape: Shape,
        now: Time,
    ) -> Result<SlotRef, Need> {
        if old.is_none() && !self.common.options.evict {
            self.check_headroom(&draft.content, shape)?;
        }
        self.common.load_timer.prefetch(hash);
        let at = self.build(&draft.content, shape, old, Slabs::allocate)?;
        let before = old.map(|old| self.item(old));
        let was_loaded = before.is_none_or(|item| item.marks().has(Mark::Leased));
        let timed = (was_loaded && draft.weight.is_none())
            .then(|| self.common.load_timer.stop(hash, now))
            .flatten();
        let weight = draft.weight.or(timed).or(before.map(Item::weight));
        let mut hits = before.map_or(0, |item| item.stamp().hits());
        if let Some(old) = old {
            self.live.index.replace(hash, old, at);
            self.dismantle(old, Reason::Replaced, now);
        } else if self.add_to_index(hash, at) && timed.is_some() {
            // With a little more memory, the miss that led to this write would have been a hit.
            hits = hits.max(1);
        }
        let mut item = self.live.slabs.item_mut(at);
        item.set_deadline(draft.deadline);
        item.set_weight(weight.unwrap_or_default());
        item.view().set_marks(draft.marks.accessed(now));
        item.view().set_stamp(Stamp::default().with_hits(hits));
        self.wheel.insert(&mut self.live.slabs, at);
        self.queues.add(&mut self.live.slabs, at);
        Ok(at)
    }

    /// Returns whether the key was evicted a short while ago.
    #[inline(always)]
    pub(super) fn add_to_index(&mut self, hash: KeyHash, at: SlotRef) -> bool {
        self.live.index.insert(hash, at);
        let has_returned = self.live.index.take_ghost(hash);
        let (slabs, hasher) = (&self.live.slabs, &self.common.hasher);
        self.live
            .index
            .grow(|at| slabs.prefetch_header(at), |at| hasher.hash(slabs.item(at).key()));
        has_returned
    }

    /// Slots fit tightly, so a few more bytes can take a page of another class. Where nothing may
    /// be evicted for that, new keys leave some pages to the items that are present.
    #[cold]
    fn check_headroom(&self, content: &Content<'_>, shape: Shape) -> Result<(), Need> {
        let memory = &self.common.pool.memory;
        let spared_bytes =
            (memory.limit() / 64).max((3 * PAGE_COST_BYTES) << self.common.shard_bits);
        let has_slot = !shape.is_large && self.live.slabs.free_slots(shape.slot_class) > 0;
        let promised_bytes = self.common.promised_bytes.load(Relaxed);
        // Stubs and the index grow on credit, which has to be paid back before a new key is taken.
        let fits = (has_slot && !memory.is_overdrawn() && promised_bytes == 0)
            || memory.available() >= spared_bytes + promised_bytes + content.size_bytes();
        if fits { Ok(()) } else { Err(Need::Slots(shape.class(), 1)) }
    }

    /// Takes all that the content needs and writes it there, or takes nothing.
    #[inline(always)]
    pub(super) fn build(
        &mut self,
        content: &Content<'_>,
        shape: Shape,
        old: Option<SlotRef>,
        allocate: impl Fn(&mut Slabs, ClassId) -> Option<SlotRef>,
    ) -> Result<SlotRef, Need> {
        let is_new_key = old.is_none();
        let old_pages = old.and_then(|old| self.item(old).extent()?.pages);
        let is_paid =
            |pages: &Arc<Pages>| pages.pay(old_pages.map(|number| &self.live.pages.get(number).0));
        if !content.value.pages.is_none_or(is_paid) || (is_new_key && !self.live.index.reserve()) {
            return Err(Need::Page);
        }
        let mut chunks = Chunks::new();
        chunks.extend(
            (0..shape.chunks).map_while(|_| allocate(&mut self.live.slabs, ClassId::LARGE)),
        );
        let head = if chunks.len() < shape.chunks {
            Err(Need::Slots(ClassId::LARGE, shape.chunks))
        } else {
            self.allocate_head(shape.slot_class, is_new_key, allocate)
        };
        let slabs = &mut self.live.slabs;
        let at = head.inspect_err(|_| chunks.iter().for_each(|&chunk| slabs.free(chunk)))?;
        for (&chunk, bytes) in chunks.iter().zip(content.value.tail.chunks(CHUNK_BYTES)) {
            slabs.set_owner(chunk, at);
            slabs.slot_mut(chunk).1[..bytes.len()].copy_from_slice(bytes);
        }
        let pages = content.value.pages.map_or(0, |pages| {
            pages.enter_cache(old_pages.map(|number| &self.live.pages.get(number).0));
            self.live.pages.insert((Arc::clone(pages), self.common.hasher.hash(content.key)))
        });
        slabs.item_mut(at).write(content, shape.is_large.then_some((pages, &chunks)));
        Ok(at)
    }

    #[inline(always)]
    pub(super) fn allocate_head(
        &mut self,
        class: ClassId,
        is_new_key: bool,
        allocate: impl Fn(&mut Slabs, ClassId) -> Option<SlotRef>,
    ) -> Result<SlotRef, Need> {
        let at = allocate(&mut self.live.slabs, class).ok_or(Need::Slots(class, 1))?;
        if is_new_key
            && self.common.item_count.as_ref().is_some_and(|count| !count.try_charge(1, 0))
        {
            self.live.slabs.free(at);
            return Err(Need::Item(class));
        }
        Ok(at)
    }

    pub fn remove(&mut self, hash: KeyHash, at: SlotRef, reason: Reason, now: Time) {
        // The index comes last, which gives its overflow bucket time to load.
        self.live.index.prefetch_overflow(hash);
        if let Some(count) = &self.common.item_count {
            count.refund(1);
        }
        if reason == Reason::Evicted {
            self.sample_eviction(hash, at);
        }
        self.dismantle(at, reason, now);
        self.live.index.remove(hash, at);
    }

    /// For after a change that may have given the item a deadline in the past.
    pub fn remove_if_dead(&mut self, hash: KeyHash, at: SlotRef, now: Time) {
        if self.item(at).deadline().has_passed(now) {
            self.remove(hash, at, Reason::Expired, now);
        }
    }

    /// Counts an item as stored and expired without giving it room, and returns its token.
    pub fn pass_through(&mut self, item: &ItemInfo<'_>, now: Time) -> u64 {
        self.counters.pass_through(item.size_bytes);
        if let Some(observer) = self.common.listener() {
            observer.observe(Event::Stored, item, now);
            observer.observe(Event::Left(Reason::Expired), item, now);
        }
        self.serial += 1;
        if self.common.options.cas { self.latest_cas() } else { 0 }
    }

    /// Counts, unlinks and frees an item. The caller takes it out of the index.
    fn dismantle(&mut self, at: SlotRef, reason: Reason, now: Time) {
        self.announce(Event::Left(reason), at, now);
        let item = self.live.slabs.item(at);
        self.counters.depart(item, reason, now);
        self.common.release_record(item);
        self.queues.remove(&mut self.live.slabs, at);
        self.free_unqueued(at);
    }

    #[inline(always)]
    pub(super) fn free_unqueued(&mut self, at: SlotRef) {
        self.wheel.remove(&mut self.live.slabs, at);
        if let Some(extent) = self.item(at).extent() {
            let (pages, chunks) = (extent.pages, extent.chunks().collect::<Chunks>());
            chunks.into_iter().for_each(|chunk| self.live.slabs.free(chunk));
            if let Some(pages) = pages {
                self.live.pages.remove(pages).0.leave_cache();
            }
        }
        self.live.slabs.free(at);
    }

    /// The item must [have room](Self::make_room_for) for it.
    pub fn set_deadline(&mut self, at: SlotRef, deadline: Deadline) {
        self.wheel.remove(&mut self.live.slabs, at);
        self.live.slabs.item_mut(at).set_deadline(deadline);
        self.wheel.insert(&mut self.live.slabs, at);
    }

    /// Returns where the item is once it can take the deadline. If it has to move it stays the
    /// same to clients, and the rest of a large value stays where it is.
    pub fn make_room_for(
        &mut self,
        hash: KeyHash,
        old: SlotRef,
        deadline: Deadline,
        now: Time,
    ) -> Result<SlotRef, Need> {
        if deadline == Deadline::NEVER || self.item(old).may_expire() {
            return Ok(old);
        }
        let slabs = &mut self.live.slabs;
        // Nothing is evicted for an item that is about to be removed.
        let allocate =
            if deadline.has_passed(now) { Slabs::allocate_on_credit } else { Slabs::allocate };
        let new = slabs.duplicate_with_full_header(old, allocate);
        let new = new.map_err(|class| Need::Slots(class, 1))?;
        slabs.claim_chunks(new);
        self.live.index.replace(hash, old, new);
        self.counters.let_go(slabs.item(old));
        self.counters.hold(slabs.item(new));
        self.queues.substitute(slabs, old, new);
        slabs.free(old);
        Ok(new)
    }

    #[inline(always)]
    pub fn renew_cas(&mut self, at: SlotRef) {
        self.serial += 1;
        self.live.slabs.item_mut(at).set(Field::SERIAL, self.serial);
    }

    /// For an item that has no guarantee.
    #[inline]
    pub(super) fn requeue(&mut self, at: SlotRef, queue: Queue) {
        self.queues.requeue(&mut self.live.slabs, at, queue);
    }
}
