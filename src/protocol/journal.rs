//! Passes the cache's own events to `--trace-keys`, `watch evictions` and `stats keyspace`.

use std::sync::Arc;

use regex::bytes::RegexSet;

use super::now::Now;
use super::watch::{WatchStream, Watchers};
use super::words::Percent;
use crate::cache::{Event, ItemInfo, Observer, Reason, Time};
use crate::stats::Traffic;

pub(super) struct Journal {
    pub(super) traced: Option<RegexSet>,
    pub(super) watchers: Arc<Watchers>,
    pub(super) traffic: Arc<Traffic>,
}

impl Observer for Journal {
    fn is_listening(&self) -> bool {
        self.traced.is_some() || self.watchers.want(WatchStream::Evictions)
    }

    fn note_eviction(&self, key: &[u8], weight: u64) {
        self.traffic.add_evictions(key, weight);
    }

    fn observe(&self, event: Event, item: &ItemInfo<'_>, time: Time) {
        let key = Percent(item.key);
        if self.traced.as_ref().is_some_and(|patterns| patterns.is_match(item.key)) {
            let event = match event {
                Event::Stored => "stored",
                Event::Left(Reason::Replaced) => "replaced",
                Event::Left(Reason::Deleted) => "deleted",
                Event::Left(Reason::Expired) => "expired",
                Event::Left(Reason::Evicted) => "evicted",
                Event::Left(Reason::Lost) => "lost",
                Event::Left(Reason::Flushed) => "flushed",
                Event::Left(Reason::Invalidated) => "invalidated",
            };
            log::info!(
                "trace key={key} event={event} size={} weight={}",
                item.size_bytes,
                item.weight.micros()
            );
        }
        if event == Event::Left(Reason::Evicted) && self.watchers.want(WatchStream::Evictions) {
            let now: Now = self.watchers.dated(time);
            let line = format_args!(
                "type=eviction key={key} fetch={} ttl={} la={} clsid={} size={}",
                if item.fetched { "yes" } else { "no" },
                now.ttl(item.deadline),
                item.idle_seconds,
                item.class.number(),
                item.value_bytes,
            );
            self.watchers.publish(WatchStream::Evictions, now, line);
        }
    }
}
