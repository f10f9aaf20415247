//! The commands that list keys.

use super::reply::answer;
use crate::protocol::context::Context;
use crate::protocol::dump::{Dump, Style};
use crate::protocol::errors::BAD_FORMAT;
use crate::protocol::output::Output;
use crate::protocol::state::{Next, SessionState};
use crate::protocol::words;

pub(super) const BAD_CLASS: &str = "BADCLASS invalid class id";
/// memcached's class numbers are below this.
pub(super) const CLASS_NUMBERS: u64 = 64;

/// `all`, `hash`, or class numbers between commas.
pub(super) fn classes_named(list: &[u8]) -> Option<u64> {
    if matches!(list, b"all" | b"hash") {
        return Some(u64::MAX);
    }
    let mut numbers = list.split(|&byte| byte == b',').map(words::unsigned);
    numbers.try_fold(0, |classes, number| {
        Some(classes | 1 << number.filter(|number| (1..CLASS_NUMBERS).contains(number))?)
    })
}

/// `lru_crawler metadump` and `lru_crawler mgdump`.
pub(super) fn crawl(
    context: &Context,
    style: &[u8],
    classes: &[u8],
    output: &mut Output,
) -> Option<Next> {
    let (style, forbidden) = match style {
        b"metadump" => (Style::Metadump, "ERROR metadump not allowed"),
        _ => (Style::Mgdump, "ERROR key dump not allowed"),
    };
    if !context.service.config.commands.dump {
        return answer(output, forbidden);
    }
    let Some(classes) = classes_named(classes) else { return answer(output, BAD_CLASS) };
    output.line("OK");
    start(style, classes, u64::MAX)
}

/// `stats cachedump CLASS LIMIT`, where a limit of 0 is none.
pub(super) fn cachedump(
    context: &Context,
    arguments: &[&[u8]],
    output: &mut Output,
) -> Option<Next> {
    let error = match arguments {
        _ if !context.service.config.commands.dump => "CLIENT_ERROR stats cachedump not allowed",
        [class, limit, ..] => match (words::unsigned(class), words::unsigned(limit)) {
            (Some(CLASS_NUMBERS..), Some(_)) => "CLIENT_ERROR Illegal slab id",
            // Tools ask about every class in turn, and an empty one is not worth a walk.
            (Some(class), Some(_)) if !context.service.cache.has_items_of(class as usize) => "END",
            (Some(class), Some(limit)) => {
                return start(
                    Style::Cachedump,
                    1 << class,
                    if limit == 0 { u64::MAX } else { limit },
                );
            }
            _ => BAD_FORMAT,
        },
        _ => "CLIENT_ERROR bad command line",
    };
    answer(output, error)
}

fn start(style: Style, classes: u64, items_left: u64) -> Option<Next> {
    Some(Next::Become(SessionState::Dumping(Dump::new(style, classes, items_left))))
}
