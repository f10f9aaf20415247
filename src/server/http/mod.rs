//! `--http`: one thread that serves the metrics, the health checks and the status page.
//!
//! httparse parses the requests, and mio polls the sockets. Existing HTTP servers without an async
//! runtime use a thread for each client, so a few idle clients could block the health check.
//!
//! It may import `control`, `event_loop`, `protocol` and `stats`, and nothing of the workers.

mod exchange;
mod page;
mod response;
mod site;

use std::collections::BTreeMap;
use std::io::ErrorKind;
use std::net::SocketAddr;
use std::os::fd::{AsFd, BorrowedFd, OwnedFd};
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicUsize};
use std::time::Duration;

use anyhow::Context as _;
use mio::net::TcpListener;
use mio::{Events, Interest, Poll, Token};

use super::control::Control;
use super::event_loop;
use crate::protocol::Service;
use exchange::Exchange;
use site::Site;

/// When either limit is exceeded the oldest client is closed, because a well-behaved client
/// finishes quickly.
const MOST_CLIENTS: usize = 32;
const MOST_UNSENT_BYTES: usize = 1 << 20;
/// The timeout for a request and its response together, so that a trickle of bytes cannot extend
/// it.
const TIME_ALLOWED: Duration = Duration::from_secs(10);
/// Clients accepted per poll. Well under [`MOST_CLIENTS`], so that a flood of connections cannot
/// push out a client before it has been served.
const CLIENTS_PER_TURN: usize = 4;
/// How soon to retry `accept` after running out of file descriptors.
const RETRY: Duration = Duration::from_millis(50);
const LISTENER: Token = Token(0);

/// The listener of `--http`, and the switch that stops its thread from accepting.
pub(super) struct Http {
    listener: std::net::TcpListener,
    is_paused: Arc<AtomicBool>,
    clients: Arc<AtomicUsize>,
}

impl Http {
    /// `inherited` is the listener of the process that this one replaces, with its `--http`.
    pub(super) fn bind(
        address: SocketAddr,
        inherited: Option<(SocketAddr, OwnedFd)>,
    ) -> anyhow::Result<Self> {
        let listener = match inherited.filter(|(earlier, _)| *earlier == address) {
            Some((_, socket)) => socket,
            None => TcpListener::bind(address)
                .with_context(|| format!("--http: cannot bind {address}"))?
                .into(),
        };
        Ok(Self { listener: listener.into(), is_paused: Arc::default(), clients: Arc::default() })
    }

    /// Starts the HTTP thread. The thread changes no state, so it is never stopped or joined.
    pub(super) fn start(
        &self,
        service: &Arc<Service>,
        control: &Arc<Control>,
    ) -> anyhow::Result<()> {
        let mut listener = TcpListener::from_std(self.listener.try_clone()?);
        let poll = Poll::new().context("--http: cannot wait for clients")?;
        poll.registry().register(&mut listener, LISTENER, Interest::READABLE)?;
        log::info!("status page and metrics at http://{}/", listener.local_addr()?);
        let server = Server {
            poll,
            listener,
            is_paused: Arc::clone(&self.is_paused),
            site: Site::new(Arc::clone(service), Arc::clone(control)),
            control: Arc::clone(control),
            clients: BTreeMap::new(),
            latest: LISTENER,
            count: Arc::clone(&self.clients),
        };
        event_loop::spawn("http", || server.run()).map(drop)
    }

    /// While it is paused, new clients are left to the process that replaces this one.
    pub(super) fn set_paused(&self, is_paused: bool) {
        self.is_paused.store(is_paused, Relaxed);
    }

    /// Whether any client still waits for its response.
    pub(super) fn is_busy(&self) -> bool {
        self.clients.load(Relaxed) > 0
    }
}

impl AsFd for Http {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.listener.as_fd()
    }
}

struct Server {
    poll: Poll,
    listener: TcpListener,
    is_paused: Arc<AtomicBool>,
    /// The number of `clients`, for other threads.
    count: Arc<AtomicUsize>,
    site: Site,
    control: Arc<Control>,
    /// Tokens only grow, so the first client is the oldest.
    clients: BTreeMap<Token, Exchange>,
    latest: Token,
}

impl Server {
    fn run(mut self) {
        let mut events = Events::with_capacity(MOST_CLIENTS + 1);
        loop {
            let timeout = self.accept().into_iter().chain(self.drop_overdue()).min();
            self.count.store(self.clients.len(), Relaxed);
            event_loop::wait(&mut self.poll, &mut events, timeout);
            events.iter().for_each(|event| self.serve(event.token()));
        }
    }

    /// Accepts a few clients. Returns how soon to call again if more may be waiting.
    fn accept(&mut self) -> Option<Duration> {
        if self.is_paused.load(Relaxed) {
            return Some(RETRY);
        }
        for _ in 0..CLIENTS_PER_TURN {
            let mut socket = match self.listener.accept() {
                Ok((socket, _)) => socket,
                Err(error) => match error.kind() {
                    ErrorKind::WouldBlock => return None,
                    ErrorKind::ConnectionAborted | ErrorKind::Interrupted => continue,
                    _ => return Some(RETRY),
                },
            };
            self.latest = Token(self.latest.0.wrapping_add(1));
            let interest = Interest::READABLE | Interest::WRITABLE;
            if self.poll.registry().register(&mut socket, self.latest, interest).is_ok() {
                if self.clients.len() == MOST_CLIENTS {
                    self.clients.pop_first();
                }
                let deadline = self.control.clock.running() + TIME_ALLOWED;
                self.clients.insert(self.latest, Exchange::new(socket, deadline));
            }
        }
        Some(Duration::ZERO)
    }

    /// Closes the clients that have timed out. Returns the time until the next timeout.
    fn drop_overdue(&mut self) -> Option<Duration> {
        let now = self.control.clock.running();
        self.clients.retain(|_, client| client.deadline > now);
        self.clients.values().next().map(|oldest| oldest.deadline - now)
    }

    fn serve(&mut self, token: Token) {
        if self.clients.get_mut(&token).is_some_and(|client| client.advance(&self.site).is_break())
        {
            self.clients.remove(&token);
        }
        let mut unsent: usize = self.clients.values().map(Exchange::held_bytes).sum();
        self.clients.retain(|&other, client| {
            let stays = unsent <= MOST_UNSENT_BYTES || other == token || client.held_bytes() == 0;
            unsent -= if stays { 0 } else { client.held_bytes() };
            stays
        });
    }
}
