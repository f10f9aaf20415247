//! A server with no store. It answers the driver's text requests with what they expect, and so shows
//! how fast any server could be on this machine.

use std::collections::HashMap;
use std::io::{Read, Write};
use std::net::{Ipv4Addr, TcpListener, TcpStream};
use std::os::fd::AsRawFd;

use anyhow::{Context, Result};
use nix::sys::epoll::{Epoll, EpollCreateFlags, EpollEvent, EpollFlags, EpollTimeout};

use crate::data::{Item, KEY_BYTES};

/// The driver starts itself with this, and then memcached's flags.
pub const FLAG: &str = "--respond";

#[derive(Default)]
struct Client {
    unread: Vec<u8>,
    /// Of a value that is being stored.
    skipped_bytes: usize,
}

/// Every value is as long as the last one that was stored.
struct Responder {
    size: u32,
    size_line: String,
    output: Vec<u8>,
}

pub fn run() -> Result<()> {
    let port = std::env::args().skip_while(|word| word != "-p").nth(1).context("no -p")?;
    let listener = TcpListener::bind((Ipv4Addr::LOCALHOST, port.parse()?))?;
    let epoll = Epoll::new(EpollCreateFlags::EPOLL_CLOEXEC)?;
    epoll.add(&listener, EpollEvent::new(EpollFlags::EPOLLIN, 0))?;
    let mut clients = HashMap::<u64, (TcpStream, Client)>::new();
    let mut responder = Responder { size: 0, size_line: String::new(), output: Vec::new() };
    let (mut events, mut input) = ([EpollEvent::empty(); 256], vec![0; 256 << 10]);
    loop {
        let ready = epoll.wait(&mut events, EpollTimeout::NONE)?;
        for event in &events[..ready] {
            let Some((socket, client)) = clients.get_mut(&event.data()) else {
                let (socket, _) = listener.accept()?;
                socket.set_nodelay(true)?;
                let number = socket.as_raw_fd() as u64;
                epoll.add(&socket, EpollEvent::new(EpollFlags::EPOLLIN, number))?;
                clients.insert(number, (socket, Client::default()));
                continue;
            };
            let Ok(bytes @ 1..) = socket.read(&mut input) else {
                clients.remove(&event.data());
                continue;
            };
            responder.answer(client, &input[..bytes])?;
            socket.write_all(&responder.output)?;
            responder.output.clear();
        }
    }
}

impl Responder {
    fn answer(&mut self, client: &mut Client, fresh: &[u8]) -> Result<()> {
        let joined;
        let mut input = fresh;
        if !client.unread.is_empty() {
            joined = [&std::mem::take(&mut client.unread), input].concat();
            input = &joined;
        }
        loop {
            if client.skipped_bytes > 0 {
                let bytes = client.skipped_bytes.min(input.len());
                (input, client.skipped_bytes) = (&input[bytes..], client.skipped_bytes - bytes);
                if client.skipped_bytes == 0 {
                    self.output.extend(b"STORED\r\n");
                }
            }
            let Some(end) = memchr::memchr(b'\n', input) else { break };
            client.skipped_bytes = self.answer_line(&input[..end - 1])?;
            input = &input[end + 1..];
        }
        client.unread.extend(input);
        Ok(())
    }

    /// Returns how many bytes of value follow.
    fn answer_line(&mut self, line: &[u8]) -> Result<usize> {
        if let Some(key) = line.strip_prefix(b"get ").and_then(<[u8]>::first_chunk::<KEY_BYTES>) {
            let value = Item::new(Item::id_of(key), self.size).value();
            for part in [b"VALUE ", &key[..], self.size_line.as_bytes(), value, b"\r\nEND\r\n"] {
                self.output.extend_from_slice(part);
            }
        } else if line.starts_with(b"set ") {
            let size =
                str::from_utf8(line.rsplit(|&byte| byte == b' ').next().unwrap_or_default())?
                    .parse()?;
            if size != std::mem::replace(&mut self.size, size) {
                self.size_line = format!(" 0 {size}\r\n");
            }
            return Ok(size as usize + 2);
        } else {
            write!(self.output, "STAT pid {}\r\nEND\r\n", std::process::id())?;
        }
        Ok(0)
    }
}
