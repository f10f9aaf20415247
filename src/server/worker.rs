//! One event loop, and the connections that it owns.

use std::collections::BTreeSet;
use std::io;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use arrayvec::ArrayVec;
use mio::{Events, Interest, Poll, Registry, Token, Waker};
use slab::Slab;

use super::budget::{Demand, LEAST_PATIENCE};
use super::connection::{Connection, Ending, Turn, Wish};
use super::control::Control;
use super::desk::Desk;
use super::event_loop;
use super::inbox::Inbox;
use super::transport::Transport;
use crate::cache::Lookahead;
use crate::protocol::Context;

const WAKER: Token = Token(usize::MAX);
const EVENTS_PER_WAIT: usize = 256;
const GROUP_CONNECTIONS: usize = 32;
/// While no more are ready, each is sent its replies as soon as it has been served.
const FEW_CONNECTIONS: usize = 4;
/// How often watchers are sent their lines, uploads ask again for the budget, and clients that
/// are not reading are checked for values from flash.
const RETRY_INTERVAL: Duration = Duration::from_millis(10);
/// How often stalled and idle connections are looked for, while there may be any.
const PATROL_INTERVAL: Duration = Duration::from_millis(250);

/// Turns under way, by seat.
type Group = ArrayVec<(usize, io::Result<Turn>), GROUP_CONNECTIONS>;
/// A seat whose turn left it with more than the budget had.
type Overdrawer = (usize, io::Result<Wish>);

struct Seat {
    connection: Connection,
    /// While this is a turn, a retry or flash, the seat is in that queue.
    wish: Wish,
}

impl Seat {
    #[inline]
    fn awaits_client(&self) -> bool {
        matches!(self.wish, Wish::Input | Wish::Room)
    }

    /// Room in the socket is listened for only while it is wanted.
    #[inline]
    fn listen_for(&mut self, wish: Wish, registry: &Registry, token: Token) -> io::Result<Wish> {
        let socket = &mut self.connection.transport.socket;
        match (self.wish == Wish::Room, wish == Wish::Room) {
            (false, true) => {
                registry.reregister(socket, token, Transport::interest() | Interest::WRITABLE)?
            }
            (true, false) => registry.reregister(socket, token, Transport::interest())?,
            _ => {}
        }
        Ok(wish)
    }
}

pub(super) struct Worker {
    poll: Poll,
    inbox: Arc<Inbox>,
    seats: Slab<Seat>,
    desk: Desk,
    turns: Vec<usize>,
    retries: Vec<usize>,
    parked: Vec<usize>,
    /// Seats that were waiting for room in their sockets with values from flash in hand.
    flash_holders: BTreeSet<usize>,
    retry_at: Duration,
    /// `None` while no connection can stall or time out, so that an idle worker never wakes.
    patrol_at: Option<Duration>,
}

impl Worker {
    pub(super) fn new(
        mut context: Context,
        control: &Arc<Control>,
    ) -> io::Result<(Self, Arc<Inbox>)> {
        let poll = Poll::new()?;
        let inbox = Inbox::new(Waker::new(poll.registry(), WAKER)?);
        context.cache.set_waker(Arc::clone(&inbox).into());
        let worker = Self {
            poll,
            inbox: Arc::clone(&inbox),
            seats: Slab::new(),
            desk: Desk::new(context, Arc::clone(control)),
            turns: Vec::new(),
            retries: Vec::new(),
            parked: Vec::new(),
            flash_holders: BTreeSet::new(),
            retry_at: Duration::ZERO,
            patrol_at: None,
        };
        Ok((worker, inbox))
    }

    pub(super) fn run(mut self) {
        let mut events = Events::with_capacity(EVENTS_PER_WAIT);
        let mut due = Vec::new();
        while !self.desk.control.is_stopping.load(Relaxed) {
            let timeout = self.timeout();
            event_loop::wait(&mut self.poll, &mut events, timeout);
            for event in &events {
                match self.seats.get_mut(event.token().0) {
                    Some(seat) => {
                        seat.connection.notice(event);
                        due.extend(seat.awaits_client().then_some(event.token().0));
                    }
                    None => {
                        self.seat_arrivals();
                        self.unpark();
                    }
                }
            }
            due.append(&mut self.turns);
            self.give_turns(&due);
            due.clear();
            if self.needs_retry() && self.running() >= self.retry_at {
                self.retry();
            }
            if self.patrol_at.is_some_and(|at| self.running() >= at) {
                self.patrol();
            }
            self.desk.context.settle();
        }
    }

    #[inline]
    fn needs_retry(&self) -> bool {
        !self.retries.is_empty() || !self.flash_holders.is_empty()
    }

    /// While anyone waits for the transfer budget, on any worker, clients that are not reading give
    /// back what they hold of it for values from flash.
    fn release_flash_values(&mut self) {
        let (is_awaited, running) =
            (self.desk.context.service.cache.budget().is_awaited(), self.running());
        self.flash_holders.retain(|&number| {
            let seat = self.seats.get_mut(number).filter(|seat| seat.wish == Wish::Room);
            let Some(Seat { connection, .. }) = seat else { return false };
            if is_awaited {
                connection.release_flash_values(running);
            }
            connection.holds_flash_values()
        });
    }

    /// The newest go first: under overload, the oldest are the likeliest to have given up.
    fn retry(&mut self) {
        self.retry_at = self.running() + RETRY_INTERVAL;
        self.release_flash_values();
        let newest_first: Vec<_> = self.retries.drain(..).rev().collect();
        self.give_turns(&newest_first);
        self.retries.reverse();
    }

    fn running(&self) -> Duration {
        self.desk.control.clock.running()
    }

    #[inline]
    fn timeout(&self) -> Option<Duration> {
        if !self.turns.is_empty() {
            return Some(Duration::ZERO);
        }
        let retry_at = self.needs_retry().then_some(self.retry_at);
        retry_at.into_iter().chain(self.patrol_at).min().map(|at| at.saturating_sub(self.running()))
    }

    fn seat_arrivals(&mut self) {
        for connection in self.inbox.answer() {
            let number = self.seats.insert(Seat { connection, wish: Wish::Input });
            let transport = &mut self.seats[number].connection.transport;
            let registry = self.poll.registry();
            if let Err(error) =
                registry.register(&mut transport.socket, Token(number), Transport::interest())
            {
                self.grant(number, Err(error));
            } else if transport.is_handshaking() {
                // A first turn starts the clock on a client that never says anything.
                self.grant(number, Ok(Wish::Turn));
            }
        }
        if self.desk.context.service.config.connections.idle_timeout.is_some() {
            self.schedule_patrol();
        }
    }

    fn unpark(&mut self) {
        let is_ready =
            |number: &mut usize| !self.seats[*number].connection.is_waiting_for_flash(&self.desk);
        self.turns.extend(self.parked.extract_if(.., is_ready));
    }

    /// A group of connections all read, are all served, and then all write. Their keys can then be
    /// prefetched together, and both the kernel and the cache run the same code many times in a row.
    #[inline]
    fn give_turns(&mut self, numbers: &[usize]) {
        // Clients that all wait for one another's replies would leave the worker idle in turn.
        let most_held = numbers.len().saturating_sub(FEW_CONNECTIONS) / 2;
        let mut numbers = numbers.iter().copied().peekable();
        while numbers.peek().is_some() {
            let mut group = Group::new();
            while !group.is_full()
                && self.desk.has_room()
                && let Some(number) = numbers.next()
            {
                // It may have been closed to make way for an earlier group.
                if let Some(seat) = self.seats.get_mut(number) {
                    group.push((number, seat.connection.begin_turn(&mut self.desk)));
                }
            }
            if group.len() > 1 {
                self.look_ahead(&group);
            }
            let (mut served, mut overdrawers) = (Group::new(), Vec::new());
            for (number, mut turn) in group.drain(..) {
                if let Ok(turn) = &mut turn {
                    self.seats[number].connection.serve(&mut self.desk, turn);
                }
                served.push((number, turn));
                if served.len() > most_held || self.desk.must_send() {
                    self.finish_turns(&mut served, &mut overdrawers);
                }
            }
            self.finish_turns(&mut served, &mut overdrawers);
            self.desk.clear();
            if !overdrawers.is_empty() {
                self.make_way(overdrawers);
            }
        }
    }

    #[inline]
    fn look_ahead(&self, group: &Group) {
        let mut ahead = Lookahead::default();
        for (number, turn) in group {
            if let Ok(turn) = turn {
                self.seats[*number].connection.look_ahead(&self.desk, turn, &mut ahead);
            }
        }
        self.desk.context.cache.load_ahead(&mut ahead);
    }

    fn finish_turns(&mut self, served: &mut Group, overdrawers: &mut Vec<Overdrawer>) {
        for (number, turn) in served.drain(..) {
            let connection = &mut self.seats[number].connection;
            let wish = turn.and_then(|turn| connection.finish_turn(&mut self.desk, turn));
            if std::mem::take(&mut self.desk.has_overdrawn) {
                overdrawers.push((number, wish));
            } else {
                self.grant(number, wish);
            }
        }
    }

    /// The last resort, when buffers have taken even what held-back transfers leave to them. Those
    /// that have stalled longest are closed, and only failing that the ones that need more.
    #[cold]
    fn make_way(&mut self, overdrawers: Vec<Overdrawer>) {
        let (budget, running) =
            (Arc::clone(self.desk.context.service.cache.transfers()), self.running());
        let waiting = self.seats.iter().filter(|(number, seat)| {
            seat.awaits_client() && overdrawers.iter().all(|(needy, _)| needy != number)
        });
        let mut stalled: Vec<_> = waiting
            .filter_map(|(number, seat)| Some((seat.connection.holding()?.1, number)))
            .filter(|&(since, _)| running >= since + LEAST_PATIENCE)
            .collect();
        stalled.sort_unstable();
        // A little more than is needed, so that the next group does not search again.
        let is_tight = || budget.available() < budget.limit() / 64;
        for (_, number) in stalled.into_iter().take_while(|_| is_tight()) {
            self.close(number, Ending::Stalled);
        }
        for (number, wish) in overdrawers {
            let closing = Ok(Wish::Close(Ending::Stalled));
            self.grant(number, if budget.is_overdrawn() { closing } else { wish });
        }
    }

    #[inline]
    fn grant(&mut self, number: usize, wish: io::Result<Wish>) {
        let seat = &mut self.seats[number];
        let wish = wish.and_then(|wish| seat.listen_for(wish, self.poll.registry(), Token(number)));
        seat.wish = wish.unwrap_or_else(|error| {
            log::debug!("client {}: {error}", seat.connection.peer.address);
            if seat.connection.transport.is_handshaking() {
                self.desk.control.report_failed_handshake(&seat.connection.peer.address, &error);
            }
            Wish::Close(Ending::Error)
        });
        let is_holding = seat.connection.holding().is_some();
        match seat.wish {
            Wish::Room if seat.connection.holds_flash_values() => {
                _ = self.flash_holders.insert(number)
            }
            Wish::Input | Wish::Room => {}
            Wish::Turn => self.turns.push(number),
            Wish::Retry => self.retries.push(number),
            Wish::Flash => self.parked.push(number),
            Wish::Close(ending) => self.close(number, ending),
        }
        if is_holding {
            self.schedule_patrol();
        }
    }

    fn schedule_patrol(&mut self) {
        if self.patrol_at.is_none() {
            self.patrol_at = Some(self.running() + PATROL_INTERVAL);
        }
    }

    /// Closes the connections that have stalled or been idle for too long.
    fn patrol(&mut self) {
        // Nothing rings when a read is given up.
        self.unpark();
        let overdue: Vec<_> = self.overdue().map(|(number, _)| number).collect();
        if !overdue.is_empty() {
            // They get a last turn: a socket may have room, or the whole process was stopped.
            overdue.iter().for_each(|&number| self.seats[number].connection.assume_readable());
            self.give_turns(&overdue);
            let still_overdue =
                self.overdue().filter(|(number, _)| overdue.binary_search(number).is_ok());
            for (number, ending) in still_overdue.collect::<Vec<_>>() {
                self.close(number, ending);
            }
        }
        self.patrol_at = None;
        let times_out = self.desk.context.service.config.connections.idle_timeout.is_some();
        if self.seats.iter().any(|(_, seat)| times_out || seat.connection.holding().is_some()) {
            self.schedule_patrol();
        }
    }

    /// In the order of their seats.
    fn overdue(&self) -> impl Iterator<Item = (usize, Ending)> {
        let limits = &self.desk.context.service.config.connections;
        let demand = Demand::on(&self.desk.context.service.cache);
        let (running, now) = (self.running(), self.desk.control.clock.now());
        let has_stalled = move |connection: &Connection| {
            connection.holding().is_some_and(|(holding, since)| {
                demand
                    .patience(holding, limits.stall_timeout)
                    .is_some_and(|limit| running >= since + limit)
            })
        };
        let is_idle = move |connection: &Connection| {
            let timeout = limits.idle_timeout.filter(|_| !connection.is_watching());
            timeout.is_some_and(|timeout| {
                u64::from(connection.peer.idle_seconds(now.time)) > timeout.as_secs()
            })
        };
        self.seats.iter().filter(|(_, seat)| seat.awaits_client()).filter_map(
            move |(number, seat)| {
                let stalled = has_stalled(&seat.connection).then_some(Ending::Stalled);
                Some((
                    number,
                    stalled.or_else(|| is_idle(&seat.connection).then_some(Ending::Idle))?,
                ))
            },
        )
    }

    fn close(&mut self, number: usize, ending: Ending) {
        let mut connection = self.seats.remove(number).connection;
        let Context { service, counters, .. } = &self.desk.context;
        counters.idle_kicks.add((ending == Ending::Idle).into());
        counters.stalled_kicks.add((ending == Ending::Stalled).into());
        counters
            .handshake_errors
            .add((ending == Ending::Error && connection.transport.is_handshaking()).into());
        let reason = match ending {
            Ending::Normal => "normal",
            Ending::Error | Ending::Stalled => "error",
            Ending::Idle => "idle_timeout",
        };
        connection.peer.announce(service, self.desk.control.clock.now(), Some(reason));
        connection.transport.say_goodbye();
        self.desk.control.roster.remove(&connection.peer);
        self.inbox.note_departure();
        service.shared.connections.fetch_sub(1, Relaxed);
    }
}
