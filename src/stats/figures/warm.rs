//! The figures of `--warm-from`, which are absent without it.

use std::sync::atomic::Ordering::Relaxed;

use super::table::{StatValue, Table, count, figure};
use crate::counter::Counter;
use crate::stats::Snapshot;
use crate::warm::{Source, Sources, WarmCounters};

fn of_sources(now: &Snapshot<'_>, read: impl FnOnce(&Sources) -> StatValue) -> StatValue {
    now.sources.warm_sources().map_or(StatValue::Absent, read)
}

fn counted(now: &Snapshot<'_>, counter: fn(&WarmCounters) -> &Counter) -> StatValue {
    of_sources(now, |sources| count(counter(sources.counters()).get()))
}

fn summed(now: &Snapshot<'_>, read: fn(&Source) -> usize) -> StatValue {
    of_sources(now, |sources| count(sources.list().iter().map(read).sum::<usize>()))
}

pub(super) const WARMING: Table = Table::single(&[
    figure(
        "warm_state",
        "ebbcache_warm_state",
        "With --warm-from: warming, flushed (deletes are sent, but nothing is fetched) or stopped.",
        |now, _| of_sources(now, |sources| StatValue::Text(sources.state_name(now.time))),
    ),
    figure(
        "warm_sources_needed",
        "ebbcache_warm_sources_needed",
        "0 once this node has no more use for its sources, so that they can be turned off.",
        |now, _| of_sources(now, |sources| count(u8::from(sources.are_needed(now.time)))),
    ),
    figure(
        "warm_sources",
        "ebbcache_warm_sources",
        "The sources that get this node's deletes.",
        |now, _| summed(now, |source| source.state().is_followed().into()),
    ),
    figure(
        "warm_sources_trusted",
        "ebbcache_warm_sources_trusted",
        "Of those, the ones that are asked for items.",
        |now, _| summed(now, |source| source.state().is_usable().into()),
    ),
    figure(
        "warm_fetches",
        "ebbcache_warm_fetches_total",
        "Keys that the sources were asked for on behalf of clients.",
        |now, _| counted(now, |counters| &counters.fetches),
    ),
    figure(
        "warm_hits",
        "ebbcache_warm_hits_total",
        "Of those, the ones that brought an item.",
        |now, _| counted(now, |counters| &counters.hits),
    ),
    figure(
        "warm_seconds_since_hit",
        "ebbcache_warm_seconds_since_hit",
        "The time since the last of those hits, or since the start.",
        |now, _| of_sources(now, |sources| count(sources.time_since_hit(now.time).as_secs())),
    ),
    figure(
        "warm_conflicts",
        "ebbcache_warm_conflicts_total",
        "Keys for which two sources held different values.",
        |now, _| counted(now, |counters| &counters.conflicts),
    ),
    figure(
        "warm_timeouts",
        "ebbcache_warm_timeouts_total",
        "Requests for an item that a source did not answer in time.",
        |now, _| counted(now, |counters| &counters.timeouts),
    ),
    figure(
        "warm_errors",
        "ebbcache_warm_errors_total",
        "Connections to a source that failed, or were closed for a wrong reply.",
        |now, _| counted(now, |counters| &counters.errors),
    ),
    figure(
        "warm_deletes",
        "ebbcache_warm_deletes_total",
        "Deletes that a source has confirmed.",
        |now, _| counted(now, |counters| &counters.deletes),
    ),
    figure(
        "warm_pending_deletes",
        "ebbcache_warm_pending_deletes",
        "Deletes that a source has yet to confirm.",
        |now, _| summed(now, |source| source.pending_deletes.load(Relaxed)),
    ),
    figure(
        "warm_copy_state",
        "ebbcache_warm_copy_state",
        "The latest warm copy: none, copying, done, full or incomplete.",
        |now, _| of_sources(now, |it| StatValue::Text(it.copy_progress().state.load().name())),
    ),
    figure(
        "warm_copy_total",
        "ebbcache_warm_copy_source_items",
        "The items that the sources held when it began.",
        |now, _| of_sources(now, |it| count(it.copy_progress().total_items.load(Relaxed))),
    ),
    figure(
        "warm_copy_listed",
        "ebbcache_warm_copy_listed_items",
        "The keys that it has dealt with.",
        |now, _| of_sources(now, |it| count(it.copy_progress().listed_items.load(Relaxed))),
    ),
    figure(
        "warm_copy_items",
        "ebbcache_warm_copy_stored_items",
        "Of those, the ones that it has stored.",
        |now, _| counted(now, |counters| &counters.copied_items),
    ),
    figure(
        "warm_copy_bytes",
        "ebbcache_warm_copy_stored_bytes",
        "The size of their values.",
        |now, _| counted(now, |counters| &counters.copied_bytes),
    ),
]);

fn of_source(now: &Snapshot<'_>, number: usize, read: fn(&Source) -> StatValue) -> StatValue {
    of_sources(now, |sources| read(&sources.list()[number]))
}

pub(super) const SOURCES: Table = Table {
    label: "source",
    rows: |now| {
        let sources = now.sources.warm_sources().map_or(0, |sources| sources.list().len());
        (0..sources).map(|number| (number, number.to_string())).collect()
    },
    figures: &[
        figure(
            "{}:address",
            "ebbcache_warm_source_address",
            "A source's name, and its address if the name is not one.",
            |now, number| of_source(now, number, |source| StatValue::Text(source.label)),
        ),
        figure(
            "{}:state",
            "ebbcache_warm_source_state",
            "connecting, trusted, avoided, refused, self, unused or released.",
            |now, number| of_source(now, number, |source| StatValue::Text(source.state().name())),
        ),
        figure(
            "{}:faults",
            "ebbcache_warm_source_faults_total",
            "How often it has failed or been too slow.",
            |now, number| of_source(now, number, |source| count(source.faults.get())),
        ),
        figure(
            "{}:pending_deletes",
            "ebbcache_warm_source_pending_deletes",
            "Deletes that it has yet to confirm.",
            |now, number| of_source(now, number, |it| count(it.pending_deletes.load(Relaxed))),
        ),
    ],
};
