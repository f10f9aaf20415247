//! Counters of requests and connections. The cache keeps its own counters of items.

use std::sync::atomic::{AtomicBool, AtomicU32, AtomicUsize};

use super::request_times::RequestTimes;
use crate::cache::ClassId;
use crate::counter::Counter;

/// Declares a struct of counters that can all be reset at once.
macro_rules! counters {
    ($(#[$attribute:meta])* $name:ident { $($counter:ident),* $(,)? } $($field:ident: $type:ty),* $(,)?) => {
        $(#[$attribute])*
        #[derive(Default)]
        pub(crate) struct $name {
            $(pub(crate) $counter: Counter,)*
            $(pub(crate) $field: $type,)*
        }

        impl $name {
            pub(super) fn reset(&self) {
                $(self.$counter.reset();)*
            }
        }
    };
}

counters! {
    ClassCounters { get_hits, sets, touch_hits, delete_hits, incr_hits, decr_hits, cas_hits, cas_badval }
}

counters! {
    /// One worker's counters. Only that worker writes them, so no request touches a shared cache
    /// line.
    #[repr(align(128))]
    WorkerCounters {
        bytes_read, bytes_written, get_misses, touch_misses, delete_misses, incr_misses,
        decr_misses, cas_misses, flushes, examinations, store_too_large, store_no_memory, logins,
        failed_logins, yields, idle_kicks, stalled_kicks, handshake_errors, prefix_flushes,
        prefix_flushes_refused,
    }
    classes: ByClass,
    request_times: RequestTimes,
}

counters! {
    /// Counters of events that are rare enough for all threads to share.
    SharedCounters { connections_accepted, connections_rejected, listen_pauses, listen_paused_micros, watcher_sent, watcher_skipped }
    connections: AtomicUsize,
    is_listen_paused: AtomicBool,
    watchers: AtomicUsize,
    verbosity: AtomicU32,
    certificates_loaded_second: AtomicU32,
}

pub(crate) struct ByClass([ClassCounters; ClassId::COUNT]);

impl Default for ByClass {
    fn default() -> Self {
        Self(std::array::from_fn(|_| ClassCounters::default()))
    }
}

impl std::ops::Deref for ByClass {
    type Target = [ClassCounters; ClassId::COUNT];

    #[inline]
    fn deref(&self) -> &Self::Target {
        &self.0
    }
}
