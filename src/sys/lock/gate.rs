//! Who may enter: many readers or one writer. `protocol-tests/lock_model.rs` checks it with loom.
//!
//! A reader announces itself in its own cache line and then looks for a writer. A writer announces
//! itself and then looks at every reader's line. At least one of the two sees the other.

use std::hint::cold_path;
use std::sync::atomic::Ordering::{Relaxed, Release, SeqCst};

use crossbeam_utils::CachePadded;

use super::sync::{self, AtomicBool, AtomicU32, AtomicU64, Mutex, MutexGuard};

/// A writer reads every seat, so past this many threads share them.
const MAX_SEATS: usize = 16;

pub(super) struct Gate {
    /// The length is a power of two.
    seats: Box<[CachePadded<Seat>]>,
    writing: AtomicBool,
    /// Orders the writers, and lets readers sleep while one is inside.
    turn: Mutex<()>,
    /// How often a reader or writer could not enter at once.
    pub(super) waits: AtomicU64,
}

/// The readers that are inside. The first one leaves with a plain store, which unlike a decrement
/// does not wait for the loads and stores before it.
#[derive(Default)]
struct Seat {
    is_taken: AtomicBool,
    others: AtomicU32,
}

pub(super) struct Reading<'a> {
    seat: &'a Seat,
    is_first: bool,
}

impl Seat {
    #[inline(always)]
    fn enter(&self) -> Reading<'_> {
        let is_first = self.is_taken.compare_exchange(false, true, SeqCst, Relaxed).is_ok();
        if !is_first {
            cold_path();
            self.others.fetch_add(1, SeqCst);
        }
        Reading { seat: self, is_first }
    }

    #[inline]
    fn is_empty(&self) -> bool {
        !self.is_taken.load(SeqCst) && self.others.load(SeqCst) == 0
    }
}

pub(super) struct Writing<'a> {
    writing: &'a AtomicBool,
    _turn: MutexGuard<'a, ()>,
}

impl Gate {
    pub(super) fn new(threads: usize) -> Self {
        let seats = threads.next_power_of_two().min(MAX_SEATS);
        Self {
            seats: (0..seats).map(|_| CachePadded::default()).collect(),
            writing: AtomicBool::new(false),
            turn: Mutex::new(()),
            waits: AtomicU64::new(0),
        }
    }

    #[inline(always)]
    pub(super) fn read(&self, thread: usize) -> Reading<'_> {
        let reading = self.seats[thread & (self.seats.len() - 1)].enter();
        sync::order_store_before_load();
        if self.writing.load(SeqCst) { self.read_after_writer(reading) } else { reading }
    }

    #[cold]
    fn read_after_writer<'a>(&self, early: Reading<'a>) -> Reading<'a> {
        let seat = early.seat;
        drop(early);
        self.waits.fetch_add(1, Relaxed);
        let _turn = sync::lock(&self.turn);
        seat.enter()
    }

    #[inline]
    pub(super) fn write(&self) -> Writing<'_> {
        let turn = sync::try_lock(&self.turn);
        let mut waited = turn.is_none();
        let turn = turn.unwrap_or_else(|| sync::lock(&self.turn));
        self.writing.store(true, SeqCst);
        sync::order_store_before_load();
        for seat in &self.seats {
            let mut attempts = 0_u32;
            while !seat.is_empty() {
                sync::pause(attempts);
                attempts = attempts.saturating_add(1);
                waited = true;
            }
        }
        if waited {
            self.waits.fetch_add(1, Relaxed);
        }
        Writing { writing: &self.writing, _turn: turn }
    }
}

impl Drop for Reading<'_> {
    #[inline(always)]
    fn drop(&mut self) {
        if self.is_first {
            self.seat.is_taken.store(false, Release);
        } else {
            cold_path();
            self.seat.others.fetch_sub(1, Release);
        }
    }
}

impl Drop for Writing<'_> {
    #[inline]
    fn drop(&mut self) {
        self.writing.store(false, Release);
    }
}
