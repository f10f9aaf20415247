//! How connections are treated as the transfer budget runs short.
//!
//! Uploads and very long lines claim their own memory, and leave an eighth of the budget to the
//! rest; see `protocol/session.rs`. What is here governs the buffers that a turn leaves behind.

use std::time::Duration;

use crate::cache::Account;

/// The most that is read, and about the most that is copied for writing, in one turn.
pub(super) const TURN_BYTES: usize = 128 << 10;
/// The same where a client that stalls must be left holding little.
pub(super) const FRUGAL_TURN_BYTES: usize = 4 << 10;
/// A transfer has made progress when it has moved this much. Less is a trickle that holds memory.
pub(super) const PROGRESS_BYTES: usize = 4 << 10;
/// While the budget is short, this takes the place of `--stall-timeout`.
const SHORT_STALL: Duration = Duration::from_secs(1);

#[derive(Clone, Copy, PartialEq, PartialOrd)]
pub(super) enum Pressure {
    Easy,
    /// More than half is in use.
    Short,
    NearlySpent,
}

/// What a connection holds while it waits for its client.
#[derive(Clone, Copy)]
pub(super) enum Holding {
    /// Such as a half-typed command.
    Scraps,
    Buffers,
    /// An upload, a wide retrieval or a large value; or anything at all, for a stranger.
    Transfer,
}

impl Pressure {
    #[inline]
    pub(super) fn on(budget: &Account) -> Self {
        match (budget.used(), budget.limit()) {
            (used, limit) if used <= limit / 2 => Self::Easy,
            (used, limit) if used <= limit - limit / 16 => Self::Short,
            _ => Self::NearlySpent,
        }
    }

    /// How long a connection may go without progress. `None` is for ever: while there is room,
    /// a little that is held harms no one.
    pub(super) fn patience(self, holding: Holding, stall_timeout: Duration) -> Option<Duration> {
        match (self, holding) {
            (Self::Easy, Holding::Transfer) => Some(stall_timeout),
            (Self::Easy, _) | (Self::Short, Holding::Scraps) => None,
            _ => Some(SHORT_STALL.min(stall_timeout)),
        }
    }
}
