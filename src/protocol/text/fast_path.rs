//! The fast path for the commonest requests: `get KEY`, `mg KEY` with flags that only say what to
//! return, and a [plain `set`](FastSet).
//!
//! The prefetch pass has to find and hash each request's key. For these requests it keeps the
//! result as a [`FastRequest`], so the session runs them without [`run`](super::run) parsing them
//! again. That saves over a third of the instructions of a pipelined `get`.

use arrayvec::ArrayVec;

use super::fast_set::FastSet;
use crate::cache::{Handle, Key, Lookahead, PendingReads, Wait};
use crate::protocol::context::Context;
use crate::protocol::meta::{self, PlainFlags};
use crate::protocol::output::Output;
use crate::protocol::{retrieval, words};

/// A request that the prefetch pass has parsed whole.
#[derive(Clone, Copy)]
pub(in crate::protocol) struct FastRequest<'a> {
    /// The length of the input from this request on, which identifies the request's position.
    pub(in crate::protocol) input_bytes: usize,
    pub(super) key: Key<'a>,
    command: Command<'a>,
}

#[derive(Clone, Copy)]
enum Command<'a> {
    Get,
    MetaGet(PlainFlags<'a>),
    Set(FastSet),
}

pub(in crate::protocol) type FastRequests<'a> = ArrayVec<FastRequest<'a>, { Lookahead::KEYS }>;

impl<'a> FastRequest<'a> {
    #[inline(always)]
    pub(super) fn parse(cache: &Handle, input: &'a [u8]) -> Option<Self> {
        let (rest, is_meta) = match input {
            [b'g', b'e', b't', b' ', rest @ ..] => (rest, false),
            [b'm', b'g', b' ', rest @ ..] => (rest, true),
            [b's', b'e', b't', b' ', rest @ ..] => {
                let (key, set) = FastSet::parse(cache, rest)?;
                return Some(Self { input_bytes: input.len(), key, command: Command::Set(set) });
            }
            _ => return None,
        };
        let (key, ending) = rest.split_at(words::first_blank(rest));
        let command =
            if is_meta { Command::MetaGet(PlainFlags::read(ending)?) } else { Command::Get };
        if key.is_empty() || !(is_meta || ending.starts_with(b"\r\n")) {
            return None;
        }
        Some(Self { input_bytes: input.len(), key: cache.key(key)?, command })
    }

    #[inline(always)]
    pub(super) fn is_write(&self) -> bool {
        matches!(self.command, Command::Set(_))
    }

    /// How much of the input it takes.
    #[inline(always)]
    pub(in crate::protocol) fn bytes(&self) -> usize {
        match self.command {
            Command::Get => "get \r\n".len() + self.key.bytes().len(),
            Command::MetaGet(flags) => "mg \r\n".len() + self.key.bytes().len() + flags.bytes(),
            Command::Set(set) => set.request_bytes(),
        }
    }

    /// `input` starts with the request.
    #[inline(always)]
    pub(in crate::protocol) fn run(
        &self,
        context: &mut Context,
        input: &[u8],
        reads: &mut PendingReads,
        output: &mut Output,
    ) -> Result<(), Wait> {
        match self.command {
            Command::Get => retrieval::get_one(context, self.key, reads, output),
            Command::MetaGet(flags) => meta::get_plain(context, self.key, flags, reads, output),
            Command::Set(set) => set.run(context, self.key, input, reads, output),
        }
    }
}
