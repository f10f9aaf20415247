//! Writes requests and checks replies, in the text, meta and binary protocols. No sockets.

use std::collections::VecDeque;

use anyhow::{Error, Result, anyhow, ensure};

use crate::data::{Item, KEY_BYTES};

#[derive(Clone, Copy, Debug, Default)]
pub enum Protocol {
    #[default]
    Text,
    Meta,
    Binary,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Reply {
    Hit(Item),
    Miss(Item),
    Stored,
    Refused,
    /// Whether a command that returns no value found its key.
    Found(bool),
}

#[derive(Clone, Copy)]
enum Awaited {
    Value(Item),
    /// The `END` that closes a text retrieval.
    End,
    Stored,
    Added,
    /// A line that tells whether the key was there.
    Line,
}

/// A reply and its length in bytes, or `None` while it is incomplete.
type Parsed = Option<(Reply, usize)>;

const BINARY_HEADER_BYTES: usize = 24;
const BINARY_GET: u8 = 0;
const BINARY_SET: u8 = 1;

/// The requests of one connection that are unsent or unanswered.
#[derive(Default)]
pub struct Pipeline {
    pub protocol: Protocol,
    pub unsent: Vec<u8>,
    awaited: VecDeque<Awaited>,
}

impl Pipeline {
    pub fn is_answered(&self) -> bool {
        self.awaited.is_empty()
    }

    /// One multi-get in the text protocol, and a request for each key in the others.
    pub fn get(&mut self, items: impl IntoIterator<Item = Item>) {
        let is_text = matches!(self.protocol, Protocol::Text);
        if is_text {
            self.put([b"get"]);
        }
        for item in items {
            match self.protocol {
                Protocol::Text => self.put([b" ", &item.key()]),
                Protocol::Meta => self.put([b"mg ", &item.key(), b" v\r\n"]),
                Protocol::Binary => self.put([&binary_header(BINARY_GET, 0, 0), &item.key()]),
            }
            self.awaited.push_back(Awaited::Value(item));
        }
        if is_text {
            self.put([b"\r\n"]);
            self.awaited.push_back(Awaited::End);
        }
    }

    pub fn set(&mut self, item: Item) {
        let (mut size, mut expiry) = (itoa::Buffer::new(), itoa::Buffer::new());
        let size = size.format(item.size).as_bytes();
        let expiry = expiry.format(item.expiry).as_bytes();
        let (key, value) = (&item.key(), item.value());
        match self.protocol {
            Protocol::Text => {
                self.put([b"set ", key, b" 0 ", expiry, b" ", size, b"\r\n", value, b"\r\n"]);
            }
            Protocol::Meta => {
                self.put([b"ms ", key, b" ", size, b" T", expiry, b"\r\n", value, b"\r\n"]);
            }
            Protocol::Binary => {
                let header = binary_header(BINARY_SET, 8, item.size);
                self.put([&header, &[0; 4], &item.expiry.to_be_bytes(), key, value]);
            }
        }
        self.awaited.push_back(Awaited::Stored);
    }

    /// In the text protocol only, as is [`ask`](Self::ask).
    pub fn add(&mut self, item: Item) {
        let line = format!(" 0 {} {}\r\n", item.expiry, item.size);
        self.put([b"add ", &item.key(), line.as_bytes(), item.value(), b"\r\n"]);
        self.awaited.push_back(Awaited::Added);
    }

    pub fn ask(&mut self, command: &str, item: Item, arguments: &str) {
        self.put([command.as_bytes(), b" ", &item.key(), arguments.as_bytes(), b"\r\n"]);
        self.awaited.push_back(Awaited::Line);
    }

    /// Inlined so that the parts of constant length become plain stores.
    #[inline(always)]
    fn put<const N: usize>(&mut self, parts: [&[u8]; N]) {
        for part in parts {
            self.unsent.extend_from_slice(part);
        }
    }

    /// Checks the whole replies at the start of `input`, and returns the bytes they took.
    pub fn check(&mut self, input: &[u8], mut on_reply: impl FnMut(Reply)) -> Result<usize> {
        let mut rest = input;
        while let Some(&awaited) = self.awaited.front() {
            let parsed = match (self.protocol, awaited) {
                (_, Awaited::End) => {
                    let Some((end, after)) = rest.split_first_chunk() else { break };
                    ensure!(end == b"END\r\n", unexpected(rest));
                    rest = after;
                    self.awaited.pop_front();
                    continue;
                }
                (_, Awaited::Added | Awaited::Line) => found(rest, awaited)?,
                (Protocol::Text, Awaited::Value(item)) => text_value(rest, item)?,
                (Protocol::Meta, Awaited::Value(item)) => meta_value(rest, item)?,
                (Protocol::Text, Awaited::Stored) => stored(rest, b"STORED\r\n")?,
                (Protocol::Meta, Awaited::Stored) => stored(rest, b"HD\r\n")?,
                (Protocol::Binary, _) => binary_reply(rest, awaited)?,
            };
            let Some((reply, length)) = parsed else { break };
            on_reply(reply);
            rest = &rest[length..];
            self.awaited.pop_front();
        }
        Ok(input.len() - rest.len())
    }
}

fn binary_header(opcode: u8, extras_bytes: u8, value_bytes: u32) -> [u8; BINARY_HEADER_BYTES] {
    let body_bytes = u32::from(extras_bytes) + KEY_BYTES as u32 + value_bytes;
    let mut header = [0; BINARY_HEADER_BYTES];
    header[..5].copy_from_slice(&[0x80, opcode, 0, KEY_BYTES as u8, extras_bytes]);
    header[8..12].copy_from_slice(&body_bytes.to_be_bytes());
    header
}

/// A miss takes no bytes: it shows as the `END`, or as the value of a later key.
fn text_value(input: &[u8], item: Item) -> Result<Parsed> {
    const KEY_END: usize = b"VALUE ".len() + KEY_BYTES;
    const SIZE_START: usize = KEY_END + b" 0 ".len();
    if input.starts_with(b"END") {
        return Ok(Some((Reply::Miss(item), 0)));
    }
    if input.len() < SIZE_START || !input.starts_with(b"VALUE ") {
        return incomplete_line(input);
    }
    if input[KEY_END - KEY_BYTES..KEY_END] != item.key() {
        return Ok(Some((Reply::Miss(item), 0)));
    }
    ensure!(&input[KEY_END..SIZE_START] == b" 0 ", unexpected(input));
    sized_value(input, SIZE_START, item)
}

fn meta_value(input: &[u8], item: Item) -> Result<Parsed> {
    match input {
        [b'V', b'A', b' ', ..] => sized_value(input, 3, item),
        [b'E', b'N', b'\r', b'\n', ..] => Ok(Some((Reply::Miss(item), 4))),
        _ => incomplete_line(input),
    }
}

/// Checks `<size>\r\n<value>\r\n` from `start` on.
fn sized_value(input: &[u8], start: usize, item: Item) -> Result<Parsed> {
    let (mut size, mut rest) = (0u32, &input[start..]);
    while let [digit @ b'0'..=b'9', after @ ..] = rest {
        size = size.saturating_mul(10).saturating_add(u32::from(digit - b'0'));
        rest = after;
    }
    let Some((line_end, rest)) = rest.split_first_chunk() else { return Ok(None) };
    ensure!(line_end == b"\r\n" && size == item.size, unexpected(input));
    let Some((block, rest)) = rest.split_at_checked(size as usize + 2) else { return Ok(None) };
    ensure!(block.strip_suffix(b"\r\n") == Some(item.value()), wrong_value(item));
    Ok(Some((Reply::Hit(item), input.len() - rest.len())))
}

fn stored(input: &[u8], success: &[u8]) -> Result<Parsed> {
    if input.starts_with(success) {
        Ok(Some((Reply::Stored, success.len())))
    } else if input.starts_with(b"SERVER_ERROR") {
        Ok(memchr::memchr(b'\n', input).map(|end| (Reply::Refused, end + 1)))
    } else {
        incomplete_line(input)
    }
}

fn found(input: &[u8], awaited: Awaited) -> Result<Parsed> {
    let Some(end) = memchr::memchr(b'\n', input) else { return Ok(None) };
    let reply = match (awaited, input[..end].trim_ascii_end()) {
        (_, line) if line.starts_with(b"SERVER_ERROR") => Reply::Refused,
        (Awaited::Added, line @ (b"STORED" | b"NOT_STORED")) => Reply::Found(line != b"STORED"),
        (Awaited::Line, b"NOT_FOUND" | b"NOT_STORED") => Reply::Found(false),
        (Awaited::Line, b"STORED" | b"TOUCHED" | b"DELETED" | [b'0'..=b'9', ..]) => {
            Reply::Found(true)
        }
        _ => return Err(unexpected(input)),
    };
    Ok(Some((reply, end + 1)))
}

fn binary_reply(input: &[u8], awaited: Awaited) -> Result<Parsed> {
    const SUCCESS: u16 = 0;
    const NOT_FOUND: u16 = 1;
    const OUT_OF_MEMORY: u16 = 0x82;
    ensure!(input.first().is_none_or(|&magic| magic == 0x81), unexpected(input));
    let Some((header, rest)) = input.split_first_chunk::<BINARY_HEADER_BYTES>() else {
        return Ok(None);
    };
    let body_bytes = u32::from_be_bytes([header[8], header[9], header[10], header[11]]) as usize;
    let Some(body) = rest.get(..body_bytes) else { return Ok(None) };
    let reply = match (awaited, u16::from_be_bytes([header[6], header[7]])) {
        (Awaited::Value(item), SUCCESS) => {
            ensure!(body.strip_prefix(&[0; 4]) == Some(item.value()), wrong_value(item));
            Reply::Hit(item)
        }
        (Awaited::Value(item), NOT_FOUND) => Reply::Miss(item),
        (Awaited::Stored, SUCCESS) => Reply::Stored,
        (Awaited::Stored, OUT_OF_MEMORY) => Reply::Refused,
        _ => return Err(unexpected(input)),
    };
    Ok(Some((reply, BINARY_HEADER_BYTES + body_bytes)))
}

/// Input that matched no valid reply may yet become one, unless its line has ended.
fn incomplete_line(input: &[u8]) -> Result<Parsed> {
    ensure!(!input.contains(&b'\n'), unexpected(input));
    Ok(None)
}

#[cold]
fn unexpected(input: &[u8]) -> Error {
    let line = input.split(|&byte| byte == b'\r').next().unwrap_or_default();
    anyhow!("unexpected reply {}", line[..line.len().min(60)].escape_ascii())
}

#[cold]
fn wrong_value(item: Item) -> Error {
    anyhow!("wrong value for {}", item.key().escape_ascii())
}

#[cfg(test)]
mod tests {
    use super::*;

    const ABSENT: Item = Item { id: 1, size: 12, expiry: 0, records: None };
    const PRESENT: Item = Item { id: 2, size: 12, expiry: 0, records: None };
    const PROTOCOLS: [Protocol; 3] = [Protocol::Text, Protocol::Meta, Protocol::Binary];

    /// A get of both items and a set, with the server's answer when it holds `value`.
    fn conversation(protocol: Protocol, value: &[u8]) -> (Pipeline, Vec<u8>) {
        let mut pipeline = Pipeline { protocol, ..Pipeline::default() };
        pipeline.get([ABSENT, PRESENT]);
        pipeline.set(ABSENT);
        let header = |status: u8, body_bytes: u8| {
            let mut header = [0; BINARY_HEADER_BYTES];
            (header[0], header[7], header[11]) = (0x81, status, body_bytes);
            header
        };
        let answer: &[&[u8]] = match protocol {
            Protocol::Text => {
                &[b"VALUE ", &PRESENT.key(), b" 0 12\r\n", value, b"\r\nEND\r\nSTORED\r\n"]
            }
            Protocol::Meta => &[b"EN\r\nVA 12\r\n", value, b"\r\nHD\r\n"],
            Protocol::Binary => &[&header(1, 0), &header(0, 16), &[0; 4], value, &header(0, 0)],
        };
        (pipeline, answer.concat())
    }

    #[test]
    fn replies_are_read_alike_however_they_are_split() {
        for protocol in PROTOCOLS {
            let (mut pipeline, answer) = conversation(protocol, PRESENT.value());
            let (mut replies, mut taken) = (Vec::new(), 0);
            for end in 0..=answer.len() {
                taken += pipeline.check(&answer[taken..end], |reply| replies.push(reply)).unwrap();
            }
            assert_eq!(replies, [Reply::Miss(ABSENT), Reply::Hit(PRESENT), Reply::Stored]);
            assert!(pipeline.is_answered() && taken == answer.len(), "{protocol:?}");
        }
    }

    #[test]
    fn another_keys_value_is_an_error() {
        for protocol in PROTOCOLS {
            let (mut pipeline, answer) = conversation(protocol, ABSENT.value());
            let error = pipeline.check(&answer, drop).unwrap_err();
            assert!(error.to_string().starts_with("wrong value"), "{protocol:?}: {error}");
        }
    }

    #[test]
    fn an_error_line_is_an_error() {
        for protocol in PROTOCOLS {
            let (mut pipeline, _) = conversation(protocol, PRESENT.value());
            let error = pipeline.check(b"ERROR\r\n", drop).unwrap_err();
            assert_eq!(error.to_string(), "unexpected reply ERROR");
        }
    }
}
