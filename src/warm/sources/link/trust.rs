//! When a source is avoided, trusted again, refused and released.

use std::collections::VecDeque;
use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant};

use super::state::{Link, Request, Turn};
use crate::client::Garbage;
use crate::warm::sources::backlog::Backlog;
use crate::warm::sources::marks;
use crate::warm::sources::status::SourceState;
use crate::warm::sources::succession::PassedSource;

/// The pause before a source is tried again doubles between these two while it keeps failing.
const SHORTEST_PAUSE: Duration = Duration::from_millis(20);
const LONGEST_PAUSE: Duration = Duration::from_secs(2);
/// A source that has worked for this long after a pause gets the shortest pause again.
const RECOVERY: Duration = Duration::from_millis(500);
/// A fault this long after the previous one starts a new outage, which is logged.
const OUTAGE_GAP: Duration = Duration::from_secs(10);

impl Link<'_> {
    pub fn mark_outdated(&mut self) {
        self.owes_outdated_mark |= self.source.state().is_followed();
    }

    /// Stops using the source, and starts to deliver what it is owed.
    pub fn release(&mut self, turn: &mut Turn<'_>) {
        if self.source.state().is_followed() {
            self.leave(SourceState::Released, turn);
        }
    }

    /// Leaves the source as it is if its address is among those that another process will use.
    pub fn hand_over(&mut self, addresses: &[String], turn: &mut Turn<'_>) -> PassedSource {
        let address = self.source.target.address_text();
        let is_followed = self.source.state().is_followed() && addresses.contains(&address);
        let mut passed = PassedSource {
            address,
            is_followed,
            is_verified: self.is_verified,
            deletes: String::new(),
        };
        if is_followed {
            passed.deletes = self.backlog.encode_base64();
            self.leave(SourceState::Released, turn);
            self.has_left = true;
        }
        passed
    }

    /// Goes on where the process that this one replaces has left off.
    pub fn inherit(&mut self, passed: &PassedSource) {
        if let Some(backlog) = Backlog::from_base64(&passed.deletes) {
            (self.backlog, self.is_verified) = (backlog, passed.is_verified);
        } else {
            self.source.state.store(SourceState::Refused);
            self.has_left = true;
        }
    }

    /// Stops using a source whose deletes no longer fit in memory.
    pub fn give_up(&mut self, turn: &mut Turn<'_>) {
        let missed = self.backlog.len();
        self.disconnect(turn);
        self.backlog = Backlog::default();
        self.refuse(&format!("it has missed {missed} deletes, and no more can be kept"), turn);
    }

    pub(super) fn refuse(&mut self, reason: &str, turn: &mut Turn<'_>) {
        log::error!("not warming from {}: {reason}", self.source.target);
        self.owes_outdated_mark = true;
        self.leave(SourceState::Refused, turn);
    }

    pub(super) fn leave(&mut self, state: SourceState, turn: &mut Turn<'_>) {
        self.source.state.store(state);
        self.abandon_fetches(turn);
        (self.is_leaving, self.check_at) = (true, turn.instant);
    }

    pub(super) fn disconnect(&mut self, turn: &mut Turn<'_>) {
        self.abandon_fetches(turn);
        self.owes_outdated_mark |=
            self.requests.iter().any(|it| matches!(it.request, Request::SetOutdatedMark));
        (self.wire, self.incoming, self.is_paused) = (None, None, false);
        (self.requests, self.abandoned_fetches) = (VecDeque::new(), 0);
        self.backlog.rewind();
    }

    /// Answers the open fetches as misses.
    pub(super) fn abandon_fetches(&mut self, turn: &mut Turn<'_>) {
        self.abandoned_fetches += self.fetches.len();
        self.incoming.iter_mut().for_each(|incoming| incoming.value = None);
        self.fetches.drain(..).for_each(|fetch| turn.answers.add(fetch.number, None, turn.now));
    }

    /// Asks the source for no more items until a heartbeat has come back in time.
    pub(super) fn avoid(&mut self, reason: &str, turn: &mut Turn<'_>) {
        self.source.faults.add(1);
        self.abandon_fetches(turn);
        if self.source.state().is_usable() {
            self.source.state.store(SourceState::Avoided);
        }
        let previous = self.failed_at.replace(turn.instant);
        if previous.is_none_or(|then| turn.instant > then + OUTAGE_GAP) {
            log::warn!("avoiding the source {} for now: {reason}", self.source.target);
        }
        if previous.is_none_or(|then| turn.instant > then + self.pause + RECOVERY) {
            self.pause = SHORTEST_PAUSE;
        }
        self.check_at = turn.instant + self.pause;
        self.pause = (2 * self.pause).min(LONGEST_PAUSE);
    }

    /// Refuses a source for a mark that it had before this run. A later mark is another node's, and
    /// concerns that node's keys.
    pub(super) fn distrust(&mut self, cause: &str, turn: &mut Turn<'_>) {
        // A link that is leaving already will remove the mark that has given the warning.
        self.owes_outdated_mark |= !self.is_verified;
        if !self.is_verified && self.source.state().is_followed() {
            let mark = marks::OUTDATED;
            let reason = format!(
                "{cause}, so it may hold old values. Remove --warm-from, or else empty the source \
                 or send it `delete {mark}`"
            );
            self.refuse(&reason, turn);
        }
    }

    pub(super) fn note_verified(&mut self) {
        self.is_verified |= self.source.state().is_followed();
        self.source.has_answered.store(true, Relaxed);
        if self.source.state() == SourceState::Connecting {
            log::info!("warming from {}", self.source.target);
            self.source.state.store(SourceState::Trusted);
        }
    }

    /// A heartbeat is sent after every delete so far, so its reply shows that the source has them.
    pub(super) fn note_heartbeat(&mut self, sent: Instant, turn: &Turn<'_>) {
        if self.source.state() != SourceState::Avoided {
            return;
        }
        if turn.instant > sent + self.timeout {
            self.check_at = self.check_at.min(turn.instant + self.pause);
        } else if self.is_verified {
            log::info!("the source {} has caught up", self.source.target);
            self.source.state.store(SourceState::Trusted);
        }
    }

    pub(super) fn note_refused_mark(&mut self, request: Request, line: &[u8]) {
        if !std::mem::replace(&mut self.has_refused_mark, true) {
            log::warn!(
                "the source {} takes no mark ({}), so a later start with --warm-from may trust it \
                 wrongly",
                self.source.target,
                Garbage::of(line)
            );
        }
        // The node's own mark is then left in place, as the next best thing.
        self.has_left |= self.is_leaving && matches!(request, Request::SetOutdatedMark);
    }
}
