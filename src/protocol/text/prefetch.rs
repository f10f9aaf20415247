//! Passes over the next requests, which find their keys before they are run.

use arrayvec::ArrayVec;

use crate::cache::{Handle, Key, Lookahead};
use crate::protocol::context::Context;
use crate::protocol::meta::{self, PlainFlags};
use crate::protocol::output::Output;
use crate::protocol::retrieval;
use crate::protocol::words::{self, Words, value_length};

/// `get KEY` or a simple `mg`, by far the commonest requests. The first pass reads them whole, so
/// they need no second.
#[derive(Clone, Copy)]
pub(in crate::protocol) struct PlainGet<'a> {
    /// The length of the input from this request on, which says where it is.
    pub(in crate::protocol) input_bytes: usize,
    key: Key<'a>,
    /// Present for `mg`.
    flags: Option<PlainFlags<'a>>,
}

pub(in crate::protocol) type PlainGets<'a> = ArrayVec<PlainGet<'a>, { Lookahead::KEYS }>;

impl<'a> PlainGet<'a> {
    #[inline(always)]
    fn read(cache: &Handle, input: &'a [u8]) -> Option<Self> {
        let (rest, is_meta) = match input {
            [b'g', b'e', b't', b' ', rest @ ..] => (rest, false),
            [b'm', b'g', b' ', rest @ ..] => (rest, true),
            _ => return None,
        };
        let (key, ending) = rest.split_at(words::first_blank(rest));
        let flags = if is_meta { Some(PlainFlags::read(ending)?) } else { None };
        if key.is_empty() || !(is_meta || ending.starts_with(b"\r\n")) {
            return None;
        }
        Some(Self { input_bytes: input.len(), key: cache.key(key)?, flags })
    }

    #[inline]
    pub(in crate::protocol) fn line_bytes(&self) -> usize {
        self.key.bytes().len()
            + self.flags.map_or("get \r\n".len(), |flags| "mg \r\n".len() + flags.bytes())
    }

    #[inline(always)]
    pub(in crate::protocol) fn run(&self, context: &mut Context, output: &mut Output) {
        match self.flags {
            None => retrieval::get_one(context, self.key, output),
            Some(flags) => meta::get_plain(context, self.key, flags, output),
        }
    }
}

/// Has the keys of a few requests prefetched, and returns how far those reach. It may lose its
/// place after a bad request, which costs only some prefetching.
#[inline]
pub(in crate::protocol) fn prefetch_keys<'a>(
    cache: &Handle,
    input: &'a [u8],
    ahead: &mut Lookahead,
    gets: &mut PlainGets<'a>,
) -> usize {
    let mut position = 0;
    for _ in 0..ahead.room() {
        let Some(rest @ [_, ..]) = input.get(position..) else { break };
        if let Some(get) = PlainGet::read(cache, rest) {
            cache.prefetch_bucket(ahead, get.key.hash());
            gets.push(get);
            position += get.line_bytes();
            continue;
        }
        let Some((line, line_bytes)) = words::first_line(rest) else { break };
        let mut words = Words(line);
        let (command, key) = (words.next().unwrap_or_default(), words.next().unwrap_or_default());
        let body_bytes = body_bytes(command, words);
        ahead.mark_write(body_bytes > 0);
        cache.prefetch_bucket(ahead, cache.hash(key));
        position += line_bytes + body_bytes;
    }
    position
}

/// `words` are those after the key.
#[inline(always)]
fn body_bytes(command: &[u8], mut words: Words<'_>) -> usize {
    let length = match command {
        b"ms" => words.next(),
        b"set" | b"add" | b"cas" | b"replace" | b"append" | b"prepend" => words.nth(2),
        _ => None,
    };
    length.and_then(value_length).map_or(0, |bytes| bytes + 2)
}

/// Has the values that the requests will want read from flash, looking at up to `most` keys.
pub(in crate::protocol) fn read_ahead(context: &mut Context, mut input: &[u8], mut most: usize) {
    while most > 0
        && let Some((line, line_bytes)) = words::first_line(input)
    {
        let mut words = Words(line);
        let command = words.next().unwrap_or_default();
        let has_room = match command {
            b"get" | b"gets" | b"gat" | b"gats" => {
                let keys = words.skip(command.starts_with(b"gat").into()).take(most - 1);
                keys.inspect(|_| most -= 1).all(|key| context.read_ahead(key))
            }
            b"mg" => meta::read_ahead(context, words),
            _ => true,
        };
        words.next();
        input = input.get(line_bytes + body_bytes(command, words)..).unwrap_or_default();
        most = if has_room { most - 1 } else { 0 };
    }
}
