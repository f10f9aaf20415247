//! Parses the lines that a server sends. Nothing in them is trusted.

use std::fmt;
use std::str::FromStr;

/// The longest line of a reply. A key of 250 bytes takes 750 in a listing.
const MAX_LINE_BYTES: usize = 4096;
/// No server holds a larger value.
const MAX_VALUE_BYTES: usize = 1 << 30;
/// How much of a line an error quotes.
const QUOTED_BYTES: usize = 80;

/// Bytes that are not what the protocol allows. It quotes their start, escaped for a log.
#[derive(Debug)]
pub struct Garbage(String);

impl Garbage {
    pub fn of(bytes: &[u8]) -> Self {
        Self(bytes[..bytes.len().min(QUOTED_BYTES)].escape_ascii().to_string())
    }
}

impl fmt::Display for Garbage {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(formatter, "unexpected reply \"{}\"", self.0)
    }
}

impl std::error::Error for Garbage {}

/// The first line of `input` without its ending, and its length with it. `None` until it is whole.
pub fn split_line(input: &[u8]) -> Result<Option<(&[u8], usize)>, Garbage> {
    match memchr::memchr(b'\n', &input[..input.len().min(MAX_LINE_BYTES)]) {
        Some(end) => Ok(Some((input[..end].strip_suffix(b"\r").unwrap_or(&input[..end]), end + 1))),
        None if input.len() < MAX_LINE_BYTES => Ok(None),
        None => Err(Garbage::of(input)),
    }
}

/// The first line of a reply.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Reply<'a> {
    /// `VA`. The value follows, and then a line ending.
    Value(ValueHeader),
    /// `HD`, or `OK`, which memcached 1.6 sent for it before 1.6.10.
    Done,
    /// `EN` or `NF`.
    Missing,
    /// `NS`.
    NotStored,
    /// `MN`.
    Noop,
    Stat {
        name: &'a [u8],
        value: &'a [u8],
    },
    End,
    /// `ERROR` alone: the server does not know the command.
    UnknownCommand,
    /// Any other error.
    Error,
    /// Any other line.
    Other,
}

/// What a `VA` line says of its item. Each field is present only if the request asked for it.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct ValueHeader {
    pub bytes: usize,
    pub flags: Option<u32>,
    /// The seconds that the item has left, or -1 if it never expires.
    pub ttl: Option<i64>,
    pub opaque: Option<u64>,
    pub is_stale: bool,
    /// Another client has won the item's lease.
    pub is_leased: bool,
}

impl<'a> Reply<'a> {
    pub fn parse(line: &'a [u8]) -> Result<Self, Garbage> {
        let mut words = line.split(|&byte| byte == b' ').filter(|word| !word.is_empty());
        Ok(match words.next().unwrap_or_default() {
            b"VA" => Self::Value(ValueHeader::parse(words).ok_or_else(|| Garbage::of(line))?),
            b"HD" | b"OK" => Self::Done,
            b"EN" | b"NF" => Self::Missing,
            b"NS" => Self::NotStored,
            b"MN" => Self::Noop,
            b"END" => Self::End,
            b"STAT" => {
                let mut parts = line.trim_ascii_start().splitn(3, |&byte| byte == b' ').skip(1);
                let name = parts.next().ok_or_else(|| Garbage::of(line))?;
                Self::Stat { name, value: parts.next().unwrap_or_default() }
            }
            b"ERROR" if words.next().is_none() => Self::UnknownCommand,
            b"ERROR" | b"CLIENT_ERROR" | b"SERVER_ERROR" => Self::Error,
            _ => Self::Other,
        })
    }
}

impl ValueHeader {
    fn parse<'a>(mut words: impl Iterator<Item = &'a [u8]>) -> Option<Self> {
        let bytes = number(words.next()?).filter(|&bytes| bytes <= MAX_VALUE_BYTES)?;
        let mut header = Self { bytes, ..Self::default() };
        for word in words {
            match word.split_first()? {
                (b'f', flags) => header.flags = Some(number(flags)?),
                (b't', ttl) => header.ttl = Some(number(ttl).filter(|&ttl: &i64| ttl >= -1)?),
                (b'O', opaque) => header.opaque = Some(number(opaque)?),
                (b'X', []) => header.is_stale = true,
                (b'Z', []) => header.is_leased = true,
                (letter, _) if letter.is_ascii_alphabetic() => {}
                _ => return None,
            }
        }
        Some(header)
    }
}

/// One line of `lru_crawler metadump`.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct ListedItem {
    pub key: Vec<u8>,
    /// The Unix time at which the item expires, or `None` for never.
    pub expiry: Option<u64>,
    pub class: u32,
    /// The item's size on that server, with its header.
    pub size_bytes: usize,
}

impl ListedItem {
    pub fn parse(line: &[u8]) -> Result<Self, Garbage> {
        Self::from_fields(line).ok_or_else(|| Garbage::of(line))
    }

    fn from_fields(line: &[u8]) -> Option<Self> {
        let mut fields = line.strip_prefix(b"key=")?.split(|&byte| byte == b' ');
        let key = percent_encoding::percent_decode(fields.next()?).collect();
        let mut item = Self { key, ..Self::default() };
        for field in fields {
            match field {
                b"exp=-1" => {}
                [b'e', b'x', b'p', b'=', time @ ..] => item.expiry = Some(number(time)?),
                [b'c', b'l', b's', b'=', class @ ..] => item.class = number(class)?,
                [b's', b'i', b'z', b'e', b'=', size @ ..] => {
                    item.size_bytes = number::<u32>(size)? as usize
                }
                _ => {}
            }
        }
        Some(item)
    }
}

fn number<T: FromStr>(digits: &[u8]) -> Option<T> {
    str::from_utf8(digits).ok()?.parse().ok()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_value_line_gives_what_was_asked_for() {
        let header = ValueHeader {
            bytes: 5,
            flags: Some(7),
            ttl: Some(-1),
            opaque: Some(12),
            is_stale: true,
            is_leased: false,
        };
        assert_eq!(Reply::parse(b"VA 5 f7 t-1 O12 X W").unwrap(), Reply::Value(header));
    }

    #[test]
    fn a_value_line_with_a_number_out_of_range_is_garbage() {
        for line in
            ["VA", "VA -1", "VA 2000000000", "VA 1 f4294967296", "VA 1 t-2", "VA 1 t", "VA 1 3"]
        {
            assert!(Reply::parse(line.as_bytes()).is_err(), "{line}");
        }
    }

    #[test]
    fn a_line_without_end_is_garbage_that_is_safe_to_log() {
        assert_eq!(split_line(b"HD\r\nEN").unwrap(), Some((&b"HD"[..], 4)));
        assert_eq!(split_line(b"HD\r").unwrap(), None);
        let message = split_line(&[0x1b; MAX_LINE_BYTES]).unwrap_err().to_string();
        assert!(message.len() < 400 && !message.contains('\x1b'));
    }

    #[test]
    fn a_listed_key_is_decoded() {
        let item = ListedItem::parse(b"key=a%20b%0A exp=17 la=1 cas=2 fetch=no cls=3 size=70 ");
        let expected =
            ListedItem { key: b"a b\n".into(), expiry: Some(17), class: 3, size_bytes: 70 };
        assert_eq!(item.unwrap(), expected);
    }
}
