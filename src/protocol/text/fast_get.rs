//! The fast path for the commonest requests: `get KEY`, and `mg KEY` with flags that only say what
//! to return.
//!
//! The prefetch pass has to find and hash each request's key. For these requests it keeps the
//! result as a [`FastGet`], so the session runs them without [`run`](super::run) parsing them
//! again. That saves over a third of the instructions of a pipelined `get`.

use arrayvec::ArrayVec;

use crate::cache::{Handle, Key, Lookahead, PendingReads, Wait};
use crate::protocol::context::Context;
use crate::protocol::meta::{self, PlainFlags};
use crate::protocol::output::Output;
use crate::protocol::{retrieval, words};

/// A request that the prefetch pass has parsed whole.
#[derive(Clone, Copy)]
pub(in crate::protocol) struct FastGet<'a> {
    /// The length of the input from this request on, which identifies the request's position.
    pub(in crate::protocol) input_bytes: usize,
    pub(super) key: Key<'a>,
    /// Present for `mg`.
    flags: Option<PlainFlags<'a>>,
}

pub(in crate::protocol) type FastGets<'a> = ArrayVec<FastGet<'a>, { Lookahead::KEYS }>;

impl<'a> FastGet<'a> {
    #[inline(always)]
    pub(super) fn parse(cache: &Handle, input: &'a [u8]) -> Option<Self> {
        let (rest, is_meta) = match input {
            [b'g', b'e', b't', b' ', rest @ ..] => (rest, false),
            [b'm', b'g', b' ', rest @ ..] => (rest, true),
            _ => return None,
        };
        let (key, ending) = rest.split_at(words::first_blank(rest));
        let flags = if is_meta { Some(PlainFlags::read(ending)?) } else { None };
        if key.is_empty() || !(is_meta || ending.starts_with(b"\r\n")) {
            return None;
        }
        Some(Self { input_bytes: input.len(), key: cache.key(key)?, flags })
    }

    #[inline]
    pub(in crate::protocol) fn line_bytes(&self) -> usize {
        self.key.bytes().len()
            + self.flags.map_or("get \r\n".len(), |flags| "mg \r\n".len() + flags.bytes())
    }

    #[inline(always)]
    pub(in crate::protocol) fn run(
        &self,
        context: &mut Context,
        reads: &mut PendingReads,
        output: &mut Output,
    ) -> Result<(), Wait> {
        match self.flags {
            None => retrieval::get_one(context, self.key, reads, output),
            Some(flags) => meta::get_plain(context, self.key, flags, reads, output),
        }
    }
}
