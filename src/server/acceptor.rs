//! Accepts clients, and gives each to the worker that has fewest.
//!
//! It has no thread of its own. A new client wakes one idle worker, which runs the acceptor and
//! keeps the client unless another worker has fewer. So a short connection seldom changes threads.

use std::io::{self, ErrorKind, Write};
use std::os::fd::{AsFd, AsRawFd};
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use mio::{Registry, Token};
use rustix::event::epoll::{self, EventData, EventFlags};

use super::connection::Connection;
use super::control::Control;
use super::inbox::Inbox;
use super::listener::{Address, Listener, Socket};
use super::peers::Peer;
use super::transport::Transport;
use crate::protocol::{Service, Session};

/// How soon accepting is tried again while there is no room for another client.
const RETRY: Duration = Duration::from_millis(20);
const WARNING_INTERVAL: Duration = Duration::from_secs(60);
/// So that a flood on one listener shuts out neither the other listeners nor the worker's clients.
const CLIENTS_PER_TURN: usize = 64;

#[derive(Clone, Copy, PartialEq, PartialOrd, Eq, Ord)]
enum AcceptQueue {
    Empty,
    More,
    /// Clients may be waiting, but none can be taken now.
    Stuck,
}

pub(super) struct Acceptor {
    listeners: Vec<(Listener, Arc<Address>)>,
    /// By worker.
    inboxes: Vec<Arc<Inbox>>,
    service: Arc<Service>,
    control: Arc<Control>,
    /// While accepting is paused: the time up to which the pause has been counted.
    paused_at: Option<Duration>,
    warned_at: Option<Duration>,
}

impl Acceptor {
    pub(super) fn new(
        listeners: &[Listener],
        service: &Arc<Service>,
        control: &Arc<Control>,
    ) -> io::Result<Self> {
        let copy =
            |listener: &Listener| Ok((listener.try_clone()?, Arc::new(listener.address.clone())));
        Ok(Self {
            listeners: listeners.iter().map(copy).collect::<io::Result<_>>()?,
            inboxes: Vec::new(),
            service: Arc::clone(service),
            control: Arc::clone(control),
            paused_at: None,
            warned_at: None,
        })
    }

    /// Has new clients reported to a worker's event loop, under `token`. Returns the worker's number.
    pub(super) fn add_worker(
        &mut self,
        inbox: &Arc<Inbox>,
        registry: &Registry,
        token: Token,
    ) -> io::Result<usize> {
        // mio cannot ask for `EXCLUSIVE`, without which each client would wake every worker.
        let flags = EventFlags::IN | EventFlags::ET | EventFlags::EXCLUSIVE;
        for (listener, _) in &self.listeners {
            epoll::add(registry, listener, EventData::new_u64(token.0 as u64), flags)?;
        }
        self.inboxes.push(Arc::clone(inbox));
        Ok(self.inboxes.len() - 1)
    }

    /// Accepts no more. Clients then wait in the listeners' queues.
    pub(super) fn turn_off(&mut self) {
        self.listeners.clear();
        self.count_pause(false, self.control.clock.running());
    }

    /// Accepts some clients on the thread of `worker`, which must then look in its inbox. Returns
    /// when to call again, if clients may be left waiting.
    pub(super) fn accept(&mut self, worker: usize) -> Option<Duration> {
        let queues = (0..self.listeners.len()).map(|listener| self.accept_from(listener, worker));
        let queue = queues.max()?;
        if queue == AcceptQueue::Empty && self.paused_at.is_none() {
            return None;
        }
        let now = self.control.clock.running();
        self.count_pause(queue == AcceptQueue::Stuck, now);
        match queue {
            AcceptQueue::Empty => None,
            AcceptQueue::More => Some(now),
            AcceptQueue::Stuck => Some(now + RETRY),
        }
    }

    fn count_pause(&mut self, is_paused: bool, now: Duration) {
        let counters = &self.service.shared;
        counters.is_listen_paused.store(is_paused, Relaxed);
        match std::mem::replace(&mut self.paused_at, is_paused.then_some(now)) {
            Some(since) => counters.listen_paused_micros.add((now - since).as_micros() as u64),
            None => counters.listen_pauses.add(is_paused.into()),
        }
    }

    fn accept_from(&mut self, listener: usize, worker: usize) -> AcceptQueue {
        let (limits, counters) = (&self.service.config.connections, &self.service.shared);
        let is_full = || counters.connections.load(Relaxed) >= limits.limit;
        for _ in 0..CLIENTS_PER_TURN {
            if is_full() && !limits.refuse_over_limit {
                return AcceptQueue::Stuck;
            }
            match self.listeners[listener].0.accept() {
                Ok((mut socket, _)) if is_full() => {
                    counters.connections_rejected.add(1);
                    // The client is rejected whether or not this message reaches it.
                    socket.write_all(b"ERROR Too many open connections\r\n").ok();
                }
                Ok((socket, address)) => self.admit(socket, address, listener, worker),
                Err(error) => match error.kind() {
                    ErrorKind::WouldBlock => return AcceptQueue::Empty,
                    ErrorKind::ConnectionAborted | ErrorKind::Interrupted => {}
                    _ => {
                        let now = self.control.clock.running();
                        if self.warned_at.is_none_or(|then| now - then > WARNING_INTERVAL) {
                            log::warn!("cannot accept clients for now: {error}");
                            self.warned_at = Some(now);
                        }
                        return AcceptQueue::Stuck;
                    }
                },
            }
        }
        AcceptQueue::More
    }

    fn admit(&self, socket: Socket, address: Address, listener: usize, worker: usize) {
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
        let connection = Connection::new(Transport::new(socket, tls), session, peer);
        let own = &self.inboxes[worker];
        match self.inboxes.iter().min_by_key(|inbox| inbox.clients()) {
            Some(other) if other.clients() < own.clients() => other.deliver(connection),
            _ => own.deliver_without_waking(connection),
        }
    }
}
