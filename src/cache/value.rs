//! Values outside the shards.
//!
//! A value is as many whole pages as it fills, and then a tail. The pages are filled outside any
//! lock and shared with readers, who stream them without a copy. Only the tail goes into slabs.

use std::sync::Arc;
use std::sync::atomic::AtomicU8;
use std::sync::atomic::Ordering::Relaxed;

use parking_lot::Mutex;

use super::account::Claim;
use super::pool::{PAGE_COST_BYTES, Pool};
use crate::sys::memory::{PAGE_BYTES, Page};

/// The whole pages of one value. They return to the pool when the last holder lets go.
pub struct Pages {
    pages: Vec<Page>,
    pool: Arc<Pool>,
    claim: Mutex<Claim>,
    /// How many items have them: two for a moment, when an item is laid out anew.
    items: AtomicU8,
}

impl Pages {
    pub fn bytes(&self) -> usize {
        self.pages.len() * PAGE_BYTES
    }

    /// The bytes from `offset` on, in order.
    pub fn slices(&self, offset: usize) -> impl Iterator<Item = &[u8]> {
        let pages = self.pages[offset / PAGE_BYTES..].iter().enumerate();
        pages.map(move |(nth, page)| &page[if nth == 0 { offset % PAGE_BYTES } else { 0 }..])
    }

    pub(super) fn cost_bytes(&self) -> usize {
        // The last term is this struct and its entry in a shard.
        self.pages.len() * PAGE_COST_BYTES + 96
    }

    /// Has the cache pay as much as it can, and returns whether that is enough, counting what
    /// will come free of the pages that these replace. What is paid stays paid, so small writes
    /// cannot starve a large one of the room that was made for it.
    pub(super) fn pay(&self, replaced: Option<&Arc<Self>>) -> bool {
        let credit = Self::unread(replaced).map_or(0, |replaced| replaced.cost_bytes());
        let mut claim = self.claim.lock();
        let owed = self.cost_bytes().saturating_sub(credit).max(claim.amount());
        let affordable = owed.min(claim.amount() + self.pool.memory.available());
        claim.resize(affordable) && affordable == owed
    }

    /// For once [`pay`](Self::pay) has succeeded, under the same hold of the shard's lock.
    pub(super) fn enter_cache(&self, replaced: Option<&Arc<Self>>) {
        self.items.fetch_add(1, Relaxed);
        if let Some(replaced) = Self::unread(replaced) {
            self.claim.lock().top_up(self.cost_bytes(), &mut replaced.claim.lock());
        }
    }

    /// Pages that only their shard holds, so that they are free as soon as it lets go.
    fn unread(pages: Option<&Arc<Self>>) -> Option<&Arc<Self>> {
        pages.filter(|pages| Arc::strong_count(pages) == 1)
    }

    pub(super) fn refund(&self) {
        self.claim.lock().resize(0);
    }

    /// Lets go on the cache's behalf. If readers remain, the transfer budget takes over the cost
    /// where it can, so that slow readers do not hold the cache's memory.
    pub(super) fn leave_cache(self: Arc<Self>) {
        if self.items.fetch_sub(1, Relaxed) == 1
            && Arc::strong_count(&self) > 1
            && let Some(claim) = Claim::bulk(&self.pool.transfers, self.cost_bytes())
        {
            *self.claim.lock() = claim;
        }
    }
}

impl Drop for Pages {
    fn drop(&mut self) {
        self.pool.put_back(self.pages.drain(..));
    }
}

/// A value to be stored.
#[derive(Clone, Copy, Default)]
pub struct Value<'a> {
    pub(super) pages: Option<&'a Arc<Pages>>,
    /// Shorter than a page, once the value reaches a shard.
    pub(super) tail: &'a [u8],
}

impl<'a> Value<'a> {
    pub fn bytes(self) -> usize {
        self.pages.map_or(0, |pages| pages.bytes()) + self.tail.len()
    }

    pub fn slices(self) -> impl Iterator<Item = &'a [u8]> {
        self.pages.into_iter().flat_map(|pages| pages.slices(0)).chain([self.tail])
    }

    /// A copy in pages of its own. `None` if the system refuses memory.
    pub(super) fn join<const N: usize>(pool: &Arc<Pool>, parts: [Self; N]) -> Option<OwnedValue> {
        let mut joined = ValueBuilder::new(pool, parts.iter().map(|part| part.bytes()).sum());
        for slice in parts.into_iter().flat_map(Self::slices) {
            joined.fill(slice);
        }
        joined.finish()
    }
}

impl<'a> From<&'a [u8]> for Value<'a> {
    fn from(tail: &'a [u8]) -> Self {
        Self { pages: None, tail }
    }
}

#[derive(Default)]
pub struct OwnedValue {
    pub(super) pages: Option<Arc<Pages>>,
    pub(super) tail: Vec<u8>,
}

impl OwnedValue {
    pub fn as_value(&self) -> Value<'_> {
        Value { pages: self.pages.as_ref(), tail: &self.tail }
    }
}

/// Gathers a value of a known length, piece by piece.
pub struct ValueBuilder {
    pages: Pages,
    tail: Vec<u8>,
    filled_bytes: usize,
    total_bytes: usize,
    /// The system refused a page. The rest is counted and dropped.
    failed: bool,
}

impl ValueBuilder {
    pub(super) fn new(pool: &Arc<Pool>, total_bytes: usize) -> Self {
        let pages = Pages {
            pages: Vec::with_capacity(total_bytes / PAGE_BYTES),
            pool: Arc::clone(pool),
            claim: Mutex::new(Claim::empty(&pool.memory)),
            items: AtomicU8::new(0),
        };
        let tail = Vec::with_capacity(total_bytes % PAGE_BYTES);
        Self { pages, tail, filled_bytes: 0, total_bytes, failed: false }
    }

    pub fn missing_bytes(&self) -> usize {
        self.total_bytes - self.filled_bytes
    }

    /// The empty parts of the next `count` whole pages, to be read into directly. None of the
    /// tail is among them. [`advance`](Self::advance) says how much was.
    pub fn vacancies(&mut self, count: usize) -> impl Iterator<Item = &mut [u8]> {
        let (first, offset) = (self.filled_bytes / PAGE_BYTES, self.filled_bytes % PAGE_BYTES);
        let Pages { pages, pool, .. } = &mut self.pages;
        while !self.failed && pages.len() < (first + count).min(self.total_bytes / PAGE_BYTES) {
            let page = pool.take();
            self.failed = page.is_none();
            pages.extend(page);
        }
        let vacant = pages.iter_mut().skip(first).take(count).enumerate();
        vacant.map(move |(nth, page)| &mut page[if nth == 0 { offset } else { 0 }..])
    }

    pub fn advance(&mut self, bytes: usize) {
        self.filled_bytes += bytes;
    }

    /// Takes as much of `bytes` as is missing, and returns how much that was.
    pub fn fill(&mut self, bytes: &[u8]) -> usize {
        let taken = bytes.len().min(self.missing_bytes());
        let paged_bytes = self.total_bytes - self.total_bytes % PAGE_BYTES;
        let mut rest = &bytes[..taken];
        while !rest.is_empty() && self.filled_bytes < paged_bytes {
            let piece;
            (piece, rest) =
                rest.split_at(rest.len().min(PAGE_BYTES - self.filled_bytes % PAGE_BYTES));
            if let Some(vacancy) = self.vacancies(1).next() {
                vacancy[..piece.len()].copy_from_slice(piece);
            }
            self.advance(piece.len());
        }
        self.tail.extend_from_slice(rest);
        self.advance(rest.len());
        taken
    }

    /// `None` if bytes are missing or the system refused memory.
    pub fn finish(self) -> Option<OwnedValue> {
        let whole = !self.failed && self.missing_bytes() == 0;
        let pages = (!self.pages.pages.is_empty()).then(|| Arc::new(self.pages));
        whole.then_some(OwnedValue { pages, tail: self.tail })
    }
}
