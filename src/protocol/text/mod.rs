//! The text protocol: splits off a line and hands it to its command.
//!
//! Its lines also carry the meta commands, so it may import `meta`, as well as `body`, `state` and
//! what lies below them.

mod admin;
mod dump;
mod login;
mod prefetch;
mod reply;
mod stats;
mod storage;
mod tuning;

use super::body::Body;
use super::context::Context;
use super::errors::BAD_FORMAT;
use super::meta;
use super::output::Output;
use super::retrieval::{self, GetCommand, Retrieval};
use super::state::{Next, Outcome, SessionState, answer};
use super::words::{self, Words};
use crate::cache::Mode;
pub(super) use login::log_in;
pub(super) use prefetch::{PlainGets, prefetch_keys, read_ahead};

/// For every command but the retrievals.
const MAX_LINE_BYTES: usize = 8192;
/// With its ending. To memcached, a shorter line is malformed rather than an unknown command.
const MIN_LINE_BYTES: usize = 4;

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
        b"get" => retrieve(context, GetCommand::GET, arguments, output),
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
        _ => match GetCommand::named(command) {
            Some(verb) => retrieve(context, verb, arguments, output),
            None if line_bytes < MIN_LINE_BYTES => None,
            None => Some(admin::run(context, Words(line), output)),
        },
    };
    if next.is_none() {
        output.line(BAD_FORMAT);
    }
    (line_bytes, next.unwrap_or(Next::DONE))
}

#[inline]
fn retrieve(
    context: &mut Context,
    verb: GetCommand,
    keys: Words<'_>,
    output: &mut Output,
) -> Outcome {
    let rest = retrieval::run(context, verb, keys, output);
    Some(rest.map_or(Next::DONE, |rest| Next::Become(SessionState::Retrieving(rest))))
}

#[cold]
fn long_line(context: &Context, input: &[u8], output: &mut Output) -> (usize, Next) {
    let command = input.split(|&byte| byte == b' ').next().unwrap_or_default();
    if let Some(verb) = GetCommand::named(command) {
        return (
            command.len(),
            Next::Become(SessionState::Gathering(Retrieval::empty(context, verb))),
        );
    }
    output.line("CLIENT_ERROR line too long");
    (0, Next::Become(SessionState::Closed))
}
