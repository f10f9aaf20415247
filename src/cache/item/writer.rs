//! Changing an item in its slot.

use std::sync::atomic::Ordering::Relaxed;

use super::content::{Content, StubContent};
use super::header::{
    CHUNK_BYTES, DEADLINE_AT, EXPIRY_AT, EXPIRY_BYTES, EXTENT_BYTES, FIELDS_AT, Field, Item, Link,
};
use super::marks::Stamp;
use super::slot::SlotRef;
use super::stub::Stub;
use super::weight::Weight;
use crate::cache::time::Deadline;
use crate::sys::memory::Atomics;

pub struct ItemMut<'a> {
    atomics: Atomics<'a>,
    bytes: &'a mut [u8],
}

impl<'a> ItemMut<'a> {
    #[inline(always)]
    pub(super) fn new((atomics, bytes): (Atomics<'a>, &'a mut [u8])) -> Self {
        assert!(bytes.len() > EXPIRY_AT + EXPIRY_BYTES);
        Self { atomics, bytes }
    }

    #[inline(always)]
    pub fn view(&self) -> Item<'_> {
        Item::new((self.atomics, self.bytes))
    }

    /// Sets a bit field. Bits of `value` that do not fit are dropped.
    #[inline(always)]
    pub fn set(&mut self, field: Field, value: u64) {
        self.put(FIELDS_AT, &field.put(self.view().fields, value).to_le_bytes());
    }

    #[inline]
    pub fn set_link(&mut self, link: Link, to: Option<SlotRef>) {
        self.put(link.0, &SlotRef::to_bytes(to));
    }

    /// Panics if the deadline is not `NEVER` and the item has no [expiry fields](Item::may_expire).
    #[inline(always)]
    pub fn set_deadline(&mut self, deadline: Deadline) {
        if self.view().may_expire() {
            self.set(Field::DEADLINE_TOP, deadline.0 >> u32::BITS);
            self.put(DEADLINE_AT, &(deadline.0 as u32).to_le_bytes());
        } else {
            assert_eq!(deadline, Deadline::NEVER, "the item has no room for a deadline");
        }
    }

    #[inline]
    pub fn set_expiry_level(&mut self, level: usize) {
        self.atomics.half.store(self.view().stamp().0 | (level as u16) << Stamp::BITS, Relaxed);
    }

    #[inline]
    pub fn set_weight(&mut self, weight: Weight) {
        self.set(Field::WEIGHT, weight.level().into());
    }

    /// Writes the content, and leaves the links and the other fields unchanged. For a large item,
    /// `extent` gives the index of its whole pages, and the chunks that hold the next part of its
    /// value.
    #[inline(always)]
    pub fn write(&mut self, content: &Content<'_>, extent: Option<(usize, &[SlotRef])>) {
        let mut at =
            self.put(EXPIRY_AT + EXPIRY_BYTES * usize::from(content.may_expire), content.key);
        if content.flags != 0 {
            at = self.put(at, &content.flags.to_le_bytes());
        }
        if let Some(cas) = content.chosen_cas {
            at = self.put(at, &cas.to_le_bytes());
        }
        if let Some(compressed) = content.compressed {
            at = self.put(at, &compressed.to_bytes());
        }
        let mut inline = content.value.tail;
        if let Some((pages, chunks)) = extent {
            at = self.put(at, &(content.value.bytes() as u32).to_le_bytes());
            at = self.put(at, &(pages as u32).to_le_bytes());
            at = self.put(at, &[chunks.len() as u8]);
            for &chunk in chunks {
                at = self.put(at, &SlotRef::to_bytes(Some(chunk)));
            }
            inline = inline.get(chunks.len() * CHUNK_BYTES..).unwrap_or_default();
        }
        at = self.put(at, inline);
        let fields = [
            (Field::KEY_BYTES, content.key.len() as u64),
            (Field::SLACK, (self.bytes.len() - at) as u64),
            (Field::MAY_EXPIRE, content.may_expire.into()),
            (Field::HAS_FLAGS, (content.flags != 0).into()),
            (Field::IS_COMPRESSED, content.compressed.is_some().into()),
            (Field::HAS_CAS, content.chosen_cas.is_some().into()),
            (Field::IS_LARGE, extent.is_some().into()),
        ];
        fields.into_iter().for_each(|(field, value)| self.set(field, value));
    }

    /// Writes a copy of an item that had no expiry fields, adding those fields with no deadline
    /// set.
    pub(super) fn write_with_full_header(&mut self, fields: u64, after_header: &[u8]) {
        let end = self.put(EXPIRY_AT + EXPIRY_BYTES, after_header);
        self.put(FIELDS_AT, &fields.to_le_bytes());
        self.set(Field::SLACK, (self.bytes.len() - end) as u64);
        self.set(Field::MAY_EXPIRE, 1);
        self.set_deadline(Deadline::NEVER);
    }

    /// Like [`write`](Self::write), for an item whose value is on flash.
    pub fn write_stub(&mut self, content: &StubContent<'_>) {
        self.write(&content.with_value(&content.stub.to_bytes()), None);
        self.set(Field::IS_LARGE, 1);
    }

    /// Points an existing stub to another record.
    pub fn set_stub(&mut self, stub: Stub) {
        self.put(self.view().extent_at(), &stub.to_bytes());
    }

    pub fn replace_chunk(&mut self, old: SlotRef, new: SlotRef) {
        let nth =
            self.view().extent().and_then(|extent| extent.chunks().position(|chunk| chunk == old));
        let at = self.view().extent_at() + EXTENT_BYTES + 4 * nth.expect("a chunk's item lists it");
        self.put(at, &SlotRef::to_bytes(Some(new)));
    }

    #[inline(always)]
    fn put(&mut self, at: usize, bytes: &[u8]) -> usize {
        self.bytes[at..][..bytes.len()].copy_from_slice(bytes);
        at + bytes.len()
    }
}
