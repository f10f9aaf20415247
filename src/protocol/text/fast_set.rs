//! The fast path for the commonest write: `set KEY FLAGS EXPIRY BYTES`, with plain digits, single
//! spaces and its whole value.
//!
//! Parsing such a request only once, in the [prefetch pass](super::fast_path), saves about a fifth of
//! its instructions.

use super::reply::Reply;
use super::storage;
use crate::cache::{Handle, Key, Mode, PendingReads, Store, Wait};
use crate::protocol::body::Body;
use crate::protocol::context::Context;
use crate::protocol::output::Output;
use crate::protocol::words;

#[derive(Clone, Copy)]
pub(super) struct FastSet {
    flags: u32,
    expiry: u32,
    value_bytes: u32,
    line_bytes: u16,
    wants_reply: bool,
}

impl FastSet {
    /// `rest` is the input after `set `.
    #[inline(always)]
    pub(super) fn parse<'a>(cache: &Handle, rest: &'a [u8]) -> Option<(Key<'a>, Self)> {
        let (key, mut unread) = rest.split_at(words::first_blank(rest));
        let flags = take_number(&mut unread)?;
        let expiry = take_number(&mut unread)?;
        let value_bytes = take_number(&mut unread)?;
        let (wants_reply, body) = match unread.strip_prefix(b"\r\n") {
            Some(body) => (true, body),
            None => (false, unread.strip_prefix(b" noreply\r\n")?),
        };
        if key.is_empty() || body.len() < value_bytes as usize + 2 {
            return None;
        }
        let key = cache.key(key)?;
        let line_bytes = ("set ".len() + rest.len() - body.len()) as u16;
        Some((key, Self { flags, expiry, value_bytes, line_bytes, wants_reply }))
    }

    #[inline(always)]
    pub(super) fn request_bytes(self) -> usize {
        usize::from(self.line_bytes) + self.value_bytes as usize + 2
    }

    /// `input` starts with the request.
    #[inline(never)]
    pub(super) fn run(
        self,
        context: &mut Context,
        key: Key<'_>,
        input: &[u8],
        reads: &mut PendingReads,
        output: &mut Output,
    ) -> Result<(), Wait> {
        let request = Store::new(Mode::Set, self.flags, context.now.deadline(self.expiry.into()));
        let body = Body::Following(&input[self.line_bytes.into()..]);
        let reply = Reply::if_wanted(output, self.wants_reply);
        // The value is all there, so the request ends here.
        storage::run_store(
            context,
            (key, &request),
            (body, self.value_bytes as usize),
            reads,
            reply,
        )
        .map(drop)
    }
}

/// Takes a space and one to nine digits, which is a number that fits every field.
#[inline(always)]
fn take_number(input: &mut &[u8]) -> Option<u32> {
    let [b' ', first @ b'0'..=b'9', rest @ ..] = *input else { return None };
    let mut number = u32::from(first - b'0');
    *input = rest;
    for _ in 1..9 {
        let [digit @ b'0'..=b'9', rest @ ..] = *input else { break };
        (number, *input) = (number * 10 + u32::from(digit - b'0'), rest);
    }
    Some(number)
}
