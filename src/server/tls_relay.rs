//! Ends a client's TLS in the old process while the new one answers the client's last requests.
//!
//! A TLS session cannot move to another process. Closing it in the middle of a request would cost
//! the client an error, so its plain text is relayed until the new process finds it idle.

use std::io::{self, ErrorKind, Read, Write};
use std::net::Shutdown;
use std::os::unix::net::UnixStream;
use std::time::Duration;

use rustls::ServerConnection;

use super::listener::Socket;

const PIECE_BYTES: usize = 16 << 10;
/// The most pieces that one call moves each way, so that other clients get their turn.
const PIECES_PER_CALL: usize = 64;

pub(super) struct TlsRelay {
    client: Socket,
    tls: ServerConnection,
    server: UnixStream,
    /// Plain text that the new process has yet to take.
    requests: Vec<u8>,
    /// The new process has closed its side.
    is_answered: bool,
    pub(super) since: Duration,
}

/// Turns "would block" into `None`.
fn attempt<T>(outcome: io::Result<T>) -> io::Result<Option<T>> {
    match outcome {
        Err(error) if error.kind() == ErrorKind::WouldBlock => Ok(None),
        outcome => outcome.map(Some),
    }
}

impl TlsRelay {
    /// Also returns the socket that stands for the client in the new process.
    pub(super) fn new(
        client: Socket,
        mut tls: ServerConnection,
        since: Duration,
    ) -> io::Result<(Self, UnixStream)> {
        let (server, other_end) = UnixStream::pair()?;
        server.set_nonblocking(true)?;
        other_end.set_nonblocking(true)?;
        tls.set_buffer_limit(None);
        Ok((
            Self { client, tls, server, requests: Vec::new(), is_answered: false, since },
            other_end,
        ))
    }

    /// Moves what can be moved without blocking. Returns false once the client has been closed.
    pub(super) fn pump(&mut self) -> io::Result<bool> {
        for _ in 0..PIECES_PER_CALL {
            if !(self.pass_requests()? | self.pass_replies()?) {
                break;
            }
        }
        Ok(!self.is_answered || self.tls.wants_write())
    }

    /// Returns whether anything moved.
    fn pass_requests(&mut self) -> io::Result<bool> {
        if self.is_answered {
            return Ok(false);
        }
        if !self.requests.is_empty() {
            // If the new process has closed, its replies are still to be read.
            let Ok(Some(sent)) = attempt(self.server.write(&self.requests)) else {
                return Ok(false);
            };
            self.requests.drain(..sent);
            return Ok(true);
        }
        let Some(received) = attempt(self.tls.read_tls(&mut self.client))? else {
            return Ok(false);
        };
        let state = self.tls.process_new_packets().map_err(io::Error::other)?;
        self.requests.resize(state.plaintext_bytes_to_read(), 0);
        self.tls.reader().read_exact(&mut self.requests)?;
        if received == 0 {
            self.server.shutdown(Shutdown::Write)?;
        }
        Ok(received > 0)
    }

    /// Returns whether anything moved.
    fn pass_replies(&mut self) -> io::Result<bool> {
        if self.tls.wants_write() {
            return Ok(attempt(self.tls.write_tls(&mut self.client))?.is_some());
        }
        if self.is_answered {
            return Ok(false);
        }
        let mut piece = [0; PIECE_BYTES];
        match attempt(self.server.read(&mut piece)) {
            Ok(None) => return Ok(false),
            Ok(Some(bytes @ 1..)) => self.tls.writer().write_all(&piece[..bytes])?,
            // A reset only says that a further request came too late to be read.
            Ok(Some(0)) | Err(_) => {
                self.tls.send_close_notify();
                self.is_answered = true;
            }
        }
        Ok(true)
    }
}
