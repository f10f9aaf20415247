//! What is sent to a source.

use std::time::Duration;

use super::state::{AskedFetch, Link, Request, Sent, Turn};
use crate::client;
use crate::warm::sources::answers::FetchNumber;
use crate::warm::sources::marks::{self, Identity};
use crate::warm::sources::wire::Wire;

/// How often a trusted source is checked. The check also keeps the node's mark from being evicted.
const HEARTBEAT_INTERVAL: Duration = Duration::from_secs(1);
/// How much of a long backlog is copied to the output at a time.
const BACKLOG_STEP_BYTES: usize = 32 << 10;

impl Link<'_> {
    /// Asks for a key, if the source can be used. Returns whether it was asked.
    pub fn fetch(&mut self, key: &[u8], number: FetchNumber, turn: &Turn<'_>) -> bool {
        if !self.source.state().is_usable() || self.wire.is_none() {
            return false;
        }
        self.send_deletes(usize::MAX, turn);
        self.expect(Request::Fetch, turn);
        let Some(wire) = &mut self.wire else { return false };
        // `u` leaves the source's LRU as it is.
        client::write_meta("mg", key, &mut wire.output);
        wire.output.extend(b" v f t u O");
        wire.output.extend(itoa::Buffer::new().format(number).as_bytes());
        wire.output.extend(b"\r\n");
        self.fetches.push_back(AskedFetch { number, time: turn.now });
        true
    }

    /// A peer's delete is not passed to a source that would pass it on, since it could come back.
    pub fn delete(&mut self, key: &[u8], is_from_peer: bool) {
        if self.source.state().is_followed() && !(is_from_peer && self.is_warming) {
            self.backlog.add(key);
        }
    }

    pub(super) fn connect(&mut self, turn: &Turn<'_>) -> anyhow::Result<()> {
        let credentials = &self.shared.credentials;
        self.wire =
            Some(Wire::connect(&self.source.target, credentials, (turn.registry, self.token))?);
        if let Some(login) = credentials.login_request() {
            self.send(login, Request::Login, turn);
        }
        let Identity { key, run } = self.identity;
        self.send("mn\r\n", Request::Noop, turn);
        self.send(format!("warm peer {run}\r\n"), Request::Greeting, turn);
        self.send(self.identity.add_request(), Request::AddOwnMark, turn);
        self.send(format!("mg {key} v\r\n"), Request::ReadOwnMark, turn);
        // Early releases of memcached 1.6 refuse an `mg` without a flag.
        self.send(format!("mg {} s\r\n", marks::OUTDATED), Request::ReadOutdatedMark, turn);
        Ok(())
    }

    fn send(&mut self, bytes: impl AsRef<[u8]>, request: Request, turn: &Turn<'_>) {
        if let Some(wire) = &mut self.wire {
            wire.output.extend_from_slice(bytes.as_ref());
            self.expect(request, turn);
        }
    }

    fn expect(&mut self, request: Request, turn: &Turn<'_>) {
        if self.requests.is_empty() {
            self.active_at = turn.instant;
        }
        let received_bytes = self.wire.as_ref().map_or(0, |wire| wire.received_bytes);
        self.requests.push_back(Sent { request, instant: turn.instant, received_bytes });
    }

    fn send_deletes(&mut self, limit_bytes: usize, turn: &Turn<'_>) {
        if let Some(wire) = &mut self.wire
            && let count @ 1.. = self.backlog.send(&mut wire.output, limit_bytes)
        {
            self.expect(Request::Deletes(count), turn);
        }
    }

    pub(super) fn send_due_requests(&mut self, turn: &Turn<'_>) {
        if self.wire.is_none() {
            return;
        }
        if std::mem::take(&mut self.owes_own_mark) {
            self.send(self.identity.add_request(), Request::AddOwnMark, turn);
        }
        if std::mem::take(&mut self.owes_outdated_mark) {
            self.send(self.identity.outdated_request(), Request::SetOutdatedMark, turn);
        }
        self.send_deletes(BACKLOG_STEP_BYTES, turn);
        if !self.backlog.is_all_sent() || turn.instant < self.check_at {
            return;
        }
        if !self.is_leaving {
            let line = format!("mg {} s\r\n", self.identity.key);
            self.send(line, Request::Heartbeat, turn);
            self.check_at = turn.instant + HEARTBEAT_INTERVAL;
        } else if self.requests.is_empty() {
            // Only now, because the mark has to stay if anything before it fails.
            self.send(format!("md {}\r\n", self.identity.key), Request::RemoveOwnMark, turn);
        }
    }
}
