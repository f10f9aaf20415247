//! A rig's flash file, which is in memory. Its threads' work is done when the rig says so.

use ebbcache::internals::{Cache, FakeDisk, Layout, ReadBuffer, Scan, TierOptions, Time};

const SEGMENTS: usize = 16;
/// The number of the run, as a real file's header would give it.
pub const RUN: u64 = 7;

/// The offset at which a segment starts. Numbers past the last segment wrap around.
pub fn segment_start(number: usize) -> u64 {
    (number % SEGMENTS * FakeDisk::options(SEGMENTS, 1).segment_bytes) as u64
}

pub struct FakeFlash {
    disk: FakeDisk,
    buffer: ReadBuffer,
    scan: Scan,
}

impl FakeFlash {
    pub fn new() -> Self {
        let disk = FakeDisk::new(SEGMENTS, 0, 0.0);
        Self { disk, buffer: ReadBuffer::default(), scan: Scan::default() }
    }

    pub fn options(&self) -> TierOptions {
        FakeDisk::options(SEGMENTS, 1)
    }

    pub fn layout(&self) -> Layout {
        Layout(vec![(RUN, 0..(SEGMENTS * self.options().segment_bytes) as u64)])
    }

    pub fn read(&mut self, cache: &Cache, now: Time) {
        self.disk.serve_flash_reads(cache, &mut self.buffer, now);
    }

    /// Returns whether the cleaner may have more to do.
    pub fn write_and_clean(&mut self, cache: &Cache, now: Time) -> bool {
        self.disk.write_and_clean(cache, &mut self.scan, now)
    }

    /// Writes all that is buffered, as at shutdown. Returns how many segments are in use.
    pub fn write_out(&self, cache: &Cache, now: Time) -> usize {
        self.disk.write_out(cache, now);
        SEGMENTS - cache.tier().expect("a cache with a flash file has a tier").free_segments()
    }
}
