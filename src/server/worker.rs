//! One event loop, and the connections that it owns.

use std::collections::BTreeSet;
use std::io;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use arrayvec::ArrayVec;
use mio::{Events, Interest, Poll, Registry, Token, Waker};
use parking_lot::Mutex;
use slab::Slab;

use super::acceptor::Acceptor;
use super::budget::{Contention, LEAST_STALL_TIMEOUT};
use super::connection::{CloseReason, Connection, ConnectionState, Turn};
use super::control::Control;
use super::inbox::{Departure, Inbox};
use super::stopwatch::Stopwatch;
use super::transport::Transport;
use super::worker_state::WorkerState;
use super::{departure, event_loop};
use crate::cache::{Lookahead, Wait};
use crate::protocol::Context;

const WAKER: Token = Token(usize::MAX);
const LISTENERS: Token = Token(usize::MAX - 1);
const EVENTS_PER_WAIT: usize = 256;
const GROUP_CONNECTIONS: usize = 32;
/// While at most this many connections are ready, each is sent its replies as soon as it is served.
const FEW_CONNECTIONS: usize = 4;
/// The interval of three chores: sending watchers their lines, retrying requests that wait for
/// memory, and taking flash values from clients that are not reading.
const RETRY_INTERVAL: Duration = Duration::from_millis(10);
/// While one worker accepts clients, another that is woken does not wait for it. It looks again
/// after this long, in case the first has just missed the new client.
const BUSY_ACCEPTOR_INTERVAL: Duration = Duration::from_millis(1);
/// How often stalled and idle connections are looked for, while there may be any.
const TIMEOUT_CHECK_INTERVAL: Duration = Duration::from_millis(250);

/// The turns in progress, each with its connection's slot number.
type TurnGroup = ArrayVec<(usize, io::Result<Turn>), GROUP_CONNECTIONS>;
/// A connection whose buffers overdrew the transfer budget, and the state that it asked for.
type OverBudget = (usize, io::Result<ConnectionState>);

struct ConnectionSlot {
    connection: Connection,
    /// While this is `Waiting` or `Watching`, the slot's number is in the worker's matching queue.
    state: ConnectionState,
}

impl ConnectionSlot {
    #[inline]
    fn awaits_client(&self) -> bool {
        matches!(self.state, ConnectionState::Reading | ConnectionState::Writing)
    }

    /// Registers the socket for writability only while the connection has output that it cannot
    /// send.
    #[inline]
    fn listen_for(
        &mut self,
        state: ConnectionState,
        registry: &Registry,
        token: Token,
    ) -> io::Result<ConnectionState> {
        let socket = &mut self.connection.transport.socket;
        match (self.state.is_writing(), state.is_writing()) {
            (false, true) => {
                registry.reregister(socket, token, Transport::interest() | Interest::WRITABLE)?
            }
            (true, false) => registry.reregister(socket, token, Transport::interest())?,
            _ => {}
        }
        Ok(state)
    }
}

pub(super) struct Worker {
    poll: Poll,
    inbox: Arc<Inbox>,
    acceptor: Arc<Mutex<Acceptor>>,
    number: usize,
    /// When to run the acceptor, if clients may be waiting.
    accept_at: Option<Duration>,
    slots: Slab<ConnectionSlot>,
    state: WorkerState,
    /// Slots that wait for [`Wait::Turn`].
    turns: Vec<usize>,
    /// Slots that wait for [`Wait::Budget`] or are watching. They run every [`RETRY_INTERVAL`].
    retries: Vec<usize>,
    /// Slots that wait for [`Wait::Flash`] or [`Wait::Fetch`].
    parked: Vec<usize>,
    /// Slots whose socket was full while they held values from flash.
    flash_holders: BTreeSet<usize>,
    retry_at: Duration,
    /// `None` while no connection can stall or time out, so that an idle worker never wakes.
    timeout_check_at: Option<Duration>,
    stopwatch: Stopwatch,
}

impl Worker {
    pub(super) fn new(
        mut context: Context,
        control: &Arc<Control>,
        acceptor: &Arc<Mutex<Acceptor>>,
    ) -> io::Result<(Self, Arc<Inbox>)> {
        let poll = Poll::new()?;
        let inbox = Inbox::new(Waker::new(poll.registry(), WAKER)?);
        context.cache.set_waker(Arc::clone(&inbox).into());
        let number = acceptor.lock().add_worker(&inbox, poll.registry(), LISTENERS)?;
        let worker = Self {
            poll,
            inbox: Arc::clone(&inbox),
            acceptor: Arc::clone(acceptor),
            number,
            accept_at: None,
            slots: Slab::new(),
            state: WorkerState::new(context, Arc::clone(control)),
            turns: Vec::new(),
            retries: Vec::new(),
            parked: Vec::new(),
            flash_holders: BTreeSet::new(),
            retry_at: Duration::ZERO,
            timeout_check_at: None,
            stopwatch: Stopwatch::default(),
        };
        Ok((worker, inbox))
    }

    pub(super) fn run(mut self) {
        let mut events = Events::with_capacity(EVENTS_PER_WAIT);
        let mut due = Vec::new();
        while !self.inbox.is_closed() {
            let timeout = self.timeout();
            event_loop::wait(&mut self.poll, &mut events, timeout);
            for event in &events {
                match self.slots.get_mut(event.token().0) {
                    Some(slot) => {
                        slot.connection.notice(event);
                        due.extend(slot.awaits_client().then_some(event.token().0));
                    }
                    None if event.token() == LISTENERS => self.accept_at = Some(Duration::ZERO),
                    None => {
                        self.add_new_connections();
                        self.unpark();
                        if let Some(departure) = self.inbox.take_departure() {
                            return self.depart(departure);
                        }
                    }
                }
            }
            self.stopwatch.start(&due, &self.state);
            due.append(&mut self.turns);
            self.give_turns(&due);
            due.clear();
            if self.accept_at.is_some_and(|at| self.running() >= at) {
                self.accept_at = match self.acceptor.try_lock() {
                    Some(mut acceptor) => acceptor.accept(self.number),
                    None => Some(self.running() + BUSY_ACCEPTOR_INTERVAL),
                };
                self.add_new_connections();
            }
            if self.needs_retry() && self.running() >= self.retry_at {
                self.retry();
            }
            if self.timeout_check_at.is_some_and(|at| self.running() >= at) {
                self.check_timeouts();
            }
            self.state.context.submit_queued();
        }
    }

    #[cold]
    fn depart(mut self, Departure { _serving: serving, channel }: Departure) {
        self.state.context.submit_queued();
        drop(serving);
        let connections = self.slots.drain().map(|slot| slot.connection);
        let connections = connections.chain(self.inbox.take_arrivals()).collect();
        departure::run(connections, &mut self.state, &self.inbox, &channel);
    }

    #[inline]
    fn needs_retry(&self) -> bool {
        !self.retries.is_empty() || !self.flash_holders.is_empty()
    }

    /// While a transfer on any worker waits for the budget, frees the flash values of the clients
    /// that are not reading. Those values can be read again later.
    fn release_flash_values(&mut self) {
        let (is_awaited, running) =
            (self.state.context.service.cache.budget().is_awaited(), self.running());
        self.flash_holders.retain(|&number| {
            let slot = self.slots.get_mut(number).filter(|slot| slot.state.is_writing());
            let Some(ConnectionSlot { connection, .. }) = slot else { return false };
            if is_awaited {
                connection.release_flash_values(running);
            }
            connection.holds_flash_values()
        });
    }

    /// Gives a turn to each slot in `retries`. The newest go first, because under overload the
    /// oldest clients are the likeliest to have given up.
    fn retry(&mut self) {
        self.retry_at = self.running() + RETRY_INTERVAL;
        self.release_flash_values();
        let newest_first: Vec<_> = self.retries.drain(..).rev().collect();
        self.give_turns(&newest_first);
        self.retries.reverse();
    }

    fn running(&self) -> Duration {
        self.state.control.clock.running()
    }

    #[inline]
    fn timeout(&self) -> Option<Duration> {
        if !self.turns.is_empty() {
            return Some(Duration::ZERO);
        }
        let retry_at = self.needs_retry().then_some(self.retry_at);
        retry_at
            .into_iter()
            .chain(self.timeout_check_at)
            .chain(self.accept_at)
            .min()
            .map(|at| at.saturating_sub(self.running()))
    }

    fn add_new_connections(&mut self) {
        for connection in self.inbox.take_arrivals() {
            let number =
                self.slots.insert(ConnectionSlot { connection, state: ConnectionState::Reading });
            let transport = &mut self.slots[number].connection.transport;
            let registry = self.poll.registry();
            if let Err(error) =
                registry.register(&mut transport.socket, Token(number), Transport::interest())
            {
                self.set_state(number, Err(error));
            } else if transport.is_handshaking() || self.slots[number].connection.has_work() {
                // A first turn starts a handshake's stall timeout, in case the client never sends
                // anything. A connection from the process that this one replaces may bring input.
                self.set_state(number, Ok(ConnectionState::Waiting(Wait::Turn)));
            }
        }
        if self.state.context.service.config.connections.idle_timeout.is_some() {
            self.schedule_timeout_check();
        }
    }

    /// Queues a turn for each connection whose flash reads or fetches have finished or timed out.
    fn unpark(&mut self) {
        let is_ready = |number: &mut usize| !self.slots[*number].connection.is_parked(&self.state);
        self.turns.extend(self.parked.extract_if(.., is_ready));
    }

    /// Gives each of these slots a turn, in groups. The connections of a group all read, are then
    /// all served, and then all write. So their keys can be prefetched together, and the same code
    /// runs many times in a row, which keeps it in the processor's caches.
    #[inline]
    fn give_turns(&mut self, numbers: &[usize]) {
        // At most half of the replies are held back. If all were, every client would be waiting at
        // once, and the worker would then sit idle until their next requests came.
        let most_delayed = numbers.len().saturating_sub(FEW_CONNECTIONS) / 2;
        let mut numbers = numbers.iter().copied().peekable();
        while numbers.peek().is_some() {
            let mut group = TurnGroup::new();
            while !group.is_full()
                && self.state.has_room()
                && let Some(number) = numbers.next()
            {
                // The connection may have been closed to free memory for an earlier group.
                if let Some(slot) = self.slots.get_mut(number) {
                    group.push((number, slot.connection.begin_turn(&mut self.state)));
                }
            }
            if group.len() > 1 {
                self.look_ahead(&group);
            }
            let (mut served, mut over_budget) = (TurnGroup::new(), Vec::new());
            for (number, mut turn) in group.drain(..) {
                if let Ok(turn) = &mut turn {
                    self.slots[number].connection.serve(&mut self.state, turn);
                }
                served.push((number, turn));
                if served.len() > most_delayed || self.state.must_send() {
                    self.finish_turns(&mut served, &mut over_budget);
                }
            }
            self.finish_turns(&mut served, &mut over_budget);
            self.state.clear();
            if !over_budget.is_empty() {
                self.shed_connections(over_budget);
            }
        }
    }

    #[inline]
    fn look_ahead(&self, group: &TurnGroup) {
        let mut ahead = Lookahead::default();
        for (number, turn) in group {
            if let Ok(turn) = turn {
                self.slots[*number].connection.look_ahead(&self.state, turn, &mut ahead);
            }
        }
        self.state.context.cache.prefetch_items(&mut ahead);
    }

    fn finish_turns(&mut self, served: &mut TurnGroup, over_budget: &mut Vec<OverBudget>) {
        for (number, turn) in served.drain(..) {
            let connection = &mut self.slots[number].connection;
            let has_replies = turn.as_ref().is_ok_and(Turn::has_replies);
            let state = turn.and_then(|turn| connection.finish_turn(&mut self.state, turn));
            self.stopwatch.end_turn(number, has_replies, &state, &self.state);
            if std::mem::take(&mut self.state.has_overdrawn) {
                over_budget.push((number, state));
            } else {
                self.set_state(number, state);
            }
        }
    }

    /// The last resort when connections' buffers have overdrawn the transfer budget. It closes the
    /// connections that have been stalled longest. If that frees too little, it also closes those
    /// in `over_budget`.
    #[cold]
    fn shed_connections(&mut self, over_budget: Vec<OverBudget>) {
        let (budget, running) =
            (Arc::clone(self.state.context.service.cache.transfers()), self.running());
        let waiting = self.slots.iter().filter(|(number, slot)| {
            slot.awaits_client() && over_budget.iter().all(|(over, _)| over != number)
        });
        let mut stalled: Vec<_> = waiting
            .filter_map(|(number, slot)| Some((slot.connection.holding()?.1, number)))
            .filter(|&(since, _)| running >= since + LEAST_STALL_TIMEOUT)
            .collect();
        stalled.sort_unstable();
        // Free a little more than is needed, so that the next group does not have to search again.
        let is_tight = || budget.available() < budget.limit() / 64;
        for (_, number) in stalled.into_iter().take_while(|_| is_tight()) {
            self.close(number, CloseReason::Stalled);
        }
        for (number, state) in over_budget {
            let closing = Ok(ConnectionState::Close(CloseReason::Stalled));
            self.set_state(number, if budget.is_overdrawn() { closing } else { state });
        }
    }

    #[inline]
    fn set_state(&mut self, number: usize, state: io::Result<ConnectionState>) {
        let slot = &mut self.slots[number];
        let state =
            state.and_then(|state| slot.listen_for(state, self.poll.registry(), Token(number)));
        slot.state = state.unwrap_or_else(|error| {
            log::debug!("client {}: {error}", slot.connection.peer.address);
            if slot.connection.transport.is_handshaking() {
                self.state.control.report_failed_handshake(&slot.connection.peer.address, &error);
            }
            ConnectionState::Close(CloseReason::Error)
        });
        let is_holding = slot.connection.holding().is_some();
        match slot.state {
            ConnectionState::Writing if slot.connection.holds_flash_values() => {
                _ = self.flash_holders.insert(number)
            }
            ConnectionState::Reading | ConnectionState::Writing => {}
            ConnectionState::Waiting(Wait::Turn) => self.turns.push(number),
            ConnectionState::Waiting(Wait::Budget) | ConnectionState::Watching => {
                self.retries.push(number)
            }
            ConnectionState::Waiting(Wait::Flash | Wait::Fetch) => self.parked.push(number),
            ConnectionState::Close(reason) => self.close(number, reason),
        }
        if is_holding {
            self.schedule_timeout_check();
        }
    }

    fn schedule_timeout_check(&mut self) {
        if self.timeout_check_at.is_none() {
            self.timeout_check_at = Some(self.running() + TIMEOUT_CHECK_INTERVAL);
        }
    }

    /// Closes the connections that have stalled or been idle for too long.
    fn check_timeouts(&mut self) {
        // A flash read that times out does not wake the worker, so such reads are found here.
        self.unpark();
        let overdue: Vec<_> = self.overdue().map(|(number, _)| number).collect();
        if !overdue.is_empty() {
            // Each gets a last turn first. Its socket may have room by now, or the delay may have
            // come from the whole process being stopped.
            overdue.iter().for_each(|&number| self.slots[number].connection.assume_readable());
            self.give_turns(&overdue);
            let still_overdue =
                self.overdue().filter(|(number, _)| overdue.binary_search(number).is_ok());
            for (number, reason) in still_overdue.collect::<Vec<_>>() {
                self.close(number, reason);
            }
        }
        self.timeout_check_at = None;
        let times_out = self.state.context.service.config.connections.idle_timeout.is_some();
        if self.slots.iter().any(|(_, slot)| times_out || slot.connection.holding().is_some()) {
            self.schedule_timeout_check();
        }
    }

    /// The connections that have stalled or been idle for too long, in slot order.
    fn overdue(&self) -> impl Iterator<Item = (usize, CloseReason)> {
        let limits = &self.state.context.service.config.connections;
        let contention = Contention::on(&self.state.context.service.cache);
        let (running, now) = (self.running(), self.state.control.clock.now());
        let has_stalled = move |connection: &Connection| {
            connection.holding().is_some_and(|(holding, since)| {
                contention
                    .stall_limit(holding, limits.stall_timeout)
                    .is_some_and(|limit| running >= since + limit)
            })
        };
        let is_idle = move |connection: &Connection| {
            let timeout = limits.idle_timeout.filter(|_| !connection.is_watching());
            timeout.is_some_and(|timeout| {
                u64::from(connection.peer.idle_seconds(now.time)) > timeout.as_secs()
            })
        };
        self.slots.iter().filter(|(_, slot)| slot.awaits_client()).filter_map(
            move |(number, slot)| {
                let stalled = has_stalled(&slot.connection).then_some(CloseReason::Stalled);
                Some((
                    number,
                    stalled.or_else(|| is_idle(&slot.connection).then_some(CloseReason::Idle))?,
                ))
            },
        )
    }

    fn close(&mut self, number: usize, reason: CloseReason) {
        let mut connection = self.slots.remove(number).connection;
        self.stopwatch.cancel(number);
        let Context { service, counters, .. } = &self.state.context;
        counters.idle_kicks.add((reason == CloseReason::Idle).into());
        counters.stalled_kicks.add((reason == CloseReason::Stalled).into());
        counters
            .handshake_errors
            .add((reason == CloseReason::Error && connection.transport.is_handshaking()).into());
        let reason = match reason {
            CloseReason::Normal => "normal",
            CloseReason::Error | CloseReason::Stalled => "error",
            CloseReason::Idle => "idle_timeout",
        };
        connection.peer.announce(service, self.state.control.clock.now(), Some(reason));
        connection.transport.send_close_notify();
        self.state.control.peers.remove(&connection.peer);
        self.inbox.note_closed_client();
        service.shared.connections.fetch_sub(1, Relaxed);
    }
}
