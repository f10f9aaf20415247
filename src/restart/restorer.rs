//! Turns records into items of the cache.

use std::sync::Arc;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;

use super::format::Record;
use super::reader::Sink;
use crate::cache::{Cache, Handle, InheritedDictionaries, Restored, Value, Weight};
use crate::flash::Layout;
use crate::protocol::Now;
use crate::sys::memory::PAGE_BYTES;

/// A value is assembled in memory before the cache checks that it has room. A value larger than
/// this is checked first, so that it cannot take the process noticeably past `-m`.
const UNCHECKED_VALUE_BYTES: usize = 1 << 20;

/// One loading thread's access to the cache.
pub(super) struct Restorer<'a> {
    cache: &'a Cache,
    handle: Handle,
    flash: &'a Layout,
    dictionaries: &'a InheritedDictionaries,
    now: Now,
    /// The items that all the threads have added.
    restored: &'a AtomicU64,
}

impl<'a> Restorer<'a> {
    pub(super) fn new(
        cache: &'a Arc<Cache>,
        thread: usize,
        flash: &'a Layout,
        dictionaries: &'a InheritedDictionaries,
        now: Now,
        restored: &'a AtomicU64,
    ) -> Self {
        Self { cache, handle: Handle::new(cache, thread), flash, dictionaries, now, restored }
    }

    fn put(&mut self, record: &Record<'_>, value: Value<'_>) {
        let item = item_of(record, value, self.flash, self.dictionaries, self.now);
        if let Some(key) = self.handle.key(record.key)
            && self.handle.restore(key, &item, self.now.time)
        {
            self.restored.fetch_add(1, Relaxed);
        }
    }
}

impl Sink for Restorer<'_> {
    fn store_all(&mut self, records: &[&[u8]]) {
        let mut small = Vec::with_capacity(records.len());
        for &bytes in records {
            let Some((record, value, _)) = Record::read_whole(bytes) else { continue };
            if value.len() >= PAGE_BYTES {
                self.store(&record, |take| take(value));
            } else if let Some(key) = self.handle.key(record.key) {
                small.push((key, bytes));
            }
        }
        // Parsing a record again is cheaper than keeping it parsed, which takes as much memory as
        // the block does.
        let (flash, dictionaries, now) = (self.flash, self.dictionaries, self.now);
        let decode = |bytes| {
            let (record, value, _) = Record::read_whole(bytes)?;
            Some(item_of(&record, value.into(), flash, dictionaries, now))
        };
        self.restored.fetch_add(self.handle.restore_all(&small, decode, now.time), Relaxed);
    }

    fn store(&mut self, record: &Record<'_>, read: impl FnOnce(&mut dyn FnMut(&[u8]))) {
        if record.value_bytes < PAGE_BYTES {
            // A value of this size is never split.
            return read(&mut |value| self.put(record, value.into()));
        }
        if record.value_bytes > UNCHECKED_VALUE_BYTES.max(self.cache.free_bytes()) {
            return;
        }
        let mut builder = self.handle.start_value(record.value_bytes);
        read(&mut |piece| _ = builder.fill(piece));
        if let Some(value) = builder.finish() {
            self.put(record, value.as_value());
        }
    }
}

impl Drop for Restorer<'_> {
    fn drop(&mut self) {
        self.handle.submit_queued(self.now.time);
    }
}

#[inline(always)]
fn item_of<'a>(
    record: &Record<'_>,
    value: Value<'a>,
    flash: &Layout,
    dictionaries: &'a InheritedDictionaries,
    now: Now,
) -> Restored<'a> {
    Restored {
        value,
        encoding: record.compressed.map(|it| dictionaries.encoding(it.dictionary, it.plain_bytes)),
        address: record.on_flash.and_then(|at| flash.address_of(at)),
        flags: record.flags,
        deadline: record.deadline_at(now),
        chosen_cas: record.chosen_cas,
        weight: Weight::from_micros(record.weight_micros.into()),
        uses: record.uses,
        is_spare: record.is_spare,
        binary_key: record.binary_key,
        fetched: record.fetched,
        stale: record.stale,
    }
}
