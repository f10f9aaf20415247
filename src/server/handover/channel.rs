//! One end of the socket pair between the two processes. The pair has no address, so no other
//! process can connect to it.
//!
//! ```text
//! 0  length of the message (4)     12  the message, in JSON
//! 4  length of the bytes (8)           bytes that go with it
//! ```
//!
//! Numbers are little-endian. File descriptors are attached to the first byte.

use std::io::{self, ErrorKind, IoSlice, IoSliceMut, Read, Write};
use std::mem::MaybeUninit;
use std::os::fd::{AsFd, BorrowedFd, OwnedFd};
use std::os::unix::net::UnixStream;
use std::time::Duration;

use nix::poll::{PollFd, PollFlags, PollTimeout, poll};
use parking_lot::Mutex;
use rustix::io::retry_on_intr;
use rustix::net::{
    RecvAncillaryBuffer, RecvAncillaryMessage, RecvFlags, SendAncillaryBuffer,
    SendAncillaryMessage, SendFlags, recvmsg, sendmsg,
};

use super::messages::Message;

/// Tells a process that its standard input is the channel.
pub(in crate::server) const CHANNEL_VARIABLE: &str = "EBBCACHE_HANDOVER";
const HEADER_BYTES: usize = 12;
/// Linux passes at most 253 descriptors with one message.
const MOST_FILES: usize = 250;

pub(in crate::server) struct Channel {
    stream: UnixStream,
    /// Held while a message is sent, since several workers pass connections at once.
    sending: Mutex<()>,
}

pub(in crate::server) struct Parcel {
    pub(in crate::server) message: Message,
    /// There are fewer than were sent if this process has run out of descriptors.
    pub(in crate::server) files: Vec<OwnedFd>,
    pub(in crate::server) bytes: Vec<u8>,
}

impl Channel {
    pub(in crate::server) fn new(stream: UnixStream) -> Self {
        Self { stream, sending: Mutex::new(()) }
    }

    pub(in crate::server) fn say(&self, message: &Message) -> io::Result<()> {
        self.send(message, &[], &[])
    }

    pub(in crate::server) fn send(
        &self,
        message: &Message,
        files: &[BorrowedFd<'_>],
        bytes: &[u8],
    ) -> io::Result<()> {
        let json = serde_json::to_vec(message)?;
        let lengths = ((json.len() as u32).to_le_bytes(), (bytes.len() as u64).to_le_bytes());
        let start = [&lengths.0[..], &lengths.1, &json].concat();
        let mut space = [MaybeUninit::uninit(); rustix::cmsg_space!(ScmRights(MOST_FILES))];
        let mut attached = SendAncillaryBuffer::new(&mut space);
        if !files.is_empty() && !attached.push(SendAncillaryMessage::ScmRights(files)) {
            return Err(io::Error::other("there are too many listeners and files to pass"));
        }
        let _turn = self.sending.lock();
        let slices = [IoSlice::new(&start)];
        let sent =
            retry_on_intr(|| sendmsg(&self.stream, &slices, &mut attached, SendFlags::NOSIGNAL))?;
        (&self.stream).write_all(&start[sent..])?;
        (&self.stream).write_all(bytes)
    }

    /// Blocks for the next message. Fails with `UnexpectedEof` once the other side has closed.
    pub(in crate::server) fn receive(&self) -> io::Result<Parcel> {
        let mut header = [0; HEADER_BYTES];
        let mut space = [MaybeUninit::uninit(); rustix::cmsg_space!(ScmRights(MOST_FILES))];
        let mut attached = RecvAncillaryBuffer::new(&mut space);
        let received = retry_on_intr(|| {
            let slices = &mut [IoSliceMut::new(&mut header)];
            recvmsg(&self.stream, slices, &mut attached, RecvFlags::CMSG_CLOEXEC)
        })?;
        let files = attached.drain().flat_map(|attachment| match attachment {
            RecvAncillaryMessage::ScmRights(files) => files.collect(),
            _ => Vec::new(),
        });
        let files = files.collect();
        (&self.stream).read_exact(&mut header[received.bytes..])?;
        let [a, b, c, d, bytes_length @ ..] = header;
        let json = self.read_bytes(u32::from_le_bytes([a, b, c, d]).into())?;
        let bytes = self.read_bytes(u64::from_le_bytes(bytes_length))?;
        Ok(Parcel { message: serde_json::from_slice(&json)?, files, bytes })
    }

    /// The buffer grows only as bytes arrive, so a wrong length allocates nothing.
    fn read_bytes(&self, length: u64) -> io::Result<Vec<u8>> {
        let mut bytes = Vec::new();
        let read = (&self.stream).take(length).read_to_end(&mut bytes)?;
        if read as u64 == length { Ok(bytes) } else { Err(ErrorKind::UnexpectedEof.into()) }
    }

    /// Whether a message, or the end of the stream, arrives within `timeout`.
    pub(in crate::server) fn has_news(&self, timeout: Duration) -> bool {
        let timeout = PollTimeout::try_from(timeout).unwrap_or(PollTimeout::MAX);
        poll(&mut [PollFd::new(self.stream.as_fd(), PollFlags::POLLIN)], timeout) == Ok(1)
    }

    pub(in crate::server) fn is_closed(&self) -> bool {
        // A hang-up is reported whatever is asked for.
        poll(&mut [PollFd::new(self.stream.as_fd(), PollFlags::empty())], PollTimeout::ZERO)
            == Ok(1)
    }

    /// Bounds how long a send, or the rest of a message that has begun, may take.
    pub(in crate::server) fn set_timeout(&self, timeout: Duration) -> io::Result<()> {
        self.stream.set_read_timeout(Some(timeout))?;
        self.stream.set_write_timeout(Some(timeout))
    }

    /// Ends the stream in both directions, also for a thread that is blocked on it.
    pub(in crate::server) fn close(&self) {
        // It fails only if the other side has already gone.
        _ = self.stream.shutdown(std::net::Shutdown::Both);
    }
}
