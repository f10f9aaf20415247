//! Meta commands that are framed properly, with any key and any flags. However bad those are,
//! each command gets at most one reply and the connection stays in step.

use arbitrary::{Arbitrary, Unstructured};
use ebbcache::internals::Protocol;

use crate::splitting::{NEEDS_LOGIN, compare, show};

const MOST_REQUESTS: usize = 40;
const LETTERS: &[u8] = b"bcfhklqstuvxCDEFIJLMNOPRT";
const KEYS: [&[u8]; 6] = [b"a", b"b", b"YQ==", b"AAogDQ==", b"a*", b"YSo="];

#[derive(Arbitrary)]
struct Request<'a> {
    command: Command,
    key: Key<'a>,
    flags: Vec<Flag<'a>>,
}

#[derive(Arbitrary)]
enum Command {
    Get,
    SetNumber(u64),
    SetLong(u16),
    Delete,
    Adjust,
    Examine,
}

#[derive(Arbitrary)]
enum Key<'a> {
    Usual(u8),
    Long(u8),
    Any(&'a [u8]),
}

#[derive(Arbitrary)]
enum Flag<'a> {
    Bare(u8),
    Small(u8, i8),
    Signed(u8, i64),
    Unsigned(u8, u64),
    Mode(u8),
    Any(&'a [u8]),
}

/// Makes one word of `bytes`: with no space or line ending, and short enough to share a line.
fn word(bytes: &[u8]) -> Vec<u8> {
    let word: Vec<_> =
        bytes.iter().copied().filter(|byte| !b" \r\n".contains(byte)).take(100).collect();
    if word.is_empty() { b"-".into() } else { word }
}

fn pick<T: Copy>(choices: &[T], number: u8) -> T {
    choices[usize::from(number) % choices.len()]
}

impl Flag<'_> {
    fn word(&self) -> Vec<u8> {
        let (letter, token) = match *self {
            Self::Bare(letter) => (letter, String::new()),
            Self::Small(letter, number) => (letter, number.to_string()),
            Self::Signed(letter, number) => (letter, number.to_string()),
            Self::Unsigned(letter, number) => (letter, number.to_string()),
            Self::Mode(mode) => return vec![b'M', pick(b"SEAPRID+-x", mode)],
            Self::Any(bytes) => return word(bytes),
        };
        [&[pick(LETTERS, letter)], token.as_bytes()].concat()
    }
}

impl Request<'_> {
    fn bytes(&self) -> Vec<u8> {
        let (name, value) = match self.command {
            Command::Get => ("mg", None),
            Command::SetNumber(number) => ("ms", Some(number.to_string())),
            Command::SetLong(bytes) => ("ms", Some("v".repeat(bytes.into()))),
            Command::Delete => ("md", None),
            Command::Adjust => ("ma", None),
            Command::Examine => ("me", None),
        };
        let key = match self.key {
            Key::Usual(number) => pick(&KEYS, number).into(),
            Key::Long(bytes) => vec![b'A'; 200 + usize::from(bytes)],
            Key::Any(bytes) => word(bytes),
        };
        let mut words = vec![name.into(), key];
        words.extend(value.as_ref().map(|value| value.len().to_string().into()));
        words.extend(self.flags.iter().take(30).map(Flag::word));
        let value = value.map(|value| value + "\r\n").unwrap_or_default();
        [&words.join(&b' '), b"\r\n".as_slice(), value.as_bytes()].concat()
    }
}

pub fn check(input: &[u8]) {
    let Some((&style, input)) = input.split_first() else { return };
    let mut input = Unstructured::new(input);
    let (mut bytes, mut requests) = (Vec::new(), 0);
    while !input.is_empty()
        && requests < MOST_REQUESTS
        && let Ok(request) = input.arbitrary::<Request<'_>>()
    {
        bytes.extend(request.bytes());
        bytes.extend(b"mn\r\n");
        requests += 1;
    }
    let replies = compare(Protocol::Ascii, style & !NEEDS_LOGIN, &bytes);
    let mut lines = replies.split_inclusive(|&byte| byte == b'\n');
    for _ in 0..requests {
        let mut line = lines.next().expect("a reply to mn");
        if let Some(rest) = line.strip_prefix(b"VA ") {
            let length = lines.next().expect("a value").len() - 2;
            let stated = rest.split(u8::is_ascii_whitespace).next();
            assert_eq!(stated, Some(length.to_string().as_bytes()), "{}", show(line));
        }
        if line != b"MN\r\n" {
            line = lines.next().expect("a reply to mn");
        }
        assert!(line == b"MN\r\n", "out of step at {}", show(line));
    }
    assert_eq!(lines.next(), None);
}
