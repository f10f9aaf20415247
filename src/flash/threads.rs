//! The only threads that wait for the disk. None is ever joined, since it may wait for good.

use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;
use std::{io, thread};

use parking_lot::Mutex;

use super::faults;
use super::volume::Volume;
use crate::cache::{Cache, ReadBuffer, Scan, Time};

/// While one waits for the disk, the other hands it the next blocks.
const WRITERS: usize = 2;
/// Readers and writers are woken for their work.
const IDLE: Duration = Duration::from_secs(3600);
/// The cleaner may also be waiting for the sweeper, which does not wake it.
const CLEANER_IDLE: Duration = Duration::from_secs(1);
const CLEANER_BEHIND: Duration = Duration::from_millis(10);

#[derive(Default)]
pub(super) struct FlashThreads {
    cleaner: Arc<Cleaner>,
    pub(super) faults: Arc<Mutex<faults::FaultLog>>,
}

#[derive(Default)]
struct Cleaner {
    is_stopping: AtomicBool,
    is_at_work: Mutex<()>,
}

impl FlashThreads {
    pub(super) fn start(
        &self,
        cache: &Arc<Cache>,
        volume: &Arc<Volume>,
        readers: usize,
        now: impl Fn() -> Time + Clone + Send + 'static,
    ) -> io::Result<()> {
        let shared = || (Arc::clone(cache), Arc::clone(volume), now.clone());
        for number in 0..readers {
            let ((cache, volume, now), mut buffer) = (shared(), ReadBuffer::default());
            repeat(format!("flash-read-{number}"), move || {
                cache.serve_flash_reads(&*volume, &mut buffer, IDLE, &now)
            })?;
        }
        for number in 0..WRITERS {
            let (cache, volume, now) = shared();
            repeat(format!("flash-write-{number}"), move || {
                cache.write_blocks(&*volume, IDLE, &now);
            })?;
        }
        let ((cache, volume, now), mut scan) = (shared(), Scan::default());
        let cleaner = Arc::clone(&self.cleaner);
        repeat("flash-clean".into(), move || cleaner.step(&cache, &volume, &mut scan, &now))?;
        let ((cache, volume, _), faults) = (shared(), Arc::clone(&self.faults));
        repeat("fault-log".into(), move || {
            let pause = faults.lock().write(&cache, &volume);
            thread::sleep(pause);
        })
    }

    /// False if it is stuck in the middle of a segment.
    pub(super) fn stop_cleaner(&self, patience: Duration) -> bool {
        self.cleaner.is_stopping.store(true, Relaxed);
        self.cleaner.is_at_work.try_lock_for(patience).is_some()
    }
}

impl Cleaner {
    fn step(&self, cache: &Cache, volume: &Volume, scan: &mut Scan, now: impl Fn() -> Time) {
        let tier = cache.tier().expect("a cache with a flash file has a tier");
        let has_worked = {
            let _turn = self.is_at_work.lock();
            !self.is_stopping.load(Relaxed)
                && cache.clean(volume, scan, now, |patience| tier.wait_for_change(patience))
        };
        if !has_worked {
            let is_behind = tier.free_segments() < tier.geometry.spare_segments;
            tier.wait_for_change(if is_behind { CLEANER_BEHIND } else { CLEANER_IDLE });
        }
    }
}

fn repeat(name: String, mut step: impl FnMut() + Send + 'static) -> io::Result<()> {
    let run = move || loop {
        step()
    };
    thread::Builder::new().name(name).spawn(run).map(drop)
}
