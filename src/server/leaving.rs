//! A connection on its way to the process that replaces this one.

use std::io::{self, ErrorKind};
use std::os::fd::OwnedFd;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use super::budget::TURN_BYTES;
use super::connection::{Connection, ConnectionParts};
use super::handover::PassedConnection;
use super::peers::Peer;
use super::tls_relay::TlsRelay;
use super::transport::Transport;
use super::worker_state::WorkerState;
use crate::cache::PendingReads;
use crate::protocol::{Output, SavedSession};

pub(super) struct Leaving {
    transport: Transport,
    peer: Arc<Peer>,
    /// `None` if the connection is to be closed once its replies have been sent.
    session: Option<SavedSession>,
    input: Vec<u8>,
    output: Output,
    reread: PendingReads,
    progressed_at: Duration,
}

/// All that the new process needs to serve a client.
pub(super) struct Detached {
    pub(super) description: PassedConnection,
    pub(super) socket: OwnedFd,
    /// The unread input, and then the unsent replies.
    pub(super) leftovers: Vec<u8>,
    /// Present for a TLS client. It stays in this process.
    pub(super) relay: Option<TlsRelay>,
}

impl Leaving {
    pub(super) fn new(connection: Connection, worker: &WorkerState) -> Self {
        let ConnectionParts { transport, peer, session, unread, mut output } =
            connection.into_parts();
        worker.control.peers.remove(&peer);
        worker.context.service.shared.connections.fetch_sub(1, Relaxed);
        let (session, input) = session.save(&worker.context, &mut output).unzip();
        let mut input = input.unwrap_or_default();
        input.extend_from_slice(&unread);
        let (reread, progressed_at) = (PendingReads::default(), worker.control.clock.running());
        Self { transport, peer, session, input, output, reread, progressed_at }
    }

    pub(super) fn input_bytes(&self) -> usize {
        self.input.len()
    }

    /// Returns whether the replies have been sent, or can go along with the connection. Large values
    /// and TLS records cannot. Fails if the client takes none of those for `patience`.
    pub(super) fn send_replies(
        &mut self,
        worker: &mut WorkerState,
        patience: Duration,
    ) -> io::Result<bool> {
        let running = worker.control.clock.running();
        if self.transport.write(&mut self.output, TURN_BYTES)? > 0 {
            self.progressed_at = running;
        }
        let (cache, now) = (&mut worker.context.cache, worker.context.now.time);
        if let Some(value) = self.output.missing_value()
            && let Ok(pages) = cache.reread(value, &mut self.reread, now)
        {
            self.output.restore(pages.ok_or(ErrorKind::NotFound)?);
        }
        let can_go_along =
            self.session.is_some() && !self.transport.is_tls() && !self.output.pins_values();
        match can_go_along || (self.output.is_empty() && !self.transport.is_blocked()) {
            false if running > self.progressed_at + patience => Err(ErrorKind::TimedOut.into()),
            is_done => Ok(is_done),
        }
    }

    /// Call once [`send_replies`](Self::send_replies) is done. `None` if the connection has been closed instead.
    pub(super) fn detach(mut self, worker: &mut WorkerState) -> io::Result<Option<Detached>> {
        self.transport.limit_unsent(false);
        let is_idle_tls = self.transport.is_tls() && self.is_idle(worker)?;
        let Some(session) = self.session.filter(|_| !is_idle_tls) else {
            self.transport.send_close_notify();
            return Ok(None);
        };
        let (socket, relay) = match self.transport.into_parts() {
            (socket, None) => (socket.into(), None),
            (socket, Some(tls)) => {
                let (relay, other_end) =
                    TlsRelay::new(socket, tls, worker.control.clock.running())?;
                (other_end.into(), Some(relay))
            }
        };
        let description = PassedConnection {
            client: self.peer.address.clone(),
            listener: (*self.peer.listener).clone(),
            session,
            input_bytes: self.input.len(),
            reply_bytes: self.output.slices().map(<[u8]>::len).sum(),
            is_relayed: relay.is_some(),
        };
        let mut leftovers = self.input;
        self.output.slices().for_each(|slice| leftovers.extend_from_slice(slice));
        Ok(Some(Detached { description, socket, leftovers, relay }))
    }

    /// Whether no request of the client's has begun to arrive.
    fn is_idle(&mut self, worker: &mut WorkerState) -> io::Result<bool> {
        let was_handshaking = self.transport.is_handshaking();
        let received = self.transport.read(&mut worker.input, TURN_BYTES, &mut worker.encrypted)?;
        self.input.extend_from_slice(&worker.input[..received.bytes]);
        Ok(self.input.is_empty() && !was_handshaking && self.transport.held_bytes() == 0)
    }
}
