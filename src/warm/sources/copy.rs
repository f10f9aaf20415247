//! `warm copy`: lists each source's keys, and fetches those that are absent here.
//!
//! The keys are fetched as a client's misses are, so a copy cannot race with a change, and the
//! sources have to agree. Only a little is asked for at a time, so that clients' fetches never
//! queue for long.
//!
//! The listing is read without a pause, before any key is fetched, because memcached holds locks
//! while it waits for the reader. If the keys outgrow their memory, the listing is broken off, and
//! is read again once they have been fetched.

use std::mem;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, mpsc};
use std::task::{Wake, Waker};
use std::thread::{self, Thread};
use std::time::{Duration, Instant};

use anyhow::{Context, anyhow, bail, ensure};
use crossbeam_utils::atomic::AtomicCell;

use super::key_list::KeyList;
use super::marks;
use super::pace::{Fetched, Pace};
use super::status::{Order, Shared, Source, SourceState};
use crate::cache::{Countdown, Handle, Key, Time};
use crate::client::{self, Connection};
use crate::warm::intake::Purpose;

/// How long a source's counters are watched for other clients' writes.
const QUIET: Duration = Duration::from_secs(1);
/// Deletes are not among them, because the other new nodes send those.
const WRITE_STATS: [&str; 6] =
    ["cmd_set", "cmd_touch", "incr_hits", "decr_hits", "incr_misses", "decr_misses"];
/// How long a source may take to answer, or stay avoided, before its copy fails.
const PATIENCE: Duration = Duration::from_secs(10);
/// How long the cache may stay full before the copy ends. Values may be moving to flash meanwhile.
const PATIENCE_WHEN_FULL: Duration = Duration::from_secs(1);
const RETRY: Duration = Duration::from_millis(20);
/// The pause before a source that is listing its keys for another client is asked again.
const BUSY_RETRY: Duration = Duration::from_millis(250);

#[derive(Clone, Copy)]
pub(crate) struct CopyOptions {
    /// `None` for no limit.
    pub(crate) bytes_per_second: Option<u64>,
    /// Copy even while other clients write to a source.
    pub(crate) is_forced: bool,
}

#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub(crate) enum CopyState {
    #[default]
    None,
    Copying,
    Done,
    /// It ended because nothing more fits without evicting.
    Full,
    /// A source could not be read to its end.
    Incomplete,
}

impl CopyState {
    pub(crate) fn name(self) -> &'static str {
        match self {
            Self::None => "none",
            Self::Copying => "copying",
            Self::Done => "done",
            Self::Full => "full",
            Self::Incomplete => "incomplete",
        }
    }
}

#[derive(Default)]
pub(crate) struct CopyProgress {
    pub(crate) state: AtomicCell<CopyState>,
    /// The items that the sources held when the copy began.
    pub(crate) total_items: AtomicU64,
    pub(crate) listed_items: AtomicU64,
}

/// Why a source's copy ended early.
enum Halt {
    Full,
    Failed(anyhow::Error),
}

impl From<anyhow::Error> for Halt {
    fn from(error: anyhow::Error) -> Self {
        Self::Failed(error)
    }
}

/// Wakes the copier when a batch has been fetched, and notes when that was.
struct Arrival {
    copier: Thread,
    instant: AtomicCell<Option<Instant>>,
}

impl Wake for Arrival {
    fn wake(self: Arc<Self>) {
        self.instant.store(Some(Instant::now()));
        self.copier.unpark();
    }
}

struct Batch {
    keys: Vec<Vec<u8>>,
    countdown: Arc<Countdown>,
    sent_at: Instant,
    arrival: Arc<Arrival>,
    /// The setbacks that had been counted when the batch was sent.
    setbacks: Setbacks,
}

/// What one reading of a source's listing has found.
struct Listing {
    wanted: KeyList,
    /// The keys that are here already, or are not to be fetched.
    unwanted_keys: u64,
    is_whole: bool,
}

/// The counts of what makes a fetch fail although its source has the item.
#[derive(Clone, Copy, PartialEq)]
struct Setbacks {
    /// `None` while the source is avoided.
    faults: Option<u64>,
    uncopied_items: u64,
}

struct Copier<'a> {
    shared: &'a Shared,
    progress: &'a CopyProgress,
    cache: Handle,
    bytes_per_second: Option<u64>,
}

/// Checks the sources, sends the command's answer, and copies. `progress` is already `Copying`, and
/// goes back to `before` if the copy is refused.
pub(super) fn run(
    (shared, progress): (&Shared, &CopyProgress),
    options: CopyOptions,
    before: CopyState,
    answer: &mpsc::Sender<String>,
) {
    let (sources, mut state) = match check(shared, progress, options.is_forced) {
        Ok(sources) => (sources, CopyState::Done),
        Err(error) => {
            progress.state.store(before);
            // The copy is refused whether or not the client is still there.
            _ = answer.send(format!("SERVER_ERROR {}", format!("{error:#}").escape_debug()));
            return;
        }
    };
    _ = answer.send("OK".into());
    let copier = Copier {
        shared,
        progress,
        cache: Handle::new(&shared.intake.cache, 0),
        bytes_per_second: options.bytes_per_second,
    };
    for source in sources {
        match copier.copy(source) {
            Ok(()) => log::info!("copied {}", source.target),
            Err(Halt::Failed(error)) => {
                log::warn!("the copy of {} is incomplete: {error:#}", source.target);
                state = CopyState::Incomplete;
            }
            Err(Halt::Full) => {
                log::info!("the copy has ended, since nothing more fits without evicting");
                state = CopyState::Full;
                break;
            }
        }
    }
    progress.state.store(state);
}

/// Returns the sources to copy, unless one cannot be reached or has clients that still write.
fn check<'a>(
    shared: &'a Shared,
    progress: &CopyProgress,
    is_forced: bool,
) -> anyhow::Result<Vec<&'a Source>> {
    let (mut sources, mut watched, mut items) = (Vec::new(), Vec::new(), 0);
    for source in shared.sources.iter().filter(|source| source.state().is_followed()) {
        let connect = || {
            let mut connection = Connection::open(&source.target, &shared.credentials, PATIENCE)?;
            let first = read_counts(&mut connection)?;
            anyhow::Ok((connection, first))
        };
        match connect().with_context(|| format!("cannot ask {}", source.target)) {
            Ok((connection, (held, writes))) => {
                items = held.saturating_add(items);
                watched.push((source, connection, writes));
            }
            Err(error) => {
                ensure!(is_forced, "{error:#}; add `force` to copy the others");
                log::warn!("{error:#}");
            }
        }
        sources.push(source);
    }
    ensure!(!watched.is_empty(), "no source can be reached");
    if !is_forced {
        thread::sleep(QUIET);
        for (Source { target, .. }, mut connection, before) in watched {
            let counts =
                read_counts(&mut connection).with_context(|| format!("cannot ask {target}"));
            ensure!(
                counts?.1 == before,
                "other clients still write to {target}; switch them first, or add `force`"
            );
        }
    }
    progress.total_items.store(items, Relaxed);
    progress.listed_items.store(0, Relaxed);
    shared.counters.copied_items.reset();
    shared.counters.copied_bytes.reset();
    Ok(sources)
}

/// How many items the source holds, and how many writes it has had.
fn read_counts(connection: &mut Connection) -> anyhow::Result<(u64, u64)> {
    let stats = connection.stats("")?;
    let number = |name: &str| stats.get(name).and_then(|text| text.parse().ok()).unwrap_or(0);
    Ok((number("curr_items"), WRITE_STATS.map(number).into_iter().fold(0, u64::wrapping_add)))
}

impl Copier<'_> {
    fn copy(&self, source: &Source) -> Result<(), Halt> {
        let (listed, copied) = (&self.progress.listed_items, &self.shared.counters.copied_items);
        let of_earlier_sources = listed.load(Relaxed);
        let mut pace = Pace::new(self.bytes_per_second, self.shared.timeout, Instant::now());
        loop {
            let (listing, copied_before) = (self.list(source)?, copied.total());
            listed.store(of_earlier_sources + listing.unwanted_keys, Relaxed);
            self.fetch(listing.wanted, source, &mut pace)?;
            if listing.is_whole {
                return Ok(());
            }
            if copied.total() == copied_before {
                return Err(anyhow!("too many of its items are disputed or too large").into());
            }
        }
    }

    fn list(&self, source: &Source) -> anyhow::Result<Listing> {
        let intake = &self.shared.intake;
        let mut connection = Connection::open(&source.target, &self.shared.credentials, PATIENCE)?;
        while !connection.start_listing()? {
            self.sleep(BUSY_RETRY)?;
        }
        let (mut wanted, mut unwanted_keys) = (KeyList::new(intake.cache.transfers()), 0);
        let now = (intake.clock)();
        while let Some(item) = connection.next_listed()? {
            self.check_release()?;
            if self.absent_key(&item.key, now).is_none()
                || intake.flushes.read().cover(&item.key, now)
            {
                unwanted_keys += 1;
            } else if !wanted.push(&item.key) {
                return Ok(Listing { wanted, unwanted_keys, is_whole: false });
            }
        }
        Ok(Listing { wanted, unwanted_keys, is_whole: true })
    }

    /// The key, if it can be fetched and has no item here.
    fn absent_key<'k>(&self, key: &'k [u8], now: Time) -> Option<Key<'k>> {
        let key = self.cache.key(key).filter(|_| client::can_name(key) && !marks::is_mark(key))?;
        self.cache.peek(key, now, |_| ()).is_none().then_some(key)
    }

    /// Keeps two batches in flight, so that the source never waits for the next.
    fn fetch(&self, mut keys: KeyList, source: &Source, pace: &mut Pace) -> Result<(), Halt> {
        let copied_bytes = &self.shared.counters.copied_bytes;
        let (mut in_flight, mut counted_bytes) = (None, copied_bytes.total());
        loop {
            let next = Some(keys.take(pace.batch_keys)).filter(|keys| !keys.is_empty());
            if next.is_some() {
                self.sleep(pace.next_batch_at - Instant::now())?;
            }
            match mem::replace(&mut in_flight, next.map(|keys| self.send(keys, source))) {
                None if in_flight.is_none() => return Ok(()),
                None => {}
                Some(earlier) => {
                    let Batch { keys, sent_at, arrival, .. } = self.complete(earlier, source)?;
                    let before = mem::replace(&mut counted_bytes, copied_bytes.total());
                    let key_bytes: usize = keys.iter().map(Vec::len).sum();
                    pace.note(&Fetched {
                        keys: keys.len(),
                        bytes: counted_bytes - before + key_bytes as u64,
                        sent_at,
                        ended_at: arrival.instant.load().unwrap_or(sent_at),
                    });
                    self.progress.listed_items.fetch_add(keys.len() as u64, Relaxed);
                }
            }
        }
    }

    fn check_release(&self) -> anyhow::Result<()> {
        ensure!(!self.shared.are_released.load(Relaxed), "warming has ended");
        Ok(())
    }

    /// Fails as soon as warming has ended.
    fn sleep(&self, time: Duration) -> anyhow::Result<()> {
        let end = Instant::now() + time;
        loop {
            self.check_release()?;
            match end - Instant::now() {
                Duration::ZERO => return Ok(()),
                left => thread::sleep(left.min(RETRY)),
            }
        }
    }

    fn setbacks(&self, source: &Source) -> Setbacks {
        let faults = source.faults.total();
        Setbacks {
            faults: source.state().is_usable().then_some(faults),
            uncopied_items: self.shared.counters.uncopied_items.total(),
        }
    }

    fn send(&self, keys: Vec<Vec<u8>>, source: &Source) -> Batch {
        let (intake, setbacks) = (&self.shared.intake, self.setbacks(source));
        let arrival = Arc::new(Arrival { copier: thread::current(), instant: None.into() });
        let countdown = Countdown::new(Waker::from(Arc::clone(&arrival)));
        let (sent_at, now) = (Instant::now(), (intake.clock)());
        // Keeps the countdown from ending before the last key has been sent.
        let _sending = countdown.ticket();
        for key in keys.iter().filter_map(|key| self.absent_key(key, now)) {
            intake.lock(key.hash()).join_flight(
                key,
                (countdown.ticket(), Purpose::Copy),
                |flight| self.shared.orders.post(Order::Fetch(flight)),
            );
        }
        self.shared.orders.notify();
        Batch { keys, countdown, sent_at, arrival, setbacks }
    }

    /// Waits for the batch, and sends it again for as long as some of its items may have been missed.
    fn complete(&self, mut batch: Batch, source: &Source) -> Result<Batch, Halt> {
        let (mut copied, mut progressed_at) = (0, Instant::now());
        loop {
            while !batch.countdown.has_ended() {
                thread::park();
            }
            let setbacks = self.setbacks(source);
            if setbacks.faults.is_some() && setbacks == batch.setbacks {
                return Ok(batch);
            }
            let total = self.shared.counters.copied_items.total();
            if mem::replace(&mut copied, total) != total {
                progressed_at = Instant::now();
            }
            let is_full = setbacks.uncopied_items != batch.setbacks.uncopied_items;
            if is_full && progressed_at.elapsed() > PATIENCE_WHEN_FULL {
                return Err(Halt::Full);
            }
            check_patience(source, progressed_at)?;
            self.sleep(RETRY)?;
            batch = self.send(batch.keys, source);
        }
    }
}

fn check_patience(source: &Source, progressed_at: Instant) -> anyhow::Result<()> {
    match source.state() {
        SourceState::Refused => bail!("the source has been refused"),
        _ if progressed_at.elapsed() > PATIENCE => bail!("the source keeps failing"),
        _ => Ok(()),
    }
}
