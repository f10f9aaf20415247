//! The parts of a server that is serving, and how it stops.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use super::control::Control;
use super::http::Http;
use super::listener::Listener;
use super::process::{PidFile, ServiceManager};
use super::signals::Orders;
use super::takeover::Takeover;
use super::threads::{Frontend, Maintenance};
use crate::flash::{Flash, Layout};
use crate::protocol::Service;
use crate::restart::RestartFile;

pub(super) struct Running {
    pub(super) service: Arc<Service>,
    pub(super) control: Arc<Control>,
    pub(super) orders: Orders,
    pub(super) manager: Arc<ServiceManager>,
    pub(super) listeners: Vec<Listener>,
    pub(super) http: Option<Http>,
    pub(super) frontend: Frontend,
    pub(super) maintenance: Maintenance,
    pub(super) flash: Option<Arc<Flash>>,
    /// The process that this one replaces has the file until it has gone.
    pub(super) restart_file: Option<RestartFile>,
    pub(super) pid_file: Option<PidFile>,
    /// Present until the process that this one replaces has gone.
    pub(super) takeover: Option<Takeover>,
    /// Whatever started the server would end if this process did. See `upgrade/stand_in.rs`.
    pub(super) must_stay: bool,
}

impl Running {
    /// Whether the process that this one replaces is still handing over.
    pub(super) fn is_taking_over(&mut self) -> bool {
        if let Some(takeover) = self.takeover.take_if(|takeover| takeover.has_ended()) {
            self.restart_file = takeover.finish();
        }
        self.takeover.is_some()
    }

    /// Closes every connection, and saves the cache if there is a restart file.
    pub(super) fn stop(mut self) -> anyhow::Result<()> {
        let (service, control, flash) = (&self.service, &self.control, &self.flash);
        self.manager.report_stopping();
        control.is_stopping.store(true, Relaxed);
        self.takeover.iter().for_each(Takeover::announce_stop);
        self.frontend.stop();
        self.listeners.clear();
        let path = service.config.cache.restart_file.as_ref();
        let path = path.filter(|_| !control.skips_save.load(Relaxed));
        if let Some(takeover) = self.takeover.take().filter(|_| path.is_some()) {
            self.restart_file = takeover.finish();
        }
        self.maintenance.stop();
        service.warm_sources().iter().for_each(|sources| sources.leave());
        let Some(path) = path else { return Ok(()) };
        let file = self.restart_file.map_or_else(|| RestartFile::claim(path), Ok)?;
        let whole =
            flash.as_ref().filter(|flash| flash.finish(&service.cache, control.clock.now().time));
        let layout = whole.map_or_else(Layout::default, |flash| flash.layout());
        file.save(service, &layout, || control.clock.now())
    }
}
