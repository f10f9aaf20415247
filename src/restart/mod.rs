//! Warm restart: the live items go into a file at a stop, and come back from it at the next start.
//! docs/restart.md gives the promises and the format.
//!
//! `save` writes a cache as bytes, `load` reads them back, and `file` creates, locks and replaces
//! the file itself. This module may import `flash`, `protocol`, `stats`, `config`, `cache` and
//! `sys`, and knows nothing of sockets.

mod cutoff;
mod dictionaries;
mod downtime;
mod failure;
#[cfg(any(test, feature = "internals"))]
mod fake_ram_disk;
mod file;
mod format;
mod load;
mod overflow;
mod progress;
mod ram_disk;
mod rank;
mod reader;
mod restorer;
mod save;
mod threads;

use std::fs::File;
use std::io;
use std::path::Path;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;

use anyhow::Context as _;
use nix::unistd::{AccessFlags, access};

use crate::flash::Layout;
use crate::protocol::Now;
use crate::stats::Sources;
use crate::sys::disk;
#[cfg(any(test, feature = "internals"))]
pub use downtime::Boot;
pub use downtime::ClockReading;
pub use failure::Failure;
#[cfg(any(test, feature = "internals"))]
pub use fake_ram_disk::load_from_ram_disk;
#[cfg(test)]
pub use fake_ram_disk::save_to_ram_disk;
use file::RestartPath;
pub use load::load;
use load::{LoadSummary, load_consuming};
pub(crate) use progress::on_progress;
#[cfg(any(test, feature = "internals"))]
pub use save::save;
use save::{SaveMode, save_with_mode};

/// The restart file that `-e` names. While this value exists, a lock keeps other servers from using
/// the file.
pub(crate) struct RestartFile(RestartPath);

impl RestartFile {
    /// Locks the path. Fails at start-up if a later save would be refused.
    pub(crate) fn claim(path: &Path) -> anyhow::Result<Self> {
        let place = RestartPath::claim(path);
        place.map(Self).with_context(|| format!("cannot use -e {}", path.display()))
    }

    /// Fails where [`claim`](Self::claim) would, except that another server may have the file now.
    pub(crate) fn check(path: &Path) -> anyhow::Result<()> {
        // A claim would be refused by the running server that has this draft, or else discard it.
        if !path.with_added_extension("saving").exists() {
            return Self::claim(path).map(drop);
        }
        let folder = path.parent().filter(|folder| !folder.as_os_str().is_empty());
        let folder = folder.unwrap_or(Path::new("."));
        access(folder, AccessFlags::W_OK | AccessFlags::X_OK).with_context(|| {
            format!("cannot use -e {}: no file can be made in {}", path.display(), folder.display())
        })
    }

    /// Loads the file into a cache that is not serving clients yet.
    ///
    /// If `stop` is set meanwhile, the load ends early and leaves the file as it was. A file on a
    /// RAM disk may already be partly freed by then, so that load finishes and the cache is saved
    /// again.
    pub(crate) fn load(
        &self,
        server: &Sources,
        flash: &Layout,
        clock: impl Fn() -> Now,
        stop: &AtomicBool,
    ) -> anyhow::Result<()> {
        let name = self.0.path().display();
        let Some(mut file) = self.0.open().with_context(|| format!("cannot load {name}"))? else {
            log::info!("there is no restart file {name}, so the cache starts empty");
            return Ok(());
        };
        log::info!("loading {name}");
        let start = ClockReading::at_start(&clock);
        let mut is_consumed = false;
        let outcome = if !disk::is_in_memory(&file) {
            load(&mut file, server, flash, start, stop)
        } else if let Some(file) = self.0.reopen_for_writing(&file) {
            self.consume(&file, server, flash, start, stop, &mut is_consumed)
        } else {
            log::warn!("{name} is read-only or has a second name, so it takes memory until loaded");
            load(&mut file, server, flash, start, stop)
        };
        match outcome {
            Ok(loaded) => {
                let seconds = clock().time.since(start.now.time).as_secs_f64();
                log::info!("loaded {name} in {seconds:.2} s: {loaded}");
                if is_consumed && stop.load(Relaxed) {
                    self.save(server, flash, clock)?;
                }
            }
            Err(failure) if is_consumed => {
                log::warn!("the restart file {name} {failure}; the cache starts empty")
            }
            Err(Failure::Stopped) => log::info!("stopped while loading; {name} is left as it was"),
            Err(failure) => {
                let aside = self.0.set_aside().with_context(|| {
                    format!("the restart file {name} {failure}, and cannot be set aside")
                })?;
                log::warn!(
                    "the restart file {name} {failure}; it is set aside as {} and the cache starts empty",
                    aside.display()
                );
            }
        }
        Ok(())
    }

    /// Loads a file on a RAM disk, and frees each part of the file once it has been read.
    fn consume(
        &self,
        file: &File,
        server: &Sources,
        flash: &Layout,
        start: ClockReading,
        stop: &AtomicBool,
        is_consumed: &mut bool,
    ) -> Result<LoadSummary, Failure> {
        // The file is unlinked first, so that a crash cannot leave a partly freed file behind.
        let commit = || self.0.remove().map(|()| *is_consumed = true).map_err(io::Error::other);
        load_consuming(file, server, flash, start, stop, commit, ram_disk::releaser(file))
    }

    /// Removes the file. Call this before serving any write: otherwise a start after a crash would
    /// load the file again and bring back deleted items.
    pub(crate) fn use_up(&self) -> anyhow::Result<()> {
        let name = self.0.path().display();
        self.0.remove().with_context(|| format!("cannot remove {name}, which may load only once"))
    }

    /// Saves the cache. No other thread may change the cache meanwhile.
    pub(crate) fn save(
        &self,
        server: &Sources,
        flash: &Layout,
        clock: impl Fn() -> Now,
    ) -> anyhow::Result<()> {
        let name = self.0.path().display().to_string();
        log::info!("saving to {name}");
        let stop = ClockReading::at_stop(&clock);
        let saved = self.0.replace(|file| {
            let mode =
                if disk::is_in_memory(file) { SaveMode::DrainItems } else { SaveMode::KeepItems };
            save_with_mode(mode, &server.cache, flash, stop, file, || file.sync_data())
        });
        let items = saved.with_context(|| format!("cannot save to {name}"))?;
        let seconds = clock().time.since(stop.now.time).as_secs_f64();
        log::info!("saved {name} in {seconds:.2} s: {items} items");
        Ok(())
    }
}
