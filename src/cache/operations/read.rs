//! Reads, and the reads that also touch an item or take a lease on it.

use std::hint::cold_path;

use super::flash_reads::Later;
use super::handle::Handle;
use super::read_counters::PROBE_LENGTHS;
use crate::cache::item::{Content, Item, Key, Mark, Marks, Weight};
use crate::cache::memory::Value;
use crate::cache::shard::{Draft, Found, Lookup, Reason};
use crate::cache::sizing::{Access, Sampled};
use crate::cache::time::{Deadline, Time};

/// What to do besides reading.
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
    /// For a created item.
    pub chosen_cas: Option<u64>,
    pub binary_key: bool,
}

impl Fetch {
    /// At most one client wins, because winning sets the mark under the exclusive lock.
    fn wins(&self, item: Item<'_>) -> bool {
        !item.marks().has(Mark::Leased)
            && ((self.revalidate && item.marks().has(Mark::Stale))
                || self.recache_before.is_some_and(|limit| item.deadline() < limit))
    }
}

/// Nothing was done: the item takes a [`fetch`](Handle::fetch).
pub struct Unusual;

/// What a fetch did.
#[derive(Clone, Copy)]
pub struct Hit {
    /// `None` if the item was just created.
    pub deadline_before: Option<Deadline>,
    /// This client is the one to recompute the value.
    pub won: bool,
}

impl Hit {
    #[inline(always)]
    pub fn unchanged(found: Found<'_>) -> Self {
        Self { deadline_before: Some(found.item.deadline()), won: false }
    }
}

/// What the read_counters need to know of an item that was read.
#[derive(Clone, Copy)]
struct Seen {
    weight: Weight,
    access: Access,
    /// The item's serial number, if its value came from flash.
    recalled: Option<u64>,
}

impl Seen {
    #[inline(always)]
    fn of(found: Found<'_>) -> Self {
        let item = found.item;
        Self {
            recalled: found.has_flash_value().then(|| found.serial()),
            weight: item.weight(),
            access: Access::Hit(Sampled::of(item)),
        }
    }
}

impl Handle {
    /// Shows `reply` the key's item, under the shared lock.
    #[cfg(any(test, feature = "internals"))]
    pub fn get<R>(
        &mut self,
        key: Key<'_>,
        now: Time,
        mut reply: impl FnMut(Found<'_>) -> R,
    ) -> Result<Option<R>, Later> {
        self.get_usual(key, now, &mut reply)
            .or_else(|Unusual| self.fetch(key, &Fetch::default(), now, |found, _| reply(found)))
    }

    /// A plain [`fetch`](Self::fetch) of an item that is all in its slot, alive and not stale, or
    /// of none. Most reads are such, and with the rest left out their code is half as long.
    #[inline(always)]
    pub fn get_usual<R>(
        &mut self,
        key: Key<'_>,
        now: Time,
        reply: impl FnOnce(Found<'_>) -> R,
    ) -> Result<Option<R>, Unusual> {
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
                if !item.is_small()
                    || item.marks().has(Mark::Stale)
                    || shard.cause_of_death(item, now).is_some()
                {
                    cold_path();
                    return Err(Unusual);
                }
                self.count_probes(probes);
                let outcome = (Seen::of(shard.show(item)), reply(shard.show(item)));
                shard.queues.note_read(item, now);
                Ok(Some(outcome))
            },
        )?;
        let Some((seen, reply)) = outcome else {
            self.count_read(key, None, now);
            return Ok(None);
        };
        self.count_read(key, Some(seen), now);
        Ok(Some(reply))
    }

    /// Like [`fetch`](Self::fetch), but leaves no trace, and leaves a value on flash there.
    pub fn peek<R>(&self, key: Key<'_>, now: Time, look: impl FnOnce(Found<'_>) -> R) -> Option<R> {
        self.read_shard(key.hash, |shard| match shard.find(key, now) {
            Lookup::Live(at) => Some(look(shard.found(at))),
            Lookup::Dead(..) | Lookup::Absent => None,
        })
    }

    /// Shows `reply` the item with its new deadline, but with its marks as they were before.
    /// The lock is exclusive only if something has to change.
    #[inline(always)]
    pub fn fetch<R>(
        &mut self,
        key: Key<'_>,
        request: &Fetch,
        now: Time,
        mut reply: impl FnMut(Found<'_>, Hit) -> R,
    ) -> Result<Option<R>, Later> {
        if request.touch.is_none() {
            let outcome = self.find(
                key,
                now,
                #[inline(always)]
                |found| {
                    (!request.wins(found.item)).then(
                        #[inline(always)]
                        || {
                            let found = self.as_requested(key, found, request)?;
                            let outcome = (Seen::of(found), reply(found, Hit::unchanged(found)));
                            if !request.unmarked {
                                found.shard.queues.note_read(found.item, now);
                            }
                            Ok(outcome)
                        },
                    )
                },
            );
            match outcome {
                Some(Some(Err(Later))) => return self.recall_or_miss(key, request, now),
                Some(Some(Ok((seen, reply)))) => {
                    self.count_read(key, Some(seen), now);
                    return Ok(Some(reply));
                }
                None if request.create.is_none() => {
                    self.count_read(key, None, now);
                    return Ok(None);
                }
                // There is a lease to win, or an item to create.
                Some(None) | None => {}
            }
        }
        self.fetch_and_change(key, request, now, reply)
    }

    #[inline(always)]
    fn as_requested<'a>(
        &'a self,
        key: Key<'_>,
        found: Found<'a>,
        request: &Fetch,
    ) -> Result<Found<'a>, Later> {
        if request.touch_only || request.skips_value {
            Ok(found)
        } else {
            self.with_value(key, found)
        }
    }

    #[inline(never)]
    fn fetch_and_change<R>(
        &mut self,
        key: Key<'_>,
        request: &Fetch,
        now: Time,
        mut reply: impl FnMut(Found<'_>, Hit) -> R,
    ) -> Result<Option<R>, Later> {
        let outcome = self.write(key, Value::default(), now, |shard, old| {
            // Without a touch, the look under the shared lock has noted the miss.
            if old.is_none() && request.touch.is_some() {
                self.note_miss(shard, key.hash);
            }
            let at = match (old, request.create) {
                (Some(at), _) if self.as_requested(key, shard.found(at), request).is_err() => {
                    return Ok(Some(Err(Later)));
                }
                (Some(at), _) => {
                    let deadline = request.touch.unwrap_or(Deadline::NEVER);
                    shard.make_room_for(key.hash, at, deadline, now)?
                }
                (None, None) => return Ok(None),
                (None, Some(deadline)) => {
                    let content = Content {
                        key: key.bytes,
                        flags: 0,
                        chosen_cas: request.chosen_cas,
                        value: Value::default(),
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
            let hit = Hit {
                deadline_before: (!created).then(|| item.deadline()),
                won: created || request.wins(item),
            };
            if let Some(deadline) = request.touch.filter(|_| !created) {
                shard.set_deadline(at, deadline);
            }
            let found =
                self.as_requested(key, shard.found(at), request).expect("it was at hand above");
            let (item, reply) = (found.item, reply(found, hit));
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
            Ok(Some(Ok((seen, hit, reply))))
        });
        let Ok(outcome) = outcome.ok().flatten().transpose() else {
            return self.recall_or_miss(key, request, now);
        };
        let seen = outcome
            .as_ref()
            .filter(|(_, hit, _)| hit.deadline_before.is_some())
            .map(|&(seen, ..)| seen);
        if !request.touch_only {
            self.count_read(key, seen, now);
        }
        if let (Some(_), Some(deadline)) = (seen, request.touch) {
            self.sample(key.hash, Access::Touch { deadline }, now);
        }
        let Some((_, hit, reply)) = outcome else { return Ok(None) };
        if hit.won {
            self.cache.common.load_timer.start(key.hash, now);
        }
        Ok(Some(reply))
    }

    /// For a read whose value is on flash and not at hand. A value that cannot be read is a miss.
    #[cold]
    fn recall_or_miss<R>(
        &mut self,
        key: Key<'_>,
        request: &Fetch,
        now: Time,
    ) -> Result<Option<R>, Later> {
        self.recall_to_read(key, request.touch, now)?;
        self.count_read(key, None, now);
        Ok(None)
    }

    /// A dead item is left for the sweeper, since removing it would take the exclusive lock.
    #[inline(always)]
    fn find<R>(&self, key: Key<'_>, now: Time, look: impl FnOnce(Found<'_>) -> R) -> Option<R> {
        self.read_shard(
            key.hash,
            #[inline(always)]
            |shard| {
                let (present, probes) = shard.search(key);
                self.count_probes(probes);
                match present.map(|(_, item)| (item, shard.cause_of_death(item, now))) {
                    Some((item, None)) => return Some(look(shard.show(item))),
                    Some((_, Some(Reason::Expired))) => self.counters.expired.add(1),
                    Some((_, Some(reason))) => {
                        self.counters.flushed.add(1);
                        self.met_invalidated
                            .set((reason == Reason::Invalidated).then_some(key.hash));
                    }
                    None => self.note_miss(shard, key.hash),
                }
                None
            },
        )
    }

    #[inline(always)]
    fn count_probes(&self, probes: usize) {
        self.counters.probes[(probes - 1).min(PROBE_LENGTHS - 1)].add(1);
    }

    #[inline(always)]
    fn count_read(&mut self, key: Key<'_>, seen: Option<Seen>, now: Time) {
        let reads = &self.counters.shards[self.cache.shard_of(key.hash)];
        if let Some(seen) = seen {
            reads.hits.add(1);
            self.counters.saved_micros.add(seen.weight.micros());
            if let Some(serial) = seen.recalled {
                self.note_flash_hit(key, serial, now);
            }
        } else {
            reads.misses.add(1);
            self.cache.common.load_timer.start(key.hash, now);
            // Otherwise the sample would put the miss down to eviction.
            if self.met_invalidated.take() == Some(key.hash) {
                self.sample(key.hash, Access::Delete, now);
            }
        }
        self.sample(key.hash, seen.map_or(Access::Miss, |seen| seen.access), now);
    }
}
