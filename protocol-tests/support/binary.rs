//! Packets of the binary protocol.

use std::sync::atomic::{AtomicU32, Ordering};

use super::Client;

pub mod opcode {
    pub const GET: u8 = 0x00;
    pub const SET: u8 = 0x01;
    pub const ADD: u8 = 0x02;
    pub const REPLACE: u8 = 0x03;
    pub const DELETE: u8 = 0x04;
    pub const INCREMENT: u8 = 0x05;
    pub const DECREMENT: u8 = 0x06;
    pub const QUIT: u8 = 0x07;
    pub const FLUSH: u8 = 0x08;
    pub const GETQ: u8 = 0x09;
    pub const NOOP: u8 = 0x0a;
    pub const VERSION: u8 = 0x0b;
    pub const GETK: u8 = 0x0c;
    pub const GETKQ: u8 = 0x0d;
    pub const APPEND: u8 = 0x0e;
    pub const PREPEND: u8 = 0x0f;
    pub const STAT: u8 = 0x10;
    pub const SETQ: u8 = 0x11;
    pub const ADDQ: u8 = 0x12;
    pub const REPLACEQ: u8 = 0x13;
    pub const DELETEQ: u8 = 0x14;
    pub const INCREMENTQ: u8 = 0x15;
    pub const DECREMENTQ: u8 = 0x16;
    pub const QUITQ: u8 = 0x17;
    pub const FLUSHQ: u8 = 0x18;
    pub const APPENDQ: u8 = 0x19;
    pub const PREPENDQ: u8 = 0x1a;
    pub const TOUCH: u8 = 0x1c;
    pub const GAT: u8 = 0x1d;
    pub const GATQ: u8 = 0x1e;
    pub const SASL_LIST_MECHS: u8 = 0x20;
    pub const SASL_AUTH: u8 = 0x21;
    pub const SASL_STEP: u8 = 0x22;
    pub const GATK: u8 = 0x23;
    pub const GATKQ: u8 = 0x24;
}

/// An error's status code and the text that comes with it.
#[derive(Clone, Copy)]
pub struct Failure(pub u16, pub &'static str);

pub const NOT_FOUND: Failure = Failure(0x01, "Not found");
pub const EXISTS: Failure = Failure(0x02, "Data exists for key.");
pub const TOO_LARGE: Failure = Failure(0x03, "Too large.");
pub const INVALID: Failure = Failure(0x04, "Invalid arguments");
pub const NOT_STORED: Failure = Failure(0x05, "Not stored.");
pub const NOT_A_NUMBER: Failure = Failure(0x06, "Non-numeric server-side value for incr or decr");
pub const NOT_ALLOWED: Failure = Failure(0x20, "Auth failure.");
pub const UNKNOWN_COMMAND: Failure = Failure(0x81, "Unknown command");

/// A request or a response: the two share a layout.
#[derive(Clone, Debug, Default)]
pub struct Packet {
    pub opcode: u8,
    pub status: u16,
    pub opaque: u32,
    pub cas: u64,
    pub extras: Vec<u8>,
    pub key: Vec<u8>,
    pub value: Vec<u8>,
}

impl Packet {
    /// A request with an opaque of its own, so that a reply to any other is noticed.
    pub fn new(opcode: u8) -> Self {
        static NEXT_OPAQUE: AtomicU32 = AtomicU32::new(0x0102_0304);
        Self { opcode, opaque: NEXT_OPAQUE.fetch_add(1, Ordering::Relaxed), ..Self::default() }
    }

    pub fn keyed(opcode: u8, key: impl AsRef<[u8]>) -> Self {
        Self { key: key.as_ref().into(), ..Self::new(opcode) }
    }

    /// A set, add or replace with no flags and no TTL.
    pub fn store(opcode: u8, key: impl AsRef<[u8]>, value: impl AsRef<[u8]>) -> Self {
        Self::keyed(opcode, key).extras(&[0, 0]).value(value)
    }

    /// An increment or decrement. An expiry of `u32::MAX` forbids creating the counter.
    pub fn count(opcode: u8, key: &str, delta: u64, initial: u64, expiry: u32) -> Self {
        let extras = [&delta.to_be_bytes()[..], &initial.to_be_bytes(), &expiry.to_be_bytes()];
        Self { extras: extras.concat(), ..Self::keyed(opcode, key) }
    }

    pub fn extras(self, words: &[u32]) -> Self {
        Self { extras: words.iter().flat_map(|word| word.to_be_bytes()).collect(), ..self }
    }

    pub fn value(self, value: impl AsRef<[u8]>) -> Self {
        Self { value: value.as_ref().into(), ..self }
    }

    pub fn cas(self, cas: u64) -> Self {
        Self { cas, ..self }
    }

    pub fn encode(&self) -> Vec<u8> {
        let body_bytes = self.extras.len() + self.key.len() + self.value.len();
        [
            &[0x80, self.opcode][..],
            &u16::try_from(self.key.len()).unwrap().to_be_bytes(),
            &[u8::try_from(self.extras.len()).unwrap(), 0, 0, 0],
            &u32::try_from(body_bytes).unwrap().to_be_bytes(),
            &self.opaque.to_be_bytes(),
            &self.cas.to_be_bytes(),
            &self.extras,
            &self.key,
            &self.value,
        ]
        .concat()
    }
}

impl Client {
    /// Reads a response, which must echo the request's opcode and opaque.
    #[track_caller]
    pub fn read_response_to(&mut self, request: &Packet) -> Packet {
        let header = self.read_bytes(24);
        assert_eq!((header[0], header[5]), (0x81, 0), "not a response: {}", header.escape_ascii());
        let key_bytes = usize::from(u16::from_be_bytes([header[2], header[3]]));
        let extras_bytes = usize::from(header[4]);
        let body_bytes = u32::from_be_bytes(header[8..12].try_into().unwrap()) as usize;
        let response = Packet {
            opcode: header[1],
            status: u16::from_be_bytes([header[6], header[7]]),
            opaque: u32::from_be_bytes(header[12..16].try_into().unwrap()),
            cas: u64::from_be_bytes(header[16..].try_into().unwrap()),
            extras: self.read_bytes(extras_bytes),
            key: self.read_bytes(key_bytes),
            value: self.read_bytes(body_bytes - extras_bytes - key_bytes),
        };
        assert_eq!((response.opcode, response.opaque), (request.opcode, request.opaque));
        response
    }

    #[track_caller]
    pub fn call(&mut self, request: &Packet) -> Packet {
        self.send(request.encode());
        self.read_response_to(request)
    }

    #[track_caller]
    pub fn expect_success(&mut self, request: Packet) -> Packet {
        let response = self.call(&request);
        assert_eq!(response.status, 0, "{}", response.value.escape_ascii());
        response
    }

    #[track_caller]
    pub fn expect_failure(&mut self, request: Packet, Failure(status, text): Failure) {
        let response = self.call(&request);
        let got = (response.status, &*String::from_utf8_lossy(&response.value));
        assert_eq!(got, (status, text), "opcode {:#04x}", request.opcode);
    }

    /// Expects no response: the next one answers a no-op.
    #[track_caller]
    pub fn expect_quiet(&mut self, request: Packet) {
        self.send(request.encode());
        self.expect_success(Packet::new(opcode::NOOP));
    }
}
