//! The text protocol's `get`, `gets`, `gat` and `gats`, which may name any number of keys.

use arrayvec::ArrayVec;

use super::admission::LineAllowance;
use super::context::Context;
use super::errors::{BAD_EXPIRY, BAD_FORMAT};
use super::now::Now;
use super::output::Output;
use super::words::{self, Words};
use crate::cache::{
    Admission, Deadline, Fetch, Found, Key, Lookahead, MAX_KEY_BYTES, PendingReads, Wait,
};

/// A shorter line is never held back for the transfer budget.
const BULK_LINE_BYTES: usize = 16 << 10;
/// The longest valid word in a line that is still arriving: a key, and the `\r` of the ending.
const LONGEST_WORD_BYTES: usize = MAX_KEY_BYTES + "\r".len();
const NO_MEMORY: &str = "SERVER_ERROR out of memory reading request";

#[derive(Clone, Copy)]
pub(super) struct GetCommand {
    shows_cas: bool,
    touches: bool,
}

impl GetCommand {
    pub(super) const GET: Self = Self { shows_cas: false, touches: false };

    pub(super) fn named(command: &[u8]) -> Option<Self> {
        let (shows_cas, touches) = match command {
            b"get" => (false, false),
            b"gets" => (true, false),
            b"gat" => (false, true),
            b"gats" => (true, true),
            _ => return None,
        };
        Some(Self { shows_cas, touches })
    }

    fn name(self) -> &'static [u8] {
        match (self.shows_cas, self.touches) {
            (false, false) => b"get",
            (true, false) => b"gets",
            (false, true) => b"gat",
            (true, true) => b"gats",
        }
    }
}

#[derive(Clone, Copy)]
struct GetRequest {
    command: GetCommand,
    touch: Option<Deadline>,
}

/// Serves a retrieval with any number of keys. If it has to stop, because the output is full or a
/// value is on flash, returns the rest of the request and what that waits for.
#[inline]
pub(super) fn get_many(
    context: &mut Context,
    command: GetCommand,
    mut keys: Words<'_>,
    reads: &mut PendingReads,
    output: &mut Output,
) -> Option<(Box<Retrieval>, Wait)> {
    let request =
        GetRequest::read(context, command, &mut keys).map_err(|error| output.line(error)).ok()?;
    let wait = loop {
        match request.serve_batch(context, &mut keys, reads, output) {
            Ok(true) => return None,
            Ok(false) if output.is_full() => break Wait::Turn,
            Ok(false) => {}
            Err(wait) => break wait,
        }
    };
    let mut rest = Retrieval::empty(context, command);
    (rest.request, rest.line) = (request, keys.0.into());
    Some((rest, wait))
}

/// Serves `get KEY`, for a key that has already been checked, hashed and prefetched.
#[inline(never)]
pub(super) fn get_one(
    context: &mut Context,
    key: Key<'_>,
    reads: &mut PendingReads,
    output: &mut Output,
) -> Result<(), Wait> {
    GetRequest { command: GetCommand::GET, touch: None }.serve_key(context, key, reads, output)?;
    output.push(b"END\r\n");
    Ok(())
}

#[inline(always)]
fn write_item(key: Key<'_>, found: Found<'_>, shows_cas: bool, output: &mut Output) {
    output.push(b"VALUE ");
    output.push(key.bytes());
    match (found.flags(), shows_cas) {
        // The usual case, in which the rest of the line is appended in one step.
        (0, false) => output.short_number(b" 0 ", found.value_bytes(), b"\r\n"),
        (flags, _) => {
            output.short_number(b" ", flags as usize, b"");
            output.short_number(b" ", found.value_bytes(), b"");
            if shows_cas {
                output.number(b" ", found.cas());
            }
            output.push(b"\r\n");
        }
    }
    output.value(found);
    output.push(b"\r\n");
}

impl GetRequest {
    /// Leaves only the keys in `words`. One bad key fails the whole request.
    #[inline]
    fn read(
        context: &Context,
        command: GetCommand,
        words: &mut Words<'_>,
    ) -> Result<Self, &'static str> {
        let expiry = if command.touches { words.next() } else { None };
        if words.0.iter().all(|&byte| byte == b' ') {
            return Err(BAD_FORMAT);
        }
        let touch = expiry.map(|word| words::signed(word).ok_or(BAD_EXPIRY)).transpose()?;
        if words.has_any_over(MAX_KEY_BYTES) {
            return Err(BAD_FORMAT);
        }
        Ok(Self { command, touch: touch.map(|expiry| context.now.deadline(expiry)) })
    }

    /// Serves some of the keys, and returns whether the reply is complete. In every case, `words`
    /// is left at the first key that has not been served.
    fn serve_batch(
        self,
        context: &mut Context,
        words: &mut Words<'_>,
        reads: &mut PendingReads,
        output: &mut Output,
    ) -> Result<bool, Wait> {
        let (mut ahead, mut unserved) = (Lookahead::default(), *words);
        let mut keys = ArrayVec::<(Key<'_>, Words<'_>), { Lookahead::KEYS }>::new();
        while !keys.is_full()
            && let Some(key) = words.next().and_then(|key| context.cache.key(key))
        {
            context.cache.prefetch_bucket(&mut ahead, key.hash());
            keys.push((key, *words));
        }
        for (served, &(key, rest)) in keys.iter().enumerate() {
            context.cache.continue_prefetch(&mut ahead, served);
            self.serve_key(context, key, reads, output).inspect_err(|_| *words = unserved)?;
            unserved = rest;
            if output.is_full() && !rest.0.is_empty() {
                *words = rest;
                return Ok(false);
            }
        }
        if words.0.is_empty() {
            output.push(b"END\r\n");
        }
        Ok(words.0.is_empty())
    }

    #[inline(always)]
    fn serve_key(
        self,
        context: &mut Context,
        key: Key<'_>,
        reads: &mut PendingReads,
        output: &mut Output,
    ) -> Result<bool, Wait> {
        let shows_cas = self.command.shows_cas;
        match self.touch {
            None => context.get(
                key,
                reads,
                #[inline(always)]
                move |found, _| write_item(key, found, shows_cas, output),
            ),
            touch => context.fetch(key, &Fetch { touch, ..Fetch::default() }, reads, |found, _| {
                write_item(key, found, shows_cas, output)
            }),
        }
    }
}

/// A retrieval that outlasts one turn, with its own copy of the keys.
///
/// A long line is gathered whole before any of it is served. Clients send it all before they
/// read, so serving as it arrives would leave both sides waiting to write.
pub(super) struct Retrieval {
    request: GetRequest,
    line: Vec<u8>,
    served_bytes: usize,
    allowance: LineAllowance,
}

/// How much of a long line has arrived. For a refused line, the error has been written.
pub(super) enum Gathered {
    Part,
    Whole,
    /// The rest of the line is still to be skipped.
    RefusedPart,
    RefusedWhole,
}

impl Retrieval {
    pub(super) fn empty(context: &Context, command: GetCommand) -> Box<Self> {
        Box::new(Self {
            request: GetRequest { command, touch: None },
            line: Vec::new(),
            served_bytes: 0,
            allowance: LineAllowance::new(&context.service.admission),
        })
    }

    pub(super) fn unclaimed_bytes(&self) -> usize {
        size_of::<Self>() + self.line.len().saturating_sub(self.allowance.bytes())
    }

    /// Consumes the part of `input` that belongs to the line.
    pub(super) fn gather(
        &mut self,
        context: &Context,
        input: &mut &[u8],
        output: &mut Output,
    ) -> Result<Gathered, Wait> {
        let end = memchr::memchr(b'\n', input);
        let (piece, rest) = input.split_at(end.unwrap_or(input.len()));
        let admission = match self.line.len() + piece.len() {
            ..BULK_LINE_BYTES => Admission::Granted,
            bytes => self.allowance.grow_to(bytes, context.now.time),
        };
        match admission {
            Admission::Granted => *input = rest,
            Admission::Queued => return Err(Wait::Budget),
            Admission::Refused => {
                output.line(NO_MEMORY);
                return Ok(Gathered::RefusedPart);
            }
        }
        let unchecked = self.line.len().saturating_sub(LONGEST_WORD_BYTES);
        self.line.extend_from_slice(piece);
        // Every word is looked at, so that the reply does not depend on where the pieces end.
        if Words(&self.line[unchecked..]).has_any_over(LONGEST_WORD_BYTES) {
            output.line(BAD_FORMAT);
            return Ok(Gathered::RefusedPart);
        }
        if end.is_none() {
            return Ok(Gathered::Part);
        }
        *input = &input[1..];
        self.allowance.stop_growing();
        self.line.pop_if(|byte| *byte == b'\r');
        let mut keys = Words(&self.line);
        match GetRequest::read(context, self.request.command, &mut keys) {
            Ok(request) => {
                (self.request, self.served_bytes) = (request, self.line.len() - keys.0.len())
            }
            Err(error) => {
                output.line(error);
                return Ok(Gathered::RefusedWhole);
            }
        }
        Ok(Gathered::Whole)
    }

    pub(super) fn unserved_keys(&self) -> Words<'_> {
        Words(&self.line[self.served_bytes..])
    }

    /// The input that has been gathered so far.
    pub(super) fn gathered_input(&self) -> Vec<u8> {
        [self.request.command.name(), &self.line].concat()
    }

    /// A request for the keys that have not been served, or `None` if there are none.
    pub(super) fn remaining_request(&self, now: Now) -> Option<Vec<u8>> {
        let keys = self.unserved_keys();
        keys.clone().next()?;
        let expiry = self.request.touch.map(|deadline| format!(" {}", now.expiry_for(deadline)));
        let expiry = expiry.unwrap_or_default();
        Some([self.request.command.name(), expiry.as_bytes(), b" ", keys.0, b"\r\n"].concat())
    }

    /// Serves some more of the keys, and returns whether the reply is complete.
    pub(super) fn resume(
        &mut self,
        context: &mut Context,
        reads: &mut PendingReads,
        output: &mut Output,
    ) -> Result<bool, Wait> {
        let mut keys = self.unserved_keys();
        let is_complete = self.request.serve_batch(context, &mut keys, reads, output);
        self.served_bytes = self.line.len() - keys.0.len();
        is_complete
    }
}
