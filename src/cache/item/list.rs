//! An intrusive doubly linked list: the links are stored in the items' headers.

use std::ops::ControlFlow;

use super::header::{Link, Links};
use super::slabs::Slabs;
use super::slot::SlotRef;

/// A store of items whose links can be read and set.
pub trait Linked {
    fn link(&self, at: SlotRef, link: Link) -> Option<SlotRef>;
    fn set_link(&mut self, at: SlotRef, link: Link, to: Option<SlotRef>);
}

impl Linked for Slabs {
    #[inline(always)]
    fn link(&self, at: SlotRef, link: Link) -> Option<SlotRef> {
        self.item(at).link(link)
    }

    #[inline(always)]
    fn set_link(&mut self, at: SlotRef, link: Link, to: Option<SlotRef>) {
        self.item_mut(at).set_link(link, to);
    }
}

/// Neighbouring items. They move to another list together, and only the links at their ends change.
#[derive(Clone, Copy)]
pub struct Run {
    pub oldest: SlotRef,
    pub newest: SlotRef,
}

impl Run {
    #[inline(always)]
    pub fn of(at: SlotRef) -> Self {
        Self { oldest: at, newest: at }
    }
}

#[derive(Clone, Copy, Default)]
pub struct List {
    newest: Option<SlotRef>,
    oldest: Option<SlotRef>,
}

impl List {
    #[inline]
    pub fn oldest(&self) -> Option<SlotRef> {
        self.oldest
    }

    /// Whether the item is the oldest or the newest.
    #[inline]
    pub fn ends_in(&self, at: SlotRef) -> bool {
        self.oldest == Some(at) || self.newest == Some(at)
    }

    #[inline(always)]
    pub fn push(&mut self, items: &mut impl Linked, links: Links, at: SlotRef) {
        self.append(items, links, Run::of(at));
    }

    /// Adds a run that is in no list.
    #[inline(always)]
    pub fn append(&mut self, items: &mut impl Linked, links: Links, run: Run) {
        items.set_link(run.newest, links.newer, None);
        self.join(items, links, self.newest, Some(run.oldest));
        self.newest = Some(run.newest);
    }

    /// Takes out a run that starts with the oldest item.
    #[inline(always)]
    pub fn remove_oldest(&mut self, items: &mut impl Linked, links: Links, run: Run) {
        debug_assert_eq!(self.oldest, Some(run.oldest));
        self.join(items, links, None, items.link(run.newest, links.newer));
    }

    #[inline(always)]
    pub fn remove(&mut self, items: &mut impl Linked, links: Links, at: SlotRef) {
        self.join(items, links, items.link(at, links.older), items.link(at, links.newer));
    }

    /// Makes an item's neighbours point to `at`. Call after the item has been copied there.
    #[inline(always)]
    pub fn adopt(&mut self, items: &mut impl Linked, links: Links, at: SlotRef) {
        let (older, newer) = (items.link(at, links.older), items.link(at, links.newer));
        self.join(items, links, older, Some(at));
        self.join(items, links, Some(at), newer);
    }

    /// Iterates from the oldest item to the newest.
    pub fn iter(self, items: &impl Linked, links: Links) -> impl Iterator<Item = SlotRef> {
        std::iter::successors(self.oldest, move |&at| items.link(at, links.newer))
    }

    #[inline(always)]
    fn join(
        &mut self,
        items: &mut impl Linked,
        links: Links,
        older: Option<SlotRef>,
        newer: Option<SlotRef>,
    ) {
        match older {
            Some(older) => items.set_link(older, links.newer, newer),
            None => self.oldest = newer,
        }
        match newer {
            Some(newer) => items.set_link(newer, links.older, older),
            None => self.newest = older,
        }
    }

    /// Checks that both directions agree, and lists the items.
    #[cfg(test)]
    pub fn audit(self, items: &impl Linked, links: Links) -> Vec<SlotRef> {
        let forwards: Vec<_> = self.iter(items, links).collect();
        let backwards = std::iter::successors(self.newest, |&at| items.link(at, links.older));
        assert!(backwards.eq(forwards.iter().rev().copied()));
        forwards
    }
}

/// How far a pass over a queue has got, from the oldest item towards the newest. It is the last
/// item that was visited, so the pass can go on when more are added.
#[derive(Clone, Copy, Default)]
pub struct ListCursor(Option<SlotRef>);

impl ListCursor {
    pub fn peek(self, list: List, items: &impl Linked) -> Option<SlotRef> {
        self.0.map_or(list.oldest, |at| items.link(at, Links::QUEUE.newer))
    }

    /// Visits the next item, if there is one and it is due.
    pub fn next(
        &mut self,
        list: List,
        items: &impl Linked,
        is_due: impl Fn(SlotRef) -> bool,
    ) -> Option<SlotRef> {
        self.peek(list, items).filter(|&at| is_due(at)).inspect(|&at| self.0 = Some(at))
    }

    /// Visits items until one is not due, or `visit` breaks.
    pub fn visit(
        &mut self,
        list: List,
        items: &impl Linked,
        is_due: impl Fn(SlotRef) -> bool,
        visit: impl FnMut(SlotRef) -> ControlFlow<()>,
    ) -> ControlFlow<()> {
        std::iter::from_fn(|| self.next(list, items, &is_due)).try_for_each(visit)
    }

    /// Call before an item leaves the queue.
    #[inline(always)]
    pub fn before_removal(&mut self, items: &impl Linked, at: SlotRef) {
        if self.0 == Some(at) {
            self.0 = items.link(at, Links::QUEUE.older);
        }
    }

    /// The same, for an item that leaves together with all that are older.
    #[inline(always)]
    pub fn before_removal_of_oldest(&mut self, at: SlotRef) {
        self.0.take_if(|visited| *visited == at);
    }

    /// Call when an item has been copied to another slot.
    #[inline]
    pub fn follow(&mut self, from: SlotRef, to: SlotRef) {
        if self.0 == Some(from) {
            self.0 = Some(to);
        }
    }

    #[cfg(test)]
    pub fn audit(self, list: List, items: &impl Linked) {
        assert!(self.0.is_none_or(|at| list.iter(items, Links::QUEUE).any(|listed| listed == at)));
    }
}
