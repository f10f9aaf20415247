//! Reading an item.
//!
//! [`Handle::fetch`] serves every kind of read. [`Handle::get_small`] is a fast path for the usual
//! case, and takes about a tenth fewer instructions for each pipelined `get`.

use super::decompress::{Next, Purpose};
use super::handle::{Handle, NoMemory};
use super::plain_value::PlainValue;
use super::wait::{PendingReads, Wait};
use crate::cache::item::{ClassId, Content, Item, Key, Mark, Marks, Weight};
use crate::cache::memory::Value;
use crate::cache::shard::{Draft, Found, Lookup, Reason, Shard};
use crate::cache::sizing::{Access, Sampled};
use crate::cache::state::PROBE_LENGTHS;
use crate::cache::time::{Deadline, Time};

/// What a read does besides reading. The default is a plain `get`.
#[derive(Clone, Copy, Default)]
pub struct Fetch {
    /// Give an item that is found this deadline.
    pub touch: Option<Deadline>,
    /// On a miss, store an empty item with this deadline and win its lease.
    pub create: Option<Deadline>,
    /// Win the lease on an item that is due before this.
    pub recache_before: Option<Deadline>,
    /// Win the lease on a stale item.
    pub revalidate: bool,
    /// Leave the item's use and last access as they are.
    pub unmarked: bool,
    /// The caller wants no value, so a miss is not followed by a load.
    pub touch_only: bool,
    /// The caller does not look at the value, so it may stay on flash.
    pub skips_value: bool,
    /// The CAS token of an item that is created.
    pub chosen_cas: Option<u64>,
    pub binary_key: bool,
}

impl Fetch {
    /// Whether this request wins the item's lease. At most one client does, because the lease is
    /// then marked as taken under the exclusive lock.
    #[inline(always)]
    fn wins(&self, item: Item<'_>) -> bool {
        !item.marks().has(Mark::Leased)
            && ((self.revalidate && item.marks().has(Mark::Stale))
                || self.recache_before.is_some_and(|limit| item.deadline() < limit))
    }

    /// Returns `None` if the request needs a value that has yet to come from flash, or to be
    /// decompressed.
    #[inline(always)]
    fn with_value<'a>(
        &self,
        key: Key<'_>,
        found: Found<'a>,
        (plain, reads): (&'a PlainValue, &'a PendingReads),
    ) -> Option<Found<'a>> {
        if self.touch_only || self.skips_value {
            Some(found)
        } else {
            plain.attach(key, found, reads)
        }
    }
}

/// The outcome of a read that found or created an item.
#[derive(Clone, Copy)]
pub struct Hit {
    pub class: ClassId,
    pub value_bytes: usize,
    /// `None` if the item was just created.
    pub deadline_before: Option<Deadline>,
    /// This client has won the lease, and is the one to recompute the value.
    pub won: bool,
}

impl Hit {
    #[inline(always)]
    fn of(found: Found<'_>) -> Self {
        let (class, value_bytes) = (found.class(), found.value_bytes());
        Self { class, value_bytes, deadline_before: Some(found.item.deadline()), won: false }
    }
}

/// The fast path did nothing, and the read needs [`Handle::fetch`].
pub struct NeedsFetch;

/// Why a lookup wrote no reply.
enum NoHit {
    Absent,
    /// The item is still there, but a `flush_prefix` covers it.
    Invalidated,
    /// The value is on flash or compressed.
    NotReady,
    /// The request wins the item's lease, which takes the exclusive lock.
    WinsLease,
}

/// What is copied from an item under the lock, to count its hit afterwards.
#[derive(Clone, Copy)]
struct Seen {
    weight: Weight,
    access: Access,
    /// The item's version, if its value came from flash.
    flash_version: Option<u64>,
    is_decompressed: bool,
}

impl Seen {
    #[inline(always)]
    fn of(found: Found<'_>) -> Self {
        Self {
            weight: found.item.weight(),
            access: Access::Hit(Sampled::of(found.item)),
            flash_version: (found.has_value() && found.is_on_flash()).then(|| found.version()),
            is_decompressed: found.has_value() && found.item.is_compressed(),
        }
    }
}

impl Handle {
    /// A plain `get` that is a miss, or whose item is live, not stale, plain and in one slot.
    /// On a hit, `reply` is called under the shard's shared lock to copy the item out.
    #[inline(always)]
    pub fn get_small(
        &mut self,
        key: Key<'_>,
        now: Time,
        reply: impl FnOnce(Found<'_>, Hit),
    ) -> Result<Option<Hit>, NeedsFetch> {
        let outcome = self.read_shard(
            key.hash,
            #[inline(always)]
            |shard| {
                let (present, probes) = shard.search(key);
                let Some((_, item)) = present else {
                    self.count_probes(probes);
                    self.note_miss(shard, key.hash);
                    return Ok(None);
                };
                let Some(item) = item.if_simple() else {
                    std::hint::cold_path();
                    return Err(NeedsFetch);
                };
                if item.marks().has(Mark::Stale) || shard.cause_of_death(item, now).is_some() {
                    std::hint::cold_path();
                    return Err(NeedsFetch);
                }
                self.count_probes(probes);
                let found = shard.show(item);
                let (hit, seen) = (Hit::of(found), Seen::of(found));
                reply(found, hit);
                shard.queues.note_read(item, now);
                Ok(Some((hit, seen)))
            },
        )?;
        let Some((hit, seen)) = outcome else {
            self.count_miss(key, now);
            return Ok(None);
        };
        self.count_hit(key, seen, now);
        Ok(Some(hit))
    }

    /// Reads the key's item. On a hit, `reply` is called once, under the shard's lock, to copy the
    /// item out. It sees the item's new deadline, but its marks as they were before.
    ///
    /// The lock is shared, unless the request changes the item.
    // Inlining lets the compiler drop the steps that a caller's constant `request` does not need.
    #[inline(always)]
    pub fn fetch(
        &mut self,
        key: Key<'_>,
        request: &Fetch,
        reads: &mut PendingReads,
        now: Time,
        mut reply: impl FnMut(Found<'_>, Hit),
    ) -> Result<Option<Hit>, Wait> {
        if request.touch.is_some() {
            return self.fetch_and_change(key, request, reads, now, reply);
        }
        let outcome = loop {
            let outcome = self.read_shard(
                key.hash,
                #[inline(always)]
                |shard| {
                    let found = self.find_live(shard, key, now)?;
                    if request.wins(found.item) {
                        return Err(NoHit::WinsLease);
                    }
                    let found = request
                        .with_value(key, found, (&self.plain, reads))
                        .ok_or(NoHit::NotReady)?;
                    let (hit, seen) = (Hit::of(found), Seen::of(found));
                    reply(found, hit);
                    if !request.unmarked {
                        shard.queues.note_read(found.item, now);
                    }
                    Ok((hit, seen))
                },
            );
            if !matches!(outcome, Err(NoHit::NotReady))
                || !self.get_value_ready(key, None, reads, now)?
            {
                break outcome;
            }
        };
        match outcome {
            Ok((hit, seen)) => {
                self.count_fetched(key, seen, reads, now);
                return Ok(Some(hit));
            }
            Err(NoHit::WinsLease) => return self.fetch_and_change(key, request, reads, now, reply),
            Err(NoHit::NotReady) => {}
            Err(miss @ (NoHit::Absent | NoHit::Invalidated)) => {
                if let NoHit::Invalidated = miss {
                    // Otherwise the sizing sample would put the miss down to eviction.
                    self.sample(key.hash, Access::Delete, now);
                }
                if request.create.is_some() {
                    return self.fetch_and_change(key, request, reads, now, reply);
                }
            }
        }
        self.count_miss(key, now);
        Ok(None)
    }

    /// Decompresses the key's value, or reads it from flash. Returns true if the lookup is to be
    /// run again, and false if the value cannot be had and the read is a miss.
    #[inline(never)]
    fn get_value_ready(
        &mut self,
        key: Key<'_>,
        touch: Option<Deadline>,
        reads: &mut PendingReads,
        now: Time,
    ) -> Result<bool, Wait> {
        match self.decompress(key, Purpose::Reply, reads, now)? {
            Next::RunAgain => Ok(true),
            Next::ReadFlash => self.read_for_get(key, touch, reads, now),
        }
    }

    /// Shows `look` the key's item. It counts no read, and reads no value from flash.
    pub fn peek<R>(&self, key: Key<'_>, now: Time, look: impl FnOnce(Found<'_>) -> R) -> Option<R> {
        self.read_shard(key.hash, |shard| match shard.find(key, now) {
            Lookup::Live(at) => Some(look(shard.found(at))),
            Lookup::Dead(..) | Lookup::Absent => None,
        })
    }

    /// A dead item is left for the sweeper, since removing it would take the exclusive lock.
    #[inline(always)]
    fn find_live<'a>(&self, shard: &'a Shard, key: Key<'_>, now: Time) -> Result<Found<'a>, NoHit> {
        let (present, probes) = shard.search(key);
        self.count_probes(probes);
        let Some((_, item)) = present else {
            self.note_miss(shard, key.hash);
            return Err(NoHit::Absent);
        };
        let Some(reason) = shard.cause_of_death(item, now) else { return Ok(shard.show(item)) };
        std::hint::cold_path();
        match reason {
            Reason::Expired => self.counters.expired.add(1),
            _ => self.counters.flushed.add(1),
        }
        Err(if reason == Reason::Invalidated { NoHit::Invalidated } else { NoHit::Absent })
    }

    /// The part of [`fetch`](Self::fetch) that needs the exclusive lock: it touches the item,
    /// creates it or takes its lease.
    #[inline(never)]
    fn fetch_and_change(
        &mut self,
        key: Key<'_>,
        request: &Fetch,
        reads: &mut PendingReads,
        now: Time,
        mut reply: impl FnMut(Found<'_>, Hit),
    ) -> Result<Option<Hit>, Wait> {
        let outcome = loop {
            let outcome = self.try_fetch_and_change(key, request, reads, now, &mut reply);
            if !matches!(outcome, Ok(Err(NoHit::NotReady)))
                || !self.get_value_ready(key, request.touch, reads, now)?
            {
                break outcome;
            }
        };
        let outcome = outcome.ok().and_then(Result::ok);
        // An item that was just created counts as a miss.
        let seen = outcome.and_then(|(hit, seen)| hit.deadline_before.map(|_| seen));
        match seen {
            _ if request.touch_only => {}
            Some(seen) => self.count_fetched(key, seen, reads, now),
            None => self.count_miss(key, now),
        }
        if let (Some(_), Some(deadline)) = (seen, request.touch) {
            self.sample(key.hash, Access::Touch { deadline }, now);
        }
        let hit = outcome.map(|(hit, _)| hit);
        if hit.is_some_and(|hit| hit.won) {
            self.cache.common.load_timer.start(key.hash, now);
        }
        Ok(hit)
    }

    /// One attempt, which replies unless the item is absent or its value is not ready.
    #[inline(always)]
    fn try_fetch_and_change(
        &self,
        key: Key<'_>,
        request: &Fetch,
        reads: &PendingReads,
        now: Time,
        reply: &mut impl FnMut(Found<'_>, Hit),
    ) -> Result<Result<(Hit, Seen), NoHit>, NoMemory> {
        self.write(key, Value::default(), now, |shard, old| {
            let values = (&self.plain, reads);
            // Without a touch, the lookup under the shared lock has already noted the miss.
            if old.is_none() && request.touch.is_some() {
                self.note_miss(shard, key.hash);
            }
            let at = match (old, request.create) {
                (Some(at), _) if request.with_value(key, shard.found(at), values).is_none() => {
                    return Ok(Err(NoHit::NotReady));
                }
                (Some(at), _) => {
                    let deadline = request.touch.unwrap_or(Deadline::NEVER);
                    shard.make_room_for(key.hash, at, deadline, now)?
                }
                (None, None) => return Ok(Err(NoHit::Absent)),
                (None, Some(deadline)) => {
                    let content = Content {
                        key: key.bytes,
                        flags: 0,
                        chosen_cas: request.chosen_cas,
                        value: Value::default(),
                        compressed: None,
                        may_expire: self.cache.common.may_expire(deadline),
                    };
                    let marks = Marks::default().with(Mark::BinaryKey, request.binary_key);
                    shard.put(
                        key.hash,
                        None,
                        &Draft {
                            weight: Some(Weight::UNKNOWN),
                            ..Draft::new(content, deadline, marks)
                        },
                        now,
                    )?
                }
            };
            let (item, created) = (shard.item(at), old.is_none());
            let (deadline_before, won) =
                ((!created).then(|| item.deadline()), created || request.wins(item));
            if let Some(deadline) = request.touch.filter(|_| !created) {
                shard.set_deadline(at, deadline);
            }
            let found =
                request.with_value(key, shard.found(at), values).expect("it was checked above");
            let (item, hit) = (found.item, Hit { deadline_before, won, ..Hit::of(found) });
            reply(found, hit);
            if hit.won {
                item.set_marks(item.marks().with(Mark::Leased, true));
            }
            match (request.unmarked, created) {
                (true, _) => {}
                (false, true) => item.set_marks(item.marks().with(Mark::Fetched, true)),
                (false, false) => shard.queues.note_read(item, now),
            }
            let seen = Seen::of(found);
            shard.remove_if_dead(key.hash, at, now);
            Ok(Ok((hit, seen)))
        })
    }

    #[inline(always)]
    fn count_probes(&self, probes: usize) {
        self.counters.probes[(probes - 1).min(PROBE_LENGTHS - 1)].add(1);
    }

    #[inline(always)]
    fn count_hit(&mut self, key: Key<'_>, seen: Seen, now: Time) {
        self.counters.shards[self.cache.shard_of(key.hash)].hits.add(1);
        self.counters.saved_micros.add(seen.weight.micros());
        self.sample(key.hash, seen.access, now);
    }

    /// Counts a hit whose value may have come from flash, or have been decompressed.
    #[inline(always)]
    fn count_fetched(&mut self, key: Key<'_>, seen: Seen, reads: &PendingReads, now: Time) {
        if let Some(version) = seen.flash_version {
            self.note_flash_hit(key, version, reads, now);
            self.plain.cached.owner = None;
        }
        if seen.is_decompressed {
            self.note_compressed_hit(key);
        }
        self.count_hit(key, seen, now);
    }

    #[inline(always)]
    fn count_miss(&mut self, key: Key<'_>, now: Time) {
        self.counters.shards[self.cache.shard_of(key.hash)].misses.add(1);
        self.cache.common.load_timer.start(key.hash, now);
        self.sample(key.hash, Access::Miss, now);
    }
}
