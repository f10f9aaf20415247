//! The server's state at one moment, for the figures to be read from.

use std::cell::LazyCell;
use std::time::Duration;

use nix::sys::resource::{UsageWho, getrusage};
use nix::sys::time::TimeValLike;

use super::counters::{ClassCounters, WorkerCounters};
use super::request_times::RequestTimeTotals;
use super::sources::Sources;
use crate::cache::{Report, SizingReport, Time};
use crate::counter::Counter;

pub(crate) struct Snapshot<'a> {
    pub(super) sources: &'a Sources,
    pub(super) time: Time,
    pub(super) wall: Duration,
    pub(super) cache: Report,
    /// `None` with `--no-sizing`.
    pub(super) sizing:
        LazyCell<Option<SizingReport>, Box<dyn FnOnce() -> Option<SizingReport> + 'a>>,
    pub(super) request_times: RequestTimeTotals,
    /// Processor time in user mode, and in the kernel.
    pub(super) processor_time: Option<[Duration; 2]>,
}

impl<'a> Snapshot<'a> {
    pub(crate) fn take(sources: &'a Sources, time: Time, wall: Duration) -> Self {
        let usage = getrusage(UsageWho::RUSAGE_SELF)
            .ok()
            .map(|usage| [usage.user_time(), usage.system_time()]);
        Self {
            sources,
            time,
            wall,
            cache: sources.cache.report(time),
            sizing: LazyCell::new(Box::new(move || sources.cache.sizing(time))),
            request_times: RequestTimeTotals::of(
                sources.workers.iter().map(|worker| &worker.request_times),
            ),
            processor_time: usage.map(|times| {
                times.map(|time| Duration::from_micros(time.num_microseconds().unsigned_abs()))
            }),
        }
    }

    pub(super) fn of_workers(&self, counter: fn(&WorkerCounters) -> &Counter) -> u64 {
        self.sources.workers.iter().map(|worker| counter(worker).get()).sum()
    }

    pub(super) fn of_class(&self, class: usize, counter: fn(&ClassCounters) -> &Counter) -> u64 {
        self.sources.workers.iter().map(|worker| counter(&worker.classes[class]).get()).sum()
    }

    pub(super) fn of_classes(&self, counter: fn(&ClassCounters) -> &Counter) -> u64 {
        (0..self.cache.classes.len()).map(|class| self.of_class(class, counter)).sum()
    }
}
