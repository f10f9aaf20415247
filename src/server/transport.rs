//! A client's stream of plain bytes, with or without TLS beneath it.

use std::io::{self, ErrorKind, IoSlice, IoSliceMut, Read, Write};

use arrayvec::ArrayVec;
use mio::Interest;
use mio::event::Event;
use rustls::ServerConnection;
use socket2::SockRef;

use super::listener::Socket;
use crate::cache::ValueBuilder;
use crate::protocol::Output;
use crate::sys::memory::PAGE_BYTES;

const SLICES_PER_WRITE: usize = 128;
const PAGES_PER_READ: usize = 32;
/// The most that one read returns, into a buffer or into a value's pages.
pub(super) const MOST_READ_BYTES: usize = PAGES_PER_READ * PAGE_BYTES;
/// What a read through TLS may give beyond what it took from the socket: the start of a record
/// that arrived earlier.
pub(super) const TLS_RECORD_BYTES: usize = 17 << 10;
/// The most that TLS holds encrypted and unsent.
const TLS_SEND_BYTES: usize = 64 << 10;
/// What the kernel may hold unsent for a client while that is [limited](Transport::limit_unsent).
const LIMITED_UNSENT_BYTES: u32 = 128 << 10;

pub(super) struct Transport {
    pub(super) socket: Socket,
    tls: Option<Box<TlsSession>>,
    /// The client has sent TCP urgent data. A read stops at an urgent byte, so a short read no
    /// longer proves that the socket is empty.
    has_urgent_bytes: bool,
    is_unsent_limited: bool,
}

struct TlsSession {
    connection: ServerConnection,
    /// Encrypted input that has not yet produced plain text or finished the handshake.
    partial_record_bytes: usize,
    /// The most that can be encrypted and unsent, as of the last write.
    send_limit_bytes: usize,
}

/// The outcome of one read.
pub(super) struct Received {
    pub(super) bytes: usize,
    /// The socket is empty, so there is no need to ask it again.
    pub(super) is_drained: bool,
    pub(super) is_ended: bool,
}

/// Turns "would block" into `None`.
#[inline]
fn attempt(mut call: impl FnMut() -> io::Result<usize>) -> io::Result<Option<usize>> {
    loop {
        match call() {
            Ok(bytes) => return Ok(Some(bytes)),
            Err(error) if error.kind() == ErrorKind::WouldBlock => return Ok(None),
            Err(error) if error.kind() == ErrorKind::Interrupted => {}
            Err(error) => return Err(error),
        }
    }
}

impl Transport {
    pub(super) fn new(socket: Socket, tls: Option<ServerConnection>) -> Self {
        let wrap = |connection| {
            Box::new(TlsSession { connection, partial_record_bytes: 0, send_limit_bytes: 0 })
        };
        // Only Linux reports urgent bytes, so elsewhere any client may have sent one.
        Self {
            socket,
            tls: tls.map(wrap),
            has_urgent_bytes: !cfg!(target_os = "linux"),
            is_unsent_limited: false,
        }
    }

    /// The events that are always listened for.
    pub(super) fn interest() -> Interest {
        #[cfg(target_os = "linux")]
        return Interest::READABLE | Interest::PRIORITY;
        #[cfg(not(target_os = "linux"))]
        Interest::READABLE
    }

    #[inline]
    pub(super) fn notice(&mut self, event: &Event) {
        self.has_urgent_bytes |= event.is_priority();
    }

    #[inline]
    fn received(&self, read: Option<usize>, limit: usize) -> Received {
        let bytes = read.unwrap_or(0);
        let is_drained = bytes == 0 || (bytes < limit && !self.has_urgent_bytes);
        Received { bytes, is_drained, is_ended: read == Some(0) }
    }

    /// Takes at most `limit` bytes from the socket. `buffer` is [`TLS_RECORD_BYTES`] longer.
    #[inline]
    pub(super) fn read(
        &mut self,
        buffer: &mut [u8],
        limit: usize,
        encrypted: &mut Vec<u8>,
    ) -> io::Result<Received> {
        let target = if self.tls.is_some() {
            encrypted.resize(encrypted.len().max(limit), 0);
            &mut encrypted[..limit]
        } else {
            &mut buffer[..limit]
        };
        let read = attempt(|| self.socket.read(target))?;
        let received @ Received { bytes, .. } = self.received(read, limit);
        let Some(tls) = &mut self.tls else { return Ok(received) };
        let TlsSession { connection, partial_record_bytes, .. } = &mut **tls;
        let was_handshaking = connection.is_handshaking();
        let received =
            decrypt(connection, &encrypted[..bytes], buffer, received).inspect_err(|_| {
                // Try to send the TLS alert that tells the client why. The connection closes
                // anyway.
                connection.write_tls(&mut self.socket).ok();
            })?;
        let is_complete = received.bytes > 0 || was_handshaking != connection.is_handshaking();
        *partial_record_bytes = if is_complete { 0 } else { *partial_record_bytes + bytes };
        Ok(received)
    }

    /// Reads straight into a value's pages. `None` if that is not possible.
    pub(super) fn read_into(&mut self, value: &mut ValueBuilder) -> Option<io::Result<Received>> {
        if self.tls.is_some() {
            return None;
        }
        let mut slices: ArrayVec<_, PAGES_PER_READ> =
            value.vacancies(PAGES_PER_READ).map(IoSliceMut::new).collect();
        let limit = slices.iter().map(|slice| slice.len()).sum();
        let read = (limit > 0).then(|| attempt(|| self.socket.read_vectored(&mut slices)))?;
        drop(slices);
        Some(
            read.map(|read| self.received(read, limit))
                .inspect(|received| value.advance(received.bytes)),
        )
    }

    /// Sends as much of `output` as the socket takes, and returns how much that was. TLS
    /// encrypts no more than `limit` bytes ahead of the socket.
    #[inline]
    pub(super) fn write(&mut self, output: &mut Output, limit: usize) -> io::Result<usize> {
        let mut total = 0;
        while self.flush_tls()? && !output.is_empty() && output.missing_value().is_none() {
            let slices = || {
                output
                    .slices()
                    .take(SLICES_PER_WRITE)
                    .map(IoSlice::new)
                    .collect::<ArrayVec<_, SLICES_PER_WRITE>>()
            };
            let sent = match (&mut self.tls, output.as_one_slice()) {
                (None, Some(bytes)) => attempt(|| self.socket.write(bytes))?,
                (None, None) => attempt(|| self.socket.write_vectored(&slices()))?,
                (Some(tls), _) => {
                    tls.send_limit_bytes = limit.min(TLS_SEND_BYTES);
                    tls.connection.set_buffer_limit(Some(tls.send_limit_bytes));
                    Some(tls.connection.writer().write_vectored(&slices())?)
                }
            };
            let Some(sent @ 1..) = sent else { break };
            output.advance(sent);
            total += sent;
        }
        Ok(total)
    }

    /// Limits how much unsent output the kernel buffers. Without the limit it takes megabytes for a
    /// client that reads nothing. With it, such a client's socket is full after one value.
    #[inline]
    pub(super) fn limit_unsent(&mut self, is_limited: bool) {
        if std::mem::replace(&mut self.is_unsent_limited, is_limited) != is_limited {
            // Zero is the system's default. A unix socket refuses, but holds little anyway.
            let bytes = if is_limited { LIMITED_UNSENT_BYTES } else { 0 };
            _ = SockRef::from(&self.socket).set_tcp_notsent_lowat(bytes);
        }
    }

    /// Fails if the client has reset the connection. It sends nothing.
    pub(super) fn check_open(&mut self) -> io::Result<()> {
        attempt(|| self.socket.write(&[])).map(drop)
    }

    /// Whether TLS has bytes that the socket would not take.
    #[inline]
    pub(super) fn is_blocked(&self) -> bool {
        self.tls.as_ref().is_some_and(|tls| tls.connection.wants_write())
    }

    /// About how much memory TLS holds, for input and output together.
    #[inline]
    pub(super) fn held_bytes(&self) -> usize {
        let unsent_bytes =
            |tls: &TlsSession| if self.is_blocked() { tls.send_limit_bytes.max(1) } else { 0 };
        self.tls.as_deref().map_or(0, |tls| tls.partial_record_bytes + unsent_bytes(tls))
    }

    pub(super) fn is_tls(&self) -> bool {
        self.tls.is_some()
    }

    pub(super) fn into_parts(self) -> (Socket, Option<ServerConnection>) {
        (self.socket, self.tls.map(|tls| tls.connection))
    }

    pub(super) fn is_handshaking(&self) -> bool {
        self.tls.as_ref().is_some_and(|tls| tls.connection.is_handshaking())
    }

    pub(super) fn send_close_notify(&mut self) {
        if let Some(tls) = &mut self.tls {
            tls.connection.send_close_notify();
        }
        // The connection is closing either way.
        self.flush_tls().ok();
    }

    /// Sends what TLS has encrypted, and returns whether all of it has gone.
    #[inline]
    fn flush_tls(&mut self) -> io::Result<bool> {
        while let Some(tls) = self.tls.as_mut().filter(|tls| tls.connection.wants_write()) {
            if attempt(|| tls.connection.write_tls(&mut self.socket))?.is_none_or(|sent| sent == 0)
            {
                return Ok(false);
            }
        }
        Ok(true)
    }
}

fn decrypt(
    tls: &mut ServerConnection,
    mut encrypted: &[u8],
    buffer: &mut [u8],
    from_socket: Received,
) -> io::Result<Received> {
    let mut received = Received { bytes: 0, ..from_socket };
    while !encrypted.is_empty() && !received.is_ended {
        tls.read_tls(&mut encrypted)?;
        let state = tls
            .process_new_packets()
            .map_err(|error| io::Error::new(ErrorKind::InvalidData, error))?;
        let end = received.bytes + state.plaintext_bytes_to_read();
        tls.reader()
            .read_exact(buffer.get_mut(received.bytes..end).ok_or(ErrorKind::InvalidData)?)?;
        (received.bytes, received.is_ended) = (end, state.peer_has_closed());
    }
    Ok(received)
}
