//! The commands that list keys. Each streams, a few index buckets at a time.

use base64::display::Base64Display;
use base64::prelude::BASE64_STANDARD;

use super::{BAD_FORMAT, Outcome, answer};
use crate::cache::{Cursor, Found};
use crate::protocol::context::Context;
use crate::protocol::now::Now;
use crate::protocol::output::Output;
use crate::protocol::session::{Next, State};
use crate::protocol::words::{self, Percent};

pub(super) const BAD_CLASS: &str = "BADCLASS invalid class id";
/// memcached's class numbers are below this.
const CLASS_NUMBERS: u64 = 64;
/// About as many items as a batch of requests.
const STEPS_PER_BATCH: usize = 8;

#[derive(Clone, Copy)]
enum Style {
    Metadump,
    Mgdump,
    Cachedump,
}

pub(in crate::protocol) struct Dump {
    style: Style,
    /// A bit for each class number.
    classes: u64,
    items_left: u64,
    cursor: Cursor,
}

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
) -> Outcome {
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
pub(super) fn cachedump(context: &Context, arguments: &[&[u8]], output: &mut Output) -> Outcome {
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

fn start(style: Style, classes: u64, items_left: u64) -> Outcome {
    Some(Next::Become(State::Dumping(
        Dump { style, classes, items_left, cursor: Cursor::default() }.into(),
    )))
}

impl Dump {
    pub(in crate::protocol) fn resume(
        mut self: Box<Self>,
        context: &Context,
        output: &mut Output,
    ) -> State {
        for _ in 0..STEPS_PER_BATCH {
            let next = context.service.cache.walk(self.cursor, context.now.time, |found| {
                if self.items_left > 0 && self.classes >> found.class().number() & 1 == 1 {
                    self.items_left -= 1;
                    self.style.write(found, context.now, output);
                }
            });
            let Some(cursor) = next.filter(|_| self.items_left > 0) else {
                output.line(if let Style::Mgdump = self.style { "EN" } else { "END" });
                return State::Ready;
            };
            self.cursor = cursor;
        }
        State::Dumping(self)
    }
}

impl Style {
    fn write(self, found: Found<'_>, now: Now, output: &mut Output) {
        let item = found.facts(now.time);
        let expiry = now.unix_expiry(item.deadline);
        // A key from the binary protocol may hold anything, and must not forge a line.
        let is_plain = words::is_plain(item.key);
        match self {
            Self::Metadump => writeln!(
                output,
                "key={} exp={} la={} cas={} fetch={} cls={} size={} flags={} ",
                Percent(item.key),
                expiry.map_or(-1, u64::cast_signed),
                now.wall.as_secs().saturating_sub(item.idle_seconds.into()),
                found.cas(),
                if item.fetched { "yes" } else { "no" },
                item.class.number(),
                item.size_bytes,
                item.flags,
            ),
            Self::Mgdump if item.binary_key || !is_plain => {
                write!(output, "mg {} b\r\n", Base64Display::new(item.key, &BASE64_STANDARD));
            }
            Self::Mgdump => {
                [b"mg ", item.key, b"\r\n"].into_iter().for_each(|part| output.push(part))
            }
            Self::Cachedump => {
                output.push(b"ITEM ");
                if is_plain {
                    output.push(item.key)
                } else {
                    write!(output, "{}", Percent(item.key))
                }
                write!(output, " [{} b; {} s]\r\n", item.value_bytes, expiry.unwrap_or(0));
            }
        }
    }
}
