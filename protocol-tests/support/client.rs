//! One connection: sends bytes and holds the replies to what the test expects.

use std::io::{self, BufRead, BufReader, ErrorKind, Read, Write};
use std::net::{Shutdown, SocketAddr};
use std::path::Path;
use std::sync::Arc;
use std::time::Duration;

use rustls::{ClientConfig, ClientConnection};
use socket2::{Domain, SockAddr, Socket, Type};

use super::PATIENCE;

struct Transport {
    socket: Socket,
    tls: Option<Box<ClientConnection>>,
}

impl Read for Transport {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        loop {
            let outcome = match &mut self.tls {
                Some(tls) => rustls::Stream::new(&mut **tls, &mut self.socket).read(buffer),
                None => self.socket.read(buffer),
            };
            // A socket with a timeout is not restarted after a signal, such as a child's exit.
            if !matches!(&outcome, Err(error) if error.kind() == ErrorKind::Interrupted) {
                return outcome;
            }
        }
    }
}

pub struct Client {
    reader: BufReader<Transport>,
}

impl Client {
    #[track_caller]
    pub fn connect(address: SocketAddr) -> Self {
        Self::over(tcp_socket(address), &address.into())
    }

    /// A connection on which the kernel buffers little, so that not reading soon stalls the server.
    #[track_caller]
    pub fn connect_narrow(address: SocketAddr) -> Self {
        let socket = tcp_socket(address);
        socket.set_recv_buffer_size(16 * 1024).unwrap();
        // The server's send buffer is sized from the segment size, which is 64 kB on loopback.
        socket.set_tcp_mss(1400).unwrap();
        Self::over(socket, &address.into())
    }

    #[track_caller]
    pub fn connect_unix(path: &Path) -> Self {
        let socket = Socket::new(Domain::UNIX, Type::STREAM, None).unwrap();
        Self::over(socket, &SockAddr::unix(path).unwrap())
    }

    /// The handshake happens with the first request.
    #[track_caller]
    pub fn connect_tls(address: SocketAddr, config: &Arc<ClientConfig>) -> Self {
        let tls = ClientConnection::new(Arc::clone(config), "localhost".try_into().unwrap());
        let mut client = Self::connect(address);
        client.reader.get_mut().tls = Some(Box::new(tls.unwrap()));
        client
    }

    #[track_caller]
    fn over(socket: Socket, address: &SockAddr) -> Self {
        socket.connect(address).expect("the server accepts a connection");
        socket.set_read_timeout(Some(PATIENCE)).unwrap();
        socket.set_write_timeout(Some(PATIENCE)).unwrap();
        Self { reader: BufReader::with_capacity(4096, Transport { socket, tls: None }) }
    }

    pub fn socket(&self) -> &Socket {
        &self.reader.get_ref().socket
    }

    pub fn local_port(&self) -> u16 {
        self.socket().local_addr().unwrap().as_socket().expect("a TCP connection").port()
    }

    /// Sends to a server that may rightly have hung up.
    pub fn try_send(&mut self, request: impl AsRef<[u8]>) -> io::Result<()> {
        let Transport { socket, tls } = self.reader.get_mut();
        match tls {
            Some(tls) => {
                let mut stream = rustls::Stream::new(&mut **tls, socket);
                stream.write_all(request.as_ref()).and_then(|()| stream.flush())
            }
            None => socket.write_all(request.as_ref()),
        }
    }

    #[track_caller]
    pub fn send(&mut self, request: impl AsRef<[u8]>) {
        self.try_send(request).expect("the server takes the request");
    }

    /// Ends the stream towards the server, leaving the other direction open.
    pub fn finish_sending(&mut self) {
        self.socket().shutdown(Shutdown::Write).unwrap();
    }

    /// Ends the connection with a TCP reset, as a crashed client's kernel does.
    pub fn reset(self) {
        self.socket().set_linger(Some(Duration::ZERO)).unwrap();
    }

    #[track_caller]
    pub fn read_bytes(&mut self, count: usize) -> Vec<u8> {
        let mut bytes = vec![0; count];
        self.reader.read_exact(&mut bytes).expect("the rest of the reply");
        bytes
    }

    /// The next line without its ending, or nothing if the connection ends first.
    pub fn try_read_line(&mut self) -> Option<String> {
        let mut line = Vec::new();
        self.reader.read_until(b'\n', &mut line).ok()?;
        let line = line.strip_suffix(b"\n")?;
        Some(String::from_utf8_lossy(line.strip_suffix(b"\r").unwrap_or(line)).into())
    }

    #[track_caller]
    pub fn read_line(&mut self) -> String {
        self.try_read_line().expect("a reply line before the connection closed or timed out")
    }

    /// Everything up to the server's close, whether that is orderly or abrupt.
    #[track_caller]
    pub fn read_until_closed(&mut self) -> Vec<u8> {
        let mut bytes = Vec::new();
        if let Err(error) = self.reader.read_to_end(&mut bytes) {
            let timed_out = error.kind() == ErrorKind::WouldBlock;
            assert!(!timed_out, "the connection stayed open after {}", shown(&bytes));
        }
        bytes
    }

    /// Sends a request and returns the first line of the reply.
    #[track_caller]
    pub fn ask(&mut self, request: impl AsRef<[u8]>) -> String {
        self.send(request);
        self.read_line()
    }

    /// Sends a request and returns the lines of the reply that come before `terminator`.
    #[track_caller]
    pub fn ask_lines(&mut self, request: &str, terminator: &str) -> Vec<String> {
        let mut lines = Vec::new();
        let mut line = self.ask(request);
        while line != terminator {
            let first_word = line.split(' ').next().unwrap_or_default();
            assert!(!first_word.ends_with("ERROR"), "{request:?} was answered {line:?}");
            lines.push(line);
            line = self.read_line();
        }
        lines
    }

    #[track_caller]
    pub fn expect(&mut self, request: impl AsRef<[u8]>, reply: impl AsRef<[u8]>) {
        self.send(&request);
        if let Err(difference) = self.compare_reply(reply.as_ref()) {
            panic!("    sent {}\n{difference}", shown(request.as_ref()));
        }
    }

    /// Expects the reply to something sent earlier.
    #[track_caller]
    pub fn expect_reply(&mut self, reply: impl AsRef<[u8]>) {
        if let Err(difference) = self.compare_reply(reply.as_ref()) {
            panic!("{difference}");
        }
    }

    /// Expects one line in which each `#` stands for a whole number, and returns the numbers.
    #[track_caller]
    pub fn expect_numbers<const N: usize>(&mut self, request: &str, pattern: &str) -> [u64; N] {
        let line = self.ask(request);
        match numbers_in(&line, pattern).map(<[u64; N]>::try_from) {
            Some(Ok(numbers)) => numbers,
            _ => panic!("    sent {request:?}\nexpected {pattern:?}\n     got {line:?}"),
        }
    }

    /// Expects no reply: the next thing the server says is its answer to a no-op.
    #[track_caller]
    pub fn expect_silence(&mut self, request: impl AsRef<[u8]>) {
        self.expect([request.as_ref(), b"mn\r\n"].concat(), "MN\r\n");
    }

    /// Expects the server to close without another byte.
    #[track_caller]
    pub fn expect_closed(&mut self) {
        let rest = self.read_until_closed();
        assert!(rest.is_empty(), "expected a close, got {}", shown(&rest));
    }

    /// Like [`Self::expect_closed`], but a reset or a TLS stream without its last message fails.
    #[track_caller]
    pub fn expect_clean_close(&mut self) {
        assert_eq!(self.reader.read_to_end(&mut Vec::new()).expect("an orderly close"), 0);
    }

    /// Stops at the first wrong byte, so that a wrong reply that is shorter fails at once.
    fn compare_reply(&mut self, mut expected: &[u8]) -> Result<(), String> {
        let whole = expected;
        while !expected.is_empty() {
            let got = match self.reader.fill_buf() {
                Ok([]) => "a closed connection".into(),
                Err(error) => error.to_string(),
                Ok(arrived) => {
                    let length = arrived.len().min(expected.len());
                    if arrived[..length] == expected[..length] {
                        self.reader.consume(length);
                        expected = &expected[length..];
                        continue;
                    }
                    shown(arrived)
                }
            };
            let offset = whole.len() - expected.len();
            return Err(format!("expected {} from byte {offset}\n     got {got}", shown(expected)));
        }
        Ok(())
    }
}

fn tcp_socket(address: SocketAddr) -> Socket {
    let socket = Socket::new(Domain::for_address(address), Type::STREAM, None).expect("a socket");
    socket.set_tcp_nodelay(true).unwrap();
    socket
}

fn numbers_in(line: &str, pattern: &str) -> Option<Vec<u64>> {
    let mut literals = pattern.split('#');
    let mut rest = line.strip_prefix(literals.next()?)?;
    let mut numbers = Vec::new();
    for literal in literals {
        let digits = rest.bytes().take_while(u8::is_ascii_digit).count();
        numbers.push(rest[..digits].parse().ok()?);
        rest = rest[digits..].strip_prefix(literal)?;
    }
    rest.is_empty().then_some(numbers)
}

fn shown(bytes: &[u8]) -> String {
    const LIMIT: usize = 400;
    match bytes.split_at_checked(LIMIT) {
        Some((start, _)) => format!("\"{}\"... ({} bytes)", start.escape_ascii(), bytes.len()),
        None => format!("\"{}\"", bytes.escape_ascii()),
    }
}
