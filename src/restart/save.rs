//! Saves the cache to a restart file. Each of several threads encodes the items of its own shards
//! into blocks, and they take turns to write them. One more thread syncs the file meanwhile, so that
//! the final sync is short.

use std::io::{self, Seek, Write};
use std::sync::mpsc::{self, SyncSender};
use std::thread;

use parking_lot::{Mutex, MutexGuard};

use super::dictionaries;
use super::downtime::ClockReading;
use super::format::{CompressedFields, Record, RestartHeader};
use super::progress::ProgressLog;
use super::threads::{self, LEAST_THREADS};
use crate::cache::{Cache, Exported, Portion};
use crate::flash::Layout;
use crate::protocol::Now;

/// Small enough that a block stays in the processor's cache and adds little to the resident size.
const BLOCK_BYTES: usize = 256 << 10;
const BYTES_PER_SYNC: u64 = 32 << 20;

/// Whether the cache keeps its items during a save.
#[derive(Clone, Copy)]
pub(super) enum SaveMode {
    KeepItems,
    /// Frees each item once it is written. This is slower, but needs no extra memory when the file
    /// is on a RAM disk.
    DrainItems,
}

/// Writes the live items and returns their number. No other thread may change the cache meanwhile.
/// `sync` flushes what has been written so far to the disk.
#[cfg(any(test, feature = "internals"))]
pub fn save(
    cache: &Cache,
    flash: &Layout,
    stop: ClockReading,
    file: impl Write + Seek + Send,
    sync: impl Fn() -> io::Result<()> + Sync,
) -> io::Result<u64> {
    save_with_mode(SaveMode::KeepItems, cache, flash, stop, file, sync)
}

pub(super) fn save_with_mode(
    mode: SaveMode,
    cache: &Cache,
    flash: &Layout,
    stop: ClockReading,
    mut file: impl Write + Seek + Send,
    sync: impl Fn() -> io::Result<()> + Sync,
) -> io::Result<u64> {
    let now = stop.now;
    let report = cache.report(now.time);
    let flush_at = cache.pending_flush(now.time).and_then(|at| now.wall_time_of(at));
    // The placeholder goes to disk first, so that a file left by a power cut is recognised as
    // ebbcache's.
    file.write_all(&RestartHeader::placeholder())?;
    sync()?;
    let has_dictionaries = report.compression.values.total().items > 0;
    let (items, body_bytes, body_checksum) = thread::scope(|scope| {
        let (ask_for_sync, syncs) = mpsc::sync_channel(1);
        let syncer = thread::Builder::new()
            .spawn_scoped(scope, || syncs.into_iter().try_for_each(|()| sync()))?;
        let body = Mutex::new(Body {
            file: &mut file,
            items: 0,
            bytes: 0,
            checksum: crc32fast::Hasher::new(),
            ask_for_sync,
            progress: ProgressLog::start("saving", report.holdings.amount.items),
        });
        let write = |bytes: &[u8]| body.lock().append(bytes, &checksum_of(bytes), 0);
        let _held = has_dictionaries.then(|| dictionaries::save(cache, write)).transpose()?;
        // With one thread, no block would be encoded while another is written.
        let count = threads::count(cache).max(LEAST_THREADS);
        threads::spread(count, |number| {
            let encoder = RecordEncoder { flash, now, body: &body, block: Vec::new(), items: 0 };
            encoder.run(mode, cache, Portion { number, count })
        })?;
        let Body { items, bytes, checksum, ask_for_sync, .. } = body.into_inner();
        drop(ask_for_sync);
        syncer.join().expect("a panic ends the process")?;
        io::Result::Ok((items, bytes, checksum.finalize()))
    })?;
    let header = RestartHeader {
        has_flash: !flash.0.is_empty(),
        has_dictionaries,
        saved_at: now.wall,
        boot: stop.boot,
        latest_cas: cache.latest_cas(),
        flush_at,
        items,
        memory_bytes: report.memory_used_bytes as u64,
        body_bytes,
        body_checksum,
    };
    file.rewind()?;
    file.write_all(&header.to_bytes())?;
    Ok(items)
}

/// The records of the file, and their totals so far.
struct Body<F> {
    file: F,
    items: u64,
    bytes: u64,
    checksum: crc32fast::Hasher,
    ask_for_sync: SyncSender<()>,
    progress: ProgressLog,
}

impl<F: Write> Body<F> {
    /// `checksum` is that of the block, in which `items` records end.
    fn append(&mut self, block: &[u8], checksum: &crc32fast::Hasher, items: u64) -> io::Result<()> {
        self.file.write_all(block)?;
        self.checksum.combine(checksum);
        if self.bytes % BYTES_PER_SYNC + block.len() as u64 >= BYTES_PER_SYNC {
            // If a sync is already queued, it will cover this block too.
            let _ = self.ask_for_sync.try_send(());
        }
        self.bytes += block.len() as u64;
        self.items += items;
        self.progress.report(self.items);
        Ok(())
    }
}

struct RecordEncoder<'a, F> {
    flash: &'a Layout,
    now: Now,
    body: &'a Mutex<Body<F>>,
    block: Vec<u8>,
    /// The records that end in `block`.
    items: u64,
}

impl<'a, F: Write> RecordEncoder<'a, F> {
    fn run(mut self, mode: SaveMode, cache: &Cache, portion: Portion) -> io::Result<()> {
        match mode {
            SaveMode::KeepItems => cache.export(portion, self.now.time, |item| self.add(item))?,
            SaveMode::DrainItems => cache.drain(portion, self.now.time, |item| self.add(item))?,
        }
        self.write_block(&mut None)
    }

    #[inline]
    fn add(&mut self, exported: Exported<'_>) -> io::Result<()> {
        let Exported { found, uses, is_spare, .. } = exported;
        let now = self.now;
        let item = found.facts(now.time);
        let on_flash = found.address().map(|address| self.flash.location_of(address));
        // Skip the empty placeholder of a lease: leases are not saved, so it would load as a real
        // empty value. Also skip a value on flash that has no location to save.
        if (item.leased && item.value_bytes == 0) || on_flash == Some(None) {
            return Ok(());
        }
        let record = Record {
            key: item.key,
            value_bytes: if on_flash.is_some() { 0 } else { found.stored_bytes() },
            on_flash: on_flash.flatten(),
            compressed: found.compressed().map(|compressed| CompressedFields {
                dictionary: compressed.dictionary().0,
                plain_bytes: compressed.value_bytes() as u32,
            }),
            flags: item.flags,
            deadline: now.wall_time_of(item.deadline),
            weight_micros: item.weight.micros().try_into().unwrap_or(u32::MAX),
            uses,
            is_spare,
            chosen_cas: found.chosen_cas(),
            binary_key: item.binary_key,
            fetched: item.fetched,
            stale: item.stale,
        };
        record.write(&mut self.block);
        // Once part of a record is in the file, this thread keeps its turn until the record ends.
        let mut turn = None;
        exported.visit_pages(|page| {
            self.block.extend_from_slice(page);
            if self.block.len() >= BLOCK_BYTES { self.write_block(&mut turn) } else { Ok(()) }
        })?;
        if on_flash.is_none() {
            found.copy_tail(&mut self.block);
        }
        self.items += 1;
        if turn.is_some() || self.block.len() >= BLOCK_BYTES {
            self.write_block(&mut turn)?;
        }
        Ok(())
    }

    /// Waits for this thread's turn at the file, unless `turn` already holds it.
    #[inline(never)]
    fn write_block(&mut self, turn: &mut Option<MutexGuard<'a, Body<F>>>) -> io::Result<()> {
        let checksum = checksum_of(&self.block);
        turn.get_or_insert_with(|| self.body.lock()).append(&self.block, &checksum, self.items)?;
        self.block.clear();
        self.items = 0;
        Ok(())
    }
}

fn checksum_of(bytes: &[u8]) -> crc32fast::Hasher {
    let mut checksum = crc32fast::Hasher::new();
    checksum.update(bytes);
    checksum
}
