//! Starts the server: from nothing, from a restart file, or from the process that it replaces.

use std::os::fd::{AsFd, AsRawFd};
use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;

use super::clock::Clock;
use super::control::Control;
use super::http::Http;
use super::listener::{self, Listener};
use super::peers::PeerTable;
use super::process::{self, Daemon, PidFile, ServiceManager};
use super::running::Running;
use super::signals::Orders;
use super::takeover::{Inheritance, Takeover};
use super::threads::{Frontend, Maintenance};
use super::tls::Tls;
use super::{logging, warming};
use crate::cache::{Time, share_hash_seed};
use crate::config::{Config, kept_files};
use crate::flash::Flash;
use crate::protocol::Service;
use crate::restart::{self, RestartFile};
use crate::sys::discard;
use crate::warm::SourcePlan;

/// A server that has everything which it could be refused, and serves no client yet.
struct Prepared {
    service: Arc<Service>,
    control: Arc<Control>,
    orders: Orders,
    manager: Arc<ServiceManager>,
    listeners: Vec<Listener>,
    http: Option<Http>,
    flash: Option<Arc<Flash>>,
    sources: Option<SourcePlan>,
}

/// `None` if the server was told to stop before it had started.
pub(super) fn start(
    config: Config,
    mut inheritance: Option<Inheritance>,
) -> anyhow::Result<Option<Running>> {
    let is_first = inheritance.is_none();
    let must_stay = is_first && process::is_kept_alive_for(&config.process);
    // Threads do not survive a fork, so it comes before the log's writer.
    let daemon = (config.process.daemon && is_first).then(Daemon::detach).transpose()?;
    logging::start(config.process.verbosity, config.process.log_file.as_deref())?;
    config.log_remarks();
    let (prepared, restart_file) = prepare(config, inheritance.as_mut())?;
    discard::program_pages();
    let running = match inheritance {
        Some(inheritance) => prepared.take_over(inheritance)?,
        None => match prepared.load(restart_file)? {
            Some(running) => Running { must_stay, ..running },
            None => return Ok(None),
        },
    };
    if let Some(daemon) = daemon {
        daemon.report_ready(running.service.config.process.verbosity > 0)?;
    }
    running.manager.report_ready();
    Ok(Some(running))
}

fn prepare(
    config: Config,
    mut inheritance: Option<&mut Inheritance>,
) -> anyhow::Result<(Prepared, Option<RestartFile>)> {
    // Root may be needed to raise limits and to read the key. Files made later are the user's.
    process::raise_limits(&config);
    let manager = Arc::new(ServiceManager::connect());
    let for_progress = Arc::clone(&manager);
    restart::on_progress(move || for_progress.report_progress());
    let tls = config.tls.as_ref().map(Tls::load).transpose()?;
    let credentials = warming::load_credentials(&config)?;
    for path in kept_files::close_inherited() {
        log::warn!(
            "only root may look at {}, so a file that has replaced it is not seen",
            path.display()
        );
    }
    process::drop_privileges(&config.process)?;
    if config.process.lock_memory {
        process::lock_memory();
    }
    let inherited = inheritance.as_mut().map(|it| std::mem::take(&mut it.listeners));
    let listeners = listener::bind_all(&config.network, inherited.unwrap_or_default())?;
    let inherited = inheritance.as_mut().and_then(|it| it.http.take());
    let http = config.monitoring.http.map(|address| Http::bind(address, inherited)).transpose()?;
    let orders = Orders::listen()?;

    let (offer, restart_path) =
        (inheritance.map(|it| &it.offer), config.cache.restart_file.as_deref());
    let (restart_file, flash) = match offer {
        Some(offer) => {
            restart_path.map(RestartFile::check).transpose()?;
            (None, Flash::open_beside(&config, &offer.flash_files)?)
        }
        None => (
            restart_path.map(RestartFile::claim).transpose()?,
            Flash::open(&config, restart_path.is_some_and(|path| path.exists()))?,
        ),
    };
    let describe = |listener: &Listener| (listener.as_fd().as_raw_fd(), listener.address.clone());
    let control = Arc::new(Control {
        clock: offer
            .map_or_else(Clock::start, |offer| Clock::in_step_with(offer.clock_origin_nanos)),
        peers: PeerTable::new(listeners.iter().map(describe).collect()),
        tls,
        signals: orders.handle(),
        has_started: AtomicBool::new(false),
        is_stopping: AtomicBool::new(false),
        skips_save: AtomicBool::new(false),
    });
    share_hash_seed(offer.map(|offer| offer.hash_seed));
    let now = control.clock.now();
    let sources = warming::plan(&config, credentials, &listeners, now);
    let tier = flash.as_ref().map(|flash| flash.tier_options(now.wall));
    let service = Service::new(config, tier, control.clone(), now.time);
    let flash = flash.map(Arc::new);
    Ok((
        Prepared { service, control, orders, manager, listeners, http, flash, sources },
        restart_file,
    ))
}

impl Prepared {
    fn clock(&self) -> impl Fn() -> Time + Clone + Send + Sync + 'static {
        let control = Arc::clone(&self.control);
        move || control.clock.now().time
    }

    fn pid_file(&self) -> Option<PidFile> {
        self.service.config.process.pid_file.as_deref().and_then(PidFile::create)
    }

    fn load(mut self, restart_file: Option<RestartFile>) -> anyhow::Result<Option<Running>> {
        let Self { service, control, flash, .. } = &self;
        // An arbitrary start makes it unlikely that a token from before a crash comes up again. It is
        // a low one, because meta-memcache drops a token above 32 bits and then writes without it.
        service.cache.issue_cas_above(control.clock.now().wall.as_micros() as u64 % (1 << 30));
        // Before the load, which may outlast the patience of a liveness probe.
        self.http.iter().try_for_each(|http| http.start(service, control))?;
        let pid_file = self.pid_file();
        flash.iter().try_for_each(|flash| flash.start_writers(&service.cache, self.clock()))?;
        if let Some(file) = &restart_file {
            let layout = flash.as_ref().map(|flash| flash.layout()).unwrap_or_default();
            file.load(service, &layout, || control.clock.now(), &self.orders.is_told_to_stop)?;
        }
        if self.orders.is_told_to_stop.load(Relaxed) {
            return Ok(None);
        }
        // As late as can be, so that a start that fails does not cost the file.
        restart_file.iter().try_for_each(RestartFile::use_up)?;
        if let Some(flash) = flash {
            flash.begin_run(&service.cache, self.clock())?;
            flash.start_readers(&service.cache, self.clock())?;
        }
        warming::start(&self.service, self.clock(), self.sources.take(), None)?;
        let running = Running { restart_file, pid_file, ..self.serve()? };
        listener::announce(&running.listeners, &running.service.config);
        Ok(Some(running))
    }

    /// Clients wait from when the old process has said `Go` until the workers run here.
    fn take_over(mut self, inheritance: Inheritance) -> anyhow::Result<Running> {
        let mut sources = self.sources.take();
        let (service, control, flash) = (&self.service, &self.control, self.flash.as_ref());
        let (handover, estate) = inheritance.negotiate(service, control, flash, &mut sources)?;
        if let Some(flash) = flash {
            flash.start_writers(&service.cache, self.clock())?;
            flash.start_readers(&service.cache, self.clock())?;
        }
        let drain = warming::start(service, self.clock(), sources, Some(estate))?;
        let pid_file = self.pid_file();
        let mut running = Running { pid_file, ..self.serve()? };
        let Running { service, control, frontend, .. } = &running;
        let drain = drain.expect("there is an estate to drain");
        running.takeover =
            Some(Takeover::start(handover, drain, (service, control), &frontend.inboxes)?);
        running.http.iter().try_for_each(|http| http.start(&running.service, &running.control))?;
        listener::announce(&running.listeners, &running.service.config);
        Ok(running)
    }

    fn serve(self) -> anyhow::Result<Running> {
        let Self { service, control, orders, manager, listeners, http, flash, .. } = self;
        Ok(Running {
            maintenance: Maintenance::start(&service, &control)?,
            frontend: Frontend::start(&listeners, &service, &control)?,
            service,
            control,
            orders,
            manager,
            listeners,
            http,
            flash,
            restart_file: None,
            pid_file: None,
            takeover: None,
            must_stay: false,
        })
    }
}
