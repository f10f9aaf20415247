//! The flash tier's files, and the threads that read and write them. `cache/tier` decides what goes
//! where, and docs/flash.md explains it to users.
//!
//! `file` opens one file, `volume` joins the files into one log, and `threads` reads, writes and
//! compacts that log. `layout` maps the locations in a restart file to log addresses. This module
//! may import `config`, `cache` and `sys`.

mod faults;
mod file;
mod header;
mod layout;
mod room;
mod threads;
mod volume;

use std::collections::HashSet;
use std::path;
use std::sync::Arc;
use std::time::Duration;

use anyhow::Context as _;

use crate::cache::{Cache, TierOptions, Time, segment_bytes};
use crate::config::{Config, FlashFile, FlashOptions};
use file::{File, FileIdentity};
pub use layout::{FlashLocation, Layout};
use threads::FlashThreads;
use volume::Volume;

/// How long shutdown waits for a disk that makes no progress.
const PATIENCE: Duration = Duration::from_secs(10);
const NO_THREADS: &str =
    "cannot start the threads for flash: too little memory, or too many threads";

/// The open flash files and their threads. While this value exists, locks keep other servers from
/// using the files.
pub struct Flash {
    volume: Arc<Volume>,
    threads: FlashThreads,
    options: FlashOptions,
    max_item_bytes: usize,
}

/// Makes the checks of [`Flash::open`], except for the lock, and changes nothing on disk. Returns
/// the files with the sizes that fit on their volumes.
pub(crate) fn check(config: &Config) -> anyhow::Result<Vec<FlashFile>> {
    let mut paths = HashSet::new();
    config.flash.iter().flat_map(|flash| &flash.files).try_for_each(|given| {
        let is_new = paths.insert(path::absolute(&given.path)?);
        anyhow::ensure!(is_new, "the flash file {} is named twice", given.path.display());
        let is_restart_file = config.cache.restart_file.as_ref() == Some(&given.path);
        anyhow::ensure!(
            !is_restart_file,
            "-e and the flash file both name {}",
            given.path.display()
        );
        file::check(given)
    })?;
    room::fit(config)
}

impl Flash {
    /// Opens and locks the files, or returns `None` if none is configured. The values in them stay
    /// intact until [`begin_run`](Self::begin_run).
    pub fn open(config: &Config, may_be_restored: bool) -> anyhow::Result<Option<Self>> {
        Self::open_files(config, may_be_restored, &[])
    }

    /// Opens the files while the process that this one replaces still uses those in `locked`. They
    /// have to be [locked](Self::lock) later.
    pub(crate) fn open_beside(
        config: &Config,
        locked: &[FileIdentity],
    ) -> anyhow::Result<Option<Self>> {
        Self::open_files(config, true, locked)
    }

    fn open_files(
        config: &Config,
        may_be_restored: bool,
        locked: &[FileIdentity],
    ) -> anyhow::Result<Option<Self>> {
        let Some(options) = config.flash.clone() else { return Ok(None) };
        let files =
            check(config)?.into_iter().map(|file| File::open(&file, may_be_restored, locked));
        let files = files.collect::<anyhow::Result<Vec<_>>>()?;
        let sizes: Vec<_> = files.iter().map(|file| file.bytes).collect();
        // A restart file's locations assume the previous run's segment size, so keep that size if
        // possible.
        let kept = files.iter().filter_map(|file| file.header()).map(|header| header.segment_bytes);
        let kept = kept
            .filter(|_| may_be_restored)
            .find(|&bytes| volume::can_use_segment_size(&sizes, bytes));
        let max_item_bytes = config.cache.max_item_bytes;
        let volume =
            Volume::new(files, kept.unwrap_or_else(|| segment_bytes(&sizes, max_item_bytes)));
        Ok(Some(Self {
            volume: volume.into(),
            threads: FlashThreads::default(),
            options,
            max_item_bytes,
        }))
    }

    pub fn tier_options(&self, wall: Duration) -> TierOptions {
        TierOptions {
            segment_bytes: self.volume.segment_bytes,
            segments: self.volume.segments(),
            least_item_bytes: self.options.least_item_bytes,
            max_item_bytes: self.max_item_bytes,
            readers: self.options.readers,
            most_compacted_share: self.options.most_compacted_share,
            recache_rate: self.options.recache_rate,
            first_generation: wall.as_micros() as u64,
        }
    }

    /// Before [`begin_run`](Self::begin_run), the layout has the previous run's ids.
    pub fn layout(&self) -> Layout {
        self.volume.layout()
    }

    /// For before a load, which may move values to the segments that its file does not refer to.
    pub(crate) fn start_writers(
        &self,
        cache: &Arc<Cache>,
        now: impl Fn() -> Time + Clone + Send + 'static,
    ) -> anyhow::Result<()> {
        threads::start_writers(cache, &self.volume, now).context(NO_THREADS)
    }

    pub(crate) fn start_readers(
        &self,
        cache: &Arc<Cache>,
        now: impl Fn() -> Time + Clone + Send + 'static,
    ) -> anyhow::Result<()> {
        self.threads
            .start_readers(cache, &self.volume, self.options.readers, now)
            .context(NO_THREADS)
    }

    /// Gives the files new run ids, and starts to compact them. Earlier restart files no longer match
    /// the files after this.
    pub(crate) fn begin_run(
        &self,
        cache: &Arc<Cache>,
        now: impl Fn() -> Time + Clone + Send + 'static,
    ) -> anyhow::Result<()> {
        self.volume.begin_run()?;
        let segment_bytes = self.volume.segment_bytes;
        if segment_bytes < self.max_item_bytes {
            log::warn!(
                "values over {} KiB stay in RAM; values of up to 256 MiB can move to a new flash \
                 file of at least 32m and 16 times -I, with -I rounded up to a power of two",
                segment_bytes >> 10
            );
        }
        self.threads.start_cleaner(cache, &self.volume, now).context(NO_THREADS)
    }

    /// Stops all writing, once the buffers have reached the files. Values can still be read. Returns
    /// false if the disk has stalled.
    pub(crate) fn pause(&self, cache: &Cache, now: Time) -> bool {
        self.threads.stop_cleaner(PATIENCE)
            && cache.tier().is_some_and(|tier| {
                tier.set_paused(true);
                let is_written = tier.write_out(PATIENCE, now);
                tier.free_write_buffers();
                is_written
            })
    }

    pub(crate) fn resume(&self, cache: &Cache) {
        cache.tier().inspect(|tier| tier.set_paused(false));
        self.threads.resume_cleaner();
    }

    pub(crate) fn identities(&self) -> std::io::Result<Vec<FileIdentity>> {
        self.volume.files().map(File::identity).collect()
    }

    pub(crate) fn lock(&self) -> anyhow::Result<()> {
        self.volume.files().try_for_each(|file| {
            file.lock().with_context(|| format!("cannot lock {}", file.path.display()))
        })
    }

    pub(crate) fn unlock(&self) {
        self.volume.files().for_each(File::unlock);
    }

    /// Writes out the buffers and syncs the files. Call after the workers have stopped. Returns
    /// whether every value reached the disk.
    pub(crate) fn finish(&self, cache: &Cache, now: Time) -> bool {
        let is_written = self.pause(cache, now);
        self.threads.faults.lock().write(cache, &self.volume);
        let outcome = if is_written {
            self.volume.sync()
        } else {
            Err(anyhow::anyhow!("the disk has stalled"))
        };
        outcome
            .inspect_err(|error| log::warn!("the values on flash are not saved: {error:#}"))
            .is_ok()
    }
}
