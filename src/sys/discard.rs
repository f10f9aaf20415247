//! Giving memory back to the system.

#![allow(unsafe_code)]

use std::collections::BTreeMap;
use std::ops::Range;
use std::{io, ptr};

use super::memory::{PAGE_BYTES, Page};

fn address(page: &Page) -> usize {
    page.as_ptr().addr()
}

/// The smallest amount that can be returned to the system: a system page or a cache page, whichever
/// is larger.
fn unit_bytes() -> usize {
    // SAFETY: sysconf has no preconditions.
    let bytes = unsafe { libc::sysconf(libc::_SC_PAGESIZE) };
    usize::try_from(bytes).expect("the system has a page size").max(PAGE_BYTES)
}

/// Free cache pages that cannot be returned yet, because another part of their system page is still
/// in use. Always empty unless system pages are larger than cache pages.
pub(crate) struct PartlyFreePages {
    unit_bytes: usize,
    by_address: BTreeMap<usize, Page>,
}

impl Default for PartlyFreePages {
    fn default() -> Self {
        Self { unit_bytes: unit_bytes(), by_address: BTreeMap::new() }
    }
}

impl PartlyFreePages {
    pub(crate) fn len(&self) -> usize {
        self.by_address.len()
    }

    pub(crate) fn pop(&mut self) -> Option<Page> {
        self.by_address.pop_first().map(|(_, page)| page)
    }

    /// Adds `pages`, then removes and returns all the cache pages whose system page is now entirely
    /// free.
    pub(crate) fn complete(&mut self, pages: Vec<Page>) -> Vec<Page> {
        if self.unit_bytes == PAGE_BYTES {
            return pages;
        }
        let mut whole = Vec::new();
        for page in pages {
            let start = address(&page) / self.unit_bytes * self.unit_bytes;
            let unit = start..start + self.unit_bytes;
            self.by_address.insert(address(&page), page);
            if self.by_address.range(unit.clone()).count() * PAGE_BYTES == self.unit_bytes {
                whole.extend(self.by_address.extract_if(unit, |_, _| true).map(|(_, page)| page));
            }
        }
        whole
    }
}

/// Returns to the system each system page that `pages` cover entirely. The pages stay usable, with
/// unspecified contents. Sorts `pages` by address.
pub(crate) fn pages(pages: &mut [Page]) -> io::Result<()> {
    pages_in_units(pages, unit_bytes())
}

fn pages_in_units(pages: &mut [Page], unit_bytes: usize) -> io::Result<()> {
    pages.sort_unstable_by_key(address);
    for run in pages.chunk_by_mut(|page, next| address(page) + PAGE_BYTES == address(next)) {
        // `madvise` changes the pages through their addresses, so their provenance must be exposed.
        run.iter_mut().for_each(|page| _ = page.as_mut_ptr().expose_provenance());
        let start = address(&run[0]).next_multiple_of(unit_bytes);
        let end = (address(&run[0]) + run.len() * PAGE_BYTES) / unit_bytes * unit_bytes;
        if start < end {
            // SAFETY: the range lies within pages that are borrowed exclusively, and on the
            // system's page boundaries, so it is not rounded into a neighbour.
            unsafe { range(ptr::with_exposed_provenance_mut(start), end - start) }?;
        }
    }
    Ok(())
}

/// Unmaps the pages of the program's code and constants. Those that are used again come back from
/// the page cache, so what only start-up needed leaves the resident size. Without `/proc`, or with
/// locked memory, nothing happens.
///
/// The program never unmaps a file, so the mappings that are listed stay what they are.
pub(crate) fn program_pages() {
    let mappings = std::fs::read_to_string("/proc/self/smaps").unwrap_or_default();
    for Range { start, end } in unchanged_file_mappings(&mappings) {
        // SAFETY: the mapping is read-only and equal to its file, from which it is filled again.
        unsafe {
            libc::madvise(ptr::without_provenance_mut(start), end - start, libc::MADV_DONTNEED)
        };
    }
}

/// The read-only mappings of files that have no page of their own. A mapping that the loader has
/// relocated, or that a debugger has patched, has such pages.
///
/// A mapping that shows nothing resident is left out. qemu-user makes up the list, with zeros for
/// every count, so its zeros prove nothing.
fn unchanged_file_mappings(smaps: &str) -> impl Iterator<Item = Range<usize>> {
    let (mut mapping, mut empty_counts) = (None, 0);
    smaps.lines().filter_map(move |line| {
        match line.split_whitespace().collect::<Vec<_>>()[..] {
            ["Rss:", "0", _] => mapping = None,
            ["Anonymous:" | "Swap:", "0", _] => empty_counts += 1,
            [range, mode, _, _, inode, ..] if range.contains('-') => {
                let is_candidate = inode != "0" && matches!(mode, "r--p" | "r-xp");
                (mapping, empty_counts) = (range.split_once('-').filter(|_| is_candidate), 0);
            }
            _ => {}
        }
        let (start, end) = mapping.take_if(|_| empty_counts == 2)?;
        Some(usize::from_str_radix(start, 16).ok()?..usize::from_str_radix(end, 16).ok()?)
    })
}

/// # Safety
///
/// The range must consist of whole system pages that hold only plain bytes, and the caller must
/// have exclusive access to it.
#[cfg(target_os = "linux")]
unsafe fn range(start: *mut libc::c_void, bytes: usize) -> io::Result<()> {
    use nix::errno::Errno;

    // SAFETY: the caller allows the contents to be lost.
    let discard = || unsafe {
        // `MADV_COLD` splits a huge page. Otherwise the resident size would fall, but the whole
        // huge page would stay allocated.
        libc::madvise(start, bytes, libc::MADV_COLD);
        Errno::result(libc::madvise(start, bytes, libc::MADV_DONTNEED))
    };
    match discard() {
        Err(Errno::EINVAL) => {}
        discarded => return Ok(discarded.map(drop)?),
    }
    // `-k` has locked the pages. Unlock and discard them, then have them locked again when they are
    // next used.
    // SAFETY: unlocking changes no contents.
    Errno::result(unsafe { libc::munlock(start, bytes) })?;
    let discarded = discard();
    // SAFETY: locking changes no contents.
    Errno::result(unsafe { libc::mlock2(start, bytes, libc::MLOCK_ONFAULT) })?;
    Ok(discarded.map(drop)?)
}

/// # Safety
///
/// As on Linux.
#[cfg(not(target_os = "linux"))]
unsafe fn range(start: *mut libc::c_void, bytes: usize) -> io::Result<()> {
    // SAFETY: the caller allows the contents to be lost.
    let outcome = unsafe { libc::madvise(start, bytes, libc::MADV_DONTNEED) };
    Ok(nix::errno::Errno::result(outcome).map(drop)?)
}

/// Asks the heap allocator to return its free memory to the system.
pub(crate) fn trim_heap() {
    #[cfg(all(target_os = "linux", target_env = "gnu"))]
    // SAFETY: it has no preconditions, and touches only free blocks.
    unsafe {
        libc::malloc_trim(0);
    }
}

/// Has the heap allocator map each large block on its own, so that freeing the block returns it to
/// the system. By default glibc stops doing that once such a block has been freed, and then keeps
/// megabytes for the thread that used them.
pub(crate) fn return_large_blocks() {
    #[cfg(all(target_os = "linux", target_env = "gnu"))]
    // SAFETY: it only sets two parameters, under the allocator's own lock.
    unsafe {
        libc::mallopt(libc::M_MMAP_THRESHOLD, 200 << 10);
        libc::mallopt(libc::M_TRIM_THRESHOLD, 400 << 10);
    }
}

#[cfg(test)]
mod tests {
    use super::super::memory;
    use super::*;

    const UNIT_BYTES: usize = 64 << 10;

    #[test]
    fn only_mappings_that_equal_their_files_are_unmapped() {
        let mapping = |(nth, (mode, inode, resident, own, swapped))| {
            format!(
                "{nth}000-{nth}fff {mode} 0 fe:00 {inode} /a b\nRss: {resident} kB\n\
                 Anonymous: {own} kB\nSwap: {swapped} kB\nVmFlags: rd ex mr mw me\n"
            )
        };
        let kinds = [
            ("r--p", 7, 4, 4, 0),
            ("r-xp", 7, 4, 0, 0),
            ("r--p", 7, 4, 0, 4),
            ("rw-p", 7, 4, 0, 0),
            ("r-xp", 0, 4, 0, 0),
            ("r--p", 7, 4, 0, 0),
            ("r--p", 7, 0, 0, 0),
        ];
        let smaps: String = (1..).zip(kinds).map(mapping).collect();
        assert!(unchanged_file_mappings(&smaps).eq([0x2000..0x2fff, 0x6000..0x6fff]));
    }

    fn pages_of_ones() -> Vec<Page> {
        let (_, pages) = memory::map(1, 0).unwrap();
        pages.as_flattened_mut().fill(1);
        pages.iter_mut().take(12).collect()
    }

    fn first_bytes(pages: &[Page]) -> Vec<u8> {
        pages.iter().map(|page| page[0]).collect()
    }

    #[test]
    fn a_system_page_of_64_kib_goes_back_once_all_of_it_is_free() {
        let mut partly_free =
            PartlyFreePages { unit_bytes: UNIT_BYTES, by_address: BTreeMap::new() };
        let mut free = pages_of_ones();
        let (late, in_use) = (free.remove(9), free.remove(2));
        let mut whole = partly_free.complete(free);
        assert_eq!((whole.len(), partly_free.len()), (4, 6));
        whole.extend(partly_free.complete(vec![late]));
        pages_in_units(&mut whole, UNIT_BYTES).unwrap();
        assert_eq!(first_bytes(&whole), [0; 8]);
        let left: Vec<_> = std::iter::from_fn(|| partly_free.pop()).chain([in_use]).collect();
        assert_eq!(first_bytes(&left), [1; 4]);
    }

    #[test]
    fn a_system_page_that_is_partly_in_use_is_left_alone() {
        let mut pages = pages_of_ones();
        pages_in_units(&mut pages[1..11], UNIT_BYTES).unwrap();
        assert_eq!(first_bytes(&pages), [1, 1, 1, 1, 0, 0, 0, 0, 1, 1, 1, 1]);
    }

    /// Locks few enough bytes for any user's limit.
    #[cfg(target_os = "linux")]
    #[test]
    fn locked_pages_go_back_too() {
        let mut locked = pages_of_ones();
        locked.truncate(UNIT_BYTES / PAGE_BYTES);
        // SAFETY: the range is mapped, and locking changes no contents.
        assert_eq!(unsafe { libc::mlock(locked[0].as_ptr().cast(), UNIT_BYTES) }, 0);
        pages(&mut locked).unwrap();
        assert_eq!(first_bytes(&locked), [0; 4]);
    }
}
