//! A blocking client. Requests queue in its pipeline and go out in one write.

use std::collections::HashMap;
use std::io::{self, ErrorKind, Read, Write};
use std::net::{SocketAddr, TcpStream};
use std::time::Duration;

use anyhow::{Context, Error, Result, anyhow, ensure};

use crate::data::Item;
use crate::tls::Identity;
use crate::wire::{Pipeline, Reply};

const TIMEOUT: Duration = Duration::from_secs(10);
const READ_ROOM_BYTES: usize = 64 << 10;

pub struct Connection {
    pub pipeline: Pipeline,
    pub socket: TcpStream,
    tls: Option<Box<rustls::ClientConnection>>,
    /// The first `filled` bytes have arrived and are not yet checked.
    input: Vec<u8>,
    filled: usize,
}

/// Replies counted by kind.
#[derive(Clone, Copy, Default)]
pub struct Tally {
    pub hits: u64,
    pub misses: u64,
    pub stored: u64,
    pub refused: u64,
    /// The keys and values of the hits.
    pub hit_bytes: u64,
}

impl Tally {
    pub fn count(&mut self, reply: Reply) {
        match reply {
            Reply::Hit(item) => {
                self.hits += 1;
                self.hit_bytes += item.payload_bytes();
            }
            Reply::Miss(_) => self.misses += 1,
            Reply::Stored => self.stored += 1,
            Reply::Refused => self.refused += 1,
            Reply::Found(_) => {}
        }
    }

    pub fn miss_ratio(&self) -> f64 {
        self.misses as f64 / (self.hits + self.misses) as f64
    }
}

pub struct Stats(HashMap<String, String>);

impl Stats {
    pub fn number(&self, name: &str) -> Result<f64> {
        let value = self.0.get(name).with_context(|| format!("no {name} in stats"))?;
        value.parse().with_context(|| format!("{name} is {value}"))
    }
}

impl Connection {
    pub fn open(address: SocketAddr, tls: Option<&Identity>) -> Result<Self> {
        let socket = TcpStream::connect_timeout(&address, TIMEOUT)?;
        socket.set_nodelay(true)?;
        socket.set_read_timeout(Some(TIMEOUT))?;
        socket.set_write_timeout(Some(TIMEOUT))?;
        let tls = tls.map(Identity::client).transpose()?.map(Box::new);
        Ok(Connection { pipeline: Pipeline::default(), socket, tls, input: Vec::new(), filled: 0 })
    }

    /// Replaces the socket of a connection without TLS that has all its replies.
    pub fn reconnect(&mut self) -> Result<()> {
        self.socket = TcpStream::connect(self.socket.peer_addr()?)?;
        Ok(())
    }

    pub fn send(&mut self) -> Result<()> {
        let bytes = &self.pipeline.unsent;
        let written = match &mut self.tls {
            None => self.socket.write_all(bytes),
            Some(tls) => {
                let mut stream = rustls::Stream::new(&mut **tls, &mut self.socket);
                stream.write_all(bytes).and_then(|()| stream.flush())
            }
        };
        self.pipeline.unsent.clear();
        written.map_err(explain)
    }

    /// Reads once, and checks the replies that this completes.
    pub fn receive(&mut self, on_reply: impl FnMut(Reply)) -> Result<()> {
        self.read()?;
        let taken = self.pipeline.check(&self.input[..self.filled], on_reply)?;
        self.discard(taken);
        Ok(())
    }

    /// Sends what is queued and waits for every reply.
    pub fn exchange(&mut self, mut on_reply: impl FnMut(Reply)) -> Result<()> {
        self.send()?;
        while !self.pipeline.is_answered() {
            self.receive(&mut on_reply)?;
        }
        Ok(())
    }

    pub fn store_all(&mut self, items: impl IntoIterator<Item = Item>) -> Result<Tally> {
        let mut tally = Tally::default();
        for item in items {
            self.pipeline.set(item);
            if self.pipeline.unsent.len() >= 64 << 10 {
                self.exchange(|reply| tally.count(reply))?;
            }
        }
        self.exchange(|reply| tally.count(reply))?;
        Ok(tally)
    }

    pub fn fetch_all(&mut self, items: impl IntoIterator<Item = Item>) -> Result<Tally> {
        let mut tally = Tally::default();
        let mut items = items.into_iter().peekable();
        while items.peek().is_some() {
            self.pipeline.get(items.by_ref().take(250));
            self.exchange(|reply| tally.count(reply))?;
        }
        Ok(tally)
    }

    pub fn send_line(&mut self, line: &str) -> Result<()> {
        write!(self.pipeline.unsent, "{line}\r\n")?;
        self.send()
    }

    pub fn receive_line(&mut self) -> Result<String> {
        loop {
            if let Some(end) = memchr::memchr(b'\n', &self.input[..self.filled]) {
                let line = String::from_utf8_lossy(&self.input[..end]).trim_end().to_owned();
                self.discard(end + 1);
                return Ok(line);
            }
            self.read()?;
        }
    }

    /// Sends `command`, which is `stats` or one of its groups.
    pub fn stats(&mut self, command: &str) -> Result<Stats> {
        self.send_line(command)?;
        let mut stats = HashMap::new();
        loop {
            let line = self.receive_line()?;
            if line == "END" {
                return Ok(Stats(stats));
            }
            let stat = line.strip_prefix("STAT ").and_then(|stat| stat.split_once(' '));
            let (name, value) = stat.with_context(|| format!("{command} answered {line}"))?;
            stats.insert(name.to_owned(), value.to_owned());
        }
    }

    pub fn stat(&mut self, name: &str) -> Result<f64> {
        self.stats("stats")?.number(name)
    }

    fn read(&mut self) -> Result<()> {
        if self.input.len() < self.filled + READ_ROOM_BYTES {
            self.input.resize(self.filled + READ_ROOM_BYTES, 0);
        }
        let room = &mut self.input[self.filled..];
        let read = match &mut self.tls {
            None => self.socket.read(room),
            Some(tls) => rustls::Stream::new(&mut **tls, &mut self.socket).read(room),
        };
        let length = read.map_err(explain)?;
        ensure!(length > 0, "the server closed the connection");
        self.filled += length;
        Ok(())
    }

    fn discard(&mut self, length: usize) {
        if length > 0 {
            self.input.copy_within(length..self.filled, 0);
            self.filled -= length;
        }
    }
}

fn explain(error: io::Error) -> Error {
    match error.kind() {
        ErrorKind::WouldBlock => anyhow!("no progress for {} s", TIMEOUT.as_secs()),
        _ => error.into(),
    }
}
