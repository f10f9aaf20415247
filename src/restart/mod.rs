//! Warm restart: the live items go into a file at a stop, and come back from it at the next start.
//! docs/restart.md gives the promises and the format.
//!
//! `save` and `load` turn a cache into bytes and back, and `file` decides where those may go.

mod downtime;
mod file;
mod format;
mod load;
mod progress;
mod rank;
mod reader;
mod save;

use std::path::Path;
use std::sync::atomic::AtomicBool;

use anyhow::Context as _;

use crate::protocol::{Now, Service};
#[cfg(feature = "internals")]
pub use downtime::Boot;
pub use downtime::Moment;
use file::Place;
pub use load::load;
pub use reader::Failure;
pub use save::save;

/// The file of `-e`. No other server can have it for as long as this lasts.
pub(crate) struct RestartFile(Place);

impl RestartFile {
    /// Fails now if the file could not be saved later.
    pub(crate) fn claim(path: &Path) -> anyhow::Result<Self> {
        let place = Place::claim(path);
        place.map(Self).with_context(|| format!("cannot use -e {}", path.display()))
    }

    /// Fills a cache that is not being served yet. Gives up, and leaves the file, once `stop` is set.
    pub(crate) fn load(
        &self,
        service: &Service,
        clock: impl Fn() -> Now,
        stop: &AtomicBool,
    ) -> anyhow::Result<()> {
        let name = self.0.path().display();
        let Some(mut file) = self.0.open().with_context(|| format!("cannot load {name}"))? else {
            log::info!("there is no restart file {name}, so the cache starts empty");
            return Ok(());
        };
        log::info!("loading {name}");
        let start = Moment::at_start(&clock);
        match load(&mut file, service, start, stop) {
            Ok(loaded) => {
                let seconds = clock().time.since(start.now.time).as_secs_f64();
                log::info!("loaded {name} in {seconds:.2} s: {loaded}");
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

    /// Must come before the first write, or a crash would bring back what has since been deleted.
    pub(crate) fn use_up(&self) -> anyhow::Result<()> {
        let name = self.0.path().display();
        self.0.remove().with_context(|| format!("cannot remove {name}, which may load only once"))
    }

    /// For a cache that stands still.
    pub(crate) fn save(self, service: &Service, clock: impl Fn() -> Now) -> anyhow::Result<()> {
        let name = self.0.path().display().to_string();
        log::info!("saving to {name}");
        let stop = Moment::at_stop(&clock);
        let saved = self.0.replace(|file| save(&service.cache, stop, file, || file.sync_data()));
        let items = saved.with_context(|| format!("cannot save to {name}"))?;
        let seconds = clock().time.since(stop.now.time).as_secs_f64();
        log::info!("saved {name} in {seconds:.2} s: {items} items");
        Ok(())
    }
}
