//! The process-wide pool of pages, and the accounts that bound the process's memory.
//!
//! Allocating a page is separate from charging it to an account. An incoming value's pages are
//! charged to the transfer budget, and then to the cache's memory once the value is stored.

use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, Once};

use parking_lot::Mutex;

use super::limit::Account;
use super::transfers::TransferBudget;
use crate::sys::discard::{self, PartlyFreePages};
use crate::sys::memory::{self, HUGE_PAGE_BYTES, PAGE_BYTES, Page, Region};

/// What a page is charged as: its own size, and its entries in the tables that track it, with room
/// for those tables to double.
pub const PAGE_COST_BYTES: usize = PAGE_BYTES + 64;
const MAX_REGION_HUGE_PAGES: usize = 32;
/// Address space that is left for the heap and stacks when the system runs short.
const HEADROOM_BYTES: usize = 16 << 20;
/// Free pages beyond the limit that stay resident, since the next large value will want them.
const SPARE_BYTES: usize = 1 << 20;
/// The allocator keeps freed heap memory. It is asked to give that back once there is this much.
const IDLE_HEAP_BYTES: usize = 1 << 20;

pub struct Pool {
    /// The cache's memory, limited by `-m`.
    pub memory: Arc<Account>,
    pub transfers: Arc<Account>,
    /// Tracks how `transfers`, the account for data in transit, is divided and who waits for it.
    pub budget: Arc<TransferBudget>,
    always_huge: bool,
    /// How much is mapped in small pages before huge ones are asked for.
    sparse_bytes: usize,
    supply: Mutex<Supply>,
    freed_heap_bytes: AtomicUsize,
}

#[derive(Default)]
struct Supply {
    /// Free and resident.
    warm: Vec<Page>,
    /// Free pages that share a larger system page, and stay resident until all of it is free.
    stragglers: PartlyFreePages,
    /// Free and given back to the system.
    cold: Vec<Page>,
    /// What is left of the newest region.
    untouched: &'static mut [[u8; PAGE_BYTES]],
    mapped_bytes: usize,
    huge_regions: Vec<Region>,
    refusals: u64,
    /// The fewest warm pages there have been since the last call of [`Pool::take_stock`].
    fewest_warm: usize,
    /// How many warm pages went unused between the last two calls of `take_stock`.
    idle_pages: usize,
}

impl Pool {
    pub fn new(memory_bytes: usize, transfer_bytes: usize, always_huge: bool) -> Self {
        let transfers = Arc::new(Account::new(transfer_bytes));
        Self {
            memory: Arc::new(Account::new(memory_bytes)),
            budget: Arc::new(TransferBudget::new(&transfers)),
            transfers,
            always_huge,
            sparse_bytes: 0,
            supply: Mutex::default(),
            freed_heap_bytes: AtomicUsize::new(0),
        }
    }

    /// Maps the first `bytes` without huge pages. A nearly empty cache touches little of each page
    /// there, and huge pages would make all of it resident.
    pub fn sparse_for(self, bytes: usize) -> Self {
        Self { sparse_bytes: bytes, ..self }
    }

    /// Allocates a page and charges it to `memory`. `None` if the limit or the system refuses.
    pub fn buy(&self) -> Option<Page> {
        self.memory.try_charge(PAGE_COST_BYTES, 0).then(|| self.take_paid())?
    }

    /// Allocates a page and charges it to `memory`, even past the limit. Eviction frees the excess.
    pub fn buy_on_credit(&self) -> Option<Page> {
        self.memory.charge(PAGE_COST_BYTES);
        self.take_paid()
    }

    pub fn sell(&self, page: Page) {
        self.put_back([page]);
        self.memory.refund(PAGE_COST_BYTES);
    }

    fn take_paid(&self) -> Option<Page> {
        let page = self.take(&mut self.supply.lock());
        if page.is_none() {
            self.memory.refund(PAGE_COST_BYTES);
        }
        page
    }

    /// Grows `pages` to `count` pages, or until the system refuses memory. The caller must charge
    /// them to an account.
    pub fn take_into(&self, pages: &mut Vec<Page>, count: usize) {
        pages.reserve(count - pages.len());
        let mut supply = self.supply.lock();
        pages.extend((pages.len()..count).map_while(|_| self.take(&mut supply)));
    }

    fn take(&self, supply: &mut Supply) -> Option<Page> {
        let resident = supply.warm.pop().or_else(|| supply.stragglers.pop());
        if let Some(page) = resident.or_else(|| supply.cold.pop()) {
            supply.fewest_warm = supply.fewest_warm.min(supply.warm.len());
            return Some(page);
        }
        if supply.untouched.is_empty() {
            self.map_region(supply);
        }
        supply.untouched.split_off_first_mut()
    }

    /// Touches pages ahead of their use, until `bytes` of the pool are resident.
    pub fn warm_up(&self, bytes: usize) {
        loop {
            let mut supply = self.supply.lock();
            let wanted = bytes
                .saturating_sub(supply.mapped_bytes - supply.untouched.len() * PAGE_BYTES)
                / PAGE_BYTES;
            if wanted > 0 && supply.untouched.is_empty() {
                self.map_region(&mut supply);
            }
            let count = wanted.min(supply.untouched.len()).min(HUGE_PAGE_BYTES / PAGE_BYTES);
            let Some(pages @ [_, ..]) = supply.untouched.split_off_mut(..count) else { return };
            drop(supply);
            pages.as_flattened_mut().iter_mut().step_by(4096).for_each(|byte| *byte = 1);
            self.put_back(pages.iter_mut().rev());
        }
    }

    pub fn put_back(&self, pages: impl IntoIterator<Item = Page>) {
        self.supply.lock().warm.extend(pages);
    }

    fn map_region(&self, supply: &mut Supply) {
        // Touching a huge page makes all of it resident. So the first regions and those near the
        // limit use small pages: a nearly empty cache stays small, and a full one does not
        // overshoot.
        let ahead = self.memory.limit().saturating_sub(supply.mapped_bytes) / HUGE_PAGE_BYTES;
        let huge = self.always_huge || (supply.mapped_bytes > self.sparse_bytes && ahead > 1);
        let wanted = if huge { ahead.saturating_sub(1).clamp(1, MAX_REGION_HUGE_PAGES) } else { 1 };
        match memory::map(wanted, HEADROOM_BYTES).or_else(|_| memory::map(1, HEADROOM_BYTES)) {
            Ok((region, pages)) => {
                region.use_huge_pages(huge);
                supply.huge_regions.extend(huge.then_some(region));
                supply.mapped_bytes += pages.len() * PAGE_BYTES;
                supply.untouched = pages;
            }
            Err(error) => {
                supply.refusals += 1;
                // Lower the limit to what is already mapped, less a part for transfers.
                let bytes =
                    supply.mapped_bytes - (supply.mapped_bytes / 4).min(self.transfers.limit());
                if bytes < self.memory.limit() && bytes > 0 {
                    self.memory.set_limit(bytes);
                    log::warn!(
                        "the system refuses memory ({error}); the cache stays at {} MiB",
                        bytes >> 20
                    );
                }
            }
        }
    }

    /// Counts the free pages that went unused since the last call, which are all that `trim` may
    /// release. Also trims the heap if enough of it has been freed. Call once a second.
    pub fn take_stock(&self) {
        let mut supply = self.supply.lock();
        (supply.idle_pages, supply.fewest_warm) = (supply.fewest_warm, supply.warm.len());
        drop(supply);
        let has_freed_tables = self.freed_heap_bytes.load(Relaxed) >= IDLE_HEAP_BYTES;
        if self.budget.has_freed_buffers(IDLE_HEAP_BYTES) || has_freed_tables {
            self.freed_heap_bytes.store(0, Relaxed);
            discard::trim_heap();
        }
    }

    pub fn note_freed_heap(&self, bytes: usize) {
        self.freed_heap_bytes.fetch_add(bytes, Relaxed);
    }

    /// Returns to the system at most `budget` idle pages that exceed the memory limit. The result
    /// is true if there may be more.
    pub fn trim(&self, budget: usize) -> bool {
        let mut supply = self.supply.lock();
        let allowed = (self.memory.available() + SPARE_BYTES) / PAGE_BYTES;
        let count = supply.warm.len().saturating_sub(allowed).min(supply.idle_pages).min(budget);
        if count == 0 {
            return false;
        }
        let kept = supply.warm.len() - count;
        (supply.idle_pages, supply.fewest_warm) =
            (supply.idle_pages - count, supply.fewest_warm.min(kept));
        let pages = supply.warm.split_off(kept);
        drop(supply);
        self.discard(pages);
        true
    }

    /// Returns all warm pages to the system, if there are at least `least` of them.
    pub fn release(&self, least: usize) {
        let mut supply = self.supply.lock();
        if supply.warm.len() >= least {
            let pages = std::mem::take(&mut supply.warm);
            (supply.idle_pages, supply.fewest_warm) = (0, 0);
            drop(supply);
            self.discard(pages);
        }
    }

    fn discard(&self, pages: Vec<Page>) {
        static WARNING: Once = Once::new();
        let mut supply = self.supply.lock();
        let mut pages = supply.stragglers.complete(pages);
        let regions = std::mem::take(&mut supply.huge_regions);
        drop(supply);
        // Otherwise the system would fill the holes again to rebuild its huge pages.
        regions.into_iter().for_each(|region| region.use_huge_pages(false));
        if let Err(error) = discard::pages(&mut pages) {
            WARNING.call_once(|| log::warn!("the system does not take memory back: {error}"));
        }
        self.supply.lock().cold.append(&mut pages);
    }

    pub fn free_pages(&self) -> usize {
        let supply = self.supply.lock();
        supply.warm.len() + supply.stragglers.len()
    }

    /// How often the system refused to map memory.
    pub fn refusals(&self) -> u64 {
        self.supply.lock().refusals
    }
}
