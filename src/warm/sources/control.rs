//! Starts warming from the sources, and is what the rest of the server calls.

use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::{Acquire, Relaxed};
use std::sync::{Arc, mpsc};
use std::thread;
use std::time::Duration;

use anyhow::Context;
use mio::{Poll, Token, Waker};

use super::copy::{self, CopyOptions, CopyProgress, CopyState};
use super::fetcher;
use super::marks::{self, Identity};
use super::plan::SourcePlan;
use super::status::{Answer, Order, Shared, Source, WarmCounters};
use super::succession::{MoveInProgress, PassedSource};
use crate::cache::Time;
use crate::client;
use crate::warm::intake::{Flight, Intake};
use crate::warm::mailbox::Mailbox;

/// Changes wait while a working source has this many deletes to confirm. Otherwise fast writers
/// would make its fetches time out behind those deletes.
const MOST_UNCONFIRMED_DELETES: usize = 8192;
/// The sources count as no longer needed once both this much time and this many fetches have passed
/// without a hit.
const QUIET_TIME: Duration = Duration::from_secs(600);
const QUIET_FETCHES: u64 = 1000;

pub(crate) struct Sources {
    shared: Arc<Shared>,
    copy: Arc<CopyProgress>,
    run: String,
    is_outdated: AtomicBool,
}

impl Sources {
    pub(in crate::warm) fn start(plan: SourcePlan, intake: &Arc<Intake>) -> anyhow::Result<Self> {
        let now = (intake.clock)();
        let (sources, passed): (Vec<_>, Vec<_>) = plan.sources().unzip();
        let SourcePlan { node, credentials, timeout, inherited, .. } = plan;
        let poll = Poll::new().context("cannot wait for the sources")?;
        let shared = Arc::new(Shared {
            intake: Arc::clone(intake),
            credentials,
            max_item_bytes: node.max_item_bytes,
            timeout,
            orders: Mailbox::new(Waker::new(poll.registry(), Token(usize::MAX))?),
            sources: sources.into(),
            counters: WarmCounters::default(),
            is_any_usable: true.into(),
            unconfirmed_deletes: 0.into(),
            are_released: false.into(),
            hit_second: now.second().into(),
            misses_since_hit: 0.into(),
        });
        let mut identity = Identity::new(&node.name);
        if let Some(inherited) = inherited {
            if inherited.restore_flushes(&mut intake.flushes.write(), now) {
                shared.orders.post(Order::MarkOutdated);
            }
            identity.run = inherited.run;
        }
        let (run, for_thread) = (identity.run.clone(), Arc::clone(&shared));
        thread::Builder::new()
            .name("warm-fetch".into())
            .spawn(move || {
                fetcher::run(poll, &for_thread, &identity, (timeout, node.until), passed)
            })
            .context("cannot start the thread for --warm-from")?;
        Ok(Self { shared, copy: Arc::default(), run, is_outdated: false.into() })
    }

    pub(crate) fn are_released(&self) -> bool {
        self.shared.are_released.load(Acquire)
    }

    pub(in crate::warm) fn submit_queued(&self) {
        self.shared.orders.notify();
    }

    /// Whether it is worth asking the sources for the key.
    pub(in crate::warm) fn may_hold(&self, key: &[u8]) -> bool {
        self.shared.is_any_usable.load(Relaxed) && is_fetchable(key)
    }

    /// Returns false if warming has ended.
    pub(in crate::warm) fn fetch(&self, flight: Flight) -> bool {
        self.shared.orders.post(Order::Fetch(flight))
    }

    pub(in crate::warm) fn delete(&self, key: &[u8], is_from_peer: bool) {
        if is_fetchable(key) {
            self.shared.orders.post(Order::Delete { key: key.into(), is_from_peer });
        }
    }

    pub(in crate::warm) fn are_behind(&self) -> bool {
        let unconfirmed = self.shared.unconfirmed_deletes.load(Relaxed);
        self.shared.orders.len() + unconfirmed > MOST_UNCONFIRMED_DELETES
    }

    pub(in crate::warm) fn mark_outdated(&self) {
        if !self.is_outdated.swap(true, Relaxed) {
            self.shared.orders.post(Order::MarkOutdated);
        }
    }

    /// Whether `run` is this process's own, as a node that connects to itself would send it.
    pub(crate) fn is_own_run(&self, run: &[u8]) -> bool {
        run == self.run.as_bytes()
    }

    /// `warm stop`. The answer comes when the sources have confirmed the last deletes.
    pub(crate) fn stop(&self) -> Answer {
        self.release(true)
    }

    /// For when the server stops: blocks until the sources have confirmed the last deletes, or for a
    /// few seconds. A node that starts again may then go on warming.
    pub(crate) fn leave(&self) {
        _ = self.release(false).recv();
    }

    /// Stops warming here, for another process to go on with the sources at these addresses. The
    /// other sources are released for good. No worker may be running.
    pub(crate) fn hand_over(&self, addresses: &[String]) -> MoveInProgress {
        let (done, passed) = mpsc::channel();
        self.shared.orders.post(Order::HandOver { addresses: addresses.into(), done });
        self.submit_queued();
        let released = |source: &Source| PassedSource {
            address: source.target.address_text(),
            ..PassedSource::default()
        };
        let sources = passed.recv().unwrap_or_else(|_| self.list().iter().map(released).collect());
        let (after, flushed_prefixes) =
            self.shared.intake.flushes.read().export((self.shared.intake.clock)());
        let flushed_after_micros = after.map(|time| time.as_micros() as u64);
        MoveInProgress { run: self.run.clone(), flushed_after_micros, flushed_prefixes, sources }
    }

    fn release(&self, is_final: bool) -> Answer {
        let (done, answer) = mpsc::channel();
        if !self.shared.orders.post(Order::Release { is_final, done: done.clone() }) {
            _ = done.send("OK".into());
        }
        self.submit_queued();
        answer
    }

    /// `warm copy`. The answer comes when the sources have been checked.
    pub(crate) fn copy(&self, options: CopyOptions) -> Result<Answer, &'static str> {
        if self.are_released() {
            return Err("SERVER_ERROR warming has ended");
        }
        if self.is_flushed((self.shared.intake.clock)()) {
            return Err("SERVER_ERROR the cache has been flushed, so nothing can be copied");
        }
        let before = self.copy.state.swap(CopyState::Copying);
        if before == CopyState::Copying {
            return Err("SERVER_ERROR a copy is already running");
        }
        let (sender, answer) = mpsc::channel();
        let (shared, progress) = (Arc::clone(&self.shared), Arc::clone(&self.copy));
        let copy = move || copy::run((&shared, &progress), options, before, &sender);
        thread::Builder::new().name("warm-copy".into()).spawn(copy).map(|_| answer).map_err(|_| {
            self.copy.state.store(before);
            "SERVER_ERROR cannot start a thread"
        })
    }

    fn is_flushed(&self, now: Time) -> bool {
        self.shared.intake.flushes.read().cover_all(now)
    }

    pub(crate) fn list(&self) -> &[Source] {
        &self.shared.sources
    }

    pub(crate) fn counters(&self) -> &WarmCounters {
        &self.shared.counters
    }

    pub(crate) fn copy_progress(&self) -> &CopyProgress {
        &self.copy
    }

    pub(crate) fn state_name(&self, now: Time) -> &'static str {
        match () {
            () if self.are_released() => "stopped",
            () if self.is_flushed(now) => "flushed",
            () => "warming",
        }
    }

    pub(crate) fn time_since_hit(&self, now: Time) -> Duration {
        Duration::from_secs(
            now.second().saturating_sub(self.shared.hit_second.load(Relaxed)).into(),
        )
    }

    /// False once turning the sources off would cost this node next to nothing.
    pub(crate) fn are_needed(&self, now: Time) -> bool {
        let is_quiet = self.time_since_hit(now) >= QUIET_TIME
            && self.shared.misses_since_hit.load(Relaxed) >= QUIET_FETCHES;
        let is_copied = self.copy.state.load() == CopyState::Done;
        !(self.are_released() || self.is_flushed(now) || is_copied || is_quiet)
    }
}

fn is_fetchable(key: &[u8]) -> bool {
    client::can_name(key) && !marks::is_mark(key)
}
