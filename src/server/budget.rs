//! How connections are treated as the transfer budget runs short.
//!
//! Uploads and long lines claim their own memory, and wait for it; see `protocol/admission.rs`.
//! This file limits the buffers that a turn leaves behind, and how long a client may stall.

use std::time::Duration;

use crate::cache::Cache;

/// The most that is read, and about the most that is copied for writing, in one turn.
pub(super) const TURN_BYTES: usize = 128 << 10;
/// The size of a turn once many clients are slow to read, so that their buffers grow more slowly.
const REDUCED_TURN_BYTES: usize = 16 << 10;
/// The size of a turn once the budget is short, so that a client that stalls is left with little.
const SMALL_TURN_BYTES: usize = 4 << 10;
/// The size of a read once the budget is nearly spent. Most requests fit, and thousands of waiting
/// uploads can each keep this much.
const LEAST_READ_BYTES: usize = 512;
/// A transfer has made progress when it has moved this much. Less is a trickle that holds memory.
pub(super) const PROGRESS_BYTES: usize = 4 << 10;
/// The stall timeout when other clients can be served only by closing the stalled ones.
pub(super) const LEAST_STALL_TIMEOUT: Duration = Duration::from_secs(1);

/// How long a client may pause, while others wait for the budget, before its flash values are
/// freed. The time grows with their size, which bounds the rate at which a slow client causes
/// rereads.
pub(super) fn pause_before_release(value_bytes: usize) -> Duration {
    const REREAD_BYTES_PER_MICRO: usize = 25;
    Duration::from_micros((value_bytes / REREAD_BYTES_PER_MICRO) as u64)
        .max(Duration::from_millis(10))
}

/// How full the transfer budget is, which decides the size of a turn.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Pressure {
    Easy,
    /// Connections' buffers hold more than an eighth of the budget.
    Buffered,
    /// More than half of the budget is in use.
    Short,
    NearlySpent,
}

impl Pressure {
    #[inline]
    pub(super) fn on(cache: &Cache) -> Self {
        match (cache.transfers().used(), cache.transfers().limit()) {
            (used, limit) if used <= limit / 8 => Self::Easy,
            (used, limit) if used <= limit / 2 => {
                if cache.budget().buffered_bytes() <= limit / 8 {
                    Self::Easy
                } else {
                    Self::Buffered
                }
            }
            (used, limit) if used <= limit / 16 * 13 => Self::Short,
            _ => Self::NearlySpent,
        }
    }

    #[inline]
    pub(super) fn read_bytes(self) -> usize {
        if self == Self::NearlySpent { LEAST_READ_BYTES } else { self.reply_bytes() }
    }

    #[inline]
    pub(super) fn reply_bytes(self) -> usize {
        match self {
            Self::Easy => TURN_BYTES,
            Self::Buffered => REDUCED_TURN_BYTES,
            Self::Short | Self::NearlySpent => SMALL_TURN_BYTES,
        }
    }
}

/// What a connection holds while it waits for its client.
#[derive(Clone, Copy)]
pub(super) enum Holding {
    /// Less than [`PROGRESS_BYTES`], such as a half-typed command.
    Little,
    Buffers,
    /// An upload, a long multi-get or a large value. Before a client has logged in, anything at
    /// all.
    Transfer,
}

/// How much others need the memory that paused clients hold.
#[derive(Clone, Copy)]
pub(super) enum Contention {
    None,
    /// The budget is short, but no transfer is waiting.
    Slight,
    /// Transfers are waiting, or slow readers keep removed values that take an eighth of the cache.
    Waiting,
    /// Transfers have waited for long, or such removed values take three quarters of the cache.
    Urgent,
}

impl Contention {
    pub(super) fn on(cache: &Cache) -> Self {
        let (budget, eighth) = (cache.budget(), cache.memory_limit() / 8);
        match budget.stranded_bytes() {
            stranded if stranded > 6 * eighth || budget.is_starved() => Self::Urgent,
            stranded if stranded > eighth || budget.is_awaited() => Self::Waiting,
            _ if Pressure::on(cache) >= Pressure::Short => Self::Slight,
            _ => Self::None,
        }
    }

    /// How long a connection may go without progress. `None` means no limit, for one that holds too
    /// little to harm others.
    pub(super) fn stall_limit(self, holding: Holding, stall_timeout: Duration) -> Option<Duration> {
        match (self, holding) {
            (_, Holding::Little) | (Self::None, Holding::Buffers) => None,
            (Self::None | Self::Slight, _) => Some(stall_timeout),
            (Self::Urgent, Holding::Transfer) => Some(LEAST_STALL_TIMEOUT.min(stall_timeout)),
            (Self::Waiting | Self::Urgent, _) => {
                Some((stall_timeout / 3).max(LEAST_STALL_TIMEOUT).min(stall_timeout))
            }
        }
    }
}
