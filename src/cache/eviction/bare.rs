//! Items that are only headers, for the miniature caches and for tests.

use std::cell::Cell;

use super::items::{Header, Items};
use crate::cache::item::{Link, Linked, Links, Marks, SlotRef, Stamp, Weight};

/// What a real item takes beyond its payload: its header, its share of the index, and rounding.
const OVERHEAD_BYTES: usize = 42;

#[derive(Clone, Default)]
struct Bare {
    payload_bytes: u32,
    marks: Cell<Marks>,
    stamp: Cell<Stamp>,
    /// The newer and the older neighbour, numbered from 1.
    links: [u16; 2],
    weight: Weight,
}

/// Fewer than 2^16 items, by the numbers of their keys.
pub struct BareItems(Box<[Bare]>);

impl BareItems {
    pub fn new(keys: usize) -> Self {
        Self(vec![Bare::default(); keys].into())
    }

    pub fn heap_bytes(&self) -> usize {
        size_of_val(&*self.0)
    }

    /// The memory that a real item with this payload takes.
    pub fn footprint(payload_bytes: usize) -> usize {
        payload_bytes + payload_bytes / 64 + OVERHEAD_BYTES
    }

    pub fn slot_of(key: usize) -> SlotRef {
        SlotRef::from_number(key as u32 + 1).expect("it is at least 1")
    }

    pub fn key_of(at: SlotRef) -> usize {
        at.number() as usize - 1
    }

    /// For a key that is in no queue.
    pub fn put(
        &mut self,
        key: usize,
        payload_bytes: u32,
        weight: Weight,
        marks: Marks,
        stamp: Stamp,
    ) {
        let (marks, stamp) = (marks.into(), stamp.into());
        self.0[key] = Bare { payload_bytes, marks, stamp, links: [0; 2], weight };
    }
}

impl Items for BareItems {
    fn header(&self, at: SlotRef) -> impl Header {
        &self.0[Self::key_of(at)]
    }
}

impl Linked for BareItems {
    fn link(&self, at: SlotRef, link: Link) -> Option<SlotRef> {
        let number = self.0[Self::key_of(at)].links[usize::from(link == Links::QUEUE.older)];
        SlotRef::from_number(number.into())
    }

    fn set_link(&mut self, at: SlotRef, link: Link, to: Option<SlotRef>) {
        self.0[Self::key_of(at)].links[usize::from(link == Links::QUEUE.older)] =
            to.map_or(0, |to| to.number() as u16);
    }
}

impl Header for &Bare {
    fn marks(self) -> Marks {
        self.marks.get()
    }

    fn set_marks(self, marks: Marks) {
        self.marks.set(marks);
    }

    fn replace_marks(self, _: Marks, new: Marks) -> bool {
        self.marks.set(new);
        true
    }

    fn stamp(self) -> Stamp {
        self.stamp.get()
    }

    fn set_stamp(self, stamp: Stamp) {
        self.stamp.set(stamp);
    }

    fn weight(self) -> Weight {
        self.weight
    }

    fn payload_bytes(self) -> usize {
        self.payload_bytes as usize
    }

    fn flash_bytes(self) -> Option<usize> {
        None
    }

    fn absent_bytes(self) -> usize {
        0
    }

    fn footprint(self) -> u64 {
        BareItems::footprint(self.payload_bytes()) as u64
    }
}
