//! Maps the cache's pages from the system, and divides a page into slots.
//!
//! A mapping is never unmapped, so a page is a plain `&'static mut` with one owner at a time.
//! Memory goes back to the system through `discard.rs`.

#![allow(unsafe_code)]

use std::ptr;
use std::sync::atomic::{AtomicU16, AtomicU32};
use std::{hint, io, slice};

use super::cpu::Lines;

pub(crate) const PAGE_BYTES: usize = 16 << 10;
pub(crate) const HUGE_PAGE_BYTES: usize = 2 << 20;

pub(crate) type Page = &'static mut [u8; PAGE_BYTES];

/// The address range of a mapping, for `madvise`. It gives no access to the memory.
#[derive(Clone, Copy)]
pub(crate) struct Region {
    address: usize,
    bytes: usize,
}

/// Maps zeroed memory the size of `count` huge pages. Fails unless a further `headroom_bytes` could
/// be mapped too.
pub(crate) fn map(
    count: usize,
    headroom_bytes: usize,
) -> io::Result<(Region, &'static mut [[u8; PAGE_BYTES]])> {
    let bytes = count * HUGE_PAGE_BYTES;
    let asked_bytes = bytes + HUGE_PAGE_BYTES + headroom_bytes.next_multiple_of(HUGE_PAGE_BYTES);
    let (access, kind) = (libc::PROT_READ | libc::PROT_WRITE, libc::MAP_PRIVATE | libc::MAP_ANON);
    // SAFETY: an anonymous mapping at an address of the system's choice overlaps nothing.
    let start = unsafe { libc::mmap(ptr::null_mut(), asked_bytes, access, kind, -1, 0) };
    if start == libc::MAP_FAILED {
        return Err(io::Error::last_os_error());
    }
    // Keep the upper part: new mappings are placed downwards, so the next one will be adjacent to
    // this one.
    let skipped_bytes =
        (start.addr() + asked_bytes - bytes) / HUGE_PAGE_BYTES * HUGE_PAGE_BYTES - start.addr();
    let kept = start.wrapping_byte_add(skipped_bytes);
    // SAFETY: both unmapped ranges lie in the new mapping and outside the kept part, which is
    // zeroed, is never unmapped, and is handed out only here.
    let pages = unsafe {
        libc::munmap(start, skipped_bytes);
        libc::munmap(kept.wrapping_byte_add(bytes), asked_bytes - skipped_bytes - bytes);
        slice::from_raw_parts_mut(kept.cast(), bytes / PAGE_BYTES)
    };
    Ok((Region { address: kept.addr(), bytes }, pages))
}

impl Region {
    /// Advises the system for or against huge pages. Does nothing if the system has none.
    pub(crate) fn use_huge_pages(self, wanted: bool) {
        #[cfg(target_os = "linux")]
        // SAFETY: the range is mapped for good, and this advice leaves its contents alone.
        unsafe {
            let advice = if wanted { libc::MADV_HUGEPAGE } else { libc::MADV_NOHUGEPAGE };
            libc::madvise(ptr::without_provenance_mut(self.address), self.bytes, advice);
        }
        #[cfg(not(target_os = "linux"))]
        let _ = (self.address, self.bytes, wanted);
    }
}

/// The first bytes of a slot. They are atomic, so that readers can update them under a shared lock.
#[derive(Clone, Copy)]
pub(crate) struct Atomics<'a> {
    pub(crate) word: &'a AtomicU32,
    pub(crate) half: &'a AtomicU16,
}

impl Atomics<'_> {
    pub(crate) const BYTES: usize = size_of::<AtomicU32>() + size_of::<AtomicU16>();
}

/// A page divided into slots of equal size. Each slot starts with its [`Atomics`], and the rest is
/// plain bytes.
///
/// The default is *vacant*: it has no memory, and asking it for a slot panics. An `Option` would add
/// a test to every access.
pub(crate) struct SlottedPage {
    /// The page's address, with the slot size in the low bits that alignment leaves free. Every
    /// read goes through a table of these, and one word instead of two saves cache misses.
    tagged: *mut u8,
}

impl Default for SlottedPage {
    fn default() -> Self {
        Self { tagged: ptr::null_mut() }
    }
}

// SAFETY: it owns its page, and a shared borrow can change only atomics.
unsafe impl Send for SlottedPage {}
// SAFETY: as above.
unsafe impl Sync for SlottedPage {}

impl SlottedPage {
    /// The compiler is told of this bound, and drops the checks of every access to an item's header.
    pub(crate) const LEAST_SLOT_BYTES: usize = 40;

    pub(crate) fn new(page: Page, slot_bytes: usize) -> Self {
        let start = ptr::from_mut(page).cast::<u8>();
        assert!(start.addr().is_multiple_of(PAGE_BYTES));
        assert!(
            (Self::LEAST_SLOT_BYTES..PAGE_BYTES).contains(&slot_bytes)
                && slot_bytes.is_multiple_of(align_of::<AtomicU32>())
        );
        Self { tagged: start.map_addr(|address| address | slot_bytes) }
    }

    pub(crate) fn is_vacant(&self) -> bool {
        self.tagged.is_null()
    }

    /// `None` if it is vacant.
    pub(crate) fn into_page(self) -> Option<Page> {
        // SAFETY: this is the page that `new` took, and no borrow of a slot outlives `self`.
        unsafe { self.start().cast::<[u8; PAGE_BYTES]>().as_mut() }
    }

    #[inline(always)]
    pub(crate) fn slot(&self, index: u16) -> (Atomics<'_>, &[u8]) {
        let (atomics, bytes) = self.locate(index);
        // SAFETY: the bytes lie in the page, and only an exclusive borrow of it can change them.
        (atomics, unsafe { &*bytes })
    }

    #[inline(always)]
    pub(crate) fn slot_mut(&mut self, index: u16) -> (Atomics<'_>, &mut [u8]) {
        let (atomics, bytes) = self.locate(index);
        // SAFETY: the bytes lie in the page, and the whole page is borrowed exclusively.
        (atomics, unsafe { &mut *bytes })
    }

    /// The range to prefetch for at most the first `most_bytes` of a slot.
    #[inline]
    pub(crate) fn lines(&self, index: u16, most_bytes: usize) -> Lines {
        let start = self.start().wrapping_add(usize::from(index) * self.slot_bytes());
        Lines { start, bytes: self.slot_bytes().min(most_bytes).max(1) }
    }

    #[inline]
    fn start(&self) -> *mut u8 {
        self.tagged.map_addr(|address| address & !(PAGE_BYTES - 1))
    }

    #[inline]
    fn slot_bytes(&self) -> usize {
        self.tagged.addr() % PAGE_BYTES
    }

    #[inline(always)]
    fn locate(&self, index: u16) -> (Atomics<'_>, *mut [u8]) {
        let offset = usize::from(index) * self.slot_bytes();
        // The slots of a vacant page have no size, so its last byte wraps around.
        let last_byte = (offset + self.slot_bytes()).wrapping_sub(1);
        assert!(last_byte < PAGE_BYTES, "a slot in use lies in a page");
        // SAFETY: the page is not vacant, so `new` has checked the size.
        unsafe { hint::assert_unchecked(self.slot_bytes() >= Self::LEAST_SLOT_BYTES) };
        let slot = self.start().wrapping_add(offset);
        let half = slot.wrapping_add(size_of::<AtomicU32>());
        // SAFETY: the slot lies in the page, on a word boundary. Slots have one size for as long as
        // `self` lives, so no slice of bytes ever covers an atomic.
        let atomics = unsafe { Atomics { word: &*slot.cast(), half: &*half.cast() } };
        let bytes = self.slot_bytes() - Atomics::BYTES;
        (atomics, ptr::slice_from_raw_parts_mut(slot.wrapping_add(Atomics::BYTES), bytes))
    }
}
