//! The flash reads in flight for one connection, and their results.
//!
//! A request that finds a stub (an item whose value is on flash) only starts a read, and is run
//! again when the read ends. It uses the value only if the item's version is unchanged. So a
//! value that was overwritten or deleted meanwhile is never served.

use std::sync::atomic::Ordering::{Acquire, Relaxed};
use std::sync::{Arc, OnceLock};
use std::task::Waker;

use super::admission::FlashReadAllowance;
use super::flash_read::{BatchProgress, FlashRead};
use super::health::STALL_TICKS;
use super::record::Unreadable;
use super::segments::FlashAddress;
use super::state::Tier;
use crate::cache::item::{Key, KeyHash};
use crate::cache::memory::{Admission, OwnedValue, TransferBudget};
use crate::cache::time::Time;

/// Limits on how much one connection reads ahead.
const MOST_READS: usize = 128;
const MOST_BYTES: usize = 1 << 20;
/// A batch times out after this many one-second ticks without progress, even if other batches'
/// reads complete. Time spent queued for a reader thread does not count.
const TIMEOUT_TICKS: u32 = 10;

pub enum ReadStatus<'a> {
    Value(&'a OwnedValue),
    Unreadable(Unreadable),
    Pending,
    NotAsked,
}

/// The flash reads that one connection has started together.
pub struct ReadBatch {
    /// Each read, with its key's hash and its item's version.
    list: Vec<(KeyHash, u64, Arc<FlashRead>)>,
    bytes: usize,
    progress: Arc<BatchProgress>,
    /// The purpose of the first read, which the connection's current request is waiting for.
    purpose: ReadPurpose,
    allowance: FlashReadAllowance,
    /// When the request first asked for its value.
    since: Time,
}

/// Why a value is being read.
#[derive(Clone, Copy, PartialEq)]
pub enum ReadPurpose {
    Get,
    /// An `append`, `prepend`, `incr` or `decr`, which changes the value.
    Update,
    /// Read-ahead for a pipelined request that has not been run yet.
    Prefetch,
    /// A partly sent reply that released its value's memory, and needs the value again.
    Resend,
}

impl ReadPurpose {
    /// Whether the disk has been stalled long enough for this kind of read to time out. A timeout
    /// only turns a `Get` into a miss. An `Update` loses its item and a `Resend` loses its
    /// connection, so those two wait longer.
    pub fn gives_up_on(self, tier: &Tier) -> bool {
        let ticks =
            if matches!(self, Self::Update | Self::Resend) { TIMEOUT_TICKS } else { STALL_TICKS };
        tier.health.reads.is_stuck_beyond(ticks)
    }
}

impl ReadBatch {
    /// Starts a batch to replace `earlier`. If `earlier` is empty, it was still waiting for the
    /// transfer budget, and the new batch continues that wait.
    pub fn new(purpose: ReadPurpose, waker: Waker, earlier: Option<Box<Self>>, now: Time) -> Self {
        let waiting = earlier.filter(|earlier| earlier.is_empty());
        let (allowance, since) =
            waiting.map_or((FlashReadAllowance::default(), now), |it| (it.allowance, it.since));
        Self {
            list: Vec::new(),
            bytes: 0,
            progress: BatchProgress::new(waker),
            purpose,
            allowance,
            since,
        }
    }

    pub fn since(&self) -> Time {
        self.since
    }

    /// Whether all the reads have finished or timed out.
    pub fn have_ended(&self, tier: &Tier) -> bool {
        let BatchProgress { pending, queued, progress_tick, .. } = &*self.progress;
        pending.load(Acquire) == 0
            || self.purpose.gives_up_on(tier)
            || (queued.load(Acquire) == 0
                && tier.health.ticks() > progress_tick.load(Relaxed) + TIMEOUT_TICKS)
    }

    pub fn purpose(&self) -> ReadPurpose {
        self.purpose
    }

    pub fn is_empty(&self) -> bool {
        self.list.is_empty()
    }

    pub fn has_room(&self) -> bool {
        self.list.len() < MOST_READS && self.bytes < MOST_BYTES
    }

    pub fn get(&self, hash: KeyHash, version: u64) -> ReadStatus<'_> {
        match self.list.iter().find(|entry| (entry.0, entry.1) == (hash, version)) {
            Some((.., read)) => match read.value.get() {
                Some(Ok(value)) => ReadStatus::Value(value),
                Some(&Err(cause)) => ReadStatus::Unreadable(cause),
                None => ReadStatus::Pending,
            },
            None => ReadStatus::NotAsked,
        }
    }

    /// Adds a read, if the transfer budget admits it. The caller must [submit](Tier::submit) it.
    pub fn add(
        &mut self,
        tier: &Tier,
        (budget, purpose): (&TransferBudget, ReadPurpose),
        (key, version): (Key<'_>, u64),
        address @ FlashAddress { stub, .. }: FlashAddress,
        now: Time,
    ) -> Result<Arc<FlashRead>, Admission> {
        let bytes = size_of::<FlashRead>() + stub.value_bytes + stub.value_bytes / 128;
        let grant = match purpose {
            ReadPurpose::Prefetch => {
                FlashReadAllowance::ask_ahead(budget, bytes).ok_or(Admission::Queued)
            }
            ReadPurpose::Update => self.allowance.ask(budget, bytes, Some(&tier.overdraft), now),
            ReadPurpose::Get | ReadPurpose::Resend => self.allowance.ask(budget, bytes, None, now),
        };
        let read = Arc::new(FlashRead {
            grant: grant?.into(),
            key: key.bytes.try_into().expect("a key is no longer than this"),
            address,
            holds_segment: tier.try_hold(tier.geometry.segment_of(stub.place)),
            value: OnceLock::new(),
            progress: Arc::clone(&self.progress),
        });
        self.progress.pending.fetch_add(1, Relaxed);
        self.progress.queued.fetch_add(1, Relaxed);
        self.list.push((key.hash, version, Arc::clone(&read)));
        self.bytes += bytes;
        Ok(read)
    }
}
