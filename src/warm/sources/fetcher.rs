//! The thread that passes the workers' orders to the sources, and their answers to the cache.

use std::io::ErrorKind;
use std::sync::atomic::Ordering::{Relaxed, Release};
use std::sync::{Arc, mpsc};
use std::time::{Duration, Instant};

use mio::{Events, Poll};

use super::answers::Answers;
use super::link::{Link, Turn};
use super::marks::Identity;
use super::status::{Order, Shared};
use super::succession::PassedSource;
use crate::cache::{Claim, Deadline};

/// The deletes that the sources have missed may take the transfer budget divided by this.
const BACKLOG_SHARE: usize = 4;
/// How long the sources get to confirm the last deletes and marks.
const FAREWELL: Duration = Duration::from_secs(2);
/// The longest sleep, which bounds how late `--warm-until` is noticed.
const LONGEST_SLEEP: Duration = Duration::from_secs(1);

pub(super) struct Fetcher<'a> {
    shared: &'a Shared,
    links: Vec<Link<'a>>,
    backlogs: Claim,
    /// `--warm-until`.
    until: Deadline,
    farewell: Option<Farewell>,
}

/// The end of warming, during which the sources are sent what they are owed.
struct Farewell {
    deadline: Instant,
    /// Those who wait for it to end.
    listeners: Vec<mpsc::Sender<String>>,
}

/// Runs until the sources have been released.
pub(super) fn run(
    mut poll: Poll,
    shared: &Arc<Shared>,
    identity: &Identity,
    (timeout, until): (Duration, Deadline),
    passed: Vec<Option<PassedSource>>,
) {
    let links =
        (0..shared.sources.len()).map(|number| Link::new(shared, number, identity, timeout));
    let backlogs = Claim::empty(shared.intake.cache.transfers());
    let mut fetcher = Fetcher { shared, links: links.collect(), backlogs, until, farewell: None };
    for (link, passed) in fetcher.links.iter_mut().zip(passed) {
        passed.inspect(|passed| link.inherit(passed));
    }
    let (mut answers, mut orders) = (Answers::new(shared), Vec::new());
    let mut events = Events::with_capacity(shared.sources.len() + 1);
    loop {
        let (instant, now) = (Instant::now(), (shared.intake.clock)());
        let mut turn = Turn { answers: &mut answers, registry: poll.registry(), instant, now };
        let Some(wake_at) = fetcher.take_turn(&mut orders, &mut turn) else { break };
        answers.submit_queued(now);
        if let Err(error) = poll.poll(&mut events, Some(wake_at - Instant::now())) {
            assert!(error.kind() == ErrorKind::Interrupted, "cannot wait for events: {error}");
        }
        for event in &events {
            fetcher.links.get_mut(event.token().0).into_iter().for_each(Link::notice_event);
        }
    }
    fetcher.finish();
}

impl Fetcher<'_> {
    /// Returns when the next turn is due, or `None` if there is nothing left to do.
    fn take_turn(&mut self, orders: &mut Vec<Order>, turn: &mut Turn<'_>) -> Option<Instant> {
        if self.farewell.is_none() && self.until.has_passed(turn.now) {
            log::info!("the time of --warm-until has come");
            self.release(true, turn);
        }
        // The first turn only connects, so that the first fetches find connections to queue on.
        if self.links.iter().all(Link::has_begun) {
            self.shared.orders.take(orders);
            orders.drain(..).for_each(|order| self.obey(order, turn));
        }
        self.bound_backlogs(turn);
        let due = self.links.iter_mut().filter_map(|link| link.take_turn(turn)).min();
        self.publish(turn);
        if self.farewell.is_none() && !self.shared.sources.iter().any(|it| it.state().is_followed())
        {
            log::warn!("no source is left to warm from");
            self.release(true, turn);
        }
        let due = if self.shared.orders.len() > 0 { Some(turn.instant) } else { due };
        let due = due.unwrap_or(turn.instant + LONGEST_SLEEP).min(turn.instant + LONGEST_SLEEP);
        match &self.farewell {
            None => Some(due),
            Some(_) if self.links.iter().all(Link::has_left) => None,
            Some(farewell) => {
                (turn.instant < farewell.deadline).then(|| due.min(farewell.deadline))
            }
        }
    }

    fn obey(&mut self, order: Order, turn: &mut Turn<'_>) {
        match order {
            Order::Fetch(flight) => {
                let number = turn.answers.next_number();
                let links = self.links.iter_mut();
                let asked =
                    links.map(|link| usize::from(link.fetch(&flight.key, number, turn))).sum();
                turn.answers.open(flight, asked, turn.now);
            }
            Order::Delete { key, is_from_peer } => {
                self.links.iter_mut().for_each(|link| link.delete(&key, is_from_peer))
            }
            Order::MarkOutdated => self.links.iter_mut().for_each(Link::mark_outdated),
            Order::HandOver { addresses, done } => {
                let passed = self.links.iter_mut().map(|link| link.hand_over(&addresses, turn));
                // The receiver waits for this.
                _ = done.send(passed.collect());
                self.release(true, turn);
            }
            Order::Release { is_final, done } => {
                self.release(is_final, turn);
                self.farewell.iter_mut().for_each(|farewell| farewell.listeners.push(done.clone()));
            }
        }
    }

    fn release(&mut self, is_final: bool, turn: &mut Turn<'_>) {
        if self.farewell.is_some() {
            return;
        }
        self.farewell = Some(Farewell { deadline: turn.instant + FAREWELL, listeners: Vec::new() });
        self.shared.orders.close().into_iter().for_each(|order| self.obey(order, turn));
        for link in &mut self.links {
            if is_final {
                link.mark_outdated();
            }
            link.release(turn);
        }
        self.shared.is_any_usable.store(false, Relaxed);
        // Every flight has ended by now, so workers need no longer lock the keys that they change.
        self.shared.are_released.store(true, Release);
    }

    /// Gives up the sources that are furthest behind, until the rest fit in their share.
    fn bound_backlogs(&mut self, turn: &mut Turn<'_>) {
        let limit_bytes = self.shared.intake.cache.transfers().limit() / BACKLOG_SHARE;
        loop {
            let bytes = self.links.iter().map(Link::held_bytes).sum();
            let longest = self.links.iter_mut().max_by_key(|link| link.held_bytes());
            match longest.filter(|_| bytes > limit_bytes) {
                Some(link) => link.give_up(turn),
                None => return self.backlogs.resize_on_credit(bytes),
            }
        }
    }

    fn publish(&self, turn: &Turn<'_>) {
        let is_any_usable = self.shared.sources.iter().any(|source| source.state().is_usable());
        let awaited = self.links.iter().map(|link| link.awaited_deletes(turn)).max();
        self.shared.is_any_usable.store(is_any_usable, Relaxed);
        self.shared.unconfirmed_deletes.store(awaited.unwrap_or(0), Relaxed);
    }

    fn finish(self) {
        for link in self.links.iter().filter(|link| !link.has_left()) {
            log::warn!(
                "the source {} did not confirm the last changes, so it may hold old values",
                link.source().target
            );
            link.source().pending_deletes.store(0, Relaxed);
        }
        log::info!("warming has ended");
        let listeners = self.farewell.into_iter().flat_map(|farewell| farewell.listeners);
        // A client that has left needs no answer.
        listeners.for_each(|listener| _ = listener.send("OK".into()));
    }
}
