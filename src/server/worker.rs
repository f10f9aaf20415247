//! One event loop, and the connections that it owns.

use std::io;
use std::sync::Arc;
use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use mio::{Events, Interest, Poll, Token, Waker};
use parking_lot::Mutex;
use slab::Slab;

use super::connection::{Connection, Desk, Ending, Wish};
use super::control::Control;
use crate::protocol::Context;

const WAKER: Token = Token(usize::MAX);
const EVENTS_PER_WAIT: usize = 256;
/// How often watchers are sent their lines, and uploads ask again for the budget.
const RETRY_INTERVAL: Duration = Duration::from_millis(10);
/// How often stalled and idle connections are looked for, while there may be any.
const PATROL_INTERVAL: Duration = Duration::from_millis(200);
/// While the budget is short, this takes the place of `--stall-timeout`.
const SHORT_STALL: Duration = Duration::from_secs(1);

/// How new clients reach a worker.
pub(super) struct Inbox {
    arrivals: Mutex<Vec<Connection>>,
    clients: AtomicUsize,
    waker: Waker,
}

impl Inbox {
    pub(super) fn clients(&self) -> usize {
        self.clients.load(Relaxed)
    }

    pub(super) fn deliver(&self, connection: Connection) {
        self.clients.fetch_add(1, Relaxed);
        self.arrivals.lock().push(connection);
        self.wake();
    }

    pub(super) fn wake(&self) {
        self.waker.wake().expect("an event loop can be woken");
    }
}

struct Seat {
    connection: Connection,
    /// While this is a turn or a retry, the seat is in that queue.
    wish: Wish,
}

pub(super) struct Worker {
    poll: Poll,
    inbox: Arc<Inbox>,
    seats: Slab<Seat>,
    desk: Desk,
    turns: Vec<usize>,
    retries: Vec<usize>,
    retry_at: Duration,
    /// `None` while no connection can stall or time out, so that an idle worker never wakes.
    patrol_at: Option<Duration>,
}

impl Worker {
    pub(super) fn new(context: Context, control: &Arc<Control>) -> io::Result<(Self, Arc<Inbox>)> {
        let poll = Poll::new()?;
        let waker = Waker::new(poll.registry(), WAKER)?;
        let inbox =
            Arc::new(Inbox { arrivals: Mutex::default(), clients: AtomicUsize::new(0), waker });
        let worker = Self {
            poll,
            inbox: Arc::clone(&inbox),
            seats: Slab::new(),
            desk: Desk::new(context, Arc::clone(control)),
            turns: Vec::new(),
            retries: Vec::new(),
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
            super::wait(&mut self.poll, &mut events, timeout);
            std::mem::swap(&mut due, &mut self.turns);
            for event in &events {
                match self.seats.get_mut(event.token().0) {
                    Some(seat) => {
                        seat.connection.notice(event);
                        if matches!(seat.wish, Wish::Input | Wish::Room) {
                            self.give_turn(event.token().0);
                        }
                    }
                    None => self.seat_arrivals(),
                }
            }
            if !self.retries.is_empty() && self.running() >= self.retry_at {
                self.retry_at = self.running() + RETRY_INTERVAL;
                // The newest first: an upload that has only just come is the likeliest to finish.
                due.extend(self.retries.drain(..).rev());
            }
            due.drain(..).for_each(|number| self.give_turn(number));
            if self.patrol_at.is_some_and(|at| self.running() >= at) {
                self.patrol();
            }
            self.desk.context.settle();
        }
    }

    fn running(&self) -> Duration {
        self.desk.control.clock.running()
    }

    #[inline]
    fn timeout(&self) -> Option<Duration> {
        if !self.turns.is_empty() {
            return Some(Duration::ZERO);
        }
        let retry_at = (!self.retries.is_empty()).then_some(self.retry_at);
        retry_at.into_iter().chain(self.patrol_at).min().map(|at| at.saturating_sub(self.running()))
    }

    fn seat_arrivals(&mut self) {
        let arrivals = std::mem::take(&mut *self.inbox.arrivals.lock());
        for connection in arrivals {
            let number = self.seats.insert(Seat { connection, wish: Wish::Input });
            let socket = &mut self.seats[number].connection.transport.socket;
            if let Err(error) =
                self.poll.registry().register(socket, Token(number), Interest::READABLE)
            {
                log::debug!("cannot wait for a new client: {error}");
                self.close(number, Ending::Error);
            }
        }
        if self.desk.context.service.config.connections.idle_timeout.is_some() {
            self.schedule_patrol();
        }
    }

    #[inline]
    fn give_turn(&mut self, number: usize) {
        let seat = &mut self.seats[number];
        let mut wish = seat.connection.turn(&mut self.desk);
        if (wish == Wish::Room) != (seat.wish == Wish::Room) && !matches!(wish, Wish::Close(_)) {
            let interest = if wish == Wish::Room {
                Interest::READABLE | Interest::WRITABLE
            } else {
                Interest::READABLE
            };
            if self
                .poll
                .registry()
                .reregister(&mut seat.connection.transport.socket, Token(number), interest)
                .is_err()
            {
                wish = Wish::Close(Ending::Error);
            }
        }
        seat.wish = wish;
        if seat.connection.stall().is_some() {
            self.schedule_patrol();
        }
        match wish {
            Wish::Input | Wish::Room => {}
            Wish::Turn => self.turns.push(number),
            Wish::Retry => self.retries.push(number),
            Wish::Close(ending) => self.close(number, ending),
        }
    }

    fn schedule_patrol(&mut self) {
        if self.patrol_at.is_none() {
            self.patrol_at = Some(self.running() + PATROL_INTERVAL);
        }
    }

    /// Closes the connections that have stalled or been idle for too long.
    fn patrol(&mut self) {
        self.patrol_at = None;
        let waiting =
            self.seats.iter().filter(|(_, seat)| matches!(seat.wish, Wish::Input | Wish::Room));
        let overdue: Vec<_> = waiting
            .filter(|(_, seat)| self.overdue(&seat.connection).is_some())
            .map(|(number, _)| number)
            .collect();
        for number in overdue {
            // It gets a last turn: the socket may have room, or the whole process was stopped.
            self.seats[number].connection.assume_readable();
            self.give_turn(number);
            let seat =
                self.seats.get(number).filter(|seat| matches!(seat.wish, Wish::Input | Wish::Room));
            if let Some(ending) = seat.and_then(|seat| self.overdue(&seat.connection)) {
                self.close(number, ending);
            }
        }
        let times_out = self.desk.context.service.config.connections.idle_timeout.is_some();
        if self.seats.iter().any(|(_, seat)| times_out || seat.connection.stall().is_some()) {
            self.schedule_patrol();
        }
    }

    fn overdue(&self, connection: &Connection) -> Option<Ending> {
        let (limits, clock) =
            (&self.desk.context.service.config.connections, &self.desk.control.clock);
        if let Some((since, is_bulky)) = connection.stall() {
            // A half-typed command or a few unread replies harm no one while there is room.
            let short = self.desk.is_budget_short().then_some(SHORT_STALL);
            let limit = short.into_iter().chain(is_bulky.then_some(limits.stall_timeout)).min();
            if limit.is_some_and(|limit| clock.running() >= since + limit) {
                return Some(Ending::Stalled);
            }
        }
        let timeout = limits.idle_timeout.filter(|_| !connection.is_watching())?;
        (u64::from(connection.peer.idle_seconds(clock.now().time)) > timeout.as_secs())
            .then_some(Ending::Idle)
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
        self.inbox.clients.fetch_sub(1, Relaxed);
        service.shared.connections.fetch_sub(1, Relaxed);
    }
}
