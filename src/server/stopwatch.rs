//! Times a sample of a worker's requests, for `stats traffic`.
//!
//! The time runs from when `epoll` reports a connection until its replies have been handed to the
//! socket. So it includes the turns of the connections that were ahead, and any wait for flash,
//! memory or another server. Requests that arrive together are timed as one.

use std::io;
use std::time::Duration;

use arrayvec::ArrayVec;

use super::connection::ConnectionState;
use super::worker_state::WorkerState;
use crate::cache::Wait;

/// On average, one in this many reports of a ready connection is timed.
const ONE_IN: usize = 16;
/// Keeps the search at the end of each turn short when thousands of requests are waiting.
const MOST_RUNNING: usize = 64;

#[derive(Default)]
pub(super) struct Stopwatch {
    /// How many ready connections to pass over before the next one is timed.
    gap: usize,
    /// The slot of each connection that is being timed, and when its time began.
    running: ArrayVec<(usize, Duration), MOST_RUNNING>,
}

impl Stopwatch {
    /// Starts timing some of the connections that `epoll` has just reported.
    #[inline]
    pub(super) fn start(&mut self, slots: &[usize], worker: &WorkerState) {
        while let Some(&slot) = slots.get(self.gap) {
            _ = self.running.try_push((slot, worker.control.clock.running()));
            // A random gap cannot line up with a pattern in the traffic.
            self.gap += fastrand::usize(1..2 * ONE_IN);
        }
        self.gap -= slots.len();
    }

    /// Notes the end of a connection's turn, which left it in `state`. A turn without replies, such
    /// as one for a handshake or for part of an upload, is not counted.
    #[inline]
    pub(super) fn end_turn(
        &mut self,
        slot: usize,
        has_replies: bool,
        state: &io::Result<ConnectionState>,
        worker: &WorkerState,
    ) {
        let is_waiting =
            matches!(state, Ok(ConnectionState::Waiting(wait)) if !matches!(wait, Wait::Turn));
        if !is_waiting
            && let Some(start) = self.cancel(slot)
            && has_replies
        {
            let time = worker.control.clock.running().saturating_sub(start);
            worker.context.counters.request_times.add(time);
        }
    }

    /// Stops timing a connection. Returns when its time began, if it was being timed.
    #[inline]
    pub(super) fn cancel(&mut self, slot: usize) -> Option<Duration> {
        let index = self.running.iter().position(|&(timed, _)| timed == slot)?;
        Some(self.running.swap_remove(index).1)
    }
}
