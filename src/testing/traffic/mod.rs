//! Scripts of requests for a full cache. `scripts/bench` plays them over sockets, and the cache's
//! own tests play them in process, so this folder knows of neither.

pub mod cases;
mod draw;
pub mod memcached;
pub mod mixed;
mod patterns;

use std::collections::BTreeMap;
use std::time::Duration;

/// A script's pace: slow enough for every server to keep it, so that all see the same times.
const REQUEST_NANOS: u64 = 8000;
const BYTE_NANOS: u64 = 3;
/// Requests go out together until they span this long.
const BATCH_NANOS: u64 = 400_000;

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Verb {
    Get,
    /// A get, and after a miss a set this many milliseconds later.
    Load(u16),
    Touch,
    /// An increment, and after a miss an add.
    Count,
    /// An add that ought to fail. One that succeeds counts as a miss.
    Contend,
    Set,
    Add,
    /// Of nothing, so that the value can still be checked.
    Prepend,
    Delete,
}

impl Verb {
    pub fn is_read(self) -> bool {
        matches!(self, Self::Get | Self::Load(_) | Self::Touch | Self::Count | Self::Contend)
    }
}

#[derive(Clone, Copy, Debug)]
pub struct Request {
    pub verb: Verb,
    pub id: u64,
    /// Of the value. A counter's is 1.
    pub size: u32,
    pub ttl_seconds: u32,
    /// Under which of the script's streams a read is counted.
    pub stream: Option<u8>,
}

impl Request {
    fn new(verb: Verb, id: u64, size: u32) -> Self {
        Self { verb, id, size, ttl_seconds: 0, stream: None }
    }

    fn counted(self, stream: usize) -> Self {
        Self { stream: Some(stream as u8), ..self }
    }

    fn nanos(self) -> u64 {
        REQUEST_NANOS + BYTE_NANOS * u64::from(self.size)
    }
}

#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct Score {
    pub reads: u64,
    pub misses: u64,
}

impl Score {
    pub fn miss_ratio(self) -> f64 {
        self.misses as f64 / self.reads.max(1) as f64
    }

    /// Whether it has more than a point more misses than memcached, or any where that has none.
    pub fn loses_to(self, memcached: Self) -> bool {
        self.miss_ratio() > memcached.miss_ratio() + 0.01
            || (self.misses > 0 && memcached.misses == 0)
    }
}

/// The flags that change what memcached keeps.
#[derive(Clone, Copy)]
pub struct Flags {
    pub growth_factor: f64,
    pub moves_pages: bool,
    pub is_flat: bool,
    pub hot_percent: u32,
    pub warm_percent: u32,
    /// The size of an `ext_path`, or 0 for none.
    pub flash_mib: u64,
}

impl Flags {
    const DEFAULT: Self = Self {
        growth_factor: 1.25,
        moves_pages: true,
        is_flat: false,
        hot_percent: 20,
        warm_percent: 40,
        flash_mib: 0,
    };
}

pub struct Script {
    pub memory_mib: u64,
    /// `-I`.
    pub largest_mib: u64,
    /// How many times slower than the usual pace it is played.
    pub slowness: u64,
    pub flags: Flags,
    pub streams: Vec<String>,
    pub requests: Vec<Request>,
}

impl Script {
    fn new(memory_mib: u64) -> Self {
        let (streams, requests) = (Vec::new(), Vec::new());
        Self { memory_mib, largest_mib: 1, slowness: 1, flags: Flags::DEFAULT, streams, requests }
    }

    /// The `--guarantee` with which a cache of `memory_mib` stands for memcached at the script's `-m`.
    pub fn guarantee_in(&self, memory_mib: u64) -> u8 {
        (100 * self.memory_mib / memory_mib) as u8
    }

    /// Hands `serve` each batch with the time at which it is due. `serve` says of each request
    /// whether it found its key. Returns a score for each stream.
    pub fn play<E>(
        &self,
        mut serve: impl FnMut(Duration, &[Request]) -> Result<Vec<bool>, E>,
    ) -> Result<Vec<Score>, E> {
        let mut scores = vec![Score::default(); self.streams.len()];
        let mut requests = self.requests.iter().peekable();
        let (mut nanos, mut loading) = (0, BTreeMap::new());
        while requests.peek().is_some() {
            let start = nanos;
            let due = loading.extract_if(..(start + 1, 0), |_, _| true);
            let mut batch: Vec<Request> = due.map(|(_, store)| store).collect();
            while nanos < start + BATCH_NANOS
                && let Some(&request) = requests.next()
            {
                nanos += request.nanos() * self.slowness;
                batch.push(request);
            }
            let found = serve(Duration::from_nanos(start), &batch)?;
            for (request, found) in batch.iter().zip(found) {
                if let Some(stream) = request.stream.filter(|_| request.verb.is_read()) {
                    scores[usize::from(stream)].reads += 1;
                    scores[usize::from(stream)].misses += u64::from(!found);
                }
                let (verb, millis) = match request.verb {
                    Verb::Load(millis) if !found => (Verb::Set, u64::from(millis)),
                    Verb::Count if !found => (Verb::Add, 0),
                    _ => continue,
                };
                loading
                    .insert((start + millis * 1_000_000, request.id), Request { verb, ..*request });
            }
        }
        Ok(scores)
    }
}
