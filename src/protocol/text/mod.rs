//! The text protocol: splits off a line and hands it to its command.
//!
//! Its lines also carry the meta commands, so it may import `meta`, as well as `body`, `state` and
//! what lies below them.

mod admin;
mod dump;
mod fast_path;
mod fast_set;
mod login;
mod prefetch;
mod reply;
mod stats;
mod storage;
mod tuning;
mod warm;

use super::body::Body;
use super::context::Context;
use super::errors::BAD_FORMAT;
use super::meta;
use super::output::Output;
use super::retrieval::{self, GetCommand, Retrieval};
use super::state::{Next, Outcome, SessionState, Stop};
use super::words::{self, Words};
use crate::cache::{Mode, PendingReads, Wait};
pub(super) use fast_path::FastRequests;
pub(super) use login::log_in;
pub(super) use prefetch::{prefetch_keys, read_ahead};

/// The limit on the line of every command but the retrievals.
const MAX_LINE_BYTES: usize = 8192;
/// To memcached, a line that is shorter than this, with its ending, is malformed rather than an
/// unknown command.
const MIN_LINE_BYTES: usize = 4;

/// Runs the request at the start of `input`, and returns the length of its line.
#[inline]
pub(super) fn run(
    context: &mut Context,
    input: &[u8],
    body: Option<Body<'_>>,
    reads: &mut PendingReads,
    output: &mut Output,
) -> Result<(usize, Next), Wait> {
    let Some((line, line_bytes)) = words::first_line(&input[..input.len().min(MAX_LINE_BYTES)])
    else {
        return Ok(if input.len() < MAX_LINE_BYTES {
            (0, Next::Incomplete)
        } else {
            long_line(context, input, output)
        });
    };
    let body = body.unwrap_or(Body::Following(&input[line_bytes..]));
    let mut arguments = Words(line);
    let command = arguments.next().filter(|_| line[0] != b' ').unwrap_or_default();
    let outcome = match command {
        b"get" => retrieve(context, GetCommand::GET, arguments, reads, output),
        b"set" => storage::store(context, Mode::Set, false, arguments, body, reads, output),
        b"mg" => meta::get(context, arguments, reads, output),
        b"ms" => meta::set(context, arguments, body, reads, output),
        b"add" => storage::store(context, Mode::Add, false, arguments, body, reads, output),
        b"replace" => storage::store(context, Mode::Replace, false, arguments, body, reads, output),
        b"append" => storage::store(context, Mode::Append, false, arguments, body, reads, output),
        b"prepend" => storage::store(context, Mode::Prepend, false, arguments, body, reads, output),
        b"cas" => storage::store(context, Mode::Set, true, arguments, body, reads, output),
        b"delete" => storage::delete(context, arguments, reads, output),
        b"incr" => storage::adjust(context, false, arguments, reads, output),
        b"decr" => storage::adjust(context, true, arguments, reads, output),
        b"touch" => storage::touch(context, arguments, reads, output),
        b"md" => meta::delete(context, arguments, reads, output),
        b"ma" => meta::adjust(context, arguments, reads, output),
        b"me" => meta::examine(context, arguments, reads, output),
        b"mn" => {
            output.line("MN");
            Ok(Next::DONE)
        }
        _ => match GetCommand::named(command) {
            Some(get) => retrieve(context, get, arguments, reads, output),
            None if line_bytes < MIN_LINE_BYTES => Err(BAD_FORMAT.into()),
            None => Ok(admin::run(context, Words(line), reads, output)),
        },
    };
    match outcome {
        Ok(next) => Ok((line_bytes, next)),
        Err(Stop::Error(line)) => {
            output.line(line);
            Ok((line_bytes, Next::DONE))
        }
        Err(Stop::Wait(wait)) => Err(wait),
    }
}

#[inline]
fn retrieve(
    context: &mut Context,
    command: GetCommand,
    keys: Words<'_>,
    reads: &mut PendingReads,
    output: &mut Output,
) -> Outcome {
    Ok(match retrieval::get_many(context, command, keys, reads, output) {
        None => Next::DONE,
        Some((rest, wait)) => Next::Suspend(SessionState::Retrieving(rest), wait),
    })
}

#[cold]
fn long_line(context: &Context, input: &[u8], output: &mut Output) -> (usize, Next) {
    let command = input.split(|&byte| byte == b' ').next().unwrap_or_default();
    if let Some(get) = GetCommand::named(command) {
        return (
            command.len(),
            Next::Become(SessionState::Gathering(Retrieval::empty(context, get))),
        );
    }
    output.line("CLIENT_ERROR line too long");
    (0, Next::Become(SessionState::Closed))
}
