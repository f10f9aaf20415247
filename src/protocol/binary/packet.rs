//! The binary protocol's framing.
//!
//! ```text
//! byte  0  magic, opcode, key length (2)
//!       4  extras length, data type, status (2)
//!       8  length of extras, key and value together (4)
//!      12  opaque (4)
//!      16  CAS (8)
//!      24  extras, key, value
//! ```

use crate::cache::Mode;
use crate::protocol::output::Output;

pub(in crate::protocol) const REQUEST_MAGIC: u8 = 0x80;
const RESPONSE_MAGIC: u8 = 0x81;
pub(super) const HEADER_BYTES: usize = 24;

#[derive(Clone, Copy, PartialEq)]
pub(super) enum Command {
    Get { touches: bool, returns_key: bool },
    Touch,
    Store(Mode),
    Delete,
    Adjust { down: bool },
    Flush,
    Quit,
    Noop,
    Version,
    Stat,
    SaslList,
    SaslAuthenticate,
    SaslStep,
}

#[derive(Clone, Copy, PartialEq)]
pub(super) enum Status {
    NotFound = 0x01,
    Exists = 0x02,
    TooLarge = 0x03,
    Invalid = 0x04,
    NotStored = 0x05,
    NotANumber = 0x06,
    Unauthorized = 0x20,
    UnknownCommand = 0x81,
    NoMemory = 0x82,
}

#[derive(Clone, Copy)]
pub(super) struct PacketHeader {
    pub(super) magic: u8,
    opcode: u8,
    pub(super) key_bytes: usize,
    pub(super) extras_bytes: usize,
    pub(super) body_bytes: usize,
    opaque: [u8; 4],
    pub(super) cas: u64,
}

/// The big-endian number in `bytes`, of which there are at most eight.
#[inline]
pub(super) fn number(bytes: &[u8]) -> u64 {
    bytes.iter().fold(0, |number, &byte| number << 8 | u64::from(byte))
}

impl PacketHeader {
    #[inline]
    pub(super) fn read(input: &[u8]) -> Option<Self> {
        let bytes: &[u8; HEADER_BYTES] = input.first_chunk()?;
        Some(Self {
            magic: bytes[0],
            opcode: bytes[1],
            key_bytes: number(&bytes[2..4]) as usize,
            extras_bytes: bytes[4].into(),
            body_bytes: number(&bytes[8..12]) as usize,
            opaque: [bytes[12], bytes[13], bytes[14], bytes[15]],
            cas: number(&bytes[16..]),
        })
    }

    /// The command, and whether it is the quiet form.
    #[inline]
    pub(super) fn command(&self) -> Option<(Command, bool)> {
        let command = match self.opcode {
            0x00 | 0x09 => Command::Get { touches: false, returns_key: false },
            0x0c | 0x0d => Command::Get { touches: false, returns_key: true },
            0x1d | 0x1e => Command::Get { touches: true, returns_key: false },
            0x23 | 0x24 => Command::Get { touches: true, returns_key: true },
            0x01 | 0x11 => Command::Store(Mode::Set),
            0x02 | 0x12 => Command::Store(Mode::Add),
            0x03 | 0x13 => Command::Store(Mode::Replace),
            0x0e | 0x19 => Command::Store(Mode::Append),
            0x0f | 0x1a => Command::Store(Mode::Prepend),
            0x04 | 0x14 => Command::Delete,
            0x05 | 0x15 => Command::Adjust { down: false },
            0x06 | 0x16 => Command::Adjust { down: true },
            0x07 | 0x17 => Command::Quit,
            0x08 | 0x18 => Command::Flush,
            0x0a => Command::Noop,
            0x0b => Command::Version,
            0x10 => Command::Stat,
            0x1c => Command::Touch,
            0x20 => Command::SaslList,
            0x21 => Command::SaslAuthenticate,
            0x22 => Command::SaslStep,
            _ => return None,
        };
        Some((command, matches!(self.opcode, 0x09 | 0x0d | 0x11..=0x1a | 0x1e | 0x24)))
    }

    /// Whether the request has the extras, key and value that its command takes.
    #[inline]
    pub(super) fn fits(&self, command: Command) -> bool {
        let (extras, has_key) = (self.extras_bytes, self.key_bytes > 0);
        let has_value = self.body_bytes > extras + self.key_bytes;
        match command {
            Command::Get { touches: false, .. } | Command::Delete => {
                extras == 0 && has_key && !has_value
            }
            Command::Get { touches: true, .. } | Command::Touch => {
                extras == 4 && has_key && !has_value
            }
            Command::Store(Mode::Append | Mode::Prepend)
            | Command::SaslAuthenticate
            | Command::SaslStep => extras == 0 && has_key,
            Command::Store(_) => extras == 8 && has_key,
            Command::Adjust { .. } => extras == 20 && has_key && !has_value,
            Command::Flush => matches!(extras, 0 | 4) && !has_key && !has_value,
            Command::Quit | Command::Noop | Command::Version | Command::SaslList => {
                self.body_bytes == 0
            }
            Command::Stat => extras == 0 && !has_value,
        }
    }

    /// A successful reply up to its value, which the caller adds.
    #[inline(always)]
    pub(super) fn start_reply(
        &self,
        cas: u64,
        extras: &[u8],
        key: &[u8],
        value_bytes: usize,
        output: &mut Output,
    ) {
        self.start(0, cas, extras, key, value_bytes, output);
    }

    #[inline]
    pub(super) fn reply(&self, cas: u64, value: &[u8], output: &mut Output) {
        self.start_reply(cas, &[], &[], value.len(), output);
        push_if_any(value, output);
    }

    pub(super) fn miss_with_key(&self, key: &[u8], output: &mut Output) {
        self.start(Status::NotFound as u8, 0, &[], key, 0, output);
    }

    pub(super) fn fail(&self, status: Status, output: &mut Output) {
        let message = match status {
            Status::NotFound => "Not found",
            Status::Exists => "Data exists for key.",
            Status::TooLarge => "Too large.",
            Status::Invalid => "Invalid arguments",
            Status::NotStored => "Not stored.",
            Status::NotANumber => "Non-numeric server-side value for incr or decr",
            Status::Unauthorized => "Auth failure.",
            Status::UnknownCommand => "Unknown command",
            Status::NoMemory => "Out of memory",
        };
        self.start(status as u8, 0, &[], &[], message.len(), output);
        output.push(message.as_bytes());
    }

    #[inline(always)]
    fn start(
        &self,
        status: u8,
        cas: u64,
        extras: &[u8],
        key: &[u8],
        value_bytes: usize,
        output: &mut Output,
    ) {
        let mut header = [0; HEADER_BYTES];
        (header[0], header[1], header[4], header[7]) =
            (RESPONSE_MAGIC, self.opcode, extras.len() as u8, status);
        header[2..4].copy_from_slice(&(key.len() as u16).to_be_bytes());
        header[8..12]
            .copy_from_slice(&((extras.len() + key.len() + value_bytes) as u32).to_be_bytes());
        header[12..16].copy_from_slice(&self.opaque);
        header[16..].copy_from_slice(&cas.to_be_bytes());
        output.push(&header);
        push_if_any(extras, output);
        push_if_any(key, output);
    }
}

/// Most parts of most replies are empty, and copying nothing can still cost a call.
#[inline(always)]
fn push_if_any(part: &[u8], output: &mut Output) {
    if !part.is_empty() {
        output.push(part);
    }
}
