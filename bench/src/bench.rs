//! Runs a measurement on each server, so that one server's failure costs only its own cell.

use std::ops::Range;
use std::thread;

use anyhow::Result;

use crate::data::Trace;
use crate::server::{Contender, Kind};

pub struct Bench {
    pub contenders: Vec<Contender>,
    pub traces: Vec<Trace>,
    pub rounds: usize,
    pub seeds: Range<u64>,
    pub quick: bool,
}

/// Which servers a measurement applies to.
#[derive(Clone, Copy)]
pub enum Who {
    All,
    /// And the responder, which knows only plain gets and sets.
    AllAndLimit,
    /// ebbcache and its baseline.
    Own,
    /// Without the baseline, which may lack the feature.
    Judged,
    Peers,
    Memcached,
    AllButPogocache,
}

impl Who {
    fn includes(self, kind: Kind) -> bool {
        match self {
            Who::AllAndLimit => true,
            _ if kind == Kind::Responder => false,
            Who::All => true,
            Who::Own => kind.is_own(),
            Who::Judged => kind == Kind::Ebbcache,
            Who::Peers => !kind.is_own(),
            Who::Memcached => kind == Kind::Memcached,
            Who::AllButPogocache => kind != Kind::Pogocache,
        }
    }
}

pub enum Outcome<T> {
    NotRun,
    Failed(String),
    Done(T),
}

impl<T> Outcome<T> {
    pub fn done(&self) -> Option<&T> {
        match self {
            Outcome::Done(value) => Some(value),
            _ => None,
        }
    }
}

impl<T> From<Result<T>> for Outcome<T> {
    fn from(result: Result<T>) -> Self {
        result.map_or_else(|error| Outcome::Failed(format!("{error:#}")), Outcome::Done)
    }
}

impl<T> From<Option<T>> for Outcome<T> {
    fn from(value: Option<T>) -> Self {
        value.map_or(Outcome::NotRun, Outcome::Done)
    }
}

/// One outcome for each of the bench's contenders, in their order.
pub struct Outcomes<T>(pub Vec<Outcome<T>>);

impl<T> Outcomes<T> {
    pub fn try_map<U>(&self, figure: impl Fn(&T) -> Result<U>) -> Outcomes<U> {
        let outcomes = self.0.iter().map(|outcome| match outcome {
            Outcome::NotRun => Outcome::NotRun,
            Outcome::Failed(reason) => Outcome::Failed(reason.clone()),
            Outcome::Done(value) => figure(value).into(),
        });
        Outcomes(outcomes.collect())
    }

    pub fn map<U>(&self, figure: impl Fn(&T) -> U) -> Outcomes<U> {
        self.try_map(|value| Ok(figure(value)))
    }

    /// For a figure that only some servers have.
    pub fn filter_map<U>(&self, figure: impl Fn(&T) -> Option<U>) -> Outcomes<U> {
        Outcomes(self.0.iter().map(|outcome| outcome.done().and_then(&figure).into()).collect())
    }

    /// Takes from `other` the outcomes of the servers that were not run here.
    pub fn or(self, other: Self) -> Self {
        let outcomes = self.0.into_iter().zip(other.0).map(|pair| match pair {
            (Outcome::NotRun, outcome) | (outcome, _) => outcome,
        });
        Outcomes(outcomes.collect())
    }
}

impl<T> Outcomes<Vec<T>> {
    /// The median over the rounds.
    pub fn median(&self, figure: impl Fn(&T) -> f64) -> Outcomes<f64> {
        self.map(|rounds| {
            let mut values: Vec<f64> = rounds.iter().map(&figure).collect();
            values.sort_by(f64::total_cmp);
            values[(values.len() - 1) / 2].midpoint(values[values.len() / 2])
        })
    }
}

impl Bench {
    pub fn pick<T>(&self, full: T, quick: T) -> T {
        if self.quick { quick } else { full }
    }

    /// The target for the judged ebbcache: at the default guarantee, or with `--guarantee 20`.
    pub fn by_guarantee<T>(&self, default: T, low: T) -> T {
        if self.contenders.iter().any(Contender::has_low_guarantee) { low } else { default }
    }

    /// One server after another, each with the machine to itself.
    pub fn in_turn<T>(&self, who: Who, run: impl Fn(&Contender) -> Result<T>) -> Outcomes<T> {
        Outcomes(self.contenders.iter().map(|contender| attempt(who, contender, &run)).collect())
    }

    /// All servers at once, for figures that are counted rather than timed.
    pub fn together<T: Send>(
        &self,
        who: Who,
        run: impl Fn(&Contender) -> Result<T> + Sync,
    ) -> Outcomes<T> {
        Outcomes(in_parallel(&self.contenders, |contender| attempt(who, contender, &run)))
    }

    /// Prepares every server, then measures them in rotation, so that a slow spell of the
    /// machine falls on all alike.
    pub fn alternate<S, T>(
        &self,
        who: Who,
        rounds: usize,
        prepare: impl Fn(&Contender) -> Result<S>,
        measure: impl Fn(&mut S) -> Result<T>,
    ) -> Outcomes<Vec<T>> {
        let mut prepared = self.in_turn(who, prepare);
        let mut outcomes = prepared.map(|_| Vec::new());
        for _ in 0..rounds {
            for (state, outcome) in prepared.0.iter_mut().zip(&mut outcomes.0) {
                if let (Outcome::Done(state), Outcome::Done(samples)) = (state, &mut *outcome) {
                    match measure(state) {
                        Ok(sample) => samples.push(sample),
                        Err(error) => *outcome = Err(error).into(),
                    }
                }
            }
        }
        outcomes
    }
}

fn attempt<T>(
    who: Who,
    contender: &Contender,
    run: impl Fn(&Contender) -> Result<T>,
) -> Outcome<T> {
    if who.includes(contender.kind) { run(contender).into() } else { Outcome::NotRun }
}

pub fn in_parallel<I: Sync, T: Send>(inputs: &[I], run: impl Fn(&I) -> T + Sync) -> Vec<T> {
    thread::scope(|scope| {
        let threads: Vec<_> = inputs.iter().map(|input| scope.spawn(|| run(input))).collect();
        threads.into_iter().map(|thread| thread.join().expect("a measurement panicked")).collect()
    })
}
