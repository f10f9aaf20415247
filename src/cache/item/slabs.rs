//! One shard's pages, each cut into the slots of one class.

use std::num::NonZeroU32;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use arrayvec::ArrayVec;

use super::class::{ClassId, ClassSet, MAX_SLOT_BYTES};
use super::header::{Chunks, Extent, HEADER_BYTES, Item};
use super::slot::{SLOT_BITS, SlotRef};
use super::writer::ItemMut;
use crate::cache::memory::Pool;
use crate::sys::cpu::{self, Lines};
use crate::sys::memory::{Atomics, PAGE_BYTES, Page, SlottedPage};

const MAX_PAGES: usize = 1 << (u32::BITS - SLOT_BITS);
/// What one shard can address: 128 GiB.
pub const MAX_SHARD_BYTES: usize = MAX_PAGES * PAGE_BYTES;
/// How many partly filled pages are compared when choosing one to empty.
const CANDIDATE_PAGES: usize = 16;
const NO_SLOT: u16 = u16::MAX;

#[derive(Clone, Copy)]
struct PageUsage {
    class: ClassId,
    used: u16,
    /// Slots from here on have never been handed out.
    untouched: u16,
    /// The head of the list of freed slots. Each holds the next one's index in its atomic word.
    first_free: u16,
    /// The page's index in its class's `open` list, if it is in that list.
    open_at: Option<u32>,
}

#[derive(Default)]
struct SlabClass {
    /// The pages that have a free slot.
    open: Vec<u32>,
    pages: usize,
    free_slots: usize,
}

pub struct Slabs {
    pool: Arc<Pool>,
    /// Indexed by page number. Kept apart from `usage`, so that reads touch fewer cache lines.
    pages: Vec<SlottedPage>,
    usage: Vec<PageUsage>,
    vacant_numbers: Vec<u32>,
    classes: [SlabClass; ClassId::COUNT],
    /// The *loose* classes: those with at least a page's worth of free slots, so that compaction
    /// can free a page.
    loose: ClassSet,
}

impl Slabs {
    pub fn new(pool: Arc<Pool>) -> Self {
        Self {
            pool,
            pages: vec![SlottedPage::default()],
            usage: vec![PageUsage::empty(ClassId::LARGE)],
            vacant_numbers: Vec::new(),
            classes: std::array::from_fn(|_| SlabClass::default()),
            loose: ClassSet::default(),
        }
    }

    #[inline(always)]
    pub fn slot(&self, at: SlotRef) -> (Atomics<'_>, &[u8]) {
        self.pages[at.page()].slot(at.slot())
    }

    #[inline(always)]
    pub fn slot_mut(&mut self, at: SlotRef) -> (Atomics<'_>, &mut [u8]) {
        self.pages[at.page()].slot_mut(at.slot())
    }

    #[inline(always)]
    pub fn item(&self, at: SlotRef) -> Item<'_> {
        Item::new(self.slot(at))
    }

    #[inline(always)]
    pub fn item_mut(&mut self, at: SlotRef) -> ItemMut<'_> {
        ItemMut::new(self.slot_mut(at))
    }

    #[inline]
    pub fn lines(&self, at: SlotRef, most_bytes: usize) -> Lines {
        self.pages[at.page()].lines(at.slot(), most_bytes)
    }

    #[inline]
    pub fn prefetch(&self, at: SlotRef, most_bytes: usize) {
        self.lines(at, most_bytes).prefetch();
    }

    /// Starts loading an item's header, and usually all of its key.
    #[inline(always)]
    pub fn prefetch_header(&self, at: SlotRef) {
        let start = self.lines(at, 1).start;
        cpu::prefetch(start);
        cpu::prefetch(start.wrapping_add(63));
    }

    /// The item that a chunk belongs to.
    pub fn owner(&self, chunk: SlotRef) -> SlotRef {
        SlotRef(
            NonZeroU32::new(self.slot(chunk).0.word.load(Relaxed)).expect("a chunk has an item"),
        )
    }

    pub fn set_owner(&mut self, chunk: SlotRef, item: SlotRef) {
        self.slot(chunk).0.word.store(item.0.get(), Relaxed);
    }

    /// A slot with unspecified contents, or `None` if the class is full and the pool has no page.
    pub fn allocate(&mut self, class: ClassId) -> Option<SlotRef> {
        let page = match self.classes[class.index()].open.last() {
            Some(&page) => page as usize,
            None => self.add_page(class, Pool::buy)?,
        };
        let usage = &mut self.usage[page];
        let slot = if usage.first_free == NO_SLOT {
            usage.untouched += 1;
            usage.untouched - 1
        } else {
            let next = self.pages[page].slot(usage.first_free).0.word.load(Relaxed) as u16;
            // A slot that was freed a while ago has left the processor's cache.
            self.pages[page].lines(next.min(usage.untouched), usize::MAX).prefetch_start();
            std::mem::replace(&mut usage.first_free, next)
        };
        usage.used += 1;
        if usize::from(usage.used) == class.slots_per_page() {
            self.close(page);
        }
        self.count_free_slots(class, -1);
        Some(SlotRef::new(page, slot))
    }

    /// Like `allocate`, but exceeds the memory limit if necessary.
    pub fn allocate_on_credit(&mut self, class: ClassId) -> Option<SlotRef> {
        if self.classes[class.index()].open.is_empty() {
            self.add_page(class, Pool::buy_on_credit)?;
        }
        self.allocate(class)
    }

    /// Frees a slot. If its page is then empty, the page goes back to the pool.
    pub fn free(&mut self, at: SlotRef) {
        let (page, usage) = (at.page(), self.usage[at.page()]);
        self.slot(at).0.word.store(usage.first_free.into(), Relaxed);
        self.usage[page] = PageUsage { used: usage.used - 1, first_free: at.slot(), ..usage };
        self.count_free_slots(usage.class, 1);
        if usage.used == 1 {
            self.remove_page(page);
        } else if usize::from(usage.used) == usage.class.slots_per_page() {
            self.open(page);
        }
    }

    pub fn free_slots(&self, class: ClassId) -> usize {
        self.classes[class.index()].free_slots
    }

    pub fn pages(&self, class: ClassId) -> usize {
        self.classes[class.index()].pages
    }

    #[inline]
    pub fn loose_class(&self) -> Option<ClassId> {
        self.loose.iter().next()
    }

    /// Starts compacting a loose class: picks a sparsely used page, stops allocating from it, and
    /// returns its used slots. The caller must move each of them, and the class's other pages have
    /// room for that.
    pub fn begin_emptying(&mut self, class: ClassId) -> Vec<SlotRef> {
        let candidates = self.classes[class.index()].open.iter().rev().take(CANDIDATE_PAGES);
        let sparsest =
            candidates.map(|&page| page as usize).min_by_key(|&page| self.usage[page].used);
        let page = sparsest.expect("a loose class has open pages");
        self.close(page);
        self.slots_in_use(page)
    }

    /// Copies a slot to another of its class. The caller repoints whatever refers to it.
    pub fn duplicate(&mut self, from: SlotRef) -> SlotRef {
        let to =
            self.allocate(self.usage[from.page()].class).expect("a loose class has free slots");
        let mut copy = [0; MAX_SLOT_BYTES];
        let (atomics, bytes) = self.slot(from);
        let (word, half) = (atomics.word.load(Relaxed), atomics.half.load(Relaxed));
        let copy = &mut copy[..bytes.len()];
        copy.copy_from_slice(bytes);
        let target = self.slot_mut(to);
        target.0.word.store(word, Relaxed);
        target.0.half.store(half, Relaxed);
        target.1.copy_from_slice(copy);
        to
    }

    /// Copies an item to a slot with room for the expiry fields. If no slot is free, returns the
    /// class that needs one. The caller links the copy, and updates every reference to the item.
    pub fn duplicate_with_full_header(
        &mut self,
        from: SlotRef,
        allocate: fn(&mut Self, ClassId) -> Option<SlotRef>,
    ) -> Result<SlotRef, ClassId> {
        let item = self.item(from);
        let fields = item.fields;
        let rest: ArrayVec<u8, MAX_SLOT_BYTES> =
            item.after_header().try_into().expect("no slot is larger");
        let class = ClassId::holding(HEADER_BYTES + rest.len());
        let to = allocate(self, class).ok_or(class)?;
        self.item_mut(to).write_with_full_header(fields, &rest);
        Ok(to)
    }

    /// Makes an item's chunks point back to the item. Call after the item has moved.
    pub fn claim_chunks(&mut self, item: SlotRef) {
        let chunks: Chunks = self.item(item).extent().iter().flat_map(Extent::chunks).collect();
        chunks.into_iter().for_each(|chunk| self.set_owner(chunk, item));
    }

    /// Calls `visit` with the items of the last page, and returns that page to the pool. This
    /// dismantles slabs that nothing refers to any more. Returns false when no page is left.
    pub fn abandon_page(&mut self, visit: Option<impl FnMut(Item<'_>)>) -> bool {
        let Some(page) = self.pages.len().checked_sub(1) else { return false };
        if let Some(visit) = visit {
            self.items_in(page).into_iter().flatten().map(|at| self.item(at)).for_each(visit);
        }
        if let Some(page) = self.pages.pop().and_then(SlottedPage::into_page) {
            self.pool.sell(page);
        }
        true
    }

    /// The items whose slots are in one page, or `None` past the last page.
    pub fn items_in(&self, page: usize) -> Option<Vec<SlotRef>> {
        let has_items =
            !self.pages.get(page)?.is_vacant() && self.usage[page].class != ClassId::LARGE;
        Some(if has_items { self.slots_in_use(page) } else { Vec::new() })
    }

    /// The chunks in one page.
    pub fn chunks_in(&self, page: usize) -> Vec<SlotRef> {
        if self.is_in_use(page) && self.usage[page].class == ClassId::LARGE {
            self.slots_in_use(page)
        } else {
            Vec::new()
        }
    }

    pub fn is_in_use(&self, page: usize) -> bool {
        self.pages.get(page).is_some_and(|page| !page.is_vacant())
    }

    pub fn pages_in_use(&self) -> usize {
        self.pages.len() - self.vacant_numbers.len()
    }

    /// One more than the highest page number.
    pub fn page_numbers(&self) -> usize {
        self.pages.len()
    }

    fn slots_in_use(&self, page: usize) -> Vec<SlotRef> {
        let usage = self.usage[page];
        let mut is_free = [false; 1 << SLOT_BITS];
        let mut slot = usage.first_free;
        while slot != NO_SLOT {
            is_free[usize::from(slot)] = true;
            slot = self.slot(SlotRef::new(page, slot)).0.word.load(Relaxed) as u16;
        }
        let slots = (0..usage.untouched).filter(|&slot| !is_free[usize::from(slot)]);
        slots.map(|slot| SlotRef::new(page, slot)).collect()
    }

    fn add_page(&mut self, class: ClassId, buy: fn(&Pool) -> Option<Page>) -> Option<usize> {
        if self.vacant_numbers.is_empty() && self.pages.len() == MAX_PAGES {
            return None;
        }
        let memory = SlottedPage::new(buy(&self.pool)?, class.slot_bytes());
        let page = self.vacant_numbers.pop().map_or(self.pages.len(), |page| page as usize);
        if page == self.pages.len() {
            self.pages.push(memory);
            self.usage.push(PageUsage::empty(class));
        } else {
            self.pages[page] = memory;
            self.usage[page] = PageUsage::empty(class);
        }
        self.open(page);
        self.classes[class.index()].pages += 1;
        self.count_free_slots(class, class.slots_per_page() as isize);
        Some(page)
    }

    fn remove_page(&mut self, page: usize) {
        let class = self.usage[page].class;
        self.close(page);
        self.classes[class.index()].pages -= 1;
        self.count_free_slots(class, -(class.slots_per_page() as isize));
        self.vacant_numbers.push(page as u32);
        let memory = std::mem::take(&mut self.pages[page]).into_page();
        self.pool.sell(memory.expect("a slot in use has a page"));
    }

    fn open(&mut self, page: usize) {
        let open = &mut self.classes[self.usage[page].class.index()].open;
        self.usage[page].open_at = Some(open.len() as u32);
        open.push(page as u32);
    }

    fn close(&mut self, page: usize) {
        let Some(at) = self.usage[page].open_at.take() else { return };
        let open = &mut self.classes[self.usage[page].class.index()].open;
        open.swap_remove(at as usize);
        if let Some(&moved) = open.get(at as usize) {
            self.usage[moved as usize].open_at = Some(at);
        }
    }

    fn count_free_slots(&mut self, class: ClassId, change: isize) {
        let free_slots = &mut self.classes[class.index()].free_slots;
        *free_slots = free_slots.strict_add_signed(change);
        self.loose.set(class, *free_slots >= class.slots_per_page());
    }

    /// Checks every page against its class's figures, and lists the slots in use.
    #[cfg(test)]
    pub fn audit(&self) -> Vec<SlotRef> {
        let numbers = || (0..self.pages.len()).filter(|&page| self.is_in_use(page));
        for class in ClassId::all() {
            let (mut pages, mut free_slots, mut open) = (0, 0, 0);
            for page in numbers().filter(|&page| self.usage[page].class == class) {
                let PageUsage { used, open_at, .. } = self.usage[page];
                let free = class.slots_per_page() - usize::from(used);
                assert!(used > 0 && self.slots_in_use(page).len() == usize::from(used));
                let listed =
                    open_at.map(|at| self.classes[class.index()].open[at as usize] as usize);
                assert_eq!(listed, (free > 0).then_some(page));
                (pages, free_slots, open) =
                    (pages + 1, free_slots + free, open + usize::from(free > 0));
            }
            let figures = &self.classes[class.index()];
            assert_eq!(
                (pages, free_slots, open),
                (figures.pages, figures.free_slots, figures.open.len())
            );
            assert_eq!(self.loose.contains(class), free_slots >= class.slots_per_page());
        }
        numbers().flat_map(|page| self.slots_in_use(page)).collect()
    }
}

impl PageUsage {
    fn empty(class: ClassId) -> Self {
        Self { class, used: 0, untouched: 0, first_free: NO_SLOT, open_at: None }
    }
}
