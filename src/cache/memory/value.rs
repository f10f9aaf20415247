//! Borrowed, owned and partly received values, in the form they have outside the cache's shards.
//!
//! A value is as many whole pages as it fills, and then a tail. The pages are filled outside any
//! lock and shared with readers, who stream them without a copy. Only the tail goes into slabs.

use std::mem;
use std::sync::Arc;

use super::pages::{DescriptorPool, Pages};
use super::pool::PAGE_COST_BYTES;
use crate::sys::memory::{PAGE_BYTES, Page};

/// A value to be stored.
#[derive(Clone, Copy, Default)]
pub struct Value<'a> {
    pub(in crate::cache) pages: Option<&'a Arc<Pages>>,
    /// Shorter than a page, once the value reaches a shard.
    pub(in crate::cache) tail: &'a [u8],
}

impl<'a> Value<'a> {
    pub fn bytes(self) -> usize {
        self.pages.map_or(0, |pages| pages.bytes()) + self.tail.len()
    }

    pub fn slices(self) -> impl Iterator<Item = &'a [u8]> + Clone {
        self.pages.into_iter().flat_map(|pages| pages.slices(0)).chain([self.tail])
    }

    /// Concatenates `parts` into a newly allocated value. `None` if the system refuses memory.
    pub(in crate::cache) fn join<const N: usize>(
        descriptors: &Arc<DescriptorPool>,
        parts: [Self; N],
    ) -> Option<OwnedValue> {
        let mut joined =
            ValueBuilder::new(descriptors, parts.iter().map(|part| part.bytes()).sum());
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
    pub(in crate::cache) pages: Option<Arc<Pages>>,
    pub(in crate::cache) tail: Vec<u8>,
}

impl OwnedValue {
    pub fn as_value(&self) -> Value<'_> {
        Value { pages: self.pages.as_ref(), tail: &self.tail }
    }
}

/// Gathers a value of a known length, piece by piece.
pub struct ValueBuilder {
    descriptors: Arc<DescriptorPool>,
    pages: Vec<Page>,
    tail: Vec<u8>,
    filled_bytes: usize,
    total_bytes: usize,
    /// Set once the system refuses a page. Further bytes are consumed, but `finish` returns `None`.
    failed: bool,
}

impl ValueBuilder {
    pub(in crate::cache) fn new(descriptors: &Arc<DescriptorPool>, total_bytes: usize) -> Self {
        let (descriptors, pages, tail) = (Arc::clone(descriptors), Vec::new(), Vec::new());
        Self { descriptors, pages, tail, filled_bytes: 0, total_bytes, failed: false }
    }

    /// The memory that the value will take once `more` bytes have arrived.
    pub fn cost_bytes_after(&self, more: usize) -> usize {
        let filled_bytes = self.filled_bytes + more.min(self.missing_bytes());
        let (pages, tail_bytes) = (self.total_bytes / PAGE_BYTES, self.total_bytes % PAGE_BYTES);
        match filled_bytes.div_ceil(PAGE_BYTES) {
            begun if begun <= pages => begun * PAGE_COST_BYTES,
            _ => pages * PAGE_COST_BYTES + tail_bytes,
        }
    }

    pub fn missing_bytes(&self) -> usize {
        self.total_bytes - self.filled_bytes
    }

    /// The empty parts of the next `count` whole pages, for a socket to read into. The tail is not
    /// among them. Call [`advance`](Self::advance) afterwards with the number of bytes read.
    pub fn vacancies(&mut self, count: usize) -> impl Iterator<Item = &mut [u8]> {
        let (first, offset) = (self.filled_bytes / PAGE_BYTES, self.filled_bytes % PAGE_BYTES);
        let wanted = (first + count).min(self.total_bytes / PAGE_BYTES);
        if !self.failed && self.pages.len() < wanted {
            self.descriptors.pool.take_into(&mut self.pages, wanted);
            self.failed = self.pages.len() < wanted;
        }
        let vacant = self.pages.iter_mut().skip(first).take(count).enumerate();
        vacant.map(move |(nth, page)| &mut page[if nth == 0 { offset } else { 0 }..])
    }

    pub fn advance(&mut self, bytes: usize) {
        self.filled_bytes += bytes;
    }

    /// Gives back to the pool the pages that [`vacancies`](Self::vacancies) took and nothing
    /// filled.
    pub fn drop_vacancies(&mut self) {
        let begun = self.filled_bytes.div_ceil(PAGE_BYTES);
        if begun < self.pages.len() {
            self.descriptors.pool.put_back(self.pages.drain(begun..).rev());
        }
    }

    /// Appends `bytes`, up to the value's total length, and returns how many were consumed.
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
        if !rest.is_empty() {
            self.tail.reserve_exact(self.total_bytes % PAGE_BYTES - self.tail.len());
            self.tail.extend_from_slice(rest);
        }
        self.advance(rest.len());
        taken
    }

    /// What has arrived so far. `None` if the system refused memory for it.
    pub fn slices(&self) -> Option<impl Iterator<Item = &[u8]>> {
        let starts = self.pages.iter().zip((0..self.filled_bytes).step_by(PAGE_BYTES));
        let pages = starts.map(|(page, start)| &page[..PAGE_BYTES.min(self.filled_bytes - start)]);
        (!self.failed).then(|| pages.chain([&self.tail[..]]))
    }

    /// `None` if bytes are missing or the system refused memory.
    pub fn finish(mut self) -> Option<OwnedValue> {
        (!self.failed && self.missing_bytes() == 0).then(|| {
            let pages = mem::take(&mut self.pages);
            let pages = (!pages.is_empty()).then(|| self.descriptors.wrap(pages));
            OwnedValue { pages, tail: mem::take(&mut self.tail) }
        })
    }
}

impl Drop for ValueBuilder {
    fn drop(&mut self) {
        if !self.pages.is_empty() {
            self.descriptors.pool.put_back(self.pages.drain(..));
        }
    }
}
