//! The text protocol. Its lines also carry the meta commands.

mod admin;
mod dump;
mod login;
mod retrieval;
mod scout;
mod stats;
mod storage;

use super::body::Body;
use super::context::Context;
use super::meta;
use super::output::Output;
use super::session::{Next, State};
use super::words::{self, Words};
use crate::cache::Mode;
pub(super) use dump::Dump;
pub(super) use login::log_in;
use retrieval::Verb;
pub(super) use retrieval::{Retrieval, get_one};
pub(super) use scout::{PlainGets, scout};

/// For every command but the retrievals.
const MAX_LINE_BYTES: usize = 8192;
/// With its ending. To memcached, a shorter line is malformed rather than an unknown command.
const MIN_LINE_BYTES: usize = 4;

const ERROR: &str = "ERROR";
pub(super) const BAD_FORMAT: &str = "CLIENT_ERROR bad command line format";
pub(super) const BAD_CHUNK: &str = "CLIENT_ERROR bad data chunk";
pub(super) const NOT_A_NUMBER: &str =
    "CLIENT_ERROR cannot increment or decrement non-numeric value";
pub(super) const NO_MEMORY: &str = "SERVER_ERROR out of memory";
const BAD_EXPIRY: &str = "CLIENT_ERROR invalid exptime argument";

/// Where a command's one-line answer goes, which with `noreply` is nowhere.
struct Reply<'a> {
    output: &'a mut Output,
    is_wanted: bool,
}

impl<'a> Reply<'a> {
    #[inline]
    fn new(output: &'a mut Output, arguments: Words<'_>) -> Self {
        Self { output, is_wanted: !arguments.ends_with_noreply() }
    }

    #[inline]
    fn line(self, text: &str) {
        if self.is_wanted {
            self.output.line(text);
        }
    }
}

/// The length of a value, as a storage command may give it.
#[inline]
pub(super) fn value_length(word: &[u8]) -> Option<usize> {
    words::signed(word)
        .filter(|bytes| (0..=i64::from(i32::MAX) - 2).contains(bytes))
        .map(|bytes| bytes as usize)
}

/// Runs the request at the start of `input`, and returns the length of its line.
#[inline]
pub(super) fn run(
    context: &mut Context,
    input: &[u8],
    body: Option<Body<'_>>,
    output: &mut Output,
) -> (usize, Next) {
    let Some((line, line_bytes)) = words::first_line(&input[..input.len().min(MAX_LINE_BYTES)])
    else {
        return if input.len() < MAX_LINE_BYTES {
            (0, Next::Incomplete)
        } else {
            long_line(context, input, output)
        };
    };
    let body = body.unwrap_or(Body::Following(&input[line_bytes..]));
    let mut arguments = Words(line);
    let command = arguments.next().filter(|_| line[0] != b' ').unwrap_or_default();
    let next = match command {
        b"get" => retrieval::run(context, Verb::GET, arguments, output),
        b"set" => storage::store(context, Mode::Set, false, arguments, body, output),
        b"mg" => meta::get(context, arguments, output),
        b"ms" => meta::set(context, arguments, body, output),
        b"add" => storage::store(context, Mode::Add, false, arguments, body, output),
        b"replace" => storage::store(context, Mode::Replace, false, arguments, body, output),
        b"append" => storage::store(context, Mode::Append, false, arguments, body, output),
        b"prepend" => storage::store(context, Mode::Prepend, false, arguments, body, output),
        b"cas" => storage::store(context, Mode::Set, true, arguments, body, output),
        b"delete" => storage::delete(context, arguments, output),
        b"incr" => storage::adjust(context, false, arguments, output),
        b"decr" => storage::adjust(context, true, arguments, output),
        b"touch" => storage::touch(context, arguments, output),
        b"md" => meta::delete(context, arguments, output),
        b"ma" => meta::adjust(context, arguments, output),
        b"me" => meta::examine(context, arguments, output),
        b"mn" => answer(output, "MN"),
        _ => match Verb::named(command) {
            Some(verb) => retrieval::run(context, verb, arguments, output),
            None if line_bytes < MIN_LINE_BYTES => None,
            None => Some(admin::run(context, Words(line), output)),
        },
    };
    if next.is_none() {
        output.line(BAD_FORMAT);
    }
    (line_bytes, next.unwrap_or(Next::DONE))
}

/// What each command returns: `None` is a line whose words do not fit the command.
pub(super) type Outcome = Option<Next>;

#[inline]
pub(super) fn answer(output: &mut Output, line: &str) -> Outcome {
    output.line(line);
    Some(Next::DONE)
}

#[cold]
fn long_line(context: &Context, input: &[u8], output: &mut Output) -> (usize, Next) {
    let command = input.split(|&byte| byte == b' ').next().unwrap_or_default();
    if let Some(verb) = Verb::named(command) {
        return (command.len(), Next::Become(State::Gathering(Retrieval::empty(context, verb))));
    }
    output.line("CLIENT_ERROR line too long");
    (0, Next::Become(State::Closed))
}
