//! Listeners, workers, connections, TLS, the sweeper, signals and the clock.
//!
//! It may import every other folder, and none imports it.

mod acceptor;
mod budget;
mod check;
mod clock;
mod compressor;
mod connection;
mod control;
mod event_loop;
mod http;
mod inbox;
mod listener;
pub(crate) mod logging;
mod peers;
pub(crate) mod process;
mod reload;
mod stopwatch;
mod sweeper;
mod tls;
mod transport;
mod unread;
mod warming;
mod worker;
mod worker_state;

use std::os::fd::{AsFd, AsRawFd};
use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;
use std::thread::JoinHandle;

use anyhow::Context as _;
use mio::Waker;
use signal_hook::consts::{SIGHUP, SIGINT, SIGTERM, SIGUSR1, SIGXFSZ};
use signal_hook::iterator::Signals;

use crate::config::Config;
use crate::flash::{Flash, Layout};
use crate::protocol::{Context, Service};
use crate::restart::{self, RestartFile};
use acceptor::Acceptor;
pub(crate) use check::check;
use clock::Clock;
use control::Control;
use event_loop::spawn;
use inbox::Inbox;
use listener::Listener;
use peers::PeerTable;
use process::{Daemon, PidFile, ServiceManager};
use tls::Tls;
use worker::Worker;

const STOP_SIGNALS: [i32; 3] = [SIGINT, SIGTERM, SIGUSR1];

/// Serves until a signal or a command says to stop.
pub(crate) fn run(config: Config) -> anyhow::Result<()> {
    // Threads do not survive a fork, so it comes before the log's writer.
    let daemon = config.process.daemon.then(Daemon::detach).transpose()?;
    logging::start(config.process.verbosity, config.process.log_file.as_deref())?;
    config.log_remarks();

    // Root may be needed to raise limits and to read the key. Files made later are the user's.
    process::raise_limits(&config);
    let manager = Arc::new(ServiceManager::connect());
    let for_progress = Arc::clone(&manager);
    restart::on_progress(move || for_progress.report_progress());
    let tls = config.tls.as_ref().map(Tls::load).transpose()?;
    let credentials = warming::load_credentials(&config)?;
    process::drop_privileges(&config.process)?;
    if config.process.lock_memory {
        process::lock_memory();
    }
    let listeners = listener::bind_all(&config.network)?;
    // A load looks at this, since nothing waits for signals until it is over.
    let is_told_to_stop = Arc::new(AtomicBool::new(false));
    for signal in STOP_SIGNALS {
        signal_hook::flag::register(signal, Arc::clone(&is_told_to_stop))?;
    }
    // With a handler, a write past `ulimit -f` is an error to report and not the process's end.
    signal_hook::flag::register(SIGXFSZ, Arc::default())?;
    let mut signals = Signals::new(STOP_SIGNALS.into_iter().chain([SIGHUP]))?;
    let restart_file = config.cache.restart_file.as_deref().map(RestartFile::claim).transpose()?;
    let may_be_restored = config.cache.restart_file.as_ref().is_some_and(|path| path.exists());
    let flash = Flash::open(&config, may_be_restored)?;

    let control = Arc::new(Control {
        clock: Clock::start(),
        peers: PeerTable::new(
            listeners
                .iter()
                .map(|listener| (listener.as_fd().as_raw_fd(), listener.address.clone()))
                .collect(),
        ),
        tls,
        signals: signals.handle(),
        has_started: AtomicBool::new(false),
        is_stopping: AtomicBool::new(false),
        skips_save: AtomicBool::new(false),
    });
    let now = control.clock.now();
    let service = Service::new(
        config,
        flash.as_ref().map(|flash| flash.tier_options(now.wall)),
        control.clone(),
        now.time,
    );
    let config = &service.config;
    // An arbitrary start makes it unlikely that a token from before a crash comes up again. It is
    // a low one, because meta-memcache drops a token above 32 bits and then writes without it.
    service.cache.issue_cas_above(now.wall.as_micros() as u64 % (1 << 30));

    // Before the load, which may outlast the patience of a liveness probe.
    if let Some(address) = config.monitoring.http {
        http::start(address, &service, &control)?;
    }
    let _pid_file = config.process.pid_file.as_deref().and_then(PidFile::create);
    let layout = || flash.as_ref().map(Flash::layout).unwrap_or_default();
    if let Some(flash) = &flash {
        let control = Arc::clone(&control);
        flash.start_writers(&service.cache, move || control.clock.now().time)?;
    }
    if let Some(file) = &restart_file {
        file.load(&service, &layout(), || control.clock.now(), &is_told_to_stop)?;
    }
    if is_told_to_stop.load(Relaxed) {
        return Ok(());
    }
    // As late as can be, so that a start that fails does not cost the file.
    restart_file.iter().try_for_each(RestartFile::use_up)?;
    if let Some(flash) = &flash {
        let control = Arc::clone(&control);
        flash.start(&service.cache, move || control.clock.now().time)?;
    }
    warming::start(&service, &control, &listeners, credentials)?;
    let threads = Threads::start(listeners, &service, &control)?;
    if let Some(daemon) = daemon {
        daemon.report_ready(config.process.verbosity > 0)?;
    }
    manager.report_ready();

    while signals.forever().next() == Some(SIGHUP) {
        reload::secrets(&service, &control);
    }
    manager.report_stopping();
    threads.stop(&control);
    service.warm_sources().iter().for_each(|sources| sources.leave());
    match restart_file {
        Some(file) if !control.skips_save.load(Relaxed) => {
            let is_whole = flash
                .as_ref()
                .is_some_and(|flash| flash.finish(&service.cache, control.clock.now().time));
            let layout = if is_whole { layout() } else { Layout::default() };
            file.save(&service, &layout, || control.clock.now())
        }
        _ => Ok(()),
    }
}

/// The threads that change the cache.
struct Threads {
    handles: Vec<JoinHandle<()>>,
    inboxes: Vec<Arc<Inbox>>,
    acceptor: Waker,
}

impl Threads {
    fn start(
        listeners: Vec<Listener>,
        service: &Arc<Service>,
        control: &Arc<Control>,
    ) -> anyhow::Result<Self> {
        let (mut handles, mut inboxes) = (Vec::new(), Vec::new());
        for number in 0..service.config.connections.threads {
            let (worker, inbox) = Worker::new(Context::new(service, number), control)
                .context("cannot set up a worker")?;
            handles.push(spawn(&format!("worker-{number}"), || worker.run())?);
            inboxes.push(inbox);
        }
        let (cache, for_sweeper) = (Arc::clone(&service.cache), Arc::clone(control));
        handles.push(spawn("sweeper", move || sweeper::run(&cache, &for_sweeper))?);
        if service.config.cache.compress {
            let (cache, control) = (Arc::clone(&service.cache), Arc::clone(control));
            handles.push(spawn("compressor", move || compressor::run(&cache, &control))?);
        }
        let helpers = sweeper::helpers(service.config.connections.threads);
        for number in 0..helpers {
            let (cache, control) = (Arc::clone(&service.cache), Arc::clone(control));
            let help = move || sweeper::help(&cache, &control, number, helpers);
            handles.push(spawn(&format!("sweeper-{}", number + 1), help)?);
        }
        let (acceptor, waker) = Acceptor::new(listeners, inboxes.clone(), service, control)
            .context("cannot wait for clients")?;
        control.has_started.store(true, Relaxed);
        acceptor.announce();
        handles.push(spawn("acceptor", || acceptor.run())?);
        Ok(Self { handles, inboxes, acceptor: waker })
    }

    /// Once this returns, every connection is closed and the cache stands still.
    fn stop(self, control: &Control) {
        control.is_stopping.store(true, Relaxed);
        self.acceptor.wake().expect("an event loop can be woken");
        self.inboxes.iter().for_each(|inbox| inbox.notify());
        self.handles.iter().for_each(|handle| handle.thread().unpark());
        self.handles
            .into_iter()
            .for_each(|handle| handle.join().expect("a panic ends the process"));
    }
}
