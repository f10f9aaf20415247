//! One client: one request, one response, and the end of the connection.

use std::io::{self, ErrorKind, Read, Write};
use std::net::Shutdown;
use std::ops::ControlFlow;
use std::time::Duration;

use bytes::{Buf, Bytes, BytesMut};
use mio::net::TcpStream;
use socket2::SockRef;

use super::response::Response;
use super::site::Site;

/// Generous, because browsers also send the cookies of every other service on the same host.
const MOST_REQUEST_BYTES: usize = 16 << 10;
const MOST_HEADERS: usize = 100;
const MOST_IGNORED_BYTES: usize = 256 << 10;
/// Caps the unsent bytes in the socket's buffer. Otherwise the kernel could buffer a whole
/// response, which the server's own limit would not count.
const KERNEL_UNSENT_BYTES: u32 = 16 << 10;

enum Stage {
    Receiving {
        request: BytesMut,
    },
    Sending {
        unsent: Bytes,
        /// The whole response stays in memory until the last of it has gone.
        held_bytes: usize,
    },
    /// Discards further input until the client closes. Closing with unread input would reset the
    /// connection, and the client could lose the response.
    Closing {
        ignored: usize,
    },
}

pub(super) struct Exchange {
    socket: TcpStream,
    stage: Stage,
    pub(super) deadline: Duration,
}

impl Exchange {
    pub(super) fn new(socket: TcpStream, deadline: Duration) -> Self {
        #[cfg(target_os = "linux")]
        let _ = SockRef::from(&socket).set_tcp_notsent_lowat(KERNEL_UNSENT_BYTES);
        #[cfg(not(target_os = "linux"))]
        let _ = SockRef::from(&socket).set_send_buffer_size(KERNEL_UNSENT_BYTES as usize);
        Self { socket, stage: Stage::Receiving { request: BytesMut::new() }, deadline }
    }

    /// The size of the response that is being sent, or 0 if there is none.
    pub(super) fn held_bytes(&self) -> usize {
        if let Stage::Sending { held_bytes, .. } = self.stage { held_bytes } else { 0 }
    }

    /// Reads and writes until the socket would block. Returns `Break` once the connection should be
    /// closed.
    pub(super) fn advance(&mut self, site: &Site) -> ControlFlow<()> {
        loop {
            match self.step(site).map_err(|error| error.kind()) {
                Ok(1..) | Err(ErrorKind::Interrupted) => {}
                Err(ErrorKind::WouldBlock) => return ControlFlow::Continue(()),
                Ok(0) | Err(_) => return ControlFlow::Break(()),
            }
        }
    }

    /// Reads or writes once, and returns the number of bytes moved.
    fn step(&mut self, site: &Site) -> io::Result<usize> {
        let mut buffer = [0; 4096];
        match &mut self.stage {
            Stage::Receiving { request } => {
                let room = buffer.len().min(MOST_REQUEST_BYTES - request.len());
                let count = self.socket.read(&mut buffer[..room])?;
                request.extend_from_slice(&buffer[..count]);
                if let Some(response) = answer(request, site) {
                    self.stage = Stage::Sending { held_bytes: response.len(), unsent: response };
                }
                Ok(count)
            }
            Stage::Sending { unsent, .. } => {
                let count = self.socket.write(unsent)?;
                unsent.advance(count);
                if unsent.is_empty() {
                    self.socket.shutdown(Shutdown::Write)?;
                    self.stage = Stage::Closing { ignored: 0 };
                }
                Ok(count)
            }
            Stage::Closing { ignored: MOST_IGNORED_BYTES.. } => Ok(0),
            Stage::Closing { ignored } => {
                self.socket.read(&mut buffer).inspect(|count| *ignored += count)
            }
        }
    }
}

impl Drop for Exchange {
    /// Resets the connection if the response is unfinished. A partial response is useless, and
    /// after a normal close the kernel would keep buffering it, outside the server's limits.
    fn drop(&mut self) {
        if matches!(self.stage, Stage::Sending { .. }) {
            _ = SockRef::from(&self.socket).set_linger(Some(Duration::ZERO));
        }
    }
}

/// Parses the request and builds its response. `None` while the request is incomplete.
fn answer(received: &[u8], site: &Site) -> Option<Bytes> {
    let mut headers = [httparse::EMPTY_HEADER; MOST_HEADERS];
    let mut request = httparse::Request::new(&mut headers);
    let response = match request.parse(received) {
        Ok(httparse::Status::Complete(_)) => match request.method {
            Some("GET" | "HEAD") => site.get(request.path.unwrap_or_default()),
            _ => Response::refusal("405 Method Not Allowed"),
        },
        Ok(httparse::Status::Partial) if received.len() < MOST_REQUEST_BYTES => return None,
        Ok(httparse::Status::Partial) | Err(httparse::Error::TooManyHeaders) => {
            Response::refusal("431 Request Header Fields Too Large")
        }
        Err(_) => Response::refusal("400 Bad Request"),
    };
    let body = if request.method == Some("HEAD") { "" } else { &response.body };
    Some([response.head(site.date()).as_str(), body].concat().into())
}
