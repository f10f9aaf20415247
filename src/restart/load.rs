//! Loads a restart file into the cache.
//!
//! If the cache is at least as large as before, one pass usually loads everything. Otherwise a
//! first pass ranks the items, and each further pass loads the best ranks that are left, until the
//! cache is full. A file on a RAM disk is freed as it is read, so it gets the ranking pass and only
//! one loading pass. If the ranking pass shows that all items would fit with values on flash, one
//! pass loads them all and moves values there as it goes.

use std::fmt;
use std::io::{self, Read, Seek};
use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicU64};
use std::thread;
use std::time::Duration;

use super::cutoff::Cutoff;
use super::downtime::ClockReading;
use super::failure::Failure;
use super::format::Record;
use super::overflow::Overflow;
use super::rank::{Footprint, RankHistogram, Ranker};
use super::reader::{RestartReader, Selector, Verdict};
use super::restorer::Restorer;
use super::threads;
use crate::cache::{Cache, Deadline, InheritedDictionaries, Time};
use crate::flash::Layout;
use crate::protocol::Now;
use crate::stats::Sources;
use crate::sys::discard;
use crate::sys::memory::PAGE_BYTES;

/// The last pass loads whatever is left, in file order.
const MOST_RANKED_PASSES: usize = 4;
/// The first ranked pass holds back this much, or a sixteenth of the free memory if that is more,
/// for partly filled pages.
const SLACK_BYTES: usize = 1 << 20;
/// While this much is free, the free memory need not be known exactly to choose among the items.
/// It is several times what the selected records of all threads can take.
const AMPLE_BYTES: usize = 32 << 20;

/// What became of a file's items.
#[derive(Clone, Copy, Debug, Default)]
pub struct LoadSummary {
    pub saved: u64,
    pub restored: u64,
    /// Includes the items that a delayed `flush_all` has removed.
    pub expired: u64,
    pub too_large: u64,
    /// Items whose flash file is missing, has shrunk or has been written to since the save.
    pub without_flash: u64,
    /// Compressed items whose dictionary this cache has no room for.
    pub without_dictionary: u64,
}

impl LoadSummary {
    fn without_room(&self) -> u64 {
        let refused = self.expired + self.too_large + self.without_flash + self.without_dictionary;
        self.saved.saturating_sub(self.restored + refused)
    }
}

impl fmt::Display for LoadSummary {
    fn fmt(&self, text: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(text, "{} of {} items", self.restored, self.saved)?;
        let losses = [
            (self.expired, "expired"),
            (self.too_large, "larger than -I"),
            (self.without_flash, "no longer on flash"),
            (self.without_dictionary, "without their dictionary"),
            (self.without_room(), "without room"),
        ];
        let mut losses = losses.into_iter().filter(|&(count, _)| count > 0);
        losses.try_for_each(|(count, cause)| write!(text, ", {count} {cause}"))
    }
}

/// Loads the file into an empty cache that no other thread is using. After a failure the cache is
/// empty again, with its counters reset.
pub fn load(
    file: impl Read + Seek + Send,
    server: &Sources,
    flash: &Layout,
    start: ClockReading,
    stop: &AtomicBool,
) -> Result<LoadSummary, Failure> {
    load_with(file, server, flash, start, stop, Loader::run)
}

/// Like [`load`], but the file can be freed as the cache grows. `commit` is called once the file's
/// checksum has been verified. After that, `release` is called with each offset up to which the
/// file is no longer needed.
pub(super) fn load_consuming<'a>(
    file: impl Read + Seek + Send,
    server: &'a Sources,
    flash: &'a Layout,
    start: ClockReading,
    stop: &'a AtomicBool,
    commit: impl FnOnce() -> io::Result<()>,
    release: impl FnMut(u64) + Send + 'a,
) -> Result<LoadSummary, Failure> {
    load_with(file, server, flash, start, stop, |loader| loader.consume(commit, release))
}

fn load_with<'a, F: Read + Seek + Send>(
    file: F,
    server: &'a Sources,
    flash: &'a Layout,
    start: ClockReading,
    stop: &'a AtomicBool,
    run: impl FnOnce(Loader<'a, F>) -> Result<LoadSummary, Failure>,
) -> Result<LoadSummary, Failure> {
    let mut reader = RestartReader::open(file, stop)?;
    let dictionaries = Arc::new(reader.load_dictionaries(&server.cache)?);
    let (header, cache, time) = (reader.header, &server.cache, start.now.time);
    let wall = start.wall_time_after(header.saved_at, header.boot).unwrap_or_else(|| {
        log::warn!("the clock has gone back since the save, so every deadline counts as passed");
        Duration::MAX
    });
    let now = Now { time, wall };
    let flush_at = header.flush_at.map_or(Deadline::NEVER, |at| now.deadline_at(at));
    cache.issue_cas_above(header.latest_cas);

    let loaded = run(Loader { reader, server, flash, dictionaries, now, flush_at });
    if loaded.is_err() {
        clear(cache, time);
    } else if flush_at != Deadline::NEVER && !flush_at.has_passed(time) {
        cache.flush(flush_at, time);
    }
    // The allocator would keep the threads' buffers.
    discard::trim_heap();
    loaded
}

fn clear(cache: &Cache, now: Time) {
    cache.flush(Deadline::PAST, now);
    while cache.sweep(now) {}
    cache.reset_counters();
}

struct Loader<'a, F> {
    reader: RestartReader<'a, F>,
    server: &'a Sources,
    flash: &'a Layout,
    dictionaries: Arc<InheritedDictionaries>,
    /// Fixed for the whole load, so that every pass finds the same items alive.
    now: Now,
    flush_at: Deadline,
}

impl<'a, F: Read + Seek + Send> Loader<'a, F> {
    fn run(mut self) -> Result<LoadSummary, Failure> {
        let (header, cache) = (self.reader.header, &self.server.cache);
        let options = &self.server.config.cache;
        if header.memory_bytes <= options.memory_bytes as u64
            && options.max_items.is_none_or(|most| header.items <= most)
        {
            let load = |_| {
                thread::scope(|scope| {
                    // Page faults are a fifth of the work, so another thread touches the pages
                    // ahead of the load. If that thread cannot start, the load is only slower.
                    let warm_up = || cache.warm_up(header.body_bytes as usize);
                    thread::Builder::new().spawn_scoped(scope, warm_up).ok();
                    self.restore(Selection::All)
                })
            };
            let loaded = cache.with_index_for(header.items, load)?;
            if loaded.without_room() == 0 {
                return Ok(loaded);
            }
            clear(cache, self.now.time);
        }
        leaving_reserve(self.server, || self.restore_the_best())
    }

    fn consume(
        mut self,
        commit: impl FnOnce() -> io::Result<()>,
        release: impl FnMut(u64) + Send + 'a,
    ) -> Result<LoadSummary, Failure> {
        let (server, header) = (self.server, self.reader.header);
        let options = &server.config.cache;
        let ranking = self.rank_items()?;
        commit()?;
        self.reader.release_while_reading(release);
        if let Some(overflow) = self.overflow_that_fits(&ranking) {
            let loaded = self.restore(Selection::AllWithFlash);
            overflow.write_out(self.now.time);
            return loaded;
        }
        let (ranker, ranges) = ranking.histogram.finish();
        let memory_bytes = options.memory_bytes as u64;
        let mut cutoff = Box::new(Cutoff::new(
            ranges.footprints,
            ranking.file_bytes,
            header.memory_bytes,
            memory_bytes,
        ));
        if !cutoff.may_all_fit {
            return leaving_reserve(server, || self.restore(Selection::Best(ranker, cutoff)));
        }
        let items = cutoff.items_ahead().min(options.max_items.unwrap_or(u64::MAX));
        server.cache.with_index_for(items, |index_bytes| {
            cutoff.discount(index_bytes);
            self.restore(Selection::Best(ranker, cutoff))
        })
    }

    fn restore_the_best(&mut self) -> Result<LoadSummary, Failure> {
        let options = &self.server.config.cache;
        let ranking = self.rank_items()?;
        if self.overflow_that_fits(&ranking).is_some() {
            return self.restore(Selection::AllWithFlash);
        }
        let (mut loaded, (ranker, mut ranges)) =
            (ranking.filter.summary, ranking.histogram.finish());
        for pass in 1..=MOST_RANKED_PASSES {
            let free_bytes = self.server.cache.free_bytes();
            let items = options.max_items.unwrap_or(u64::MAX) - loaded.restored;
            if items == 0 || free_bytes <= options.memory_bytes / 256 + PAGE_BYTES {
                break;
            }
            let slack_bytes = if pass == 1 { SLACK_BYTES.max(free_bytes / 16) } else { 0 };
            let room = Footprint { items, bytes: free_bytes.saturating_sub(slack_bytes) as u64 };
            let Some(mut ranks) = ranges.next(room) else { break };
            if pass == MOST_RANKED_PASSES {
                ranks.start = 0;
            }
            // Only the first pass finds an empty index. Its ranks fit, unless the best alone do not.
            let expected = ranges.footprint_of(ranks.clone());
            let items = if pass == 1 && expected.bytes <= room.bytes { expected.items } else { 0 };
            let (cache, selection) = (&self.server.cache, Selection::Ranks(ranker.clone(), ranks));
            loaded.restored += match items.min(room.items) {
                0 => self.restore(selection),
                items => cache.with_index_for(items, |_| self.restore(selection)),
            }?
            .restored;
        }
        Ok(loaded)
    }

    fn overflow_that_fits<'s>(&self, ranking: &'s RankingPass<'_>) -> Option<&'s Overflow> {
        let most_items = self.server.config.cache.max_items.unwrap_or(u64::MAX);
        let overflow = ranking.overflow.as_ref().filter(|_| self.reader.header.items <= most_items);
        let is_needed = ranking.file_bytes > self.server.cache.free_bytes() as u64;
        overflow.filter(|overflow| is_needed && overflow.fits(&self.server.cache))
    }

    fn rank_items(&mut self) -> Result<RankingPass<'a>, Failure> {
        let histogram = RankHistogram::new(&self.server.config.cache);
        let overflow = Overflow::new(&self.server.cache);
        let mut ranking = RankingPass { filter: self.filter(), histogram, overflow, file_bytes: 0 };
        self.scan("ranking", &mut ranking, 1, &AtomicU64::new(0)).map(|()| ranking)
    }

    fn restore(&mut self, selection: Selection<'a>) -> Result<LoadSummary, Failure> {
        let (cache, restored) = (&*self.server.cache, &AtomicU64::new(0));
        let most_items = self.server.config.cache.max_items;
        let mut pass =
            LoadingPass { filter: self.filter(), selection, most_items, cache, restored };
        self.scan("loading", &mut pass, threads::count(cache), restored)?;
        Ok(LoadSummary { restored: restored.load(Relaxed), ..pass.filter.summary })
    }

    fn scan(
        &mut self,
        activity: &'static str,
        selector: &mut impl Selector,
        threads: usize,
        restored: &AtomicU64,
    ) -> Result<(), Failure> {
        let (cache, flash, now) = (&self.server.cache, self.flash, self.now);
        let restorer =
            |thread| Restorer::new(cache, thread, flash, &self.dictionaries, now, restored);
        self.reader.scan(activity, selector, threads, restorer)
    }

    fn filter(&self) -> RecordFilter<'a> {
        RecordFilter {
            flash: self.flash,
            dictionaries: Arc::clone(&self.dictionaries),
            now: self.now,
            is_flushed: self.flush_at.has_passed(self.now.time),
            max_item_bytes: self.server.config.cache.max_item_bytes,
            summary: LoadSummary { saved: self.reader.header.items, ..LoadSummary::default() },
        }
    }
}

/// Runs `restore` with the memory limit lowered by the sweeper's free reserve. Otherwise the
/// sweeper would make that reserve at once, by evicting the items that were loaded first.
fn leaving_reserve<R>(server: &Sources, restore: impl FnOnce() -> R) -> R {
    let (cache, options) = (&server.cache, &server.config.cache);
    let share = options.high_watermark_percent / 100.0;
    let reserve_bytes = (options.memory_bytes as f64 * share) as usize + 4 * PAGE_BYTES;
    if options.evict {
        cache.set_memory_limit(options.memory_bytes.saturating_sub(reserve_bytes));
    }
    let outcome = restore();
    cache.set_memory_limit(options.memory_bytes);
    outcome
}

/// Rejects and counts the records that cannot be loaded however much memory is free.
struct RecordFilter<'a> {
    flash: &'a Layout,
    dictionaries: Arc<InheritedDictionaries>,
    now: Now,
    is_flushed: bool,
    max_item_bytes: usize,
    summary: LoadSummary,
}

impl RecordFilter<'_> {
    #[inline(always)]
    fn accepts(&mut self, record: &Record<'_>) -> bool {
        if self.is_flushed || record.deadline_at(self.now).has_passed(self.now.time) {
            self.summary.expired += 1;
        } else if record.plain_bytes() > self.max_item_bytes - record.key.len() {
            self.summary.too_large += 1;
        } else if record.on_flash.is_some_and(|at| self.flash.address_of(at).is_none()) {
            self.summary.without_flash += 1;
        } else if record.compressed.is_some_and(|it| self.dictionaries.lacks(it.dictionary)) {
            self.summary.without_dictionary += 1;
        } else {
            return true;
        }
        false
    }
}

/// The first pass over a file, which ranks the items and loads none.
struct RankingPass<'a> {
    filter: RecordFilter<'a>,
    histogram: RankHistogram<'a>,
    overflow: Option<Overflow>,
    /// The footprints of all the items, including those that the filter rejects.
    file_bytes: u64,
}

impl Selector for RankingPass<'_> {
    #[inline(always)]
    fn select(&mut self, record: &Record<'_>) -> Verdict {
        self.file_bytes += Footprint::of(record).bytes;
        if self.filter.accepts(record) {
            self.histogram.add(record);
            if let Some(overflow) = &mut self.overflow {
                overflow
                    .add(record, record.on_flash.and_then(|at| self.filter.flash.address_of(at)));
            }
        }
        Verdict::Skip
    }
}

/// Which items a pass loads.
enum Selection<'a> {
    All,
    /// Values move to flash to make room.
    AllWithFlash,
    Ranks(Ranker<'a>, Range<usize>),
    Best(Ranker<'a>, Box<Cutoff>),
}

/// A pass that loads the selected items.
struct LoadingPass<'a, 'b> {
    filter: RecordFilter<'a>,
    selection: Selection<'a>,
    most_items: Option<u64>,
    cache: &'a Cache,
    restored: &'b AtomicU64,
}

impl Selector for LoadingPass<'_, '_> {
    #[inline(always)]
    fn select(&mut self, record: &Record<'_>) -> Verdict {
        if !self.filter.accepts(record) {
            return Verdict::Skip;
        }
        match &mut self.selection {
            Selection::All => Verdict::StoreLater,
            Selection::AllWithFlash => {
                // The item may have to begin two pages, and the index one more.
                let bytes = Footprint::of(record).bytes as usize + 3 * PAGE_BYTES;
                if !self.cache.move_values_until_free(bytes, self.filter.now.time) {
                    self.selection = Selection::All;
                }
                Verdict::StoreNow
            }
            Selection::Ranks(ranker, ranks) => match ranks.contains(&ranker.rank(record)) {
                true => Verdict::StoreLater,
                false => Verdict::Skip,
            },
            Selection::Best(ranker, cutoff) => {
                let items = self.most_items.unwrap_or(u64::MAX) - self.restored.load(Relaxed);
                let free_bytes = self.cache.free_bytes();
                let room = Footprint { items, bytes: free_bytes as u64 };
                let is_room_ample =
                    cutoff.may_all_fit && self.most_items.is_none() && free_bytes >= AMPLE_BYTES;
                match cutoff.takes(ranker.rank(record), Footprint::of(record), room) {
                    true if is_room_ample => Verdict::StoreLater,
                    true => Verdict::StoreNow,
                    false => Verdict::Skip,
                }
            }
        }
    }
}
