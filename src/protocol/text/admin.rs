//! The commands that concern the whole server.

use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use super::reply::{Reply, answer};
use super::{dump, stats, tuning, warm};
use crate::cache::{Claim, PendingReads};
use crate::protocol::context::Context;
use crate::protocol::errors::{BAD_EXPIRY, BAD_FORMAT, ERROR};
use crate::protocol::output::Output;
use crate::protocol::state::{Next, SessionState};
use crate::protocol::watch::{self, WatchStream};
use crate::protocol::words::{self, Words};
use crate::stats::PROTOCOL_VERSION;

const OK: &str = "OK";

#[cold]
pub(super) fn run(
    context: &mut Context,
    line: Words<'_>,
    reads: &mut PendingReads,
    output: &mut Output,
) -> Next {
    dispatch(context, line, reads, output).unwrap_or_else(|| {
        Reply::new(output, line).line(ERROR);
        Next::DONE
    })
}

/// Returns `None` for an unknown command.
fn dispatch(
    context: &mut Context,
    mut words: Words<'_>,
    reads: &mut PendingReads,
    output: &mut Output,
) -> Option<Next> {
    let command = words.next()?;
    let mut arguments: Vec<_> = words.collect();
    match (command, arguments.as_slice()) {
        // These commands do not take `noreply`.
        (b"stats", _) => {
            return stats::run(context, &arguments, output).or_else(|| answer(output, ERROR));
        }
        (b"version", _) => return answer(output, &format!("VERSION {PROTOCOL_VERSION}")),
        (b"watch", _) => {
            return watch(context, &arguments, output).or_else(|| answer(output, ERROR));
        }
        (b"warm", _) => {
            return warm::run(context, &arguments, reads, output).or_else(|| answer(output, ERROR));
        }
        (b"quit", _) => return Some(Next::Become(SessionState::Closed)),
        (b"lru_crawler", &[style @ (b"metadump" | b"mgdump"), classes]) => {
            return dump::crawl(context, style, classes, output);
        }
        _ => {}
    }
    let reply = Reply::new(output, words);
    arguments.pop_if(|word| *word == b"noreply");
    match (command, arguments.as_slice()) {
        (b"flush_all", _) => reply.line(flush(context, arguments.first().copied())),
        (b"flush_prefix", [] | [_]) => {
            reply.flushed_prefix(context.flush_prefix(arguments.pop().unwrap_or_default()), OK)
        }
        (b"flush_prefix", _) => reply.line(BAD_FORMAT),
        (b"verbosity", [level, ..]) => reply.line(set_verbosity(context, level)),
        (b"verbosity", []) => reply.line(BAD_FORMAT),
        (b"cache_memlimit", [megabytes, ..]) => reply.line(set_memory_limit(context, megabytes)),
        (b"shutdown", _) => match shut_down(context, &arguments) {
            Ok(()) => return Some(Next::Become(SessionState::Closed)),
            Err(error) => reply.line(error),
        },
        (b"refresh_certs", _) if context.service.config.tls.is_none() => {
            reply.line("Error TLS not enabled")
        }
        (b"refresh_certs", _) => match context.service.refresh_certificates(context.now.time) {
            Ok(()) => reply.line(OK),
            Err(error) => {
                reply.line(&format!("SERVER_ERROR {}", format!("{error:#}").escape_debug()))
            }
        },
        (b"debugtime", [seconds]) if context.service.config.commands.debugtime => {
            reply.line(advance_clock(context, seconds))
        }
        (b"slabs" | b"lru" | b"lru_crawler" | b"extstore", _) => {
            reply.line(tuning::run(&context.service.cache, command, &arguments)?)
        }
        // A browser that was tricked into sending a request gets no further.
        _ if words.last().is_some_and(|word| word.starts_with(b"HTTP/")) => {
            return Some(Next::Become(SessionState::Closed));
        }
        _ => return None,
    }
    Some(Next::DONE)
}

fn flush(context: &mut Context, delay: Option<&[u8]>) -> &'static str {
    match delay.map_or(Some(0), words::signed) {
        None if context.service.config.commands.flush_all => {
            context.counters.flushes.add(1);
            BAD_EXPIRY
        }
        delay if context.flush(delay.unwrap_or(0)) => OK,
        _ => "CLIENT_ERROR flush_all not allowed",
    }
}

fn set_verbosity(context: &Context, level: &[u8]) -> &'static str {
    let Some(level) = words::unsigned(level).and_then(|level| u32::try_from(level).ok()) else {
        return BAD_FORMAT;
    };
    context.service.shared.verbosity.store(level.min(2), Relaxed);
    context.service.host.set_verbosity(level);
    OK
}

fn set_memory_limit(context: &Context, megabytes: &[u8]) -> &'static str {
    let service = &context.service;
    let least_bytes =
        (service.cache.least_memory() + 2 * service.config.cache.max_item_bytes) as u64;
    match words::unsigned(megabytes).filter(|&megabytes| megabytes <= u32::MAX.into()) {
        None => ERROR,
        Some(..8) => "MEMLIMIT_TOO_SMALL cannot set maxbytes to less than 8m",
        Some(1_000_000_001..) => "MEMLIMIT_ADJUST_FAILED input value is megabytes not bytes",
        Some(megabytes) => match usize::try_from(megabytes << 20) {
            Ok(bytes) if megabytes << 20 >= least_bytes => {
                service.cache.set_memory_limit(bytes);
                OK
            }
            _ => "MEMLIMIT_ADJUST_FAILED out of bounds or unable to adjust",
        },
    }
}

fn shut_down(context: &Context, arguments: &[&[u8]]) -> Result<(), &'static str> {
    match arguments {
        _ if !context.service.config.commands.shutdown => {
            return Err("SERVER_ERROR: shutdown not enabled");
        }
        [] => context.service.host.shut_down(false),
        [b"graceful"] => context.service.host.shut_down(true),
        _ => return Err("CLIENT_ERROR invalid shutdown mode"),
    }
    Ok(())
}

fn advance_clock(context: &mut Context, seconds: &[u8]) -> &'static str {
    let Some(by) = words::unsigned(seconds).and_then(|seconds| u32::try_from(seconds).ok()) else {
        return BAD_FORMAT;
    };
    context.submit_queued();
    context.now = context.service.host.advance_clock(Duration::from_secs(by.into()));
    context.service.cache.wake_sweeper();
    OK
}

fn watch(context: &Context, names: &[&[u8]], output: &mut Output) -> Option<Next> {
    let service = &context.service;
    if !service.config.commands.watch {
        return answer(output, "CLIENT_ERROR watch commands not allowed");
    }
    let first = if names.is_empty() { WatchStream::Fetchers as u8 } else { 0 };
    let streams = names
        .iter()
        .try_fold(first, |streams, name| Some(streams | watch::streams_named(name)?))?;
    let Some(claim) =
        Claim::bulk(service.cache.transfers(), service.config.monitoring.watcher_buffer_bytes)
    else {
        return answer(output, "WATCHER_TOO_MANY log watcher limit reached");
    };
    output.line(OK);
    Some(Next::Become(SessionState::Watching(
        service.watchers.subscribe(streams, claim, context.now).into(),
    )))
}
