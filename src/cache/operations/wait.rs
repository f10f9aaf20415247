//! The one way in which an operation waits.
//!
//! No operation blocks its thread. One that cannot finish now changes no item for its caller and
//! returns `Err(Wait)`. The caller parks the connection, and runs the same operation again when the
//! wait is over. What the operation has started meanwhile is kept in the connection's
//! [`PendingReads`], which the caller passes to every attempt.

use super::fetches::PendingFetches;
use crate::cache::item::KeyHash;
use crate::cache::tier::{ReadBatch, ReadStatus};

/// What a request has to wait for before it is run again.
// It has no `PartialEq`, so that `result == Ok(..)` cannot drop a wait unnoticed.
#[derive(Clone, Copy, Debug)]
#[must_use]
pub enum Wait {
    /// The worker's other connections, which get a turn first. The request can run again at once.
    Turn,
    /// Memory, in the transfer budget or for a large value. Nothing signals that memory has come
    /// free, so the request is run again every few milliseconds.
    Budget,
    /// The connection's flash reads. The handle's waker is called when they finish, but not when
    /// they time out.
    Flash,
    /// The connection's fetches from other servers. The handle's waker is called when they end,
    /// which they also do when they time out.
    Fetch,
}

/// The reads that one connection has started, and the values that they have brought.
#[derive(Default)]
pub struct PendingReads {
    /// A batch with no read in it holds the connection's place in the queue for memory.
    pub(super) flash: Option<Box<ReadBatch>>,
    pub fetches: PendingFetches,
}

impl PendingReads {
    /// Whether the connection has no flash reads, and waits for none.
    #[inline]
    pub fn is_empty(&self) -> bool {
        self.flash.is_none()
    }

    /// Abandons the reads, and frees their values.
    pub fn clear(&mut self) {
        self.flash = None;
        self.fetches.clear();
    }

    /// Drops whatever is of no use to a connection that ends its turn with `wait`.
    #[inline]
    pub fn retain_for(&mut self, wait: Option<Wait>) {
        self.flash.take_if(|batch| match wait {
            Some(Wait::Budget) => !batch.is_empty(),
            Some(Wait::Flash | Wait::Fetch | Wait::Turn) => batch.is_empty(),
            None => true,
        });
        if wait.is_none() {
            self.fetches.clear();
        }
    }

    pub(super) fn status(&self, hash: KeyHash, version: u64) -> ReadStatus<'_> {
        self.flash.as_ref().map_or(ReadStatus::NotAsked, |batch| batch.get(hash, version))
    }

    pub(super) fn leave_memory_queue(&mut self) {
        self.flash.take_if(|batch| batch.is_empty());
    }
}
