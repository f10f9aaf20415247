//! One connection to a source: its buffers, and reading and writing without blocking.

use std::io::{self, ErrorKind, Read, Write};
use std::ops::Range;
use std::os::fd::AsRawFd;

use mio::unix::SourceFd;
use mio::{Interest, Registry, Token};

use crate::client::{Credentials, Stream, Target};

const INPUT_BYTES: usize = 64 << 10;

pub(super) struct Wire {
    stream: Stream,
    pub(super) output: Vec<u8>,
    input: Box<[u8]>,
    unread: Range<usize>,
    /// The socket has not been found empty since `poll` last reported it.
    pub(super) is_readable: bool,
    pub(super) received_bytes: u64,
}

impl Wire {
    pub(super) fn connect(
        target: &Target,
        credentials: &Credentials,
        (registry, token): (&Registry, Token),
    ) -> io::Result<Self> {
        let stream = Stream::start(target, credentials)?;
        let interest = Interest::READABLE | Interest::WRITABLE;
        registry.register(&mut SourceFd(&stream.as_raw_fd()), token, interest)?;
        Ok(Self {
            stream,
            output: Vec::new(),
            input: vec![0; INPUT_BYTES].into(),
            unread: 0..0,
            is_readable: false,
            received_bytes: 0,
        })
    }

    pub(super) fn input(&self) -> &[u8] {
        &self.input[self.unread.clone()]
    }

    pub(super) fn consume(&mut self, bytes: usize) {
        self.unread.start += bytes;
    }

    /// Reads once, and returns whether anything came. The unread input must be less than a line.
    pub(super) fn read(&mut self) -> io::Result<bool> {
        if !self.is_readable {
            return Ok(false);
        }
        self.input.copy_within(self.unread.clone(), 0);
        self.unread = 0..self.unread.len();
        match self.stream.read(&mut self.input[self.unread.end..]) {
            Ok(0) => Err(io::Error::other("it closed the connection")),
            Ok(bytes) => {
                self.unread.end += bytes;
                self.received_bytes += bytes as u64;
                Ok(true)
            }
            Err(error) if error.kind() == ErrorKind::WouldBlock => {
                self.is_readable = false;
                Ok(false)
            }
            Err(error) => Err(error),
        }
    }

    /// Sends as much of the output as the socket takes.
    pub(super) fn write(&mut self) -> io::Result<()> {
        let mut sent = 0;
        let outcome = loop {
            if sent == self.output.len() {
                break self.stream.flush();
            }
            match self.stream.write(&self.output[sent..]) {
                Ok(bytes) => sent += bytes,
                Err(error) => break Err(error),
            }
        };
        self.output.drain(..sent);
        self.output.shrink_to(INPUT_BYTES);
        outcome.or_else(
            |error| if error.kind() == ErrorKind::WouldBlock { Ok(()) } else { Err(error) },
        )
    }
}
