//! Storing a value, in each of the modes.

use std::sync::Arc;

use super::decompress::{Next, Purpose};
use super::handle::{Handle, RETRIES_WHEN_EMPTY};
use super::wait::{PendingReads, Wait};
use crate::cache::item::{ClassId, Content, Key, Mark, Marks, SlotRef, Weight};
use crate::cache::memory::{OwnedValue, Value};
use crate::cache::shard::{Draft, Found, ItemInfo, Need, Reason, Shard};
use crate::cache::sizing::{Access, Sampled};
use crate::cache::time::{Deadline, Time};
use crate::sys::memory::PAGE_BYTES;

const LARGE_JOIN_BYTES: usize = 128 << 10;
/// How many attempts a large store makes in one turn. Each attempt evicts a batch of items. The
/// number is above `RETRIES_WHEN_EMPTY`, so that a store that can never fit fails within one turn.
const TRIES_PER_TURN: u32 = RETRIES_WHEN_EMPTY + 2;

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Mode {
    Set,
    Add,
    Replace,
    Append,
    Prepend,
}

#[derive(Clone, Copy, Debug)]
pub struct Store {
    pub mode: Mode,
    /// Appending keeps the item's own flags and deadline.
    pub flags: u32,
    pub deadline: Deadline,
    /// Store only over an item with this token. `Add` ignores it.
    pub compare: Option<u64>,
    /// With an older token than the item's, store anyway and mark the item stale.
    pub invalidate: bool,
    pub chosen_cas: Option<u64>,
    /// Appending to nothing creates the item.
    pub create: bool,
    /// The longest that appending may make the value. Flags other than zero count as four bytes.
    pub max_value_bytes: usize,
    /// A large value that needs many evictions may return [`Wait::Turn`]. The room that has been
    /// made so far stays reserved for it.
    pub may_yield: bool,
    pub binary_key: bool,
}

impl Store {
    pub fn new(mode: Mode, flags: u32, deadline: Deadline) -> Self {
        Self {
            mode,
            flags,
            deadline,
            compare: None,
            invalidate: false,
            chosen_cas: None,
            create: false,
            max_value_bytes: usize::MAX,
            may_yield: false,
            binary_key: false,
        }
    }
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Stored {
    Done {
        cas: u64,
        value_bytes: usize,
        class: ClassId,
    },
    /// The mode's condition does not hold.
    Declined,
    /// The CAS token does not match the item, which is in this class.
    Exists(ClassId),
    /// There is no item to compare the token with.
    NotFound,
    NoMemory,
}

/// The item that is being appended to.
struct Original {
    value: OwnedValue,
    serial: u64,
    cas: u64,
    flags: u32,
    class: ClassId,
}

impl Original {
    fn of(found: Found<'_>) -> Self {
        Self {
            value: found.to_value(),
            serial: found.serial(),
            cas: found.cas(),
            flags: found.flags(),
            class: found.class(),
        }
    }
}

impl Handle {
    #[inline(always)]
    pub fn store(
        &mut self,
        key: Key<'_>,
        value: Value<'_>,
        request: &Store,
        reads: &mut PendingReads,
        now: Time,
    ) -> Result<Stored, Wait> {
        match request.mode {
            Mode::Append | Mode::Prepend => self.extend(key, value, request, reads, now),
            Mode::Set if request.compare.is_none() && value.bytes() < PAGE_BYTES => {
                self.set_small(key, value.tail, request, now)
            }
            _ if value.tail.len() < PAGE_BYTES => self.store_any(key, value, request, now),
            _ => Value::join(&self.cache.common.descriptors, [value]).map_or(
                Ok(Stored::NoMemory),
                |value| {
                    self.store_any(
                        key,
                        value.as_value(),
                        &Store { may_yield: false, ..*request },
                        now,
                    )
                },
            ),
        }
    }

    /// The class that the item would have.
    pub fn class_for(&self, key: Key<'_>, value: Value<'_>, request: &Store) -> ClassId {
        self.content(key, value, request).shape().class()
    }

    #[inline(always)]
    fn content<'a>(&self, key: Key<'a>, value: Value<'a>, request: &Store) -> Content<'a> {
        let Store { flags, chosen_cas, deadline, .. } = *request;
        let may_expire = self.cache.common.may_expire(deadline);
        Content { key: key.bytes, flags, chosen_cas, value, compressed: None, may_expire }
    }

    /// The fast path for the commonest write. It is the same code as [`store_any`](Self::store_any),
    /// but the compiler knows the mode and drops whatever deals with pages.
    #[inline(never)]
    fn set_small(
        &mut self,
        key: Key<'_>,
        value: &[u8],
        request: &Store,
        now: Time,
    ) -> Result<Stored, Wait> {
        let request = Store { mode: Mode::Set, compare: None, ..*request };
        self.store_whole(key, value.into(), &request, now)
    }

    #[inline(never)]
    fn store_any(
        &mut self,
        key: Key<'_>,
        value: Value<'_>,
        request: &Store,
        now: Time,
    ) -> Result<Stored, Wait> {
        self.store_whole(key, value, request, now)
    }

    #[inline(always)]
    fn store_whole(
        &mut self,
        key: Key<'_>,
        value: Value<'_>,
        request: &Store,
        now: Time,
    ) -> Result<Stored, Wait> {
        let content = self.content(key, value, request);
        let marks = Marks::default().with(Mark::BinaryKey, request.binary_key);
        let (mut tries, mut weight) = (0, Weight::UNKNOWN);
        let outcome = self.write(
            key,
            value,
            now,
            #[inline(always)]
            |shard, old| {
                tries += 1;
                if tries > TRIES_PER_TURN && request.may_yield && value.pages.is_some() {
                    return Ok(Err(Wait::Turn));
                }
                // Saying again that the value is plain lets the compiler drop the tests of that.
                let content = Content { compressed: None, ..content };
                let mut draft = Draft::new(content, request.deadline, marks);
                match (request.mode, old.map(|at| shard.item(at)), request.compare) {
                    (Mode::Add, Some(item), _) => {
                        shard.queues.note_use(item, now);
                        return Ok(Ok(Stored::Declined));
                    }
                    (_, Some(_), None) | (Mode::Set, None, None) | (Mode::Add, None, _) => {}
                    (_, None, None) => return Ok(Ok(Stored::Declined)),
                    (_, None, Some(_)) => return Ok(Ok(Stored::NotFound)),
                    (_, Some(item), Some(0)) => return Ok(Ok(Stored::Exists(item.class()))),
                    (_, Some(item), Some(cas)) if cas == shard.cas_of(item) => {}
                    (_, Some(item), Some(cas))
                        if request.invalidate && cas < shard.cas_of(item) =>
                    {
                        draft.keep_deadline_of(item);
                        draft.marks = marks
                            .with(Mark::Stale, true)
                            .with(Mark::Leased, item.marks().has(Mark::Leased));
                    }
                    (_, Some(item), Some(_)) => return Ok(Ok(Stored::Exists(item.class()))),
                }
                commit(shard, key, old, &draft, &mut weight, now).map(Ok)
            },
        );
        let stored = outcome.unwrap_or(Ok(Stored::NoMemory))?;
        if let Stored::Done { .. } = stored {
            self.sample(
                key.hash,
                Access::Store(Sampled::new(&content, weight, request.deadline)),
                now,
            );
        }
        Ok(stored)
    }

    /// Joins the values outside any shard's lock, and starts again if the item changed meanwhile.
    fn extend(
        &mut self,
        key: Key<'_>,
        more: Value<'_>,
        request: &Store,
        reads: &mut PendingReads,
        now: Time,
    ) -> Result<Stored, Wait> {
        // The joined copy is not charged to any limit until it is stored. To bound that memory,
        // only one thread at a time joins large values.
        let value_bytes =
            self.peek(key, now, |found| found.value_bytes()).unwrap_or(0) + more.bytes();
        let cache = (value_bytes >= LARGE_JOIN_BYTES).then(|| Arc::clone(&self.cache));
        let _turn = cache.as_ref().map(|cache| cache.joining.lock());
        loop {
            let original =
                self.peek(key, now, |found| self.plain.attach(key, found, reads).map(Original::of));
            self.plain.clear();
            let stored = match original {
                Some(None) => match self.decompress(key, Purpose::Update, reads, now)? {
                    Next::RunAgain => continue,
                    Next::ReadFlash => return Err(self.read_for_update(key, reads, now)),
                },
                Some(Some(original)) => self.try_extend(key, original, more, request, now),
                None if !request.create => Some(Stored::Declined),
                None => Some(self.store(
                    key,
                    more,
                    &Store { mode: Mode::Add, ..*request },
                    reads,
                    now,
                )?)
                .filter(|&stored| stored != Stored::Declined),
            };
            if let Some(stored) = stored {
                return Ok(stored);
            }
        }
    }

    /// Returns `None` if the item has changed since `original` was read.
    fn try_extend(
        &mut self,
        key: Key<'_>,
        original: Original,
        more: Value<'_>,
        request: &Store,
        now: Time,
    ) -> Option<Stored> {
        let Original { value, serial, cas, flags, class } = original;
        if request.compare.is_some_and(|wanted| wanted != 0 && wanted != cas) {
            return Some(Stored::Exists(class));
        }
        let mut parts = [value.as_value(), more];
        if parts[0].bytes() + more.bytes() + 4 * usize::from(flags != 0) > request.max_value_bytes {
            return Some(Stored::Declined);
        }
        if request.mode == Mode::Prepend {
            parts.reverse();
        }
        let Some(joined) = Value::join(&self.cache.common.descriptors, parts) else {
            return Some(Stored::NoMemory);
        };
        // Once no reader holds the old pages, their memory counts towards the new ones.
        drop(value);

        let content = Content { flags, ..self.content(key, joined.as_value(), request) };
        let marks = Marks::default().with(Mark::BinaryKey, request.binary_key);
        let (mut draft, mut weight) =
            (Draft::new(content, Deadline::NEVER, marks), Weight::UNKNOWN);
        let outcome = self.write(key, content.value, now, |shard, old| {
            let Some(item) =
                old.map(|at| shard.item(at)).filter(|&item| shard.serial_of(item) == serial)
            else {
                return Ok(None);
            };
            draft.keep_deadline_of(item);
            commit(shard, key, old, &draft, &mut weight, now).map(Some)
        });
        let stored = outcome.unwrap_or(Some(Stored::NoMemory))?;
        if let Stored::Done { .. } = stored {
            self.sample(
                key.hash,
                Access::Store(Sampled::new(&draft.content, weight, draft.deadline)),
                now,
            );
        }
        Some(stored)
    }
}

/// Writes the item, and sets `weight` to the weight that it was given. An item whose deadline has
/// already passed is counted but not stored, so that nothing is evicted for it.
#[inline(always)]
fn commit(
    shard: &mut Shard,
    key: Key<'_>,
    old: Option<SlotRef>,
    draft: &Draft<'_>,
    weight: &mut Weight,
    now: Time,
) -> Result<Stored, Need> {
    let value_bytes = draft.content.value.bytes();
    if !draft.deadline.has_passed(now) {
        let at = shard.put(key.hash, old, draft, now)?;
        let item = shard.item(at);
        *weight = item.weight();
        return Ok(Stored::Done { cas: shard.cas_of(item), value_bytes, class: item.class() });
    }
    if let Some(at) = old {
        shard.remove(key.hash, at, Reason::Replaced, now);
    }
    let facts = ItemInfo::of_draft(draft);
    let issued = shard.pass_through(&facts, now);
    // Zero means that tokens are turned off.
    let cas = draft.content.chosen_cas.filter(|_| issued != 0).unwrap_or(issued);
    Ok(Stored::Done { cas, value_bytes, class: facts.class })
}
