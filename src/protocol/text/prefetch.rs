//! Scans ahead in pipelined text requests, to prefetch index buckets and to start flash reads and
//! fetches.

use super::fast_path::{FastRequest, FastRequests};
use crate::cache::{Handle, Lookahead, PendingReads, Wait};
use crate::protocol::context::{Context, Need};
use crate::protocol::meta;
use crate::protocol::words::{self, Words, value_length};

/// Prefetches the index buckets for the next requests, and returns how many bytes those requests
/// take. Any that qualify for the fast path are added to `fast`.
///
/// After a malformed request this may misjudge where the next one starts. That only wastes a
/// prefetch.
#[inline]
pub(in crate::protocol) fn prefetch_keys<'a>(
    cache: &Handle,
    input: &'a [u8],
    ahead: &mut Lookahead,
    fast: &mut FastRequests<'a>,
) -> usize {
    let mut position = 0;
    for _ in 0..ahead.room() {
        let Some(rest @ [_, ..]) = input.get(position..) else { break };
        if let Some(request) = FastRequest::parse(cache, rest) {
            ahead.mark_write(request.is_write());
            cache.prefetch_bucket(ahead, request.key.hash());
            fast.push(request);
            position += request.bytes();
            continue;
        }
        let Some((line, line_bytes)) = words::first_line(rest) else { break };
        let mut words = Words(line);
        let (command, key) = (words.next().unwrap_or_default(), words.next().unwrap_or_default());
        let body_bytes = body_bytes(command, words);
        ahead.mark_write(body_bytes > 0);
        cache.prefetch_bucket(ahead, cache.hash(key));
        position += line_bytes + body_bytes;
    }
    position
}

/// The length of the data block after a request line, including its CRLF, or zero if there is none.
/// `words` is the rest of the line after the key.
#[inline(always)]
fn body_bytes(command: &[u8], mut words: Words<'_>) -> usize {
    let length = match command {
        b"ms" => words.next(),
        b"set" | b"add" | b"cas" | b"replace" | b"append" | b"prepend" => words.nth(2),
        _ => None,
    };
    length.and_then(value_length).map_or(0, |bytes| bytes + 2)
}

/// Starts the flash reads or the fetches that the requests in `input` will wait for, looking at up to
/// `most` keys.
pub(in crate::protocol) fn read_ahead(
    context: &mut Context,
    wait: Wait,
    (mut input, mut most): (&[u8], usize),
    reads: &mut PendingReads,
) {
    while most > 0
        && let Some((line, line_bytes)) = words::first_line(input)
    {
        let mut words = Words(line);
        let command = words.next().unwrap_or_default();
        let key = words.clone().next().unwrap_or_default();
        let has_room = match command {
            b"get" | b"gets" | b"gat" | b"gats" => {
                let keys = words.skip(command.starts_with(b"gat").into()).take(most - 1);
                keys.inspect(|_| most -= 1)
                    .all(|key| context.read_ahead(wait, (key, Need::Value), reads))
            }
            b"mg" | b"ms" | b"md" | b"ma" => {
                meta::read_ahead(context, wait, (command, words), reads)
            }
            b"set" => context.read_ahead(wait, (key, Need::Nothing), reads),
            b"add" | b"replace" | b"append" | b"prepend" | b"cas" | b"delete" | b"incr"
            | b"decr" | b"touch" => context.read_ahead(wait, (key, Need::Item), reads),
            _ => true,
        };
        words.next();
        input = input.get(line_bytes + body_bytes(command, words)..).unwrap_or_default();
        most = if has_room { most - 1 } else { 0 };
    }
}
