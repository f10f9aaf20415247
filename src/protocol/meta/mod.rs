//! The meta commands: `mg`, `ms`, `md`, `ma` and `me`.
//!
//! It may import `body`, `state` and what lies below them, but not `text`, which calls it.

mod flags;

use super::body::{Arrival, Body};
use super::context::{Context, Refusal};
use super::errors::{BAD_CHUNK, BAD_FORMAT, NO_MEMORY, NOT_A_NUMBER};
use super::now::Now;
use super::output::Output;
use super::prefix::PrefixError;
use super::state::{Next, Outcome, answer};
use super::words::{self, Words, value_length};
use crate::cache::{
    Adjust, Adjusted, Deadline, Delete, Deleted, Fetch, Found, Hit, Key, Mode, Store, Stored,
    Unusual,
};
pub(super) use flags::PlainFlags;
use flags::{KeyBuffer, MetaFlags};

/// What is left of a command once its line has been found to have enough words.
type Handled = Result<(), &'static str>;

#[inline]
fn finish(handled: Handled, next: Next, context: &Context, output: &mut Output) -> Outcome {
    handled.unwrap_or_else(|error| output.line(error));
    Some(next.unless_waiting(context))
}

/// `mg KEY FLAGS...`
#[inline]
pub(super) fn get(context: &mut Context, mut words: Words<'_>, output: &mut Output) -> Outcome {
    let mut buffer = KeyBuffer::new();
    let handled =
        MetaFlags::read(context, words.next()?, &mut buffer, words, 2).and_then(|(key, flags)| {
            flags.check_opaque()?;
            look_up(context, key, &flags, output);
            Ok(())
        });
    finish(handled, Next::DONE, context, output)
}

/// An `mg` that a first pass has read whole.
#[inline(never)]
pub(super) fn get_plain(
    context: &mut Context,
    key: Key<'_>,
    flags: PlainFlags<'_>,
    output: &mut Output,
) {
    let now = context.now;
    let is_hit = context.get_usual(
        key,
        flags.widen().has(b'v'),
        #[inline(always)]
        |found| write_hit(found, Hit::unchanged(found), &flags.widen(), now, output),
    );
    match is_hit {
        Ok(false) if !flags.widen().has(b'q') => flags.widen().reply(b"EN", key, output),
        Ok(_) => {}
        Err(Unusual) => look_up(context, key, &flags.widen(), output),
    }
}

#[inline(never)]
fn look_up(context: &mut Context, key: Key<'_>, flags: &MetaFlags<'_>, output: &mut Output) {
    // MetaFlags act in their order, so after `T` it is the new deadline that `R` looks at.
    let recache_before = match (flags.recache, flags.deadline) {
        (Some(limit), Some(deadline)) if flags.precedes(b'T', b'R') => {
            (deadline < limit).then_some(Deadline::BEYOND)
        }
        (limit, _) => limit,
    };
    let request = Fetch {
        touch: flags.deadline,
        create: flags.deadline_when_created(),
        recache_before,
        revalidate: true,
        unmarked: flags.has(b'u'),
        touch_only: false,
        skips_value: !flags.has(b'v'),
        chosen_cas: flags.chosen_cas,
        binary_key: flags.has(b'b'),
    };
    let now = context.now;
    let is_hit = context.fetch(
        key,
        &request,
        #[inline(always)]
        |found, hit| write_hit(found, hit, flags, now, output),
    );
    if is_hit == Ok(false) && !flags.has(b'q') {
        flags.reply(b"EN", key, output);
    }
}

/// Has the value that an `mg` will want read from flash. False once no more can be.
pub(super) fn read_ahead(context: &mut Context, mut words: Words<'_>) -> bool {
    let (key, mut buffer) = (words.next().unwrap_or_default(), KeyBuffer::new());
    match MetaFlags::read(context, key, &mut buffer, words, 2) {
        Ok((key, flags)) if flags.has(b'v') => context.read_ahead(key.bytes()),
        _ => true,
    }
}

#[inline(always)]
fn write_hit(found: Found<'_>, hit: Hit, flags: &MetaFlags<'_>, now: Now, output: &mut Output) {
    let item = found.facts(now.time);
    let sends_value = flags.has(b'v') && flags.compare.is_none_or(|cas| cas != found.cas());
    if sends_value {
        output.short_number(b"VA ", item.value_bytes, b"")
    } else {
        output.push(b"HD")
    }
    // A key from the binary protocol may hold anything, and must not forge a line.
    let binary_key = item.binary_key || (flags.has(b'b') && !words::is_plain(item.key));
    flags.answer(
        item.key,
        binary_key,
        output,
        #[inline(always)]
        |letter, output| match letter {
            b'f' => output.short_number(b" f", item.flags as usize, b""),
            b'c' => output.number(b" c", found.cas()),
            b's' => output.short_number(b" s", item.value_bytes, b""),
            b't' => output.number(b" t", now.ttl(flags.deadline_at_t(hit.deadline_before))),
            b'l' => output.number(b" l", item.idle_seconds),
            b'h' => output.number(b" h", u8::from(item.fetched)),
            _ => {}
        },
    );
    if item.leased {
        output.push(b" Z");
    }
    if item.stale {
        output.push(b" X");
    }
    if hit.won {
        output.push(b" W");
    }
    output.push(b"\r\n");
    if sends_value {
        output.value(found);
        output.push(b"\r\n");
    }
}

/// `ms KEY BYTES FLAGS...`
#[inline]
pub(super) fn set(
    context: &mut Context,
    mut words: Words<'_>,
    body: Body<'_>,
    output: &mut Output,
) -> Outcome {
    let [key, length] = words.exactly()?;
    let (value_bytes, mut buffer) = (value_length(length)?, KeyBuffer::new());
    let mut next = Next::Skip(value_bytes + 2);
    let handled = MetaFlags::read(context, key, &mut buffer, words, 3).and_then(|(key, flags)| {
        let request = store_request(&flags)?;
        let outcome = if context.is_too_large(key, request.flags, value_bytes) {
            Err(Refusal::TooLarge)
        } else {
            flags.check_opaque()?;
            match body.take(value_bytes, b"\r\n") {
                Arrival::Later(later) => {
                    next = later;
                    return Ok(());
                }
                Arrival::Malformed => return Err(BAD_CHUNK),
                Arrival::Refused => Err(Refusal::NoMemory),
                Arrival::Whole(value) => write_stored(
                    context.store(key, value, &request),
                    key,
                    value_bytes,
                    &flags,
                    output,
                ),
            }
        };
        outcome.map_err(|refusal| {
            context.refuse(key, &request, refusal, true);
            refusal.text()
        })
    });
    finish(handled, next, context, output)
}

#[inline]
fn store_request(flags: &MetaFlags<'_>) -> Result<Store, &'static str> {
    let mode = match flags.mode {
        None | Some(b'S') => Mode::Set,
        Some(b'E') => Mode::Add,
        Some(b'R') => Mode::Replace,
        Some(b'A') => Mode::Append,
        Some(b'P') => Mode::Prepend,
        Some(_) => return Err("CLIENT_ERROR invalid mode for ms M token"),
    };
    let create = flags.create.filter(|_| matches!(mode, Mode::Append | Mode::Prepend));
    Ok(Store {
        compare: flags.compare,
        invalidate: flags.has(b'I'),
        chosen_cas: flags.chosen_cas,
        create: create.is_some(),
        binary_key: flags.has(b'b'),
        ..Store::new(mode, flags.client_flags, create.or(flags.deadline).unwrap_or(Deadline::NEVER))
    })
}

#[inline]
fn write_stored(
    stored: Stored,
    key: Key<'_>,
    sent_bytes: usize,
    flags: &MetaFlags<'_>,
    output: &mut Output,
) -> Result<(), Refusal> {
    let (status, cas, value_bytes) = match stored {
        Stored::NoMemory => return Err(Refusal::NoMemory),
        Stored::Later => return Ok(()),
        Stored::Done { .. } if flags.has(b'q') => return Ok(()),
        Stored::Done { cas, value_bytes, .. } => (b"HD", cas, value_bytes),
        Stored::Declined => (b"NS", 0, sent_bytes),
        Stored::Exists(_) => (b"EX", 0, sent_bytes),
        Stored::NotFound => (b"NF", 0, sent_bytes),
    };
    output.push(status);
    flags.answer(key.bytes(), flags.has(b'b'), output, |letter, output| match letter {
        b'c' => output.number(b" c", cas),
        b's' => output.number(b" s", value_bytes),
        _ => {}
    });
    output.push(b"\r\n");
    Ok(())
}

/// `md KEY FLAGS...`
pub(super) fn delete(context: &mut Context, mut words: Words<'_>, output: &mut Output) -> Outcome {
    let mut buffer = KeyBuffer::new();
    let handled =
        MetaFlags::read(context, words.next()?, &mut buffer, words, 2).and_then(|(key, flags)| {
            flags.check_opaque()?;
            let empties = flags.has(b'x');
            let is_conditional = empties || flags.has(b'I') || flags.compare.is_some();
            if let Some(outcome) = context.delete_by_wildcard(key, is_conditional) {
                outcome.map_err(PrefixError::text)?;
                if !flags.has(b'q') {
                    flags.reply(b"HD", key, output);
                }
                return Ok(());
            }
            let request = Delete {
                compare: flags.compare,
                invalidate: flags.has(b'I'),
                empty_with_flags: empties.then_some(flags.client_flags),
                deadline: flags.deadline.or(empties.then_some(Deadline::NEVER)),
                chosen_cas: flags.chosen_cas,
            };
            match context.delete(key, &request, "md") {
                Deleted::Done { .. } if flags.has(b'q') => {}
                Deleted::Done { .. } => flags.reply(b"HD", key, output),
                Deleted::Exists => flags.reply(b"EX", key, output),
                Deleted::NotFound => flags.reply(b"NF", key, output),
                Deleted::NoMemory => return Err(NO_MEMORY),
            }
            Ok(())
        });
    finish(handled, Next::DONE, context, output)
}

/// `ma KEY FLAGS...`
pub(super) fn adjust(context: &mut Context, mut words: Words<'_>, output: &mut Output) -> Outcome {
    let mut buffer = KeyBuffer::new();
    let read = MetaFlags::read(context, words.next()?, &mut buffer, words, 2);
    let handled =
        read.map_err(|_| "CLIENT_ERROR invalid or duplicate flag").and_then(|(key, flags)| {
            let down = match flags.mode {
                None | Some(b'I' | b'+') => false,
                Some(b'D' | b'-') => true,
                Some(_) => return Err("CLIENT_ERROR invalid mode for ma M token"),
            };
            flags.check_opaque()?;
            let request = Adjust {
                delta: flags.delta.unwrap_or(1),
                down,
                compare: flags.compare,
                create: flags.deadline_when_created().map(|deadline| (flags.initial, deadline)),
                touch: flags.deadline,
                chosen_cas: flags.chosen_cas,
                binary_key: flags.has(b'b'),
            };
            match context.adjust(key, &request) {
                Adjusted::Later => {}
                Adjusted::Done { .. } if flags.has(b'q') => {}
                Adjusted::Done { number, cas, deadline_before, .. } => {
                    write_number(number, cas, deadline_before, key, &flags, context.now, output)
                }
                Adjusted::Exists => flags.reply(b"EX", key, output),
                Adjusted::NotFound => flags.reply(b"NF", key, output),
                Adjusted::NotANumber => return Err(NOT_A_NUMBER),
                Adjusted::NoMemory => return Err(NO_MEMORY),
            }
            Ok(())
        });
    finish(handled, Next::DONE, context, output)
}

fn write_number(
    number: u64,
    cas: u64,
    before: Option<Deadline>,
    key: Key<'_>,
    flags: &MetaFlags<'_>,
    now: Now,
    output: &mut Output,
) {
    let mut buffer = itoa::Buffer::new();
    let digits = buffer.format(number);
    if flags.has(b'v') {
        output.number(b"VA ", digits.len())
    } else {
        output.push(b"HD")
    }
    flags.answer(key.bytes(), flags.has(b'b'), output, |letter, output| match letter {
        b'c' => output.number(b" c", cas),
        b't' => output.number(b" t", now.ttl(flags.deadline_at_t(before))),
        _ => {}
    });
    output.push(b"\r\n");
    if flags.has(b'v') {
        output.line(digits);
    }
}

/// `me KEY [b]`
pub(super) fn examine(context: &mut Context, mut words: Words<'_>, output: &mut Output) -> Outcome {
    let (given, mut buffer) = (words.next()?, KeyBuffer::new());
    let is_encoded = words.next().is_some_and(|flag| flag == b"b");
    let key = context.cache.key(given).and_then(|key| match is_encoded {
        true => flags::decode(given, &mut buffer).ok().and_then(|()| context.cache.key(&buffer)),
        false => Some(key),
    });
    let Some(key) = key else { return answer(output, BAD_FORMAT) };
    context.counters.examinations.add(1);
    let now = context.now;
    let found = context.cache.peek(key, now.time, |found| {
        let item = found.facts(now.time);
        output.push(b"ME ");
        if item.binary_key {
            write!(output, "{}", flags::encoded(item.key))
        } else {
            output.push(given)
        }
        write!(
            output,
            " exp={} la={} cas={} fetch={} cls={} size={} weight={}\r\n",
            now.ttl(item.deadline),
            item.idle_seconds,
            found.cas(),
            if item.fetched { "yes" } else { "no" },
            item.class.number(),
            item.size_bytes,
            item.weight.micros(),
        );
    });
    found.map_or_else(|| answer(output, "EN"), |()| Some(Next::DONE))
}
