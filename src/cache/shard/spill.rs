//! Moving values to flash and back, and exchanging them for another form. The item stays the same
//! to clients: only its slot changes.

use std::sync::atomic::Ordering::Relaxed;

use super::draft::Need;
use super::state::Shard;
use crate::cache::item::{
    Compressed, Content, Field, KeyHash, Queue, Slabs, SlotRef, Stub, StubContent,
};
use crate::cache::memory::Value;

use crate::cache::tier::{LogStream, RecordKey};
use crate::cache::time::Time;

/// A value as it is to be stored in place of an item's own.
#[derive(Clone, Copy)]
pub struct Replacement<'a> {
    pub value: Value<'a>,
    pub compressed: Option<Compressed>,
    /// Its slots may be taken beyond the memory limit.
    pub is_on_credit: bool,
}

impl<'a> Replacement<'a> {
    pub fn plain(value: Value<'a>) -> Self {
        Self { value, compressed: None, is_on_credit: false }
    }
}

impl Shard {
    /// Returns the memory that this freed, or `None` if the value stays.
    pub fn spill(&mut self, at: SlotRef, now: Time) -> Option<u64> {
        let (tier, item) = (self.common.tier.as_ref()?, self.item(at));
        if !tier.is_accepting() {
            return None;
        }
        let (before, stream) = (item.footprint(), LogStream::of(item.deadline(), now));
        let found = self.found(at);
        let stub = tier.append(stream, item.key(), found.slices(), found.pages(), now)?;
        let key_bytes = item.key().len();
        let Some(new) = self.build_stub(at, item.chosen_cas(), stub) else {
            self.common.tier.as_ref()?.release(key_bytes, stub);
            return None;
        };
        self.replace_slot(self.hash_of(at), at, new);
        let freed = before - self.item(new).footprint();
        self.common.tier.as_ref()?.freed_bytes.fetch_add(freed, Relaxed);
        Some(freed)
    }

    /// Gives an item another form of the value that it has. A stub's value thereby returns to RAM.
    pub fn replace_value(
        &mut self,
        hash: KeyHash,
        at: SlotRef,
        Replacement { value, compressed, is_on_credit }: Replacement<'_>,
    ) -> Result<(), Need> {
        let (item, before) = (self.item(at), self.item(at).footprint());
        let key = RecordKey::try_from(item.key()).expect("a key is no longer than this");
        let (flags, chosen_cas, may_expire) = (item.flags(), item.chosen_cas(), item.may_expire());
        let content = Content { key: &key, flags, chosen_cas, value, compressed, may_expire };
        let (stub, allocate) =
            (item.stub(), if is_on_credit { Slabs::allocate_on_credit } else { Slabs::allocate });
        let new = self.build(&content, content.shape(), Some(at), allocate)?;
        self.replace_slot(hash, at, new);
        let item = self.item(new);
        if let (Some(tier), Some(stub)) = (&self.common.tier, stub) {
            tier.release(key.len(), stub);
            tier.freed_bytes.fetch_sub(item.footprint().wrapping_sub(before), Relaxed);
        }
        Ok(())
    }

    /// Gives a stub a token of the client's choice, or takes that away.
    pub fn choose_cas_of_stub(
        &mut self,
        hash: KeyHash,
        at: SlotRef,
        chosen_cas: Option<u64>,
    ) -> Result<SlotRef, Need> {
        let stub = self.item(at).stub();
        let new = stub.and_then(|stub| self.build_stub(at, chosen_cas, stub)).ok_or(Need::Page)?;
        self.replace_slot(hash, at, new);
        Ok(new)
    }

    /// For when the cleaner has copied the stub's record.
    pub fn redirect(&mut self, at: SlotRef, stub: Stub) {
        self.common.release_record(self.item(at));
        self.live.slabs.item_mut(at).set_stub(stub);
    }

    /// The slot may be bought on credit, since memory has to be spent before any can be freed.
    fn build_stub(&mut self, old: SlotRef, chosen_cas: Option<u64>, stub: Stub) -> Option<SlotRef> {
        let item = self.item(old);
        let key = arrayvec::ArrayVec::<u8, { u8::MAX as usize }>::try_from(item.key()).ok()?;
        let (flags, compressed, may_expire) = (item.flags(), item.compressed(), item.may_expire());
        let content = StubContent { key: &key, flags, chosen_cas, stub, compressed, may_expire };
        let new = self.live.slabs.allocate_on_credit(content.class())?;
        self.live.slabs.item_mut(new).write_stub(&content);
        Some(new)
    }

    /// `new` has its content, and takes over all else. A record stays held.
    fn replace_slot(&mut self, hash: KeyHash, old: SlotRef, new: SlotRef) {
        let item = self.item(old);
        let (deadline, weight, serial) = (item.deadline(), item.weight(), item.get(Field::SERIAL));
        let mut item = self.live.slabs.item_mut(new);
        item.set_deadline(deadline);
        item.set_weight(weight);
        item.set(Field::SERIAL, serial);
        self.live.index.replace(hash, old, new);
        self.counters.let_go(self.live.slabs.item(old));
        self.counters.hold(self.live.slabs.item(new));
        self.queues.substitute(&mut self.live.slabs, old, new);
        self.free_unqueued(old);
        self.wheel.insert(&mut self.live.slabs, new);
        if matches!(self.item(new).marks().queue(), Queue::Spare | Queue::Movable) {
            self.requeue(new, self.common.queue_after_guarantee(self.item(new)));
        }
    }
}
