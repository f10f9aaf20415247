//! Takes the old process through an upgrade, on its main thread.
//!
//! Until the switch, the server goes on serving and any failure is harmless. After it, the cache
//! here is out of date, so a failure of the new process leaves this one serving an empty cache.

use std::os::unix::net::UnixStream;
use std::process::ExitStatus;
use std::sync::Arc;
use std::sync::atomic::AtomicU32;
use std::sync::atomic::Ordering::Relaxed;
use std::thread::{self, JoinHandle};
use std::time::{Duration, Instant};

use anyhow::{Context, anyhow, bail, ensure};
use nix::sys::signal::Signal;

use super::successor::{self, Successor};
use super::{go_between, stand_in};
use crate::cache::{Deadline, Time};
use crate::server::event_loop::spawn;
use crate::server::handover::{Go, Message, Ready, SegmentInUse, VERSION};
use crate::server::http::Http;
use crate::server::process::PidFile;
use crate::server::reload;
use crate::server::running::Running;
use crate::server::signals::Order;
use crate::server::threads::{self, Frontend};
use crate::warm::give_items;

/// How long the new process may take for each of its answers.
const PATIENCE: Duration = Duration::from_secs(20);
/// How long a process that has closed its channel may take to exit.
const EXIT_PATIENCE: Duration = Duration::from_secs(10);
/// A cache that has not shrunk for this long cannot shrink further.
const SHRINK_PATIENCE: Duration = Duration::from_secs(1);
/// How long the last HTTP clients get to finish.
const HTTP_PATIENCE: Duration = Duration::from_secs(1);
/// How often signals are looked for.
const INTERVAL: Duration = Duration::from_millis(10);
/// The new process is ended after this many intervals without a request for items. They are counted,
/// so that a pause of the whole machine is not held against it.
const SILENT_INTERVALS: u32 = 1000;
/// More CAS tokens than the new process can have issued during the handover.
const SKIPPED_TOKENS: u64 = 1 << 30;
pub(in crate::server) const REFUSAL: &str = "ignoring SIGUSR2, since an upgrade is under way";

pub(in crate::server) enum Outcome {
    /// The upgrade has failed, and this process serves.
    Serving,
    /// The upgrade was called off by a stop signal. This process has to stop as usual.
    Stopping,
    /// This process has nothing left to do, and must not save its cache.
    Replaced,
}

struct Upgrade<'a> {
    server: &'a mut Running,
    successor: Successor,
    /// The limit to go back to, if the new process's lower one has been applied here.
    memory_limit: Option<usize>,
    /// The `flush_all` that was pending at the switch.
    flush_at: Option<Deadline>,
    /// The intervals since the new process last asked for items.
    silence: Arc<AtomicU32>,
    has_switched: bool,
    is_told_to_stop: bool,
}

pub(in crate::server) fn replace(server: &mut Running) -> anyhow::Result<Outcome> {
    let started = successor::program().map_err(Into::into).and_then(|path| {
        log::info!("upgrading to {}", path.display());
        server.must_stay.then(stand_in::adopt_orphans).transpose()?;
        Successor::spawn(server.must_stay)
    });
    let Ok(successor) = started.inspect_err(|error| report_failure(error, "")) else {
        return Ok(Outcome::Serving);
    };
    let mut upgrade = Upgrade {
        server,
        successor,
        memory_limit: None,
        flush_at: None,
        silence: Arc::default(),
        has_switched: false,
        is_told_to_stop: false,
    };
    match upgrade.prepare() {
        Ok((ready, giver)) => upgrade.switch(&ready, giver),
        Err(error) => {
            upgrade.undo_preparations();
            report_failure(&error, &upgrade.successor.dismiss());
            Ok(if upgrade.is_told_to_stop { Outcome::Stopping } else { Outcome::Serving })
        }
    }
}

fn report_failure(error: &anyhow::Error, last_words: &str) {
    let separator = if last_words.is_empty() { "" } else { "; it said: " };
    log::error!(
        "the upgrade has failed, and this process goes on: {error:#}{separator}{last_words}"
    );
}

impl Upgrade<'_> {
    fn now(&self) -> Time {
        self.server.control.clock.now().time
    }

    /// Everything that can fail or take long. Also returns the thread that is to give the items away,
    /// which idles until the new process asks for some.
    fn prepare(&mut self) -> anyhow::Result<(Ready, JoinHandle<()>)> {
        // If it has already exited, the next step says how.
        let offered = self.successor.offer(self.server);
        let Message::Ready(ready) = self.await_answer()? else {
            bail!("it did not say that it is ready")
        };
        offered?;
        ensure!(ready.version == VERSION, "it speaks version {} of the handover", ready.version);
        self.shrink_to(ready.memory_bytes)?;
        if let Some(flash) = &self.server.flash {
            ensure!(
                flash.pause(&self.server.service.cache, self.now()),
                "the flash disk has stalled"
            );
        }
        self.successor.channel.say(&Message::Prepare(self.segments_in_use()))?;
        ensure!(self.await_answer()? == Message::Prepared, "it did not say that it is prepared");
        Ok((ready, self.start_giver(self.successor.items.try_clone()?)?))
    }

    fn await_answer(&mut self) -> anyhow::Result<Message> {
        let started = Instant::now();
        while !self.successor.channel.has_news(INTERVAL) {
            self.obey_before_switch()?;
            ensure!(started.elapsed() < PATIENCE, "the new process did not answer in time");
        }
        match self.successor.channel.receive().map(|parcel| parcel.message) {
            Ok(Message::Failed(cause)) => Err(anyhow!(cause)),
            Ok(message) => Ok(message),
            Err(error) => match self.successor.wait_for_exit(Duration::from_secs(1)) {
                Some(status) => bail!("the new process has ended with {status}"),
                None => Err(error).context("the new process does not speak the handover"),
            },
        }
    }

    fn obey_before_switch(&mut self) -> anyhow::Result<()> {
        self.obey();
        ensure!(!self.is_told_to_stop, "the server has been told to stop");
        Ok(())
    }

    fn obey(&mut self) {
        for order in self.server.orders.pending() {
            match order {
                Order::Upgrade => log::warn!("{REFUSAL}"),
                Order::Reload => {
                    self.successor.signal(Signal::SIGHUP);
                    reload::secrets(&self.server.service, &self.server.control);
                }
                Order::Stop => {
                    if !std::mem::replace(&mut self.is_told_to_stop, true) && self.has_switched {
                        self.successor.signal(Signal::SIGTERM);
                    }
                }
            }
        }
    }

    /// Evicts down to a lower `-m` here, where the policy knows which items are worth least.
    fn shrink_to(&mut self, bytes: usize) -> anyhow::Result<()> {
        let service = Arc::clone(&self.server.service);
        let (cache, max_item_bytes) = (&service.cache, service.config.cache.max_item_bytes);
        if bytes >= cache.memory_limit() || !service.config.cache.evict {
            return Ok(());
        }
        self.memory_limit = Some(cache.memory_limit());
        cache.set_memory_limit(bytes.max(cache.least_memory() + 2 * max_item_bytes));
        let (mut least_bytes, mut shrunk_at) = (usize::MAX, Instant::now());
        while cache.used_bytes() > cache.memory_limit() && shrunk_at.elapsed() < SHRINK_PATIENCE {
            if cache.used_bytes() < least_bytes {
                (least_bytes, shrunk_at) = (cache.used_bytes(), Instant::now());
            }
            thread::sleep(INTERVAL);
            self.obey_before_switch()?;
        }
        Ok(())
    }

    fn segments_in_use(&self) -> Vec<SegmentInUse> {
        let Running { flash, service, .. } = &*self.server;
        let Some((flash, tier)) = flash.as_ref().zip(service.cache.tier()) else {
            return Vec::new();
        };
        let layout = flash.layout();
        (tier.segments_in_use().filter_map(|start| layout.location_of(start)))
            .map(|at| SegmentInUse { run: at.run, offset: at.offset, generation: at.generation })
            .collect()
    }

    fn start_giver(&self, stream: UnixStream) -> anyhow::Result<JoinHandle<()>> {
        let Running { service, control, flash, .. } = &*self.server;
        let (cache, control) = (Arc::clone(&service.cache), Arc::clone(control));
        let layout = flash.as_ref().map(|flash| flash.layout()).unwrap_or_default();
        let silence = Arc::clone(&self.silence);
        let on_request = move || {
            silence.store(0, Relaxed);
            control.clock.now().time
        };
        spawn("giver", move || {
            if let Err(error) = give_items(&stream, &cache, &layout, on_request) {
                log::warn!("cannot pass items to the new process: {error}");
            }
        })
    }

    fn undo_preparations(&mut self) {
        let cache = &self.server.service.cache;
        self.server.flash.iter().for_each(|flash| flash.resume(cache));
        self.memory_limit.inspect(|&bytes| cache.set_memory_limit(bytes));
    }

    fn switch(mut self, ready: &Ready, giver: JoinHandle<()>) -> anyhow::Result<Outcome> {
        self.server.http.iter().for_each(|http| http.set_paused(true));
        let halted = self.server.frontend.halt();
        self.has_switched = true;
        let go = Message::Go(self.last_words(ready));
        // If this fails, the new process has died, which is noticed next.
        _ = self.successor.channel.say(&go);
        halted.depart_through(&self.successor.channel);
        let pid = self.successor.pid();
        log::info!("process {pid}, which is ebbcache {}, serves now", ready.release);

        let failure = self.await_end().filter(|status| !status.success());
        // It fails only for a stream that is closed already.
        _ = self.successor.items.shutdown(std::net::Shutdown::Both);
        self.server.frontend.stop();
        threads::join(giver);
        match failure {
            Some(status) if self.is_told_to_stop => bail!("process {pid} has ended with {status}"),
            Some(status) => {
                log::error!(
                    "process {pid} has ended with {status}; this one goes on, with an empty cache"
                );
                self.serve_again().map(|()| Outcome::Serving)
            }
            None => self.retire().map(|()| Outcome::Replaced),
        }
    }

    fn last_words(&mut self, ready: &Ready) -> Go {
        let (Running { service, control, .. }, now) = (&*self.server, self.now());
        let (cache, flush_at) = (&service.cache, service.cache.pending_flush(now));
        // The flush is the new process's now, where a client may yet postpone it.
        flush_at.inspect(|_| cache.flush(Deadline::NEVER, now));
        self.flush_at = flush_at;
        let flush_at = flush_at.and_then(|at| at.remaining(Time::default()));
        Go {
            latest_cas: cache.latest_cas(),
            flush_at_micros: flush_at.map(|time| time.as_micros() as u64),
            skipped_micros: control.clock.skipped().as_micros() as u64,
            items: cache.item_count() as u64,
            used_bytes: cache.takeable_bytes(),
            warming: service.warm_sources().map(|sources| sources.hand_over(&ready.sources)),
        }
    }

    /// Waits until the new process has all that it wants. Returns its status if it has exited first.
    fn await_end(&mut self) -> Option<ExitStatus> {
        let (mut is_drained, started) = (false, Instant::now());
        let has_clients = |server: &Running| {
            !server.frontend.has_departed()
                || (started.elapsed() < HTTP_PATIENCE && server.http.iter().any(Http::is_busy))
        };
        while !is_drained || has_clients(self.server) {
            self.obey();
            if !is_drained && self.silence.fetch_add(1, Relaxed) == SILENT_INTERVALS {
                log::error!("the new process has stopped answering");
                self.successor.signal(Signal::SIGKILL);
            }
            if self.successor.channel.has_news(INTERVAL) {
                match self.successor.channel.receive().map(|parcel| parcel.message) {
                    Ok(Message::Drained) => is_drained = true,
                    Ok(Message::Stopping) => {
                        self.is_told_to_stop = true;
                        self.server.frontend.inboxes.iter().for_each(|inbox| inbox.close());
                    }
                    Ok(_) => {}
                    Err(_) => return self.successor.wait_for_exit(EXIT_PATIENCE),
                }
            }
        }
        None
    }

    /// The new process may have taken writes, so nothing that is left here can be served.
    fn serve_again(&mut self) -> anyhow::Result<()> {
        self.undo_preparations();
        let (now, Running { service, control, listeners, .. }) = (self.now(), &*self.server);
        service.cache.flush(Deadline::PAST, now);
        self.flush_at.inspect(|&at| service.cache.flush(at, now));
        // The new process has issued tokens from here on, and no client may win with one of those.
        service.cache.issue_cas_above(service.cache.latest_cas() + SKIPPED_TOKENS);
        self.server.frontend = Frontend::start(listeners, service, control)?;
        self.server.http.iter().for_each(|http| http.set_paused(false));
        let path = self.server.service.config.process.pid_file.as_deref();
        self.server.pid_file = None;
        self.server.pid_file = path.and_then(PidFile::create);
        Ok(())
    }

    /// Lets go of what the new process still needs, and then of the role of main process.
    fn retire(mut self) -> anyhow::Result<()> {
        self.server.restart_file = None;
        self.server.flash.iter().for_each(|flash| flash.unlock());
        self.server.listeners.clear();
        self.successor.channel.close();
        self.server.service.warm_sources().iter().for_each(|sources| sources.leave());
        self.obey();
        if self.is_told_to_stop {
            // Whoever has stopped this process expects the restart file once it has exited.
            let status = self.successor.wait_for_exit(Duration::MAX);
            return match status.filter(|status| !status.success()) {
                Some(status) => bail!("the new process has ended with {status}"),
                None => Ok(()),
            };
        }
        if self.server.must_stay {
            return stand_in::become_one_for(self.successor.pid());
        }
        go_between::pass_role_to(self.successor.pid(), &self.server.manager);
        Ok(())
    }
}
