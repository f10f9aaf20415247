//! The meta commands: `mg`, `ms`, `md`, `ma` and `me`.
//!
//! It may import `body`, `state` and what lies below them, but not `text`, which calls it.

mod flags;

use super::body::{Arrival, Body};
use super::context::{Context, Need, Refusal};
use super::errors::{BAD_CHUNK, BAD_FORMAT, NO_MEMORY, NOT_A_NUMBER};
use super::now::Now;
use super::output::Output;
use super::prefix::PrefixError;
use super::state::{Next, Outcome, Stop};
use super::words::{self, Words, value_length};
use crate::cache::{
    Adjust, Adjusted, Deadline, Delete, Deleted, Fetch, Found, Hit, Key, Mode, NeedsFetch,
    PendingReads, Store, Stored, Wait,
};
pub(super) use flags::PlainFlags;
use flags::{KeyBuffer, MetaFlags};

/// `mg KEY FLAGS...`
#[inline]
pub(super) fn get(
    context: &mut Context,
    mut words: Words<'_>,
    reads: &mut PendingReads,
    output: &mut Output,
) -> Outcome {
    let (key, mut buffer) = (words.next().ok_or(BAD_FORMAT)?, KeyBuffer::new());
    let (key, flags) = MetaFlags::read(context, key, &mut buffer, words, 2)?;
    flags.check_opaque()?;
    look_up(context, key, &flags, reads, output)?;
    Ok(Next::DONE)
}

/// An `mg` that has already been parsed, and whose flags only say what to return.
#[inline(never)]
pub(super) fn get_plain(
    context: &mut Context,
    key: Key<'_>,
    flags: PlainFlags<'_>,
    reads: &mut PendingReads,
    output: &mut Output,
) -> Result<(), Wait> {
    let now = context.now;
    let is_hit = context.get_small(
        key,
        flags.widen().has(b'v'),
        #[inline(always)]
        |found, hit| write_hit(found, hit, &flags.widen(), now, output),
    );
    match is_hit {
        Ok(false) if !flags.widen().has(b'q') => flags.widen().reply(b"EN", key, output),
        Ok(_) => {}
        Err(NeedsFetch) => look_up(context, key, &flags.widen(), reads, output)?,
    }
    Ok(())
}

#[inline(never)]
fn look_up(
    context: &mut Context,
    key: Key<'_>,
    flags: &MetaFlags<'_>,
    reads: &mut PendingReads,
    output: &mut Output,
) -> Result<(), Wait> {
    // Flags act in their order, so after `T` it is the new deadline that `R` looks at.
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
        reads,
        #[inline(always)]
        |found, hit| write_hit(found, hit, flags, now, output),
    )?;
    if !is_hit && !flags.has(b'q') {
        flags.reply(b"EN", key, output);
    }
    Ok(())
}

/// Starts what a later meta command will wait for. `words` begins with its key. Returns false once
/// the connection may start no more.
pub(super) fn read_ahead(
    context: &mut Context,
    wait: Wait,
    (command, mut words): (&[u8], Words<'_>),
    reads: &mut PendingReads,
) -> bool {
    let (key, mut buffer) = (words.next().unwrap_or_default(), KeyBuffer::new());
    let is_store = command == b"ms" && words.next().is_some();
    let read = MetaFlags::read(context, key, &mut buffer, words, 2 + usize::from(is_store));
    let Ok((key, flags)) = read else { return true };
    let need = match command {
        b"mg" if flags.has(b'v') => Need::Value,
        b"ms" if matches!(flags.mode, None | Some(b'S')) && flags.compare.is_none() => {
            Need::Nothing
        }
        _ => Need::Item,
    };
    context.read_ahead(wait, (key.bytes(), need), reads)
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
    reads: &mut PendingReads,
    output: &mut Output,
) -> Outcome {
    let [key, length] = words.exactly().ok_or(BAD_FORMAT)?;
    let value_bytes = value_length(length).ok_or(BAD_FORMAT)?;
    match store(context, key, value_bytes, words, body, reads, output) {
        // The value's length is known by now, so it is skipped and not taken for a command.
        Err(Stop::Error(line)) => {
            output.line(line);
            Ok(Next::Skip(value_bytes + 2))
        }
        outcome => outcome,
    }
}

#[inline]
fn store(
    context: &mut Context,
    key: &[u8],
    value_bytes: usize,
    flags: Words<'_>,
    body: Body<'_>,
    reads: &mut PendingReads,
    output: &mut Output,
) -> Outcome {
    let mut buffer = KeyBuffer::new();
    let (key, flags) = MetaFlags::read(context, key, &mut buffer, flags, 3)?;
    let request = store_request(&flags)?;
    let outcome = if context.is_too_large(key, request.flags, value_bytes) {
        Err(Refusal::TooLarge)
    } else {
        flags.check_opaque()?;
        match body.take(value_bytes, b"\r\n") {
            Arrival::Pending(next) => return Ok(next),
            Arrival::Malformed => return Err(BAD_CHUNK.into()),
            Arrival::Refused => Err(Refusal::NoMemory),
            Arrival::Whole(value) => {
                let stored = context.store(key, value, &request, reads)?;
                write_stored(stored, key, value_bytes, &flags, output)
            }
        }
    };
    if let Err(refusal) = outcome {
        context.refuse(key, (&request, refusal), true, reads)?;
        return Err(refusal.text().into());
    }
    Ok(Next::Skip(value_bytes + 2))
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

#[inline(always)]
fn write_stored(
    stored: Stored,
    key: Key<'_>,
    sent_bytes: usize,
    flags: &MetaFlags<'_>,
    output: &mut Output,
) -> Result<(), Refusal> {
    let (status, cas, value_bytes) = match stored {
        Stored::NoMemory => return Err(Refusal::NoMemory),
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
pub(super) fn delete(
    context: &mut Context,
    mut words: Words<'_>,
    reads: &mut PendingReads,
    output: &mut Output,
) -> Outcome {
    let (key, mut buffer) = (words.next().ok_or(BAD_FORMAT)?, KeyBuffer::new());
    let (key, flags) = MetaFlags::read(context, key, &mut buffer, words, 2)?;
    flags.check_opaque()?;
    let empties = flags.has(b'x');
    let is_conditional = empties || flags.has(b'I') || flags.compare.is_some();
    if let Some(outcome) = context.delete_by_wildcard(key, is_conditional) {
        outcome.map_err(PrefixError::text)?;
        if !flags.has(b'q') {
            flags.reply(b"HD", key, output);
        }
        return Ok(Next::DONE);
    }
    let request = Delete {
        compare: flags.compare,
        invalidate: flags.has(b'I'),
        empty_with_flags: empties.then_some(flags.client_flags),
        deadline: flags.deadline.or(empties.then_some(Deadline::NEVER)),
        chosen_cas: flags.chosen_cas,
    };
    match context.delete(key, &request, "md", reads)? {
        Deleted::Done { .. } if flags.has(b'q') => {}
        Deleted::Done { .. } => flags.reply(b"HD", key, output),
        Deleted::Exists => flags.reply(b"EX", key, output),
        Deleted::NotFound => flags.reply(b"NF", key, output),
        Deleted::NoMemory => return Err(NO_MEMORY.into()),
    }
    Ok(Next::DONE)
}

/// `ma KEY FLAGS...`
pub(super) fn adjust(
    context: &mut Context,
    mut words: Words<'_>,
    reads: &mut PendingReads,
    output: &mut Output,
) -> Outcome {
    let (key, mut buffer) = (words.next().ok_or(BAD_FORMAT)?, KeyBuffer::new());
    let (key, flags) = MetaFlags::read(context, key, &mut buffer, words, 2)
        .map_err(|_| "CLIENT_ERROR invalid or duplicate flag")?;
    let down = match flags.mode {
        None | Some(b'I' | b'+') => false,
        Some(b'D' | b'-') => true,
        Some(_) => return Err("CLIENT_ERROR invalid mode for ma M token".into()),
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
    match context.adjust(key, &request, reads)? {
        Adjusted::Done { .. } if flags.has(b'q') => {}
        Adjusted::Done { number, cas, deadline_before, .. } => {
            write_number(number, cas, deadline_before, key, &flags, context.now, output)
        }
        Adjusted::Exists => flags.reply(b"EX", key, output),
        Adjusted::NotFound => flags.reply(b"NF", key, output),
        Adjusted::NotANumber => return Err(NOT_A_NUMBER.into()),
        Adjusted::NoMemory => return Err(NO_MEMORY.into()),
    }
    Ok(Next::DONE)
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
pub(super) fn examine(
    context: &mut Context,
    mut words: Words<'_>,
    reads: &mut PendingReads,
    output: &mut Output,
) -> Outcome {
    let (given, mut buffer) = (words.next().ok_or(BAD_FORMAT)?, KeyBuffer::new());
    let is_encoded = words.next().is_some_and(|flag| flag == b"b");
    let key = context.cache.key(given).and_then(|key| match is_encoded {
        true => flags::decode(given, &mut buffer).ok().and_then(|()| context.cache.key(&buffer)),
        false => Some(key),
    });
    let key = key.ok_or(BAD_FORMAT)?;
    context.await_item(key, reads)?;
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
    if found.is_none() {
        output.line("EN");
    }
    Ok(Next::DONE)
}
