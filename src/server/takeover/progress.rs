//! The new process serves, while one thread receives the old one's connections and another its items.

use std::io;
use std::os::fd::{AsFd, AsRawFd, OwnedFd};
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::thread::{self, JoinHandle};
use std::time::{Duration, Instant};

use super::inheritance::Handover;
use crate::protocol::{Service, Session};
use crate::restart::RestartFile;
use crate::server::connection::Connection;
use crate::server::control::Control;
use crate::server::event_loop::spawn;
use crate::server::handover::{Channel, Message, Parcel, PassedConnection};
use crate::server::inbox::Inbox;
use crate::server::listener::{Address, Socket};
use crate::server::peers::Peer;
use crate::server::threads::join;
use crate::server::transport::Transport;
use crate::warm::Drain;

/// How long a process that has died may take to lose its locks.
const LOCK_PATIENCE: Duration = Duration::from_secs(5);
const RETRY: Duration = Duration::from_millis(20);
/// How much longer than its slowest client the old process may take to leave.
const LEAVING_PATIENCE: Duration = Duration::from_secs(10);

pub(in crate::server) struct Takeover {
    channel: Arc<Channel>,
    thread: JoinHandle<Option<RestartFile>>,
}

impl Takeover {
    pub(in crate::server) fn start(
        handover: Handover,
        drain: Drain,
        (service, control): (&Arc<Service>, &Arc<Control>),
        inboxes: &[Arc<Inbox>],
    ) -> anyhow::Result<Self> {
        let shared = || (Arc::clone(&handover.channel), Arc::clone(service), Arc::clone(control));
        let ((channel, for_arrivals, own_control), inboxes) = (shared(), inboxes.to_vec());
        let arrivals = spawn("arrivals", move || {
            receive_connections(&channel, &for_arrivals, &own_control, &inboxes)
        })?;
        let (channel, service, control) = shared();
        let thread =
            spawn("takeover", move || run(&handover, drain, &arrivals, &service, control))?;
        Ok(Self { channel, thread })
    }

    /// Whether the old process is done, so that [`finish`](Self::finish) has little to wait for.
    pub(in crate::server) fn has_ended(&self) -> bool {
        self.thread.is_finished() || self.channel.is_closed()
    }

    /// Tells the old process to close the connections that it still has.
    pub(in crate::server) fn announce_stop(&self) {
        // It may have gone already.
        _ = self.channel.say(&Message::Stopping);
    }

    /// Waits until every item has arrived and the old process has let go of its files. Returns the
    /// restart file, if there is one and it could be claimed.
    pub(in crate::server) fn finish(self) -> Option<RestartFile> {
        join(self.thread)
    }
}

fn run(
    Handover { channel, flash }: &Handover,
    drain: Drain,
    arrivals: &JoinHandle<()>,
    service: &Service,
    control: Arc<Control>,
) -> Option<RestartFile> {
    let started = Instant::now();
    let (taken, lost) = drain.run();
    // The old process may have died, which the drain has reported.
    _ = channel.say(&Message::Drained);
    if let Some(((flash, held_segments), tier)) = flash.as_ref().zip(service.cache.tier()) {
        held_segments.iter().for_each(|&segment| tier.let_go(segment));
        let begun = flash.begin_run(&service.cache, move || control.clock.now().time);
        begun.unwrap_or_else(|error| {
            log::error!("the flash file is not being compacted: {error:#}")
        });
    }
    let seconds = started.elapsed().as_secs_f64();
    let deadline = Instant::now() + service.config.connections.stall_timeout + LEAVING_PATIENCE;
    while !arrivals.is_finished() && Instant::now() < deadline {
        thread::sleep(RETRY / 4);
    }
    flash.iter().for_each(|(flash, _)| _ = persist(|| flash.lock()));
    let restart_file = service.config.cache.restart_file.as_deref().and_then(|path| {
        // A file from an earlier run is out of date, and must not be loaded after a crash.
        persist(|| RestartFile::claim(path).and_then(|file| file.use_up().map(|()| file)))
    });
    log::info!(
        "the upgrade is complete: {taken} items moved in {seconds:.2} s, and {lost} were lost"
    );
    restart_file
}

/// Tries until the old process has lost its lock, and logs a failure after that.
fn persist<T>(attempt: impl Fn() -> anyhow::Result<T>) -> Option<T> {
    let deadline = Instant::now() + LOCK_PATIENCE;
    loop {
        match attempt() {
            Err(_) if Instant::now() < deadline => thread::sleep(RETRY),
            outcome => return outcome.inspect_err(|error| log::error!("{error:#}")).ok(),
        }
    }
}

/// Runs until the old process closes the channel.
fn receive_connections(
    channel: &Channel,
    service: &Service,
    control: &Control,
    inboxes: &[Arc<Inbox>],
) {
    while let Ok(Parcel { message, files, bytes }) = channel.receive() {
        let Message::Connections(connections) = message else { continue };
        if files.len() < connections.len() {
            let count = connections.len() - files.len();
            log::warn!("{count} connections are lost, since there are too many open files");
        }
        let mut rest = &bytes[..];
        for (passed, socket) in connections.into_iter().zip(files) {
            let input = rest.split_off(..passed.input_bytes).unwrap_or_default();
            let replies = rest.split_off(..passed.reply_bytes).unwrap_or_default();
            let inbox =
                inboxes.iter().min_by_key(|inbox| inbox.clients()).expect("there is a worker");
            match adopt(passed, socket, (input, replies), (service, control)) {
                Ok(connection) => inbox.deliver(connection),
                Err(error) => log::warn!("a connection is lost: {error}"),
            }
        }
    }
}

fn adopt(
    passed: PassedConnection,
    socket: OwnedFd,
    leftovers: (&[u8], &[u8]),
    (service, control): (&Service, &Control),
) -> io::Result<Connection> {
    let socket = match passed.client {
        Address::Tcp(_) if !passed.is_relayed => Socket::Tcp(socket.into()),
        _ => Socket::Unix(socket.into()),
    };
    let now = control.clock.now();
    let peer =
        Peer::new(socket.as_fd().as_raw_fd(), passed.client, passed.listener.into(), now.time);
    control.peers.add(&peer);
    service.shared.connections.fetch_add(1, Relaxed);
    service.shared.connections_accepted.add_shared(1);
    let session = Session::resume_from(&passed.session, service, now);
    let mut connection = Connection::new(Transport::new(socket, None), session, peer);
    connection.inherit(leftovers, passed.is_relayed, service, control);
    Ok(connection)
}
