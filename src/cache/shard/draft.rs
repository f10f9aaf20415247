//! An item that is about to be stored, and what it may lack.

use crate::cache::item::{ClassId, Content, Item, Marks, Weight};
use crate::cache::time::Deadline;

/// An item that is about to be stored.
#[derive(Clone, Copy)]
pub struct Draft<'a> {
    pub content: Content<'a>,
    pub deadline: Deadline,
    pub marks: Marks,
    /// Where it is known without timing a load.
    pub weight: Option<Weight>,
    pub origin: Origin,
}

#[derive(Clone, Copy, PartialEq)]
pub enum Origin {
    Stored,
    /// By an increment or a decrement. As in memcached, a counter that keeps its length keeps its
    /// place in its queue.
    Adjusted,
}

impl<'a> Draft<'a> {
    #[inline]
    pub fn new(content: Content<'a>, deadline: Deadline, marks: Marks) -> Self {
        Self { content, deadline, marks, weight: None, origin: Origin::Stored }
    }

    #[inline]
    pub fn keep_deadline_of(&mut self, item: Item<'_>) {
        (self.deadline, self.content.may_expire) = (item.deadline(), item.may_expire());
    }
}

/// What a write lacks.
#[derive(Clone, Copy, PartialEq)]
pub enum Need {
    Slots(ClassId, usize),
    Page,
    /// Room under `--max-items`.
    Item(ClassId),
    /// The sweeper's: as much as one batch frees.
    Reserve,
    /// The same, of values to move to flash.
    Spill,
}

impl Need {
    /// The class under which it is counted.
    pub fn class(self) -> ClassId {
        match self {
            Self::Slots(class, _) | Self::Item(class) => class,
            Self::Page | Self::Reserve | Self::Spill => ClassId::LARGE,
        }
    }

    /// Slots are of use only in the write's own shard.
    pub fn elsewhere(self) -> Self {
        if let Self::Slots(..) = self { Self::Page } else { self }
    }
}
