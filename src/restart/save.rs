//! Saves the cache to a restart file. One thread encodes the items into blocks, a second checksums
//! and writes the blocks, and a third syncs the file meanwhile, so that the final sync is short.

use std::io::{self, Seek, Write};
use std::sync::mpsc::{self, Receiver, Sender, SyncSender};
use std::{mem, thread};

use super::downtime::ClockReading;
use super::format::{Record, RestartHeader};
use super::progress::ProgressLog;
use crate::cache::{Cache, Exported};
use crate::flash::Layout;
use crate::protocol::Now;

/// Small enough that all the blocks stay in the processor's cache and add little to the resident
/// size.
const BLOCK_BYTES: usize = 256 << 10;
const BLOCKS: usize = 4;
const BLOCKS_PER_SYNC: usize = 128;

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
    let (items, (body_bytes, body_checksum)) = thread::scope(|scope| {
        let (full, to_write) = mpsc::channel();
        let (written, empty) = mpsc::channel();
        let (ask_for_sync, syncs) = mpsc::sync_channel(1);
        let syncer = thread::Builder::new()
            .spawn_scoped(scope, || syncs.into_iter().try_for_each(|()| sync()))?;
        let writer = thread::Builder::new()
            .spawn_scoped(scope, || write_blocks(&mut file, to_write, written, ask_for_sync))?;
        let progress = ProgressLog::start("saving", report.holdings.amount.items);
        let encoder = RecordEncoder { flash, block: Vec::new(), full, empty, items: 0, progress };
        let items = encoder.run(mode, cache, now);
        let body = writer.join().expect("a panic ends the process")?;
        syncer.join().expect("a panic ends the process")?;
        io::Result::Ok((items.expect("only a failed writer stops the encoder"), body))
    })?;
    let header = RestartHeader {
        has_flash: !flash.0.is_empty(),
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

/// Returns the length and checksum of all that it wrote.
fn write_blocks(
    file: &mut impl Write,
    full: Receiver<Vec<u8>>,
    empty: Sender<Vec<u8>>,
    ask_for_sync: SyncSender<()>,
) -> io::Result<(u64, u32)> {
    let (mut bytes, mut checksum) = (0, crc32fast::Hasher::new());
    // The encoder starts with one block of its own. A send fails once the encoder has finished,
    // which is harmless.
    (1..BLOCKS).for_each(|_| drop(empty.send(Vec::new())));
    for (number, mut block) in (1_usize..).zip(full) {
        checksum.update(&block);
        file.write_all(&block)?;
        bytes += block.len() as u64;
        block.clear();
        let _ = empty.send(block);
        if number.is_multiple_of(BLOCKS_PER_SYNC) {
            // If a sync is already queued, it will cover these blocks too.
            let _ = ask_for_sync.try_send(());
        }
    }
    Ok((bytes, checksum.finalize()))
}

/// The writing thread has failed. Joining it gives the error.
#[derive(Debug)]
struct WriterGone;

struct RecordEncoder<'a> {
    flash: &'a Layout,
    block: Vec<u8>,
    full: Sender<Vec<u8>>,
    empty: Receiver<Vec<u8>>,
    items: u64,
    progress: ProgressLog,
}

impl RecordEncoder<'_> {
    fn run(mut self, mode: SaveMode, cache: &Cache, now: Now) -> Result<u64, WriterGone> {
        match mode {
            SaveMode::KeepItems => cache.export(now.time, |item| self.add(item, now))?,
            SaveMode::DrainItems => cache.drain(now.time, |item| self.add(item, now))?,
        }
        self.full.send(self.block).map_err(|_| WriterGone)?;
        Ok(self.items)
    }

    #[inline]
    fn add(&mut self, exported: Exported<'_>, now: Now) -> Result<(), WriterGone> {
        let Exported { found, uses, .. } = exported;
        let item = found.facts(now.time);
        let on_flash = found.address().map(|address| self.flash.location_of(address));
        // Skip the empty placeholder of a lease: leases are not saved, so it would load as a real
        // empty value. Also skip a value on flash that has no location to save.
        if (item.leased && item.value_bytes == 0) || on_flash == Some(None) {
            return Ok(());
        }
        let record = Record {
            key: item.key,
            value_bytes: if on_flash.is_some() { 0 } else { item.value_bytes },
            on_flash: on_flash.flatten(),
            flags: item.flags,
            deadline: now.wall_time_of(item.deadline),
            weight_micros: item.weight.micros().try_into().unwrap_or(u32::MAX),
            uses,
            chosen_cas: found.chosen_cas(),
            binary_key: item.binary_key,
            fetched: item.fetched,
            stale: item.stale,
        };
        record.write(&mut self.block);
        exported.visit_pages(|page| {
            self.block.extend_from_slice(page);
            self.pass_on_if_full()
        })?;
        if on_flash.is_none() {
            found.copy_tail(&mut self.block);
        }
        self.items += 1;
        self.pass_on_if_full()
    }

    #[inline]
    fn pass_on_if_full(&mut self) -> Result<(), WriterGone> {
        if self.block.len() >= BLOCK_BYTES {
            self.full.send(mem::take(&mut self.block)).map_err(|_| WriterGone)?;
            self.block = self.empty.recv().map_err(|_| WriterGone)?;
            self.progress.report(self.items);
        }
        Ok(())
    }
}
