//! A worker's last job in a process that is being replaced: passing its connections on.
//!
//! The worker runs no more requests. A connection takes its unread input and its unsent replies along.
//! If those replies hold large values, it waits here until they have been sent.

use std::io;
use std::os::fd::{AsFd, OwnedFd};
use std::sync::{Arc, mpsc};
use std::thread;
use std::time::Duration;

use super::connection::Connection;
use super::handover::{Channel, Message, PassedConnection};
use super::inbox::Inbox;
use super::leaving::{Detached, Leaving};
use super::tls_relay::TlsRelay;
use super::worker_state::WorkerState;

/// A batch is sent once it has this many connections, or this many bytes of leftovers.
const BATCH_CONNECTIONS: usize = 200;
const BATCH_BYTES: usize = 256 << 10;
/// How often the connections that are still sending are looked at.
const INTERVAL: Duration = Duration::from_millis(1);

#[derive(Default)]
struct Batch {
    connections: Vec<PassedConnection>,
    sockets: Vec<OwnedFd>,
    leftovers: Vec<u8>,
}

/// Returns when every connection has been passed on or closed, or when the inbox closes. `channel`
/// delivers the way to the new process, once that is ready for connections.
pub(super) fn run(
    connections: Vec<Connection>,
    worker: &mut WorkerState,
    inbox: &Inbox,
    channel: &mpsc::Receiver<Arc<Channel>>,
) {
    worker.context.now = worker.control.clock.now();
    let mut leaving: Vec<_> = connections.into_iter().map(|it| Leaving::new(it, worker)).collect();
    // Those with the least to carry go first.
    leaving.sort_by_key(Leaving::input_bytes);
    if let Ok(channel) = channel.recv()
        && let Err(error) = pass_all(&mut leaving, worker, inbox, &channel)
    {
        log::warn!("cannot pass connections to the new process: {error}");
    }
}

fn pass_all(
    leaving: &mut Vec<Leaving>,
    worker: &mut WorkerState,
    inbox: &Inbox,
    channel: &Channel,
) -> io::Result<()> {
    let (mut batch, mut relays) = (Batch::default(), Vec::<TlsRelay>::new());
    let patience = worker.context.service.config.connections.stall_timeout;
    while !(inbox.is_closed() || (leaving.is_empty() && relays.is_empty())) {
        worker.context.now = worker.control.clock.now();
        for mut connection in std::mem::take(leaving) {
            match connection.send_replies(worker, patience) {
                Ok(false) => leaving.push(connection),
                Ok(true) => match connection.detach(worker) {
                    Ok(Some(Detached { description, socket, leftovers, relay })) => {
                        relays.extend(relay);
                        batch.connections.push(description);
                        batch.sockets.push(socket);
                        batch.leftovers.extend_from_slice(&leftovers);
                    }
                    Ok(None) => {}
                    Err(error) => log::debug!("a client is not passed on: {error}"),
                },
                Err(error) => log::debug!("a client is not passed on: {error}"),
            }
            if batch.connections.len() >= BATCH_CONNECTIONS || batch.leftovers.len() >= BATCH_BYTES
            {
                batch.send(channel)?;
            }
        }
        batch.send(channel)?;
        let running = worker.control.clock.running();
        relays
            .retain_mut(|relay| running < relay.since + patience && relay.pump().unwrap_or(false));
        worker.context.submit_queued();
        thread::sleep(INTERVAL);
    }
    Ok(())
}

impl Batch {
    fn send(&mut self, channel: &Channel) -> io::Result<()> {
        let Self { connections, sockets, leftovers } = std::mem::take(self);
        if connections.is_empty() {
            return Ok(());
        }
        let sockets: Vec<_> = sockets.iter().map(AsFd::as_fd).collect();
        channel.send(&Message::Connections(connections), &sockets, &leftovers)
    }
}
