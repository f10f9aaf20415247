//! Matches a source's replies with their requests. Any reply that does not fit is an error.

use std::time::Duration;

use anyhow::{bail, ensure};

use super::state::{Incoming, Link, Request, Sent, Turn};
use crate::cache::{Deadline, Time};
use crate::client::{Garbage, Reply, ValueHeader, split_line};
use crate::warm::sources::answers::FetchedItem;
use crate::warm::sources::status::SourceState;

/// The most reads in one turn, so that one busy source cannot make another time out.
const READS_PER_TURN: usize = 4;

impl Link<'_> {
    pub(super) fn receive(&mut self, turn: &mut Turn<'_>) -> anyhow::Result<()> {
        for _ in 0..READS_PER_TURN {
            self.read_replies(turn)?;
            let Some(wire) = self.wire.as_mut().filter(|_| !self.is_paused && !self.has_left)
            else {
                return Ok(());
            };
            if !wire.read()? {
                return Ok(());
            }
            self.active_at = turn.instant;
        }
        self.read_replies(turn)
    }

    /// Consumes the input, up to an incomplete line or a value that has to wait for memory.
    fn read_replies(&mut self, turn: &mut Turn<'_>) -> anyhow::Result<()> {
        let Some(mut wire) = self.wire.take() else { return Ok(()) };
        self.is_paused = false;
        let outcome = loop {
            let step = match self.incoming.take() {
                Some(incoming) => self.read_value(incoming, wire.input(), turn),
                None => self.read_line(wire.input(), turn),
            };
            match step {
                Ok(bytes @ 1..) if !self.has_left => wire.consume(bytes),
                step => break step.map(drop),
            }
        };
        self.wire = Some(wire);
        outcome
    }

    /// Returns how much of the input it has used.
    fn read_line(&mut self, input: &[u8], turn: &mut Turn<'_>) -> anyhow::Result<usize> {
        let Some((line, line_bytes)) = split_line(input)? else { return Ok(0) };
        let &Sent { request, instant: sent, .. } =
            self.requests.front().ok_or_else(|| Garbage::of(line))?;
        match (request, Reply::parse(line)?) {
            (Request::Deletes(count), Reply::Done | Reply::Missing) => {
                self.backlog.confirm(turn.instant);
                self.shared.counters.deletes.add(1);
                if count > 1 {
                    self.requests[0].request = Request::Deletes(count - 1);
                    return Ok(line_bytes);
                }
            }
            (Request::Fetch, Reply::Missing) => self.answer_fetch(None, turn),
            (Request::Fetch, Reply::Value(header)) => {
                return Ok(if self.start_value(header, line, turn)? { line_bytes } else { 0 });
            }
            (Request::ReadOwnMark, Reply::Value(header)) => {
                ensure!(header.bytes == self.identity.run.len(), Garbage::of(line));
                let Some(run) = input[line_bytes..].get(..header.bytes + 2) else { return Ok(0) };
                if !run.starts_with(self.identity.run.as_bytes()) {
                    self.distrust(
                        "this node has warmed from it before, and did not stop cleanly",
                        turn,
                    );
                }
                self.requests.pop_front();
                return Ok(line_bytes + run.len());
            }
            (Request::Heartbeat, reply @ (Reply::Done | Reply::Missing)) => {
                self.owes_own_mark = reply == Reply::Missing && !self.has_refused_mark;
                self.note_heartbeat(sent, turn)
            }
            (request, reply) => self.take_control_reply(request, reply, line, turn)?,
        }
        self.requests.pop_front();
        Ok(line_bytes)
    }

    /// Takes the reply to a request of the handshake or about a mark.
    fn take_control_reply(
        &mut self,
        request: Request,
        reply: Reply<'_>,
        line: &[u8],
        turn: &mut Turn<'_>,
    ) -> anyhow::Result<()> {
        match (request, reply) {
            (Request::Login, _) if line == b"STORED" => {}
            (Request::Login, Reply::Error) => bail!("it refused the login"),
            (Request::Noop, Reply::Noop) => {}
            (Request::Noop, Reply::UnknownCommand) => {
                self.refuse("it lacks the meta commands, which came with memcached 1.6", turn);
                self.has_left = true;
            }
            (Request::Noop, _) if line.ends_with(b"unauthenticated") => {
                bail!("it needs a login; give one with --warm-login")
            }
            (Request::Greeting, _) if line == b"SELF" => {
                log::info!("not warming from {}, which is this node", self.source.target);
                self.leave(SourceState::Own, turn);
                self.has_left = true;
            }
            (Request::Greeting, Reply::Done | Reply::UnknownCommand) => self.is_warming = false,
            (Request::Greeting, _) if line == b"WARMING" => self.is_warming = true,
            (Request::AddOwnMark | Request::SetOutdatedMark, _)
                if matches!(line, b"STORED" | b"NOT_STORED") => {}
            (Request::AddOwnMark | Request::SetOutdatedMark, Reply::Error) => {
                self.note_refused_mark(request, line)
            }
            (Request::ReadOwnMark, Reply::Missing) => {}
            (Request::ReadOutdatedMark, Reply::Done) => {
                self.distrust("a node has flushed, or has stopped warming from it", turn);
                // It has the mark already.
                self.owes_outdated_mark &= self.is_verified;
            }
            (Request::ReadOutdatedMark, Reply::Missing) => self.note_verified(),
            (Request::RemoveOwnMark, Reply::Done | Reply::Missing) => self.has_left = true,
            _ => return Err(Garbage::of(line).into()),
        }
        Ok(())
    }

    fn answer_fetch(&mut self, item: Option<FetchedItem>, turn: &mut Turn<'_>) {
        if self.abandoned_fetches > 0 {
            self.abandoned_fetches -= 1;
        } else if let Some(fetch) = self.fetches.pop_front() {
            turn.answers.add(fetch.number, item, turn.now);
        }
    }

    /// Returns false if the value has to wait for memory.
    fn start_value(
        &mut self,
        header: ValueHeader,
        line: &[u8],
        turn: &Turn<'_>,
    ) -> Result<bool, Garbage> {
        let fetch = self.fetches.front().filter(|_| self.abandoned_fetches == 0);
        let is_complete = header.flags.is_some() && header.ttl.is_some();
        if fetch.is_some_and(|fetch| !is_complete || header.opaque != Some(fetch.number)) {
            return Err(Garbage::of(line));
        }
        let wanted = fetch.filter(|_| turn.answers.admits(header.bytes));
        let value = wanted.and_then(|fetch| turn.answers.start_value(fetch.number, header.bytes));
        self.is_paused = wanted.is_some() && value.is_none();
        if !self.is_paused {
            self.incoming = Some(Incoming { header, missing_bytes: header.bytes, value });
        }
        Ok(!self.is_paused)
    }

    /// Returns how much of the input it has used.
    fn read_value(
        &mut self,
        mut incoming: Incoming,
        input: &[u8],
        turn: &mut Turn<'_>,
    ) -> anyhow::Result<usize> {
        let (part, rest) = input.split_at(incoming.missing_bytes.min(input.len()));
        incoming.missing_bytes -= part.len();
        incoming.value.iter_mut().for_each(|(value, _)| _ = value.fill(part));
        if rest.len() < 2 {
            self.incoming = Some(incoming);
            return Ok(part.len());
        }
        ensure!(rest.starts_with(b"\r\n"), "a value does not end where its length says");
        let item = self.fetches.front().and_then(|fetch| incoming.into_item(fetch.time));
        self.answer_fetch(item, turn);
        self.requests.pop_front();
        Ok(part.len() + 2)
    }
}

impl Incoming {
    fn into_item(self, asked_at: Time) -> Option<FetchedItem> {
        let (header, (value, _room)) = (self.header, self.value?);
        let seconds = u64::try_from(header.ttl?).ok().map(Duration::from_secs);
        Some(FetchedItem {
            value: value.finish()?,
            flags: header.flags?,
            deadline: seconds.map_or(Deadline::NEVER, |left| Deadline::after(asked_at, left)),
            is_stale: header.is_stale,
            // Any read wins the lease of a stale item, so its holder may be another node's fetch,
            // which will never refresh the item.
            is_leased: header.is_leased && !header.is_stale,
            _room,
        })
    }
}
