//! The commands that change one item.

use super::reply::Reply;
use crate::cache::{
    Adjust, Adjusted, Delete, Deleted, Key, Mode, PendingReads, Store, Stored, Wait,
};
use crate::protocol::body::{Arrival, Body};
use crate::protocol::context::{Context, Refusal};
use crate::protocol::errors::{BAD_CHUNK, BAD_EXPIRY, BAD_FORMAT, NO_MEMORY, NOT_A_NUMBER};
use crate::protocol::output::Output;
use crate::protocol::state::{Next, Outcome};
use crate::protocol::words::{self, Words, value_length};

/// `KEY FLAGS EXPIRY BYTES [CAS]`
#[inline]
pub(super) fn store(
    context: &mut Context,
    mode: Mode,
    compares: bool,
    mut words: Words<'_>,
    body: Body<'_>,
    reads: &mut PendingReads,
    output: &mut Output,
) -> Outcome {
    let reply = Reply::new(output, words);
    let [key, flags, expiry, length] = words.exactly().ok_or(BAD_FORMAT)?;
    let value_bytes = value_length(length).ok_or(BAD_FORMAT)?;
    let mut read = || {
        // memcached keeps the low bits of flags that are too wide.
        let flags = words::unsigned(flags.strip_prefix(b"+").unwrap_or(flags))? as u32;
        let mut request = Store::new(mode, flags, context.now.deadline(words::lenient(expiry)?));
        if compares {
            request.compare = Some(words::unsigned(words.next()?)?);
        }
        Some((context.cache.key(key)?, request))
    };
    let Some((key, request)) = read() else {
        reply.line(BAD_FORMAT);
        return Ok(Next::Skip(value_bytes + 2));
    };
    Ok(run_store(context, (key, &request), (body, value_bytes), reads, reply)?)
}

/// Runs a storage command whose line has been parsed.
#[inline(always)]
pub(super) fn run_store(
    context: &mut Context,
    (key, request): (Key<'_>, &Store),
    (body, value_bytes): (Body<'_>, usize),
    reads: &mut PendingReads,
    reply: Reply<'_>,
) -> Result<Next, Wait> {
    let outcome = if context.is_too_large(key, request.flags, value_bytes) {
        Err(Refusal::TooLarge)
    } else {
        match body.take(value_bytes, b"\r\n") {
            Arrival::Pending(next) => return Ok(next),
            Arrival::Malformed => Ok(BAD_CHUNK),
            Arrival::Refused => Err(Refusal::NoMemory),
            Arrival::Whole(value) => match context.store(key, value, request, reads)? {
                // The usual reply is written apart, so that it is copied as a constant.
                Stored::Done { .. } => {
                    reply.line("STORED");
                    return Ok(Next::Skip(value_bytes + 2));
                }
                Stored::Declined => Ok("NOT_STORED"),
                Stored::Exists(_) => Ok("EXISTS"),
                Stored::NotFound => Ok("NOT_FOUND"),
                Stored::NoMemory => Err(Refusal::NoMemory),
            },
        }
    };
    if let Err(refusal) = outcome {
        let is_plain_set = request.mode == Mode::Set && request.compare.is_none();
        context.refuse(key, (request, refusal), is_plain_set, reads)?;
    }
    reply.line(outcome.unwrap_or_else(Refusal::text));
    Ok(Next::Skip(value_bytes + 2))
}

/// `KEY [TIME]`, where the time is left over from old clients and ignored.
pub(super) fn delete(
    context: &mut Context,
    words: Words<'_>,
    reads: &mut PendingReads,
    output: &mut Output,
) -> Outcome {
    // libmemcached's conformance suite wants an error for what looks like a list of keys.
    if words.clone().nth(3).is_some() {
        return Err(BAD_FORMAT.into());
    }
    with_key(context, words, output, |context, key, [], reply| {
        match context.delete_by_wildcard(key, false) {
            Some(outcome) => reply.flushed_prefix(outcome, "DELETED"),
            None => reply.line(match context.delete(key, &Delete::default(), "delete", reads)? {
                Deleted::Done { .. } => "DELETED",
                _ => "NOT_FOUND",
            }),
        }
        Ok(())
    })
}

/// `KEY EXPIRY`
pub(super) fn touch(
    context: &mut Context,
    words: Words<'_>,
    reads: &mut PendingReads,
    output: &mut Output,
) -> Outcome {
    with_key(context, words, output, |context, key, [expiry], reply| {
        let deadline = words::signed(expiry).map(|expiry| context.now.deadline(expiry));
        reply.line(match deadline {
            Some(deadline) if context.touch(key, deadline, reads, |_, _| {})? => "TOUCHED",
            Some(_) => "NOT_FOUND",
            None => BAD_EXPIRY,
        });
        Ok(())
    })
}

/// `KEY DELTA`
pub(super) fn adjust(
    context: &mut Context,
    down: bool,
    words: Words<'_>,
    reads: &mut PendingReads,
    output: &mut Output,
) -> Outcome {
    with_key(context, words, output, |context, key, [delta], reply| {
        let Some(delta) = words::unsigned(delta) else {
            reply.line("CLIENT_ERROR invalid numeric delta argument");
            return Ok(());
        };
        match context.adjust(key, &Adjust { delta, down, ..Adjust::default() }, reads)? {
            Adjusted::Done { number, .. } => reply.line(itoa::Buffer::new().format(number)),
            Adjusted::NotFound | Adjusted::Exists => reply.line("NOT_FOUND"),
            Adjusted::NotANumber => reply.line(NOT_A_NUMBER),
            Adjusted::NoMemory => reply.line(NO_MEMORY),
        }
        Ok(())
    })
}

/// Parses a key and `N` more words for `run`. Any further words are ignored, as in memcached.
fn with_key<const N: usize>(
    context: &mut Context,
    mut words: Words<'_>,
    output: &mut Output,
    run: impl FnOnce(&mut Context, Key<'_>, [&[u8]; N], Reply<'_>) -> Result<(), Wait>,
) -> Outcome {
    let reply = Reply::new(output, words);
    let (key, arguments) = words.next().zip(words.exactly()).ok_or(BAD_FORMAT)?;
    match context.cache.key(key) {
        Some(key) => run(context, key, arguments, reply)?,
        None => reply.line(BAD_FORMAT),
    }
    Ok(Next::DONE)
}
