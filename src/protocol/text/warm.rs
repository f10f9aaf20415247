//! `warm copy`, `warm stop` and `warm peer`. None of them can name a source.

use super::reply::answer;
use crate::cache::{PendingReads, Wait};
use crate::protocol::context::Context;
use crate::protocol::errors::BAD_FORMAT;
use crate::protocol::output::Output;
use crate::protocol::state::{Next, SessionState};
use crate::protocol::words;
use crate::warm::CopyOptions;

const DEFAULT_MEGABYTES_PER_SECOND: u64 = 50;

/// Returns `None` for an unknown command.
pub(super) fn run(
    context: &Context,
    arguments: &[&[u8]],
    reads: &mut PendingReads,
    output: &mut Output,
) -> Option<Next> {
    let sources = context.service.warm_sources();
    let outcome = match (arguments, sources) {
        ([b"peer", run], _) => {
            reads.fetches.is_peer = true;
            return match sources {
                Some(sources) if sources.is_own_run(run) => {
                    output.line("SELF");
                    Some(Next::Become(SessionState::Closed))
                }
                Some(sources) if !sources.are_released() => answer(output, "WARMING"),
                _ => answer(output, "OK"),
            };
        }
        ([b"copy" | b"stop", ..], None) => Err("CLIENT_ERROR the server has no --warm-from"),
        ([b"copy", ..], _) if context.service.predecessor().is_some_and(|it| !it.is_drained()) => {
            Err("SERVER_ERROR an upgrade is under way")
        }
        ([b"copy", options @ ..], Some(sources)) => {
            copy_options(options).ok_or(BAD_FORMAT).and_then(|options| sources.copy(options))
        }
        ([b"stop"], Some(sources)) => Ok(sources.stop()),
        ([b"stop", ..], Some(_)) => Err(BAD_FORMAT),
        _ => return None,
    };
    match outcome {
        Ok(later) => Some(Next::Suspend(SessionState::AwaitingAnswer(later.into()), Wait::Budget)),
        Err(error) => answer(output, error),
    }
}

/// `[MEGABYTES_PER_SECOND] [force]`, in either order. A rate of zero is no limit.
fn copy_options(arguments: &[&[u8]]) -> Option<CopyOptions> {
    let (forces, rates): (Vec<&[u8]>, Vec<_>) =
        arguments.iter().partition(|&&word| word == b"force");
    let megabytes = match rates[..] {
        [] => DEFAULT_MEGABYTES_PER_SECOND,
        [rate] => words::unsigned(rate)?,
        _ => return None,
    };
    let bytes_per_second = (megabytes > 0).then(|| megabytes.saturating_mul(1_000_000));
    Some(CopyOptions { bytes_per_second, is_forced: !forces.is_empty() })
}
