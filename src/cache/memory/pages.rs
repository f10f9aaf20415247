//! The whole pages of large values, and which account they are charged to: the cache's memory or
//! the transfer budget.

use std::slice;
use std::sync::Arc;
use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::Relaxed;

use parking_lot::Mutex;

use super::limit::Claim;
use super::pool::{PAGE_COST_BYTES, Pool};
use crate::sys::memory::{PAGE_BYTES, Page};

/// The cost of one descriptor: a [`Pages`] on the heap, its entries in a shard's table, and its
/// entry in the list of spares.
const DESCRIPTOR_BYTES: usize = 64 + 12 + 8;
const _: () = assert!(size_of::<Pages>() <= 40);
/// How many descriptors can be freed in the time that it takes to give the system one page.
const DESCRIPTORS_PER_PAGE: usize = 16;

/// Supplies large values with pages, and with the [`Pages`] descriptors that list them.
///
/// The heap cannot be relied on to give freed descriptors back to the system, or to another thread.
/// So they are kept as spares, and are charged to the cache whether they are in use or not.
pub struct DescriptorPool {
    pub pool: Arc<Pool>,
    spares: Mutex<Vec<Arc<Pages>>>,
    count: AtomicUsize,
}

impl DescriptorPool {
    pub fn new(pool: &Arc<Pool>) -> Arc<Self> {
        Arc::new(Self {
            pool: Arc::clone(pool),
            spares: Mutex::default(),
            count: AtomicUsize::new(0),
        })
    }

    /// Puts filled pages in a descriptor. They are not yet charged to any account.
    pub fn wrap(self: &Arc<Self>, mut pages: Vec<Page>) -> Arc<Pages> {
        let list = match pages.len() {
            1 => PageList::One(pages.swap_remove(0)),
            _ => PageList::Many(pages.into()),
        };
        let pages = Pages { list, descriptors: Some(Arc::clone(self)), bill: Mutex::default() };
        let Some(mut spare) = self.spares.lock().pop() else {
            self.count.fetch_add(1, Relaxed);
            self.pool.memory.charge(DESCRIPTOR_BYTES);
            return Arc::new(pages);
        };
        *Arc::get_mut(&mut spare).expect("a spare has no other holder") = pages;
        spare
    }

    /// Frees surplus descriptors, and gives the system up to about `budget` free pages that exceed
    /// the limit. Returns whether there may be more.
    pub fn trim(&self, budget: usize) -> bool {
        let most_useful = self.pool.memory.limit() / PAGE_COST_BYTES;
        let surplus = self.count.load(Relaxed).saturating_sub(most_useful);
        let spares = (0..surplus.min(budget * DESCRIPTORS_PER_PAGE))
            .map_while(|_| self.spares.lock().pop())
            .count();
        self.forget(spares);
        self.pool.note_freed_heap(spares * DESCRIPTOR_BYTES);
        self.pool.trim(budget) || spares > 0
    }

    fn forget(&self, descriptors: usize) {
        self.count.fetch_sub(descriptors, Relaxed);
        self.pool.memory.refund(descriptors * DESCRIPTOR_BYTES);
    }

    #[cfg(test)]
    pub fn bytes(&self) -> usize {
        self.count.load(Relaxed) * DESCRIPTOR_BYTES
    }
}

/// A single page is held inline. A list on the heap would exceed the overhead that
/// [`PAGE_COST_BYTES`] allows for one page.
enum PageList {
    One(Page),
    Many(Box<[Page]>),
}

impl Default for PageList {
    fn default() -> Self {
        Self::Many(Box::default())
    }
}

#[derive(Clone, Copy, Default, PartialEq)]
enum PagePayer {
    #[default]
    Cache,
    Transfers,
    /// The cache pays, although the item has left and only slow readers hold the pages.
    Stranded,
}

#[derive(Default)]
struct Bill {
    /// How much has been charged to the payer. It fits, because a value has at most 1 GiB.
    paid_bytes: u32,
    payer: PagePayer,
    /// How many items hold the pages. It is two for a moment when an item is rebuilt in another
    /// slot.
    items: u8,
    /// The flash log holds the pages until it has written them.
    is_bound_for_flash: bool,
}

/// The whole pages of one value. They return to the pool when the last holder lets go.
pub struct Pages {
    list: PageList,
    /// `None` in a spare, which would otherwise form a reference cycle with its pool.
    descriptors: Option<Arc<DescriptorPool>>,
    bill: Mutex<Bill>,
}

impl Pages {
    pub fn bytes(&self) -> usize {
        self.pages().len() * PAGE_BYTES
    }

    /// The bytes from `offset` on, in order.
    pub fn slices(&self, offset: usize) -> impl Iterator<Item = &[u8]> + Clone {
        let pages = self.pages()[offset / PAGE_BYTES..].iter().enumerate();
        pages.map(move |(nth, page)| &page[if nth == 0 { offset % PAGE_BYTES } else { 0 }..])
    }

    pub(in crate::cache) fn cost_bytes(&self) -> usize {
        self.pages().len() * PAGE_COST_BYTES
    }

    /// Charges as much of these pages to the cache as fits, and returns whether they are now paid
    /// for. Pages that they replace count as credit. A partial charge is kept, so that small writes
    /// cannot take the room that has been made for a large one.
    pub(in crate::cache) fn pay(&self, replaced: Option<&Arc<Self>>) -> bool {
        let credit = Self::unread(replaced).map_or(0, |replaced| replaced.cost_bytes());
        let (memory, mut bill) = (&self.pool().memory, self.bill.lock());
        let owed = self.cost_bytes().saturating_sub(credit + bill.paid_bytes as usize);
        let affordable = owed.min(memory.available());
        if affordable > 0 && !memory.try_charge(affordable, 0) {
            return false;
        }
        bill.paid_bytes += affordable as u32;
        affordable == owed
    }

    /// Records that an item holds the pages, and takes over the credit from the replaced ones. Call
    /// it after [`pay`](Self::pay) has succeeded, without releasing the shard's lock in between.
    pub(in crate::cache) fn enter_cache(&self, replaced: Option<&Arc<Self>>) {
        let mut bill = self.bill.lock();
        bill.items += 1;
        if let Some(replaced) = Self::unread(replaced) {
            let mut old = replaced.bill.lock();
            let moved = (self.cost_bytes() as u32 - bill.paid_bytes).min(old.paid_bytes);
            (bill.paid_bytes, old.paid_bytes) = (bill.paid_bytes + moved, old.paid_bytes - moved);
        }
    }

    /// Charges the pages to the transfer budget until they are dropped, and shrinks `claim` by as
    /// much. It is for pages that never enter the cache, such as those read from flash.
    pub(in crate::cache) fn bill_to(&self, claim: &mut Claim) {
        let mut bill = self.bill.lock();
        self.pool().transfers.charge(self.cost_bytes());
        (bill.payer, bill.paid_bytes) = (PagePayer::Transfers, self.cost_bytes() as u32);
        claim.resize(claim.amount().saturating_sub(self.cost_bytes()));
    }

    /// Marks the pages as being written to flash. They may then use more of the transfer budget
    /// when they leave the cache, so that moving a large value frees the cache's memory at once.
    pub(in crate::cache) fn note_bound_for_flash(&self) {
        self.bill.lock().is_bound_for_flash = true;
    }

    pub(in crate::cache) fn refund(&self) {
        let (pool, mut bill) = (self.pool(), self.bill.lock());
        let bytes = std::mem::take(&mut bill.paid_bytes) as usize;
        let payer = std::mem::take(&mut bill.payer);
        if payer == PagePayer::Stranded {
            pool.budget.stranded.refund(bytes);
        }
        if payer == PagePayer::Transfers { &pool.transfers } else { &pool.memory }.refund(bytes);
    }

    /// Drops an item's reference to the pages. If readers remain,
    /// the transfer budget takes over the cost
    /// where it can, so that slow readers do not hold the cache's memory.
    pub(in crate::cache) fn leave_cache(mut self: Arc<Self>) {
        if let Some(unread) = Arc::get_mut(&mut self) {
            let descriptors = unread.empty().expect("only a spare has no pool");
            return descriptors.spares.lock().push(self);
        }
        let (pool, mut bill) = (self.pool(), self.bill.lock());
        bill.items -= 1;
        if bill.items > 0 {
            return;
        }
        // Slow readers may take only half of the budget. Otherwise the uploads that replace their
        // values would have to wait for them.
        let spared_part = if bill.is_bound_for_flash { 16 } else { 2 };
        let bytes = bill.paid_bytes as usize;
        if pool.transfers.try_charge(bytes, pool.transfers.limit() / spared_part) {
            pool.memory.refund(bytes);
            bill.payer = PagePayer::Transfers;
        } else {
            pool.budget.stranded.charge(bytes);
            bill.payer = PagePayer::Stranded;
        }
    }

    /// Takes the pages out. What was paid for them is refunded when this is dropped.
    pub(in crate::cache) fn take(&mut self) -> impl Iterator<Item = Page> + use<> {
        let (one, many) = match std::mem::take(&mut self.list) {
            PageList::One(page) => (Some(page), Box::default()),
            PageList::Many(pages) => (None, pages),
        };
        one.into_iter().chain(many)
    }

    /// Frees the pages, which makes this descriptor a spare. Returns the pool that it belongs to.
    fn empty(&mut self) -> Option<Arc<DescriptorPool>> {
        self.descriptors.as_ref()?;
        let pages = self.take();
        self.pool().put_back(pages);
        self.refund();
        self.descriptors.take()
    }

    /// Returns `pages` if no reader holds them, so that they come free as soon as their item
    /// leaves.
    fn unread(pages: Option<&Arc<Self>>) -> Option<&Arc<Self>> {
        pages.filter(|pages| Arc::strong_count(pages) == 1)
    }

    fn pages(&self) -> &[Page] {
        match &self.list {
            PageList::One(page) => slice::from_ref(page),
            PageList::Many(pages) => pages,
        }
    }

    fn pool(&self) -> &Pool {
        &self.descriptors.as_ref().expect("only a spare has no pool").pool
    }
}

impl Drop for Pages {
    fn drop(&mut self) {
        if let Some(descriptors) = self.empty() {
            descriptors.forget(1);
        }
    }
}
