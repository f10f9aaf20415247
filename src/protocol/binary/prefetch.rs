//! Passes over the next requests, which find their keys before they are run.

use super::packet::{Command, HEADER_BYTES, PacketHeader};
use crate::cache::{Handle, Lookahead};
use crate::protocol::context::Context;

/// Each request's header and key, and where it ends.
#[inline]
fn requests(input: &[u8]) -> impl Iterator<Item = (PacketHeader, &[u8], usize)> {
    let mut position = 0;
    std::iter::from_fn(move || {
        let header = PacketHeader::read(input.get(position..)?)?;
        let key = input
            .get(position + HEADER_BYTES + header.extras_bytes..)
            .and_then(|rest| rest.get(..header.key_bytes));
        position = position.saturating_add(HEADER_BYTES).saturating_add(header.body_bytes);
        Some((header, key.unwrap_or_default(), position))
    })
}

/// Has the keys of a few requests prefetched, and returns how far those reach.
pub(in crate::protocol) fn prefetch_keys(
    cache: &Handle,
    input: &[u8],
    ahead: &mut Lookahead,
) -> usize {
    requests(input).take(ahead.room()).fold(0, |_, (header, key, end)| {
        ahead.mark_write(header.body_bytes > header.extras_bytes + header.key_bytes);
        cache.prefetch_bucket(ahead, cache.hash(key));
        end
    })
}

/// Has the values that up to `most` requests will want read from flash.
pub(in crate::protocol) fn read_ahead(context: &mut Context, input: &[u8], most: usize) {
    requests(input)
        .take(most)
        .filter(|(header, ..)| matches!(header.command(), Some((Command::Get { .. }, _))))
        .all(|(_, key, _)| context.read_ahead(key));
}
