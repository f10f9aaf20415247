//! The commands as every protocol runs them: one cache call, counted and shown to watchers.

use std::sync::Arc;

use super::now::Now;
use super::service::Service;
use super::watch::WatchStream;
use super::words::Percent;
use crate::cache::{
    Adjust, Adjusted, ClassId, Deadline, Delete, Deleted, Fetch, Found, Handle, Hit, Key, Mode,
    NeedsFetch, PendingReads, Store, Stored, Value, Wait,
};
use crate::stats::{self, ClassCounters, PrefixEvent, RequestKind, Sampler, WorkerCounters};
use crate::warm::{Call, Warming};

/// What memcached adds to a key and value before it compares with `-I`, apart from flags and CAS.
const MEMCACHED_ITEM_OVERHEAD_BYTES: usize = 48 + 1 + 2;

/// Why a value was turned away before it could be stored.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Refusal {
    TooLarge,
    NoMemory,
}

impl Refusal {
    pub(super) fn text(self) -> &'static str {
        match self {
            Self::TooLarge => "SERVER_ERROR object too large for cache",
            Self::NoMemory => "SERVER_ERROR out of memory storing object",
        }
    }
}

/// What a request needs of the item that its key has when it runs.
#[derive(Clone, Copy)]
pub(super) enum Need {
    /// It sends the value.
    Value,
    /// Its outcome depends on the item.
    Item,
    /// It overwrites the item, whatever that is.
    Nothing,
}

/// What one worker needs to run commands: its handle on the cache, its counters and the time.
pub struct Context {
    pub(crate) service: Arc<Service>,
    pub(crate) counters: Arc<WorkerCounters>,
    pub(crate) cache: Handle,
    sampler: Sampler,
    /// Present while items are fetched from elsewhere. Operations on items then go through it.
    pub(super) warming: Option<Arc<Warming>>,
    pub now: Now,
    /// The number by which watchers know the client that is being served.
    pub(crate) client: i32,
}

impl Context {
    /// `worker` is below `-t`, and no other context has it.
    pub fn new(service: &Arc<Service>, worker: usize) -> Self {
        Self {
            service: Arc::clone(service),
            counters: Arc::clone(&service.workers[worker]),
            cache: Handle::new(&service.cache, worker),
            sampler: Sampler::new(&service.traffic),
            warming: service.warming.get().cloned(),
            now: Now::default(),
            client: 0,
        }
    }

    /// Submits queued flash reads, fetches and samples. Call before blocking in poll, or reporting
    /// stats.
    pub fn submit_queued(&mut self) {
        self.cache.submit_queued(self.now.time);
        self.sampler.settle(self.now.time);
        self.warming.take_if(|warming| {
            warming.submit_queued();
            warming.is_over()
        });
    }

    fn is_warming(&self) -> bool {
        self.warming.is_some()
    }

    /// For a command that looks at an item without counting a read.
    pub(super) fn await_item(
        &mut self,
        key: Key<'_>,
        reads: &mut PendingReads,
    ) -> Result<(), Wait> {
        let Some(warming) = &self.warming else { return Ok(()) };
        warming
            .await_item(&mut Call { cache: &mut self.cache, key, reads, now: self.now.time }, true)
    }

    /// A plain `get`, which returns whether it was a hit. On a hit, `reply` is called under the
    /// shard's lock to copy the item to the output.
    #[inline(always)]
    pub(super) fn get(
        &mut self,
        key: Key<'_>,
        reads: &mut PendingReads,
        mut reply: impl FnMut(Found<'_>, Hit),
    ) -> Result<bool, Wait> {
        #[expect(clippy::redundant_closure, reason = "it carries the attribute")]
        match self.get_small(
            key,
            true,
            #[inline(always)]
            |found, hit| reply(found, hit),
        ) {
            Ok(is_hit) => Ok(is_hit),
            Err(NeedsFetch) => self.get_any(key, reads, reply),
        }
    }

    /// The fast path of [`get`](Self::get). See [`Handle::get_small`].
    #[inline(always)]
    pub(super) fn get_small(
        &mut self,
        key: Key<'_>,
        sends_value: bool,
        reply: impl FnOnce(Found<'_>, Hit),
    ) -> Result<bool, NeedsFetch> {
        if self.is_warming() {
            return Err(NeedsFetch);
        }
        let hit = self.cache.get_small(key, self.now.time, reply)?;
        self.count_read(key, hit, &Fetch { skips_value: !sends_value, ..Fetch::default() });
        Ok(hit.is_some())
    }

    /// The general path of [`get`](Self::get), kept out of line so that the fast one stays small.
    #[inline(never)]
    fn get_any(
        &mut self,
        key: Key<'_>,
        reads: &mut PendingReads,
        reply: impl FnMut(Found<'_>, Hit),
    ) -> Result<bool, Wait> {
        self.fetch(key, &Fetch::default(), reads, reply)
    }

    /// Like [`get`](Self::get), but it can also touch the item, create it or take its lease.
    #[inline(always)]
    pub(super) fn fetch(
        &mut self,
        key: Key<'_>,
        request: &Fetch,
        reads: &mut PendingReads,
        mut reply: impl FnMut(Found<'_>, Hit),
    ) -> Result<bool, Wait> {
        let (cache, now) = (&mut self.cache, self.now.time);
        let hit = match &self.warming {
            None => cache.fetch(key, request, reads, now, reply)?,
            Some(warming) => warming.fetch(Call { cache, key, reads, now }, request, &mut reply)?,
        };
        self.count_read(key, hit, request);
        Ok(hit.is_some())
    }

    /// Gives an item a new deadline, and returns whether there was one.
    pub(super) fn touch(
        &mut self,
        key: Key<'_>,
        deadline: Deadline,
        reads: &mut PendingReads,
        reply: impl FnMut(Found<'_>, Hit),
    ) -> Result<bool, Wait> {
        let request = Fetch { touch: Some(deadline), touch_only: true, ..Fetch::default() };
        self.fetch(key, &request, reads, reply)
    }

    /// Starts what a later request will wait for, of the kind that the connection waits for now.
    /// Returns false once the connection may start no more.
    pub(super) fn read_ahead(
        &mut self,
        wait: Wait,
        (key, need): (&[u8], Need),
        reads: &mut PendingReads,
    ) -> bool {
        let Some(key) = self.cache.key(key) else { return false };
        let (cache, now) = (&mut self.cache, self.now.time);
        match (wait, need, &self.warming) {
            (Wait::Flash, Need::Value, _) => cache.read_ahead(key, reads, now),
            (Wait::Fetch, _, Some(warming)) => {
                let depends_on_item = !matches!(need, Need::Nothing);
                warming.fetch_ahead(&mut Call { cache, key, reads, now }, depends_on_item)
            }
            _ => true,
        }
    }

    #[inline(always)]
    fn count_read(&mut self, key: Key<'_>, hit: Option<Hit>, request: &Fetch) {
        let sends_value = !request.touch_only && !request.skips_value;
        let (outcome, sent_bytes) = match hit {
            Some(Hit { deadline_before: Some(_), value_bytes, .. }) => {
                (RequestKind::Hit, if sends_value { value_bytes } else { 0 })
            }
            _ => (RequestKind::Miss, 0),
        };
        self.sampler.note(key.bytes(), outcome, sent_bytes, self.now.time);
        match (hit, request.touch.is_some()) {
            (Some(hit), false) => self.class(hit.class).get_hits.add(1),
            (Some(hit), true) => self.class(hit.class).touch_hits.add(1),
            (None, false) => self.counters.get_misses.add(1),
            (None, true) => self.counters.touch_misses.add(1),
        }
        self.service
            .prefixes
            .count(key.bytes(), if hit.is_some() { PrefixEvent::Hit } else { PrefixEvent::Miss });
        if self.service.watchers.want(WatchStream::Fetchers) {
            self.watch_read(key.bytes(), hit.map(|hit| (hit.class, hit.value_bytes)));
        }
    }

    #[cold]
    fn watch_read(&self, key: &[u8], hit: Option<(ClassId, usize)>) {
        let (status, class, size) =
            hit.map_or(("not_found", 0, 0), |(class, size)| ("found", class.number(), size));
        let (key, client) = (Percent(key), self.client);
        self.publish(
            WatchStream::Fetchers,
            format_args!(
                "type=item_get key={key} status={status} clsid={class} cfd={client} size={size}"
            ),
        );
    }

    /// The limit falls where memcached's does, so that no client sees a change.
    #[inline]
    pub(super) fn is_too_large(&self, key: Key<'_>, flags: u32, value_bytes: usize) -> bool {
        value_bytes + 4 * usize::from(flags != 0) > self.max_value_bytes(key)
    }

    #[inline]
    fn max_value_bytes(&self, key: Key<'_>) -> usize {
        let cache = &self.service.config.cache;
        cache.max_item_bytes
            - MEMCACHED_ITEM_OVERHEAD_BYTES
            - 8 * usize::from(cache.cas)
            - key.bytes().len()
    }

    /// Counts a store that was refused. With `forget` it also deletes the old item, so that a
    /// failed overwrite leaves no outdated value.
    pub(super) fn refuse(
        &mut self,
        key: Key<'_>,
        (request, refusal): (&Store, Refusal),
        forget: bool,
        reads: &mut PendingReads,
    ) -> Result<(), Wait> {
        let (cache, now) = (&mut self.cache, self.now.time);
        match &self.warming {
            _ if !forget => {}
            None => _ = cache.delete(key, &Delete::default(), now),
            Some(warming) => warming.forget(Call { cache, key, reads, now })?,
        }
        let (counter, status) = match refusal {
            Refusal::TooLarge => (&self.counters.store_too_large, "too_large"),
            Refusal::NoMemory => (&self.counters.store_no_memory, "no_memory"),
        };
        counter.add(1);
        self.watch_store(key, request, status, 0, 0);
        Ok(())
    }

    /// After [`Stored::NoMemory`], the caller must call [`refuse`](Self::refuse).
    #[inline(always)]
    pub(super) fn store(
        &mut self,
        key: Key<'_>,
        value: Value<'_>,
        request: &Store,
        reads: &mut PendingReads,
    ) -> Result<Stored, Wait> {
        let request =
            &Store { max_value_bytes: self.max_value_bytes(key), may_yield: true, ..*request };
        let (cache, now) = (&mut self.cache, self.now.time);
        let stored = match &self.warming {
            None => cache.store(key, value, request, reads, now)?,
            Some(warming) => warming.store(Call { cache, key, reads, now }, value, request)?,
        };
        let is_cas = request.compare.is_some() && matches!(request.mode, Mode::Set | Mode::Replace);
        let (status, class) = match stored {
            Stored::NoMemory => return Ok(stored),
            Stored::Done { class, .. } => ("stored", class),
            Stored::Exists(class) => ("exists", class),
            Stored::Declined => ("not_stored", self.cache.class_for(key, value, request)),
            Stored::NotFound => ("not_found", self.cache.class_for(key, value, request)),
        };
        self.class(class).sets.add(1);
        match stored {
            Stored::Done { .. } if is_cas => self.class(class).cas_hits.add(1),
            Stored::Exists(_) if is_cas => self.class(class).cas_badval.add(1),
            Stored::NotFound => self.counters.cas_misses.add(1),
            _ => {}
        }
        let sets_deadline = matches!(stored, Stored::Done { .. })
            && !matches!(request.mode, Mode::Append | Mode::Prepend);
        let write =
            if sets_deadline { RequestKind::Store(request.deadline) } else { RequestKind::Change };
        self.sampler.note(key.bytes(), write, value.bytes(), self.now.time);
        self.service.prefixes.count(key.bytes(), PrefixEvent::Set);
        self.watch_store(key, request, status, class.number(), value.bytes());
        Ok(stored)
    }

    #[inline]
    fn watch_store(&self, key: Key<'_>, request: &Store, status: &str, class: usize, size: usize) {
        if self.service.watchers.want(WatchStream::Mutations) {
            let command = match request.mode {
                Mode::Set | Mode::Replace if request.compare.is_some() => "cas",
                Mode::Set => "set",
                Mode::Add => "add",
                Mode::Replace => "replace",
                Mode::Append => "append",
                Mode::Prepend => "prepend",
            };
            let (key, ttl, client) =
                (Percent(key.bytes()), self.now.ttl(request.deadline).max(0), self.client);
            self.publish(
                WatchStream::Mutations,
                format_args!("type=item_store key={key} status={status} cmd={command} ttl={ttl} clsid={class} cfd={client} size={size}"),
            );
        }
    }

    pub(super) fn delete(
        &mut self,
        key: Key<'_>,
        request: &Delete,
        command: &str,
        reads: &mut PendingReads,
    ) -> Result<Deleted, Wait> {
        let (cache, now) = (&mut self.cache, self.now.time);
        let deleted = match &self.warming {
            None => cache.delete(key, request, now),
            Some(warming) => warming.delete(Call { cache, key, reads, now }, request)?,
        };
        self.sampler.note(key.bytes(), RequestKind::Change, 0, self.now.time);
        self.service.prefixes.count(key.bytes(), PrefixEvent::Delete);
        match deleted {
            // As in memcached, marking an item stale is not counted as deleting it.
            Deleted::Done { .. } if request.invalidate => {}
            Deleted::Done { class, value_bytes } => {
                self.class(class).delete_hits.add(1);
                if self.service.watchers.want(WatchStream::Deletions) {
                    let (key, class) = (Percent(key.bytes()), class.number());
                    self.publish(
                        WatchStream::Deletions,
                        format_args!(
                            "type=deleted key={key} cmd={command} clsid={class} size={value_bytes}"
                        ),
                    );
                }
            }
            Deleted::Exists | Deleted::NotFound => self.counters.delete_misses.add(1),
            Deleted::NoMemory => self.counters.store_no_memory.add(1),
        }
        Ok(deleted)
    }

    pub(super) fn adjust(
        &mut self,
        key: Key<'_>,
        request: &Adjust,
        reads: &mut PendingReads,
    ) -> Result<Adjusted, Wait> {
        let (cache, now) = (&mut self.cache, self.now.time);
        let adjusted = match &self.warming {
            None => cache.adjust(key, request, reads, now)?,
            Some(warming) => warming.adjust(Call { cache, key, reads, now }, request)?,
        };
        self.sampler.note(key.bytes(), RequestKind::Change, 0, self.now.time);
        match (adjusted, request.down) {
            (Adjusted::Done { deadline_before: Some(_), class, .. }, false) => {
                self.class(class).incr_hits.add(1)
            }
            (Adjusted::Done { deadline_before: Some(_), class, .. }, true) => {
                self.class(class).decr_hits.add(1)
            }
            (Adjusted::NotFound, false) => self.counters.incr_misses.add(1),
            (Adjusted::NotFound, true) => self.counters.decr_misses.add(1),
            _ => {}
        }
        Ok(adjusted)
    }

    /// False if flushing is not allowed.
    pub(super) fn flush(&mut self, delay: i64) -> bool {
        self.counters.flushes.add(1);
        let is_allowed = self.service.config.commands.flush_all;
        if is_allowed {
            self.submit_queued();
            let at = if delay > 0 { self.now.deadline(delay) } else { Deadline::PAST };
            match &self.warming {
                None => self.service.cache.flush(at, self.now.time),
                Some(warming) => warming.flush_all(at, self.now.time),
            }
        }
        is_allowed
    }

    /// The names and values of one group of `stats`.
    pub(super) fn stats(&mut self, group: &[u8]) -> Option<Vec<(String, String)>> {
        self.submit_queued();
        match group {
            b"conns" => Some(self.describe_connections()),
            _ => stats::group(&self.service, group, self.now.time, self.now.wall),
        }
    }

    /// `stats conns`. A connection's state is published only between turns, so the state of the one
    /// that is asking is corrected here.
    fn describe_connections(&self) -> Vec<(String, String)> {
        let mut stats = self.service.host.describe_connections(self.now.time);
        let own_state = format!("{}:state", self.client);
        if let Some((_, state)) = stats.iter_mut().find(|(name, _)| *name == own_state) {
            *state = "conn_parse_cmd".into();
        }
        stats
    }

    pub(super) fn reset_stats(&mut self) {
        self.submit_queued();
        self.service.reset();
    }

    /// Counts the attempt, and compares in constant time.
    pub(super) fn accepts_login(&self, user: &[u8], password: &[u8]) -> bool {
        let access = self.service.config.authentication.as_ref();
        let is_accepted = access.is_some_and(|access| access.passwords.accepts(user, password));
        self.counters.logins.add(1);
        self.counters.failed_logins.add((!is_accepted).into());
        is_accepted
    }

    #[inline]
    fn class(&self, class: ClassId) -> &ClassCounters {
        &self.counters.classes[class.index()]
    }

    fn publish(&self, stream: WatchStream, event: std::fmt::Arguments<'_>) {
        self.service.watchers.publish(stream, self.now, event);
    }
}
