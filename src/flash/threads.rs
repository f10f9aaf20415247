//! The threads that read, write and compact the flash files. Only these threads wait for the disk.
//! They are never joined, because a disk call may never return.

use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;
use std::{io, thread};

use parking_lot::Mutex;

use super::faults;
use super::volume::Volume;
use crate::cache::{Cache, ReadBuffer, Scan, Time};

/// Two, so that one can submit the next blocks while the other waits for the disk.
const WRITERS: usize = 2;
/// How long an idle reader or writer sleeps. New work wakes it, so this can be long.
const IDLE: Duration = Duration::from_secs(3600);
/// How long the idle cleaner sleeps. It has to poll, because the sweeper frees records without
/// waking it.
const CLEANER_IDLE: Duration = Duration::from_secs(1);
/// How long the cleaner sleeps while too few segments are free.
const CLEANER_BEHIND: Duration = Duration::from_millis(10);

#[derive(Default)]
pub(super) struct FlashThreads {
    cleaner: Arc<Cleaner>,
    pub(super) faults: Arc<Mutex<faults::FaultLog>>,
}

/// The state of the thread that frees segments by compacting or evicting them.
#[derive(Default)]
struct Cleaner {
    is_stopping: AtomicBool,
    is_at_work: Mutex<()>,
}

pub(super) fn start_writers(
    cache: &Arc<Cache>,
    volume: &Arc<Volume>,
    now: impl Fn() -> Time + Clone + Send + 'static,
) -> io::Result<()> {
    (0..WRITERS).try_for_each(|number| {
        let (cache, volume, now) = (Arc::clone(cache), Arc::clone(volume), now.clone());
        repeat(format!("flash-write-{number}"), move || {
            cache.write_blocks(&*volume, IDLE, &now);
        })
    })
}

impl FlashThreads {
    /// Also starts the thread that logs faults.
    pub(super) fn start_readers(
        &self,
        cache: &Arc<Cache>,
        volume: &Arc<Volume>,
        readers: usize,
        now: impl Fn() -> Time + Clone + Send + 'static,
    ) -> io::Result<()> {
        let shared = || (Arc::clone(cache), Arc::clone(volume), now.clone());
        if let Some(tier) = cache.tier().filter(|_| volume.files().any(|file| !file.is_direct())) {
            tier.use_page_cache_of(volume.clone());
        }
        for number in 0..readers {
            let ((cache, volume, now), mut buffer) = (shared(), ReadBuffer::default());
            repeat(format!("flash-read-{number}"), move || {
                cache.serve_flash_reads(&*volume, &mut buffer, IDLE, &now)
            })?;
        }
        let ((cache, volume, _), faults) = (shared(), Arc::clone(&self.faults));
        repeat("fault-log".into(), move || {
            let pause = faults.lock().write(&cache, &volume);
            thread::sleep(pause);
        })
    }

    pub(super) fn start_cleaner(
        &self,
        cache: &Arc<Cache>,
        volume: &Arc<Volume>,
        now: impl Fn() -> Time + Send + 'static,
    ) -> io::Result<()> {
        let (cache, volume, mut scan) = (Arc::clone(cache), Arc::clone(volume), Scan::default());
        let cleaner = Arc::clone(&self.cleaner);
        repeat("flash-clean".into(), move || cleaner.step(&cache, &volume, &mut scan, &now))
    }

    pub(super) fn resume_cleaner(&self) {
        self.cleaner.is_stopping.store(false, Relaxed);
    }

    /// Stops the cleaner. Returns false if it is still working on a segment after `patience`.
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
