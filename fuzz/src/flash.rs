//! A rig's flash file, which is in memory. Its threads' work is done when the rig says so.

use std::time::Duration;

use ebbcache::internals::{Cache, FakeDisk, Layout, ReadBuffer, Scan, TierOptions, Time};

const SEGMENTS: usize = 16;
/// What the file's header would say.
pub const RUN: u64 = 7;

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
        cache.serve_recalls(&self.disk, &mut self.buffer, Duration::ZERO, || now);
    }

    /// Returns whether the cleaner may have more to do.
    pub fn write_and_clean(&mut self, cache: &Cache, now: Time) -> bool {
        let write = |_| while cache.write_blocks(&self.disk, Duration::ZERO, || now) {};
        write(Duration::ZERO);
        cache.clean(&self.disk, &mut self.scan, || now, write)
    }

    /// As at a stop. Returns how many segments are in use.
    pub fn write_out(&self, cache: &Cache, now: Time) -> usize {
        let tier = cache.tier().expect("a cache with a flash file has a tier");
        tier.write_out(Duration::ZERO, now);
        while cache.write_blocks(&self.disk, Duration::ZERO, || now) {}
        SEGMENTS - tier.free_segments()
    }
}
