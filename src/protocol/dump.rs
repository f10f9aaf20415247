//! A listing of keys on its way out, a few index buckets at a time.

use base64::display::Base64Display;
use base64::prelude::BASE64_STANDARD;

use super::context::Context;
use super::now::Now;
use super::output::Output;
use super::words::{self, Percent};
use crate::cache::{Cursor, Found};

/// About as many items as a batch of requests.
const STEPS_PER_BATCH: usize = 8;

#[derive(Clone, Copy)]
pub(super) enum Style {
    Metadump,
    Mgdump,
    Cachedump,
}

pub(super) struct Dump {
    style: Style,
    /// A bit for each class number.
    classes: u64,
    items_left: u64,
    cursor: Cursor,
}

impl Dump {
    pub(super) fn new(style: Style, classes: u64, items_left: u64) -> Box<Self> {
        Box::new(Self { style, classes, items_left, cursor: Cursor::default() })
    }

    /// Lists some more keys, and returns whether the listing is complete.
    pub(super) fn resume(&mut self, context: &Context, output: &mut Output) -> bool {
        for _ in 0..STEPS_PER_BATCH {
            let next = context.service.cache.walk(self.cursor, context.now.time, |found| {
                if self.items_left > 0 && self.classes >> found.class().number() & 1 == 1 {
                    self.items_left -= 1;
                    self.style.write(found, context.now, output);
                }
            });
            let Some(cursor) = next.filter(|_| self.items_left > 0) else {
                output.line(if let Style::Mgdump = self.style { "EN" } else { "END" });
                return true;
            };
            self.cursor = cursor;
        }
        false
    }
}

impl Style {
    fn write(self, found: Found<'_>, now: Now, output: &mut Output) {
        let item = found.facts(now.time);
        let expiry = now.unix_expiry(item.deadline);
        // A key from the binary protocol may hold anything, and must not forge a line.
        let is_plain = words::is_plain(item.key);
        match self {
            Self::Metadump => {
                write!(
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
                );
                if let Some((segment, offset)) = found.spot_on_flash() {
                    write!(output, "ext_page={segment} ext_offset={offset} ");
                }
                output.push(b"\n");
            }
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
