//! A doubly linked list of items, threaded through their headers.

use super::header::Links;
use super::slabs::Slabs;
use super::slot::SlotRef;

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

    #[inline(always)]
    pub fn push(&mut self, slabs: &mut Slabs, links: Links, at: SlotRef) {
        let mut item = slabs.item_mut(at);
        item.set_link(links.newer, None);
        item.set_link(links.older, self.newest);
        self.adopt(slabs, links, at);
    }

    #[inline(always)]
    pub fn remove(&mut self, slabs: &mut Slabs, links: Links, at: SlotRef) {
        let item = slabs.item(at);
        self.join(slabs, links, item.link(links.older), item.link(links.newer));
    }

    /// Points the neighbours that an item names back at it, as after it has moved.
    #[inline(always)]
    pub fn adopt(&mut self, slabs: &mut Slabs, links: Links, at: SlotRef) {
        let item = slabs.item(at);
        let (older, newer) = (item.link(links.older), item.link(links.newer));
        self.join(slabs, links, older, Some(at));
        self.join(slabs, links, Some(at), newer);
    }

    /// Oldest first.
    pub fn iter(self, slabs: &Slabs, links: Links) -> impl Iterator<Item = SlotRef> {
        std::iter::successors(self.oldest, move |&at| slabs.item(at).link(links.newer))
    }

    #[inline(always)]
    fn join(
        &mut self,
        slabs: &mut Slabs,
        links: Links,
        older: Option<SlotRef>,
        newer: Option<SlotRef>,
    ) {
        match older {
            Some(older) => slabs.item_mut(older).set_link(links.newer, newer),
            None => self.oldest = newer,
        }
        match newer {
            Some(newer) => slabs.item_mut(newer).set_link(links.older, older),
            None => self.newest = older,
        }
    }

    /// Checks that both directions agree, and lists the items.
    #[cfg(test)]
    pub fn audit(self, slabs: &Slabs, links: Links) -> Vec<SlotRef> {
        let forwards: Vec<_> = self.iter(slabs, links).collect();
        let backwards = std::iter::successors(self.newest, |&at| slabs.item(at).link(links.older));
        assert!(backwards.eq(forwards.iter().rev().copied()));
        forwards
    }
}
