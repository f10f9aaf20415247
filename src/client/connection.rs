//! A connection for callers that can wait for each reply.

use std::collections::BTreeMap;
use std::io::{self, ErrorKind, Read, Write};
use std::time::Duration;

use anyhow::{Context, bail, ensure};
use bytes::{Buf, BytesMut};

use super::credentials::Credentials;
use super::reply::{Garbage, ListedItem, Reply, split_line};
use super::stream::Stream;
use super::target::Target;

const READ_BYTES: usize = 64 << 10;
/// Bounds the memory that one reply to `stats` can take.
const MOST_STATS_BYTES: usize = 16 << 20;

/// Its errors do not name the server. After one, the connection is of no further use.
pub(crate) struct Connection {
    stream: Stream,
    input: BytesMut,
    /// The length of the line or value that was last returned, and is still at the start of `input`.
    returned_bytes: usize,
}

impl Connection {
    /// Connects and logs in. `timeout` applies to each read and write.
    pub(crate) fn open(
        target: &Target,
        credentials: &Credentials,
        timeout: Duration,
    ) -> anyhow::Result<Self> {
        let stream = Stream::connect(target, credentials, timeout);
        let stream = stream.map_err(name_timeout).context("cannot connect")?;
        let mut connection = Self { stream, input: BytesMut::new(), returned_bytes: 0 };
        if let Some(request) = credentials.login_request() {
            connection.send(request)?;
            ensure!(connection.read_line()? == b"STORED", "the login was refused");
        }
        Ok(connection)
    }

    /// For a command whose answer takes longer than others.
    pub(crate) fn set_read_timeout(&self, timeout: Duration) -> io::Result<()> {
        self.stream.set_read_timeout(timeout)
    }

    pub(crate) fn send(&mut self, requests: &[u8]) -> anyhow::Result<()> {
        let sent = self.stream.write_all(requests).and_then(|()| self.stream.flush());
        Ok(sent.map_err(name_timeout)?)
    }

    /// The next line, without its ending.
    pub(crate) fn read_line(&mut self) -> anyhow::Result<&[u8]> {
        self.input.advance(std::mem::take(&mut self.returned_bytes));
        loop {
            if let Some((line, line_bytes)) = split_line(&self.input)? {
                let bytes = line.len();
                self.returned_bytes = line_bytes;
                return Ok(&self.input[..bytes]);
            }
            self.read_more()?;
        }
    }

    /// The value that a [`Reply::Value`] has announced.
    pub(crate) fn read_value(&mut self, bytes: usize) -> anyhow::Result<&[u8]> {
        self.input.advance(std::mem::take(&mut self.returned_bytes));
        while self.input.len() < bytes + 2 {
            self.read_more()?;
        }
        let (value, rest) = self.input.split_at(bytes);
        ensure!(rest.starts_with(b"\r\n"), "a value does not end where its length says");
        self.returned_bytes = bytes + 2;
        Ok(value)
    }

    fn read_more(&mut self) -> anyhow::Result<()> {
        let mut buffer = [0; READ_BYTES];
        match self.stream.read(&mut buffer) {
            Ok(0) => bail!("the server closed the connection"),
            Ok(bytes) => self.input.extend_from_slice(&buffer[..bytes]),
            Err(error) if error.kind() == ErrorKind::Interrupted => {}
            Err(error) => return Err(name_timeout(error).into()),
        }
        Ok(())
    }

    /// Sends one line, and returns the first line of the reply.
    pub(crate) fn ask(&mut self, command: &str) -> anyhow::Result<&[u8]> {
        self.send(format!("{command}\r\n").as_bytes())?;
        self.read_line()
    }

    /// The reply to `stats GROUP`. The names and values are the server's text, and are not escaped.
    pub(crate) fn stats(&mut self, group: &str) -> anyhow::Result<BTreeMap<String, String>> {
        self.send(format!("stats {group}\r\n").as_bytes())?;
        let (mut stats, mut bytes) = (BTreeMap::new(), 0);
        let text = |bytes: &[u8]| String::from_utf8_lossy(bytes).into_owned();
        while bytes < MOST_STATS_BYTES {
            let line = self.read_line()?;
            bytes += line.len();
            match Reply::parse(line)? {
                Reply::Stat { name, value } => stats.insert(text(name), text(value)),
                Reply::End => return Ok(stats),
                _ => return Err(Garbage::of(line).into()),
            };
        }
        bail!("the reply to stats has no end")
    }

    /// Asks for a listing of all items, to be read with [`next_listed`](Self::next_listed). Returns
    /// false if the server cannot give one yet.
    ///
    /// Read it without pausing, or close the connection. While memcached waits for the reader it
    /// holds locks that its workers need, and some releases garble the listing after a second.
    pub(crate) fn start_listing(&mut self) -> anyhow::Result<bool> {
        // A walk of memcached's hash table lists every item once, which a walk of its LRUs may not.
        let mut line = self.ask("lru_crawler metadump hash")?;
        if line.starts_with(b"BADCLASS") {
            // Releases before 1.6.9 can walk only their LRUs.
            line = self.ask("lru_crawler metadump all")?;
        }
        // Only the latest releases send this first.
        if line == b"OK" {
            line = self.read_line()?;
        }
        // It is listing for another client, or its hash table is growing.
        if line.starts_with(b"BUSY") || line.starts_with(b"ERROR locked") {
            return Ok(false);
        }
        if !line.starts_with(b"key=") && line != b"END" {
            return Err(Garbage::of(line)).context("cannot list its keys");
        }
        self.returned_bytes = 0;
        Ok(true)
    }

    /// `None` at the end of the listing.
    pub(crate) fn next_listed(&mut self) -> anyhow::Result<Option<ListedItem>> {
        match self.read_line()? {
            b"END" => Ok(None),
            line => Ok(Some(ListedItem::parse(line)?)),
        }
    }
}

/// A socket's timeout shows as "resource temporarily unavailable", which tells the user nothing.
fn name_timeout(error: io::Error) -> io::Error {
    if error.kind() == ErrorKind::WouldBlock { ErrorKind::TimedOut.into() } else { error }
}

#[cfg(test)]
mod tests {
    use std::net::TcpListener;

    use super::*;
    use crate::config::RemoteAccess;

    /// The keys that are listed by a server with these replies, or `None` if it is busy.
    fn list(replies: &str) -> anyhow::Result<Option<Vec<Vec<u8>>>> {
        let listener = TcpListener::bind("127.0.0.1:0")?;
        let target = Target::resolve(&listener.local_addr()?.to_string().parse()?)?.remove(0);
        let credentials = Credentials::load(&RemoteAccess::default(), &[])?;
        let mut connection = Connection::open(&target, &credentials, Duration::from_secs(60))?;
        let (mut server, _) = listener.accept()?;
        server.write_all(replies.as_bytes())?;
        if !connection.start_listing()? {
            return Ok(None);
        }
        let items = std::iter::from_fn(|| connection.next_listed().transpose());
        items.map(|item| Ok(item?.key)).collect::<anyhow::Result<_>>().map(Some)
    }

    #[test]
    fn a_listing_starts_as_each_release_of_memcached_starts_it() {
        for start in ["OK\r\n", "", "BADCLASS invalid class id\r\n"] {
            let keys = list(&format!("{start}key=a exp=-1\nEND\r\n")).unwrap();
            assert_eq!(keys, Some(vec![b"a".into()]), "{start}");
        }
        for busy in ["BUSY currently\r\n", "ERROR locked\r\n", "OK\r\nERROR locked try again\r\n"] {
            assert_eq!(list(busy).unwrap(), None, "{busy}");
        }
        assert!(list("ERROR metadump not allowed\r\n").is_err());
    }
}
