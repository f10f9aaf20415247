//! A disk in memory, for tests. It can fail, return wrong data and be slow.

use std::io::{self, IoSlice};
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;
use std::thread;
use std::time::Duration;

use fastrand::Rng;
use parking_lot::{Mutex, RwLock};

use crate::cache::tier::TierOptions;
use crate::cache::tier::{ALIGNMENT_BYTES, Disk};

const SEGMENT_BYTES: usize = 256 << 10;
const SECTOR_BYTES: usize = 512;

pub struct FakeDisk {
    bytes: RwLock<Vec<u8>>,
    random: Mutex<Rng>,
    /// The chance that a call goes wrong.
    pub faults: f64,
    /// Whether a write may be dropped in silence. Every other fault is transient.
    pub drops_writes: bool,
    /// While this is set, every read fails.
    pub is_unreadable: AtomicBool,
}

#[derive(Clone, Copy, PartialEq)]
enum InjectedFault {
    None,
    /// It does half of the work, and fails.
    Short,
    /// A read flips a bit, and a write is dropped.
    Silent,
}

impl FakeDisk {
    pub fn new(segments: usize, seed: u64, faults: f64) -> Self {
        Self {
            bytes: vec![0; segments * SEGMENT_BYTES].into(),
            random: Rng::with_seed(seed).into(),
            faults,
            drops_writes: faults > 0.0,
            is_unreadable: false.into(),
        }
    }

    pub fn options(segments: usize, first_generation: u64) -> TierOptions {
        TierOptions {
            segment_bytes: SEGMENT_BYTES,
            segments,
            least_item_bytes: 0,
            max_item_bytes: 200_000,
            readers: 1,
            most_compacted_share: 0.8,
            recache_rate: 1,
            first_generation,
        }
    }

    fn begin(&self, offset: usize, bytes: usize, alignment: usize) -> io::Result<InjectedFault> {
        assert!(offset.is_multiple_of(alignment) && bytes.is_multiple_of(alignment));
        assert!(offset % SEGMENT_BYTES + bytes <= SEGMENT_BYTES, "a call crossed a segment's end");
        let luck = self.random.lock().f64() / self.faults;
        match luck {
            ..0.25 => return Err(io::Error::other("a planted fault")),
            ..0.5 => return Ok(InjectedFault::Short),
            ..1.0 => return Ok(InjectedFault::Silent),
            ..1.5 => thread::sleep(Duration::from_micros(200)),
            _ => {}
        }
        Ok(InjectedFault::None)
    }
}

fn copy(from: &[u8], to: &mut [u8], fault: InjectedFault) -> io::Result<()> {
    let bytes = if fault == InjectedFault::Short { to.len() / 2 } else { to.len() };
    to[..bytes].copy_from_slice(&from[..bytes]);
    if fault == InjectedFault::Short { Err(io::Error::other("a planted fault")) } else { Ok(()) }
}

impl Disk for FakeDisk {
    fn read(&self, offset: u64, buffer: &mut [u8]) -> io::Result<()> {
        if self.is_unreadable.load(Relaxed) {
            return Err(io::Error::other("a planted outage"));
        }
        let fault = self.begin(offset as usize, buffer.len(), SECTOR_BYTES)?;
        copy(&self.bytes.read()[offset as usize..], buffer, fault)?;
        if fault == InjectedFault::Silent {
            buffer[self.random.lock().usize(..buffer.len())] ^= 1;
        }
        Ok(())
    }

    /// Half of the records are in the page cache, where they may be damaged too.
    fn read_cached(&self, offset: u64, [start, value]: [&mut [u8]; 2]) -> bool {
        let bytes = &self.bytes.read()[offset as usize..];
        start.copy_from_slice(&bytes[..start.len()]);
        value.copy_from_slice(&bytes[start.len()..][..value.len()]);
        let mut random = self.random.lock();
        value[random.usize(..value.len())] ^= u8::from(random.f64() < self.faults);
        random.bool()
    }

    fn most_reads_together(&self) -> usize {
        8
    }

    fn read_together(
        &self,
        reads: &mut [(u64, &mut [u8])],
        on_end: &mut dyn FnMut(usize, Option<&[u8]>),
    ) {
        for (nth, (offset, buffer)) in reads.iter_mut().enumerate().rev() {
            let is_filled = self.read(*offset, buffer).is_ok();
            on_end(nth, is_filled.then_some(buffer));
        }
    }

    fn write(&self, offset: u64, slices: &mut [IoSlice<'_>]) -> io::Result<()> {
        let bytes = slices.iter().map(|slice| &**slice).collect::<Vec<_>>().concat();
        match self.begin(offset as usize, bytes.len(), ALIGNMENT_BYTES)? {
            InjectedFault::Silent if self.drops_writes => Ok(()),
            fault => copy(&bytes, &mut self.bytes.write()[offset as usize..][..bytes.len()], fault),
        }
    }

    fn read_alignment_bytes(&self) -> usize {
        SECTOR_BYTES
    }
}
