//! What a connection remembers of the items that are being fetched for it from other servers.
//! `src/warm` does the fetching.

use std::sync::Arc;
use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::{AcqRel, Acquire};
use std::task::Waker;

use crate::cache::item::KeyHash;

/// The fetches that one connection has started together.
#[derive(Default)]
pub struct PendingFetches {
    batch: Option<Box<FetchBatch>>,
    /// The client is a node that warms from this one. Its misses are not fetched from this node's
    /// own sources, so that two nodes that name each other cannot loop.
    pub is_peer: bool,
}

struct FetchBatch {
    keys: foldhash::HashSet<KeyHash>,
    countdown: Arc<Countdown>,
}

/// Counts the fetches that a thread waits for, and wakes the thread after the last.
pub struct Countdown {
    left: AtomicUsize,
    waker: Waker,
}

/// One fetch's place in a [`Countdown`]. Dropping it counts the fetch as finished.
pub struct Ticket(Arc<Countdown>);

impl Countdown {
    pub fn new(waker: Waker) -> Arc<Self> {
        Arc::new(Self { left: AtomicUsize::new(0), waker })
    }

    pub fn ticket(self: &Arc<Self>) -> Ticket {
        self.left.fetch_add(1, AcqRel);
        Ticket(Arc::clone(self))
    }

    pub fn has_ended(&self) -> bool {
        self.left.load(Acquire) == 0
    }
}

impl Drop for Ticket {
    fn drop(&mut self) {
        if self.0.left.fetch_sub(1, AcqRel) == 1 {
            self.0.waker.wake_by_ref();
        }
    }
}

impl PendingFetches {
    #[inline]
    pub fn are_in_flight(&self) -> bool {
        self.batch.as_ref().is_some_and(|batch| !batch.countdown.has_ended())
    }

    /// Whether the batch has asked for this key. If the key is still absent, it is a miss.
    pub fn include(&self, hash: KeyHash) -> bool {
        self.batch.as_ref().is_some_and(|batch| batch.keys.contains(&hash))
    }

    /// Adds a key to the batch. The first key of a batch brings the `waker` for all of them.
    pub fn add(&mut self, hash: KeyHash, waker: &Waker) -> Ticket {
        let batch = self.batch.get_or_insert_with(|| {
            FetchBatch { keys: Default::default(), countdown: Countdown::new(waker.clone()) }.into()
        });
        batch.keys.insert(hash);
        batch.countdown.ticket()
    }

    /// Forgets the batch. Its fetches go on, and their items still enter the cache.
    #[inline]
    pub fn clear(&mut self) {
        self.batch = None;
    }

    pub fn held_bytes(&self) -> usize {
        self.batch.as_ref().map_or(0, |batch| batch.keys.capacity() * size_of::<KeyHash>())
    }
}
