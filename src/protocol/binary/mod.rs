//! The binary protocol: `packet` has the wire format, and the commands are here.
//!
//! It may import `body`, `state` and what lies below them, but neither of the other protocols.

mod packet;
mod prefetch;

use super::body::{Arrival, Body};
use super::context::{Context, Refusal};
use super::output::Output;
use super::prefix::PrefixError;
use super::state::{Next, SessionState};
use crate::cache::{
    Adjust, Adjusted, Deadline, Delete, Deleted, Fetch, Found, Key, MAX_KEY_BYTES, Mode,
    PendingReads, Store, Stored, Wait,
};
use crate::config::AuthScheme;
use crate::stats::{PROTOCOL_VERSION, shows_keys};
pub(super) use packet::REQUEST_MAGIC;
use packet::{Command, HEADER_BYTES, PacketHeader, Status, number};
pub(super) use prefetch::{prefetch_keys, read_ahead};

const MAX_BODY_BYTES: usize = 1 << 30;
/// Bounds the memory that a client can hold before it has logged in.
const MAX_LOGIN_BYTES: usize = 4096;
/// An `incr` or `decr` with this expiry does not create a missing counter.
const NO_CREATION: u64 = 0xffff_ffff;

/// A command's result. The command has written its own reply, or else the status is to be sent.
type Answer<T = ()> = Result<T, Status>;

struct BinaryRequest<'a> {
    header: PacketHeader,
    is_quiet: bool,
    extras: &'a [u8],
    key: Key<'a>,
    value_bytes: usize,
}

/// Runs the request at the start of `input`, and returns its length up to the value.
#[inline]
pub(super) fn run(
    context: &mut Context,
    is_admitted: &mut bool,
    input: &[u8],
    body: Option<Body<'_>>,
    reads: &mut PendingReads,
    output: &mut Output,
) -> Result<(usize, Next), Wait> {
    let Some(header) = PacketHeader::read(input) else { return Ok((0, Next::Incomplete)) };
    let (command, is_quiet) = match check(context, &header, *is_admitted) {
        Ok(Some(command)) => command,
        Ok(None) => {
            header.fail(Status::UnknownCommand, output);
            return Ok((HEADER_BYTES, Next::Skip(header.body_bytes)));
        }
        Err(status) => {
            if let Some(status) = status {
                header.fail(status, output);
            }
            return Ok((0, Next::Become(SessionState::Closed)));
        }
    };
    let request_bytes = HEADER_BYTES + header.extras_bytes + header.key_bytes;
    let parts =
        input.get(HEADER_BYTES..request_bytes).map(|parts| parts.split_at(header.extras_bytes));
    let Some((extras, key)) =
        parts.and_then(|(extras, key)| Some((extras, context.cache.key(key)?)))
    else {
        return Ok((0, Next::Incomplete));
    };
    let value_bytes = HEADER_BYTES + header.body_bytes - request_bytes;
    let request = BinaryRequest { header, is_quiet, extras, key, value_bytes };
    let body = body.unwrap_or(Body::Following(&input[request_bytes..]));
    let outcome = match command {
        Command::Get { touches, returns_key } => {
            get(context, &request, touches, returns_key, reads, output)?
        }
        Command::Store(mode) => match store(context, &request, mode, body, reads, output)? {
            Ok(next) => return Ok((request_bytes, next)),
            Err(status) => Err(status),
        },
        Command::Touch => touch(context, &request, reads, output)?,
        Command::Delete => delete(context, &request, reads, output)?,
        Command::Adjust { down } => adjust(context, &request, down, reads, output)?,
        Command::Flush if !context.flush(number(extras).cast_signed()) => Err(Status::Unauthorized),
        Command::Flush | Command::Noop => request.succeed(0, &[], output),
        Command::Quit => {
            if !is_quiet {
                header.reply(0, &[], output);
            }
            return Ok((request_bytes, Next::Become(SessionState::Closed)));
        }
        Command::Version => request.succeed(0, PROTOCOL_VERSION.as_bytes(), output),
        Command::Stat => stat(context, &request, output),
        Command::SaslList => request.succeed(0, b"PLAIN", output),
        // PLAIN has no second step.
        Command::SaslStep => Err(Status::Unauthorized),
        Command::SaslAuthenticate => match input[request_bytes..].get(..value_bytes) {
            Some(message) => {
                *is_admitted = log_in(context, &request, message);
                if *is_admitted {
                    request.succeed(0, b"Authenticated", output)
                } else {
                    Err(Status::Unauthorized)
                }
            }
            None => return Ok((0, Next::Incomplete)),
        },
    };
    outcome.unwrap_or_else(|status| header.fail(status, output));
    Ok((request_bytes, Next::Skip(value_bytes)))
}

/// `Ok(None)` is an unknown command. An error ends the connection, with or without a last reply.
#[inline]
fn check(
    context: &Context,
    header: &PacketHeader,
    is_admitted: bool,
) -> Result<Option<(Command, bool)>, Option<Status>> {
    let command = header.command();
    let is_sasl = matches!(
        command,
        Some((Command::SaslList | Command::SaslAuthenticate | Command::SaslStep, _))
    );
    let serves_sasl = || {
        context
            .service
            .config
            .authentication
            .as_ref()
            .is_some_and(|access| access.scheme == AuthScheme::Sasl)
    };
    if header.magic != REQUEST_MAGIC {
        Err(None)
    } else if header.key_bytes + header.extras_bytes > header.body_bytes {
        Err(Some(Status::UnknownCommand))
    } else if !is_admitted && !is_sasl && !matches!(command, Some((Command::Version, _))) {
        Err(Some(Status::Unauthorized))
    } else if header.body_bytes > MAX_BODY_BYTES
        || header.key_bytes > MAX_KEY_BYTES
        || command.is_some_and(|(command, _)| !header.fits(command))
    {
        Err(Some(Status::Invalid))
    } else if is_sasl && !serves_sasl() {
        Ok(None)
    } else if is_sasl && header.body_bytes > MAX_LOGIN_BYTES {
        Err(Some(Status::Invalid))
    } else {
        Ok(command)
    }
}

impl BinaryRequest<'_> {
    #[inline(always)]
    fn succeed(&self, cas: u64, value: &[u8], output: &mut Output) -> Answer {
        if !self.is_quiet {
            self.header.reply(cas, value, output);
        }
        Ok(())
    }

    fn compare(&self) -> Option<u64> {
        Some(self.header.cas).filter(|&cas| cas != 0)
    }
}

fn deadline(context: &Context, expiry: &[u8]) -> Deadline {
    context.now.deadline(number(expiry).cast_signed())
}

#[inline]
fn get(
    context: &mut Context,
    request: &BinaryRequest<'_>,
    touches: bool,
    returns_key: bool,
    reads: &mut PendingReads,
    output: &mut Output,
) -> Result<Answer, Wait> {
    let key = if returns_key { request.key.bytes() } else { &[] };
    let (header, values) = (&request.header, &mut *output);
    let is_hit = if touches {
        let fetch = Fetch { touch: Some(deadline(context, request.extras)), ..Fetch::default() };
        context
            .fetch(request.key, &fetch, reads, |found, _| write_item(header, key, found, values))?
    } else {
        context.get(
            request.key,
            reads,
            #[inline(always)]
            move |found, _| write_item(header, key, found, values),
        )?
    };
    match (is_hit || request.is_quiet, returns_key) {
        (true, _) => {}
        (false, true) => request.header.miss_with_key(key, output),
        (false, false) => return Ok(Err(Status::NotFound)),
    }
    Ok(Ok(()))
}

#[inline(always)]
fn write_item(header: &PacketHeader, key: &[u8], found: Found<'_>, output: &mut Output) {
    header.start_reply(found.cas(), &found.flags().to_be_bytes(), key, found.value_bytes(), output);
    output.value(found);
}

fn touch(
    context: &mut Context,
    request: &BinaryRequest<'_>,
    reads: &mut PendingReads,
    output: &mut Output,
) -> Result<Answer, Wait> {
    let reply = |found: Found<'_>, _| {
        request.header.start_reply(found.cas(), &found.flags().to_be_bytes(), &[], 0, output)
    };
    let is_hit = context.touch(request.key, deadline(context, request.extras), reads, reply)?;
    Ok(is_hit.then_some(()).ok_or(Status::NotFound))
}

#[inline]
fn store(
    context: &mut Context,
    request: &BinaryRequest<'_>,
    mode: Mode,
    body: Body<'_>,
    reads: &mut PendingReads,
    output: &mut Output,
) -> Result<Answer<Next>, Wait> {
    let (flags, expiry) = request.extras.split_at(request.extras.len() / 2);
    let mut store = Store {
        compare: request.compare(),
        ..Store::new(mode, number(flags) as u32, deadline(context, expiry))
    };
    if mode == Mode::Add && store.compare.is_some() {
        store.mode = Mode::Set;
    }
    let refuse = |context: &mut Context, reads: &mut PendingReads, refusal, status| {
        context.refuse(request.key, (&store, refusal), mode == Mode::Set, reads)?;
        Ok(Err(status))
    };
    if context.is_too_large(request.key, store.flags, request.value_bytes) {
        return refuse(context, reads, Refusal::TooLarge, Status::TooLarge);
    }
    let stored = match body.take(request.value_bytes, &[]) {
        Arrival::Pending(next) => return Ok(Ok(next)),
        Arrival::Whole(value) => context.store(request.key, value, &store, reads)?,
        Arrival::Malformed | Arrival::Refused => Stored::NoMemory,
    };
    Ok(match (stored, mode) {
        (Stored::Done { cas, .. }, _) => {
            request.succeed(cas, &[], output).map(|()| Next::Skip(request.value_bytes))
        }
        (Stored::Exists(_), _) | (Stored::Declined, Mode::Add) => Err(Status::Exists),
        (Stored::NotFound, _) | (Stored::Declined, Mode::Replace) => Err(Status::NotFound),
        (Stored::Declined, _) => Err(Status::NotStored),
        (Stored::NoMemory, _) => refuse(context, reads, Refusal::NoMemory, Status::NoMemory)?,
    })
}

fn delete(
    context: &mut Context,
    request: &BinaryRequest<'_>,
    reads: &mut PendingReads,
    output: &mut Output,
) -> Result<Answer, Wait> {
    if let Some(outcome) = context.delete_by_wildcard(request.key, request.compare().is_some()) {
        return Ok(match outcome {
            Ok(()) => request.succeed(0, &[], output),
            Err(PrefixError::NotAllowed) => Err(Status::Unauthorized),
            Err(PrefixError::BadPrefix | PrefixError::Conditional) => Err(Status::Invalid),
            Err(PrefixError::TooManyRules) => Err(Status::NoMemory),
        });
    }
    let delete = Delete { compare: request.compare(), ..Delete::default() };
    Ok(match context.delete(request.key, &delete, "delete", reads)? {
        Deleted::Done { .. } => request.succeed(0, &[], output),
        Deleted::Exists => Err(Status::Exists),
        Deleted::NotFound => Err(Status::NotFound),
        Deleted::NoMemory => Err(Status::NoMemory),
    })
}

fn adjust(
    context: &mut Context,
    request: &BinaryRequest<'_>,
    down: bool,
    reads: &mut PendingReads,
    output: &mut Output,
) -> Result<Answer, Wait> {
    let (delta, initial, expiry) =
        (&request.extras[..8], &request.extras[8..16], &request.extras[16..]);
    let create =
        (number(expiry) != NO_CREATION).then(|| (number(initial), deadline(context, expiry)));
    let adjust = Adjust {
        delta: number(delta),
        down,
        compare: request.compare(),
        create,
        ..Adjust::default()
    };
    Ok(match context.adjust(request.key, &adjust, reads)? {
        Adjusted::Done { number, cas, .. } => request.succeed(cas, &number.to_be_bytes(), output),
        Adjusted::Exists => Err(Status::Exists),
        Adjusted::NotFound => Err(Status::NotFound),
        Adjusted::NotANumber => Err(Status::NotANumber),
        Adjusted::NoMemory => Err(Status::NoMemory),
    })
}

#[cold]
fn stat(context: &mut Context, request: &BinaryRequest<'_>, output: &mut Output) -> Answer {
    let mut send = |name: &[u8], value: &[u8]| {
        request.header.start_reply(0, &[], name, value.len(), output);
        output.push(value);
    };
    match request.key.bytes() {
        b"reset" => context.reset_stats(),
        group if shows_keys(group) && !context.service.config.commands.dump => {
            return Err(Status::Unauthorized);
        }
        b"detail on" => context.service.prefixes.switch(true),
        b"detail off" => context.service.prefixes.switch(false),
        b"detail dump" => {
            send(b"detailed", &[&context.service.prefixes.dump()[..], b"END\r\n"].concat())
        }
        group => {
            let stats = context.stats(group).ok_or(Status::NotFound)?;
            stats.iter().for_each(|(name, value)| send(name.as_bytes(), value.as_bytes()));
        }
    }
    send(&[], &[]);
    Ok(())
}

/// A PLAIN message is whom to act as, the user and the password, with a NUL between each.
fn log_in(context: &Context, request: &BinaryRequest<'_>, message: &[u8]) -> bool {
    let mut parts = message.splitn(3, |&byte| byte == 0).skip(1);
    let login = parts.next().zip(parts.next()).filter(|_| request.key.bytes() == b"PLAIN");
    let (user, password) = login.unwrap_or_default();
    context.accepts_login(user, password)
}
