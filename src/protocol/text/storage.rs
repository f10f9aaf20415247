//! The commands that change one item.

use super::reply::Reply;
use crate::cache::{Adjust, Adjusted, Delete, Deleted, Key, Mode, Store, Stored};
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
    output: &mut Output,
) -> Outcome {
    let reply = Reply::new(output, words);
    let [key, flags, expiry, length] = words.exactly()?;
    let value_bytes = value_length(length)?;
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
        return Some(Next::Skip(value_bytes + 2));
    };
    let outcome = if context.is_too_large(key, request.flags, value_bytes) {
        Err(Refusal::TooLarge)
    } else {
        match body.take(value_bytes, b"\r\n") {
            Arrival::Later(next) => return Some(next),
            Arrival::Malformed => Ok(BAD_CHUNK),
            Arrival::Refused => Err(Refusal::NoMemory),
            Arrival::Whole(value) => match context.store(key, value, &request) {
                Stored::Done { .. } => Ok("STORED"),
                Stored::Declined => Ok("NOT_STORED"),
                Stored::Exists(_) => Ok("EXISTS"),
                Stored::NotFound => Ok("NOT_FOUND"),
                Stored::NoMemory => Err(Refusal::NoMemory),
                Stored::Later => return Some(Next::Later),
            },
        }
    };
    reply.line(outcome.unwrap_or_else(|refusal| {
        context.refuse(key, &request, refusal, mode == Mode::Set && !compares);
        refusal.text()
    }));
    Some(Next::Skip(value_bytes + 2))
}

/// `KEY [TIME]`, where the time is left over from old clients and ignored.
pub(super) fn delete(context: &mut Context, words: Words<'_>, output: &mut Output) -> Outcome {
    // libmemcached's conformance suite wants an error for what looks like a list of keys.
    if words.clone().nth(3).is_some() {
        return None;
    }
    with_key(context, words, output, |context, key, [], reply| {
        if let Some(outcome) = context.delete_by_wildcard(key, false) {
            return reply.flushed_prefix(outcome, "DELETED");
        }
        let deleted = context.delete(key, &Delete::default(), "delete");
        reply.line(if let Deleted::Done { .. } = deleted { "DELETED" } else { "NOT_FOUND" });
    })
}

/// `KEY EXPIRY`
pub(super) fn touch(context: &mut Context, words: Words<'_>, output: &mut Output) -> Outcome {
    with_key(context, words, output, |context, key, [expiry], reply| {
        let Some(expiry) = words::signed(expiry) else { return reply.line(BAD_EXPIRY) };
        let is_hit = context.touch(key, context.now.deadline(expiry), |_| {});
        reply.line(if is_hit { "TOUCHED" } else { "NOT_FOUND" });
    })
}

/// `KEY DELTA`
pub(super) fn adjust(
    context: &mut Context,
    down: bool,
    words: Words<'_>,
    output: &mut Output,
) -> Outcome {
    with_key(context, words, output, |context, key, [delta], reply| {
        let Some(delta) = words::unsigned(delta) else {
            return reply.line("CLIENT_ERROR invalid numeric delta argument");
        };
        match context.adjust(key, &Adjust { delta, down, ..Adjust::default() }) {
            Adjusted::Done { number, .. } => reply.line(itoa::Buffer::new().format(number)),
            Adjusted::NotFound | Adjusted::Exists => reply.line("NOT_FOUND"),
            Adjusted::NotANumber => reply.line(NOT_A_NUMBER),
            Adjusted::NoMemory => reply.line(NO_MEMORY),
            Adjusted::Later => {}
        }
    })
}

/// Reads a key and `N` more words. Any further ones are ignored, as in memcached.
fn with_key<const N: usize>(
    context: &mut Context,
    mut words: Words<'_>,
    output: &mut Output,
    run: impl FnOnce(&mut Context, Key<'_>, [&[u8]; N], Reply<'_>),
) -> Outcome {
    let reply = Reply::new(output, words);
    let (key, arguments) = (words.next()?, words.exactly()?);
    match context.cache.key(key) {
        Some(key) => run(context, key, arguments, reply),
        None => reply.line(BAD_FORMAT),
    }
    Some(Next::DONE.unless_waiting(context))
}
