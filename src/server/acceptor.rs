//! The thread that accepts clients and gives each to the worker that has fewest.

use std::io::{self, ErrorKind, Write};
use std::os::fd::{AsFd, AsRawFd};
use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use mio::{Events, Interest, Poll, Token, Waker};

use super::connection::Connection;
use super::control::Control;
use super::event_loop;
use super::inbox::Inbox;
use super::listener::{Address, Listener, Socket};
use super::peers::Peer;
use super::transport::Transport;
use crate::protocol::{Service, Session};

/// How soon accepting is tried again while there is no room for another client.
const RETRY: Duration = Duration::from_millis(20);
const WARNING_INTERVAL: Duration = Duration::from_secs(60);
/// So that a flood on one listener does not shut out the others.
const CLIENTS_PER_TURN: usize = 256;

#[derive(Clone, Copy, PartialEq, PartialOrd, Eq, Ord)]
enum AcceptQueue {
    Empty,
    More,
    /// Clients may be waiting, but none can be taken now.
    Stuck,
}

pub(super) struct Acceptor {
    poll: Poll,
    listeners: Vec<(Listener, Arc<Address>)>,
    inboxes: Vec<Arc<Inbox>>,
    service: Arc<Service>,
    control: Arc<Control>,
    switch: Arc<AcceptorSwitch>,
    warned_at: Option<Duration>,
}

pub(super) struct AcceptorSwitch {
    is_on: AtomicBool,
    waker: Waker,
}

impl AcceptorSwitch {
    /// Ends the thread. Clients then wait in the listeners' queues.
    pub(super) fn turn_off(&self) {
        self.is_on.store(false, Relaxed);
        self.waker.wake().expect("an event loop can be woken");
    }
}

impl Acceptor {
    pub(super) fn new(
        listeners: &[Listener],
        inboxes: Vec<Arc<Inbox>>,
        service: &Arc<Service>,
        control: &Arc<Control>,
    ) -> io::Result<(Self, Arc<AcceptorSwitch>)> {
        let poll = Poll::new()?;
        let register = |listener: &Listener| {
            let mut listener = listener.try_clone()?;
            poll.registry().register(&mut listener, Token(0), Interest::READABLE)?;
            let address = Arc::new(listener.address.clone());
            Ok((listener, address))
        };
        let listeners = listeners.iter().map(register).collect::<io::Result<_>>()?;
        let waker = Waker::new(poll.registry(), Token(1))?;
        let switch = Arc::new(AcceptorSwitch { is_on: true.into(), waker });
        let (service, control) = (Arc::clone(service), Arc::clone(control));
        let own = Arc::clone(&switch);
        Ok((
            Self { poll, listeners, inboxes, service, control, switch: own, warned_at: None },
            switch,
        ))
    }

    pub(super) fn run(mut self) {
        let mut events = Events::with_capacity(self.listeners.len() + 1);
        let counters = Arc::clone(&self.service.shared);
        while self.switch.is_on.load(Relaxed) {
            let queue = (0..self.listeners.len()).map(|listener| self.accept_from(listener)).max();
            let is_stuck = queue == Some(AcceptQueue::Stuck);
            if !counters.is_listen_paused.swap(is_stuck, Relaxed) && is_stuck {
                counters.listen_pauses.add(1);
            }
            if is_stuck {
                std::thread::sleep(RETRY);
                counters.listen_paused_micros.add(RETRY.as_micros() as u64);
            } else if queue == Some(AcceptQueue::Empty) {
                event_loop::wait(&mut self.poll, &mut events, None);
            }
        }
    }

    fn accept_from(&mut self, listener: usize) -> AcceptQueue {
        let limits = self.service.config.connections.clone();
        for _ in 0..CLIENTS_PER_TURN {
            let is_full = self.service.shared.connections.load(Relaxed) >= limits.limit;
            if is_full && !limits.refuse_over_limit {
                return AcceptQueue::Stuck;
            }
            match self.listeners[listener].0.accept() {
                // A client may have left since the check.
                Ok((mut socket, _))
                    if self.service.shared.connections.load(Relaxed) >= limits.limit =>
                {
                    self.service.shared.connections_rejected.add(1);
                    // The client is rejected whether or not this message reaches it.
                    socket.write_all(b"ERROR Too many open connections\r\n").ok();
                }
                Ok((socket, address)) => self.admit(socket, address, listener),
                Err(error) if error.kind() == ErrorKind::WouldBlock => return AcceptQueue::Empty,
                Err(error)
                    if matches!(
                        error.kind(),
                        ErrorKind::ConnectionAborted | ErrorKind::Interrupted
                    ) => {}
                Err(error) => {
                    let now = self.control.clock.running();
                    if self.warned_at.is_none_or(|then| now - then > WARNING_INTERVAL) {
                        log::warn!("cannot accept clients for now: {error}");
                        self.warned_at = Some(now);
                    }
                    return AcceptQueue::Stuck;
                }
            }
        }
        AcceptQueue::More
    }

    fn admit(&self, socket: Socket, address: Address, listener: usize) {
        let (listener, listener_address) = &self.listeners[listener];
        let tls =
            listener.tls.zip(self.control.tls.as_ref()).map(|(clients, tls)| tls.accept(clients));
        let Ok(tls) =
            tls.transpose().inspect_err(|error| log::warn!("cannot start TLS: {error:#}"))
        else {
            return;
        };
        let now = self.control.clock.now();
        let peer =
            Peer::new(socket.as_fd().as_raw_fd(), address, Arc::clone(listener_address), now.time);
        self.control.peers.add(&peer);
        self.service.shared.connections.fetch_add(1, Relaxed);
        self.service.shared.connections_accepted.add_shared(1);
        peer.announce(&self.service, now, None);
        let session = Session::new(listener.protocol, self.service.config.authentication.is_some());
        let inbox =
            self.inboxes.iter().min_by_key(|inbox| inbox.clients()).expect("there is a worker");
        inbox.deliver(Connection::new(Transport::new(socket, tls), session, peer));
    }
}
