//! The old process's side: it answers the requests for items, and frees each item that it sends.

use std::io::{self, ErrorKind, Write};
use std::os::unix::net::UnixStream;
use std::sync::Arc;

use super::format::{Frame, ItemHead, Request, Tally};
use crate::cache::{Cache, Continuity, Exported, Pages, SharedDictionary, TakeCursor, Time};
use crate::flash::Layout;

/// A reply ends once it is this long. A client whose key is asked for next has to wait for it.
const REPLY_BYTES: usize = 64 << 10;

struct Reply<'a> {
    flash: &'a Layout,
    bytes: Vec<u8>,
    /// The pages of a large value, and their place in `bytes`. They end the reply.
    pages: Option<(Arc<Pages>, usize)>,
    /// Those that have been sent. They are held so that no other dictionary gets their numbers.
    dictionaries: Vec<Arc<SharedDictionary>>,
}

/// Serves until the new process closes the stream. No worker may be running. `on_request` is
/// called for each request, and returns the time.
pub(crate) fn give_items(
    mut stream: &UnixStream,
    cache: &Cache,
    flash: &Layout,
    on_request: impl Fn() -> Time,
) -> io::Result<()> {
    let mut reply = Reply { flash, bytes: Vec::new(), pages: None, dictionaries: Vec::new() };
    let mut cursor = TakeCursor::default();
    loop {
        let request = match Request::read(&mut stream) {
            Err(error) if error.kind() == ErrorKind::UnexpectedEof => return Ok(()),
            request => request?,
        };
        let (now, mut taken_keys) = (on_request(), 0);
        reply.bytes.clear();
        reply.bytes.resize(Tally::BYTES, 0);
        for key in request.keys() {
            if !reply.has_room() {
                break;
            }
            cache.take(key, now, |item| reply.add(item, now));
            taken_keys += 1;
        }
        let mut drain = |reply: &mut Reply<'_>| {
            cache.take_some(&mut cursor, now, |item| {
                reply.add(item, now);
                reply.has_room()
            })
        };
        // A bounded number of pages, since those of dead items add nothing to the reply.
        (0..REPLY_BYTES >> 10).all(|_| request.drains && reply.has_room() && drain(&mut reply));
        cache.release_taken(now);
        let pinned_bytes = cache.budget().stranded_bytes();
        let used_bytes = cache.takeable_bytes().saturating_sub(pinned_bytes) as u64;
        reply.send(
            Tally { taken_keys, items_left: cache.item_count() as u64, used_bytes },
            stream,
        )?;
    }
}

impl Reply<'_> {
    fn has_room(&self) -> bool {
        self.bytes.len() < REPLY_BYTES && self.pages.is_none()
    }

    fn add(&mut self, Exported { found, uses, is_spare, .. }: Exported<'_>, now: Time) {
        let item = found.facts(now);
        let on_flash = found.address().map(|address| self.flash.location_of(address));
        let (Ok(key), false) = (item.key.try_into(), on_flash == Some(None)) else { return };
        let compressed = found.encoding().map(|encoding| {
            let number = encoding.dictionary.map_or(0, |shared| self.introduce(shared));
            (number, encoding.value_bytes as u32)
        });
        let head = ItemHead {
            key,
            flags: item.flags,
            deadline_micros: item
                .deadline
                .remaining(Time::default())
                .map(|at| at.as_micros() as u64),
            weight_micros: item.weight.micros().try_into().unwrap_or(u32::MAX),
            uses,
            continuity: Continuity {
                cas: found.chosen_cas().unwrap_or(found.cas()),
                idle_seconds: item.idle_seconds,
                leased: item.leased,
            },
            stored_bytes: found.stored_bytes() as u32,
            compressed,
            on_flash: on_flash.flatten(),
            has_chosen_cas: found.chosen_cas().is_some(),
            is_spare,
            binary_key: item.binary_key,
            fetched: item.fetched,
            stale: item.stale,
        };
        Frame::Item(head).write(&mut self.bytes);
        if on_flash.is_none() {
            self.pages = found.pages().map(|pages| (Arc::clone(pages), self.bytes.len()));
            found.copy_tail(&mut self.bytes);
        }
    }

    /// Adds the dictionary unless it has been sent, and returns its number.
    fn introduce(&mut self, shared: &Arc<SharedDictionary>) -> u8 {
        let number = shared.id.0;
        if !self.dictionaries.iter().any(|sent| sent.id == shared.id) {
            Frame::Dictionary { number, bytes: shared.dictionary.bytes().into() }
                .write(&mut self.bytes);
            self.dictionaries.push(Arc::clone(shared));
        }
        number
    }

    fn send(&mut self, tally: Tally, mut stream: &UnixStream) -> io::Result<()> {
        self.bytes[..Tally::BYTES].copy_from_slice(&tally.to_bytes());
        Frame::End.write(&mut self.bytes);
        let Some((pages, place)) = self.pages.take() else { return stream.write_all(&self.bytes) };
        let (before, after) = self.bytes.split_at(place);
        [before]
            .into_iter()
            .chain(pages.slices(0))
            .chain([after])
            .try_for_each(|it| stream.write_all(it))
    }
}
