//! One turn of a link: connect, read, check the timeouts and write.

use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant};

use anyhow::{Context, ensure};

use super::state::{Link, Turn};
use crate::warm::sources::backlog::Backlog;
use crate::warm::sources::status::SourceState;
use crate::warm::sources::wire::Wire;

/// A connection that owes replies and stays silent for this long after the timeout is replaced.
const SILENCE: Duration = Duration::from_secs(3);
/// Each so many bytes that a source delivers extend its timeout by a millisecond, so that large
/// values do not count as slowness.
const BYTES_PER_MILLISECOND: u64 = 16 << 10;

impl Link<'_> {
    /// Reads, writes and checks the timeouts. Returns when the link needs its next turn, apart from
    /// the events of its socket.
    pub fn take_turn(&mut self, turn: &mut Turn<'_>) -> Option<Instant> {
        if !self.has_left
            && let Err(error) = self.exchange(turn)
        {
            self.disconnect(turn);
            if self.source.is_of_unused_family(&self.shared.sources) {
                log::info!("not using the address {}: {error:#}", self.source.target);
                self.source.state.store(SourceState::Unused);
                self.has_left = true;
            } else {
                self.shared.counters.errors.add(1);
                self.avoid(&format!("{error:#}"), turn);
            }
        }
        if self.has_left {
            self.disconnect(turn);
            self.backlog = Backlog::default();
        }
        self.source.pending_deletes.store(self.backlog.len(), Relaxed);
        let Some(wire) = &self.wire else { return (!self.has_left).then_some(self.check_at) };
        let has_more_to_send = wire.output.is_empty() && !self.backlog.is_all_sent();
        Some(match () {
            () if self.is_paused => turn.instant + Duration::from_millis(1),
            () if wire.is_readable || has_more_to_send => turn.instant,
            () if self.requests.is_empty() => self.check_at,
            () => self.reply_deadline().unwrap_or(turn.instant + self.timeout),
        })
    }

    fn exchange(&mut self, turn: &mut Turn<'_>) -> anyhow::Result<()> {
        if self.wire.is_none() && turn.instant >= self.check_at {
            self.connect(turn).context("cannot connect")?;
        }
        if self.reply_deadline().is_some_and(|deadline| turn.instant >= deadline) {
            // The reply may have come while this thread was not running.
            self.notice_event();
        }
        self.receive(turn)?;
        if self.is_paused {
            (self.active_at, self.resumed_at) = (turn.instant, turn.instant);
        }
        let is_drained = self.wire.as_ref().is_some_and(|wire| !wire.is_readable);
        if is_drained && self.reply_deadline().is_some_and(|deadline| turn.instant >= deadline) {
            self.shared.counters.timeouts.add(self.fetches.len() as u64);
            self.avoid(&format!("it did not answer within {} ms", self.timeout.as_millis()), turn);
        }
        let is_silent = turn.instant > self.active_at + self.timeout + SILENCE;
        ensure!(self.requests.is_empty() || !is_silent, "it has stopped answering");
        self.send_due_requests(turn);
        Ok(self.wire.as_mut().map_or(Ok(()), Wire::write)?)
    }

    /// When a source that is in use has to have answered its oldest request.
    fn reply_deadline(&self) -> Option<Instant> {
        let oldest = self.requests.front().filter(|_| self.source.state().is_usable())?;
        let wire = self.wire.as_ref()?;
        let earned = (wire.received_bytes - oldest.received_bytes) / BYTES_PER_MILLISECOND;
        Some(oldest.instant.max(self.resumed_at) + self.timeout + Duration::from_millis(earned))
    }
}
