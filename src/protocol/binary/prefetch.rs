//! Passes over the requests that are next in the input, to start loading what they will need.

use super::packet::{Command, HEADER_BYTES, PacketHeader};
use crate::cache::{Handle, Lookahead, Mode, PendingReads, Wait};
use crate::protocol::context::{Context, Need};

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

/// Prefetches the index buckets for the next requests, and returns how many bytes those take.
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

/// Starts the flash reads or the fetches that the next `most` requests will wait for.
pub(in crate::protocol) fn read_ahead(
    context: &mut Context,
    wait: Wait,
    (input, most): (&[u8], usize),
    reads: &mut PendingReads,
) {
    requests(input).take(most).all(|(header, key, _)| {
        let need = match header.command() {
            Some((Command::Get { .. }, _)) => Need::Value,
            Some((Command::Store(Mode::Set), _)) if header.cas == 0 => Need::Nothing,
            Some((
                Command::Store(_) | Command::Touch | Command::Delete | Command::Adjust { .. },
                _,
            )) => Need::Item,
            _ => return true,
        };
        context.read_ahead(wait, (key, need), reads)
    });
}
