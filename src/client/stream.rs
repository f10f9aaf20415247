//! A stream of plain bytes to a server, over TCP, a unix socket or TLS.

use std::io::{self, ErrorKind, Read, Write};
use std::os::fd::{AsRawFd, RawFd};
use std::time::Duration;

use rustls::ClientConnection;
use socket2::{Socket, Type};

use super::credentials::Credentials;
use super::target::Target;
use crate::config::ServerName;

/// Bytes may be written at once, even before the connection or its handshake is complete. With TLS,
/// call `flush` after writing and after reading, since either may leave records to send.
pub(crate) struct Stream {
    socket: Socket,
    tls: Option<Box<ClientConnection>>,
}

impl Stream {
    /// Connects a stream on which each step blocks for at most `timeout`.
    pub(crate) fn connect(
        target: &Target,
        credentials: &Credentials,
        timeout: Duration,
    ) -> io::Result<Self> {
        let mut stream = Self::new(target, credentials)?;
        stream.socket.connect_timeout(&target.address, timeout)?;
        stream.socket.set_read_timeout(Some(timeout))?;
        stream.socket.set_write_timeout(Some(timeout))?;
        if let Some(tls) = &mut stream.tls {
            tls.complete_io(&mut stream.socket)?;
        }
        Ok(stream)
    }

    /// Starts to connect a stream that never blocks. A failure shows at a later read or write.
    pub(crate) fn start(target: &Target, credentials: &Credentials) -> io::Result<Self> {
        let stream = Self::new(target, credentials)?;
        stream.socket.set_nonblocking(true)?;
        match stream.socket.connect(&target.address) {
            Err(error) if error.raw_os_error() != Some(libc::EINPROGRESS) => Err(error),
            _ => Ok(stream),
        }
    }

    pub(super) fn set_read_timeout(&self, timeout: Duration) -> io::Result<()> {
        self.socket.set_read_timeout(Some(timeout))
    }

    fn new(target: &Target, credentials: &Credentials) -> io::Result<Self> {
        let socket = Socket::new(target.address.domain(), Type::STREAM, None)?;
        let ServerName::Tcp { host, is_tls, .. } = &target.name else {
            return Ok(Self { socket, tls: None });
        };
        socket.set_tcp_nodelay(true)?;
        let tls = is_tls.then(|| credentials.start_tls(host)).transpose()?;
        Ok(Self { socket, tls: tls.map(Box::new) })
    }
}

impl Read for Stream {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let Some(tls) = &mut self.tls else { return self.socket.read(buffer) };
        loop {
            match tls.reader().read(buffer) {
                Err(error) if error.kind() == ErrorKind::WouldBlock => {}
                // memcached closes without TLS's last message.
                Err(error) if error.kind() == ErrorKind::UnexpectedEof => return Ok(0),
                outcome => return outcome,
            }
            tls.read_tls(&mut self.socket)?;
            tls.process_new_packets().map_err(io::Error::other)?;
        }
    }
}

impl Write for Stream {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        self.flush()?;
        match &mut self.tls {
            None => self.socket.write(bytes),
            Some(tls) => match tls.writer().write(bytes)? {
                // The buffer is full until the handshake has ended.
                0 if !bytes.is_empty() => Err(ErrorKind::WouldBlock.into()),
                written => Ok(written),
            },
        }
    }

    fn flush(&mut self) -> io::Result<()> {
        while let Some(tls) = self.tls.as_mut().filter(|tls| tls.wants_write()) {
            tls.write_tls(&mut self.socket)?;
        }
        Ok(())
    }
}

impl AsRawFd for Stream {
    fn as_raw_fd(&self) -> RawFd {
        self.socket.as_raw_fd()
    }
}
