//! The thread that accepts clients and gives each to the worker that has fewest.

use std::io::{self, ErrorKind, Write};
use std::os::fd::{AsFd, AsRawFd};
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use mio::{Events, Interest, Poll, Token, Waker};

use super::connection::Connection;
use super::control::Control;
use super::event_loop;
use super::inbox::Inbox;
use super::listener::{self, Address, Listener, Socket};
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
    warned_at: Option<Duration>,
}

impl Acceptor {
    /// Also returns a waker, which makes the acceptor notice that the server is stopping.
    pub(super) fn new(
        listeners: Vec<Listener>,
        inboxes: Vec<Arc<Inbox>>,
        service: &Arc<Service>,
        control: &Arc<Control>,
    ) -> io::Result<(Self, Waker)> {
        let poll = Poll::new()?;
        let register = |mut listener: Listener| {
            poll.registry().register(&mut listener, Token(0), Interest::READABLE)?;
            let address = Arc::new(listener.address.clone());
            Ok((listener, address))
        };
        let listeners = listeners.into_iter().map(register).collect::<io::Result<_>>()?;
        let waker = Waker::new(poll.registry(), Token(1))?;
        let (service, control) = (Arc::clone(service), Arc::clone(control));
        Ok((Self { poll, listeners, inboxes, service, control, warned_at: None }, waker))
    }

    pub(super) fn announce(&self) {
        listener::announce(
            self.listeners.iter().map(|(listener, _)| listener),
            &self.service.config,
        );
    }

    pub(super) fn run(mut self) {
        let mut events = Events::with_capacity(self.listeners.len() + 1);
        let counters = Arc::clone(&self.service.shared);
        while !self.control.is_stopping.load(Relaxed) {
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
        self.service.shared.connections_accepted.add(1);
        peer.announce(&self.service, now, None);
        let session = Session::new(listener.protocol, self.service.config.authentication.is_some());
        let inbox =
            self.inboxes.iter().min_by_key(|inbox| inbox.clients()).expect("there is a worker");
        inbox.deliver(Connection::new(Transport::new(socket, tls), session, peer));
    }
}
