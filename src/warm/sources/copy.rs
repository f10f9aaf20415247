//! `warm copy`: lists each source's keys, and fetches those that are absent here.
//!
//! The keys are fetched as a client's misses are, so a copy cannot race with a change, and the
//! sources have to agree. Only a little is asked for at a time, so that clients' fetches never
//! queue for long.

use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, mpsc};
use std::task::{Wake, Waker};
use std::thread::{self, Thread};
use std::time::{Duration, Instant};

use anyhow::{Context, bail, ensure};
use crossbeam_utils::atomic::AtomicCell;

use super::marks;
use super::status::{Order, Shared, Source, SourceState};
use crate::cache::{Countdown, Handle};
use crate::client::{self, Connection};
use crate::warm::intake::Purpose;

/// A batch ends at either limit. Two batches are in flight at a time.
const BATCH_KEYS: usize = 512;
const BATCH_BYTES: usize = 512 << 10;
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

struct Unpark(Thread);

impl Wake for Unpark {
    fn wake(self: Arc<Self>) {
        self.0.unpark();
    }
}

struct Batch {
    keys: Vec<Vec<u8>>,
    countdown: Arc<Countdown>,
    /// The setbacks that had been counted when the batch was sent.
    setbacks: Setbacks,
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
    /// When the rate allows the next batch.
    next_batch_at: Instant,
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
    let mut copier = Copier {
        shared,
        progress,
        cache: Handle::new(&shared.intake.cache, 0),
        bytes_per_second: options.bytes_per_second,
        next_batch_at: Instant::now(),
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
            Err(_) if is_unused_family(source, shared) => continue,
            Err(error) => ensure!(is_forced, "{error:#}; add `force` to copy the others"),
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

/// Whether the source is the IPv6 address of a name that answers only on IPv4, or the reverse.
fn is_unused_family(source: &Source, shared: &Shared) -> bool {
    let family = |source: &Source| source.target.tcp_address().map(|address| address.is_ipv4());
    let of_name = shared.sources.iter().filter(|other| other.target.name == source.target.name);
    let mut answering = of_name.filter(|other| other.has_answered.load(Relaxed)).peekable();
    answering.peek().is_some() && answering.all(|other| family(other) != family(source))
}

/// How many items the source holds, and how many writes it has had.
fn read_counts(connection: &mut Connection) -> anyhow::Result<(u64, u64)> {
    let stats = connection.stats("")?;
    let number = |name: &str| stats.get(name).and_then(|text| text.parse().ok()).unwrap_or(0);
    Ok((number("curr_items"), WRITE_STATS.map(number).into_iter().fold(0, u64::wrapping_add)))
}

impl Copier<'_> {
    fn copy(&mut self, source: &Source) -> Result<(), Halt> {
        let mut listing = Connection::open(&source.target, &self.shared.credentials, PATIENCE)?;
        // memcached lists its keys for one client at a time, and another node may be copying.
        while !listing.start_listing()? {
            self.sleep(QUIET)?;
        }
        let (mut in_flight, mut has_more) = (None, true);
        while has_more {
            let (mut keys, mut bytes) = (Vec::new(), 0);
            while has_more && keys.len() < BATCH_KEYS && bytes < BATCH_BYTES {
                let item = listing.next_listed()?;
                has_more = item.is_some();
                bytes += item.as_ref().map_or(0, |item| item.size_bytes);
                keys.extend(item.map(|item| item.key));
            }
            self.keep_pace(bytes)?;
            if let Some(earlier) = in_flight.replace(self.send(keys, source)) {
                self.complete(earlier, source)?;
            }
        }
        in_flight.map_or(Ok(()), |last| self.complete(last, source))
    }

    fn keep_pace(&mut self, bytes: usize) -> anyhow::Result<()> {
        let now = Instant::now();
        self.sleep(self.next_batch_at - now)?;
        let seconds = self.bytes_per_second.map_or(0.0, |rate| bytes as f64 / rate as f64);
        self.next_batch_at = self.next_batch_at.max(now) + Duration::from_secs_f64(seconds);
        Ok(())
    }

    /// Fails as soon as warming has ended.
    fn sleep(&self, time: Duration) -> anyhow::Result<()> {
        let end = Instant::now() + time;
        loop {
            ensure!(!self.shared.are_released.load(Relaxed), "warming has ended");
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
        let countdown = Countdown::new(Waker::from(Arc::new(Unpark(thread::current()))));
        let now = (intake.clock)();
        let fetchable = keys.iter().filter(|key| client::can_name(key) && !marks::is_mark(key));
        for key in fetchable.filter_map(|key| self.cache.key(key)) {
            if self.cache.peek(key, now, |_| ()).is_none() {
                intake.lock(key.hash()).join_flight(
                    key,
                    (countdown.ticket(), Purpose::Copy),
                    |flight| self.shared.orders.post(Order::Fetch(flight)),
                );
            }
        }
        self.shared.orders.notify();
        Batch { keys, countdown, setbacks }
    }

    /// Waits for the batch, and sends it again for as long as some of its items may have been missed.
    fn complete(&self, mut batch: Batch, source: &Source) -> Result<(), Halt> {
        let (mut copied, mut progressed_at) = (0, Instant::now());
        loop {
            while !batch.countdown.has_ended() {
                thread::park();
            }
            let setbacks = self.setbacks(source);
            if setbacks.faults.is_some() && setbacks == batch.setbacks {
                self.progress.listed_items.fetch_add(batch.keys.len() as u64, Relaxed);
                return Ok(());
            }
            let total = self.shared.counters.copied_items.total();
            if std::mem::replace(&mut copied, total) != total {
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
