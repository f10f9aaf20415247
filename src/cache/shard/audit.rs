//! The model test's check of a shard against itself.

use std::collections::HashSet;

use super::counters::{Counters, Holdings};
use super::state::Shard;
use crate::cache::item::{ClassId, DictionaryId, SlotRef};
use crate::cache::memory::PAGE_COST_BYTES;
use crate::cache::time::Deadline;

fn distinct(slots: Vec<SlotRef>) -> HashSet<SlotRef> {
    let set: HashSet<_> = slots.iter().copied().collect();
    assert_eq!(set.len(), slots.len(), "a slot is listed twice");
    set
}

impl Shard {
    /// Checks that the index, queues, buckets, slabs and counters agree. Returns the memory held.
    pub fn audit(&self) -> usize {
        let (index, slabs) = (&self.live.index, &self.live.slabs);
        let (mut items, mut position) = (Vec::new(), Some(0));
        while let Some((chain, next)) = position.map(|position| index.scan(position)) {
            items.extend(chain);
            position = next;
        }
        assert_eq!(items.len(), index.len());

        let mut holdings = [Holdings::default(); ClassId::COUNT];
        let (mut slots, mut paged_items) = (items.clone(), 0);
        let mut recount = Counters::new(false);
        for &at in &items {
            recount.hold(self.item(at));
            if let Some(compressed) = self.item(at).compressed() {
                let held = self.found(at).encoding().and_then(|encoding| encoding.dictionary);
                assert_eq!(held.map(|it| it.id).unwrap_or_default(), compressed.dictionary());
            }
            assert_eq!(
                index.find(self.hash_of(at), |found| (found == at).then_some(at)).0,
                Some(at)
            );
            holdings[self.item(at).class().index()].add(Holdings::of(self.item(at)));
            if let Some(extent) = self.item(at).extent() {
                assert!(extent.chunks().all(|chunk| slabs.owner(chunk) == at));
                slots.extend(extent.chunks());
                paged_items += usize::from(extent.pages.is_some());
            }
        }
        assert_eq!(holdings, self.counters.classes.map(|class| class.holdings));
        assert_eq!(recount.compressed, self.counters.compressed);
        let mut ids = (0..=u8::MAX).map(DictionaryId);
        assert!(ids.all(|id| recount.items_using(id) == self.counters.items_using(id)));
        assert_eq!(paged_items, self.live.pages.iter().count());
        assert_eq!(distinct(slabs.audit()), distinct(slots));
        let mortal =
            items.iter().copied().filter(|&at| self.item(at).deadline() != Deadline::NEVER);
        assert_eq!(distinct(self.wheel.audit(slabs)), mortal.collect());
        if let Some(sizes) = &self.counters.sizes {
            assert_eq!(sizes.values().sum::<u64>(), items.len() as u64);
        }
        assert_eq!(distinct(self.queues.audit(slabs)), distinct(items));

        let pages = index.pages() + ClassId::all().map(|class| slabs.pages(class)).sum::<usize>();
        pages * PAGE_COST_BYTES
            + self.live.pages.iter().map(|(pages, _)| pages.cost_bytes()).sum::<usize>()
    }
}
