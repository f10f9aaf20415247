//! Deleting an item, or keeping it as stale or empty.

use super::handle::Handle;
use crate::cache::item::{ClassId, Content, Key, Mark, Marks};
use crate::cache::memory::Value;
use crate::cache::shard::{Draft, Reason};
use crate::cache::sizing::Access;
use crate::cache::time::{Deadline, Time};

#[derive(Clone, Copy, Default)]
pub struct Delete {
    pub compare: Option<u64>,
    /// Keep the item, mark it stale and give it a new token.
    pub invalidate: bool,
    /// Keep the item with an empty value and these flags.
    pub empty_with_flags: Option<u32>,
    /// The new deadline of an item that is kept.
    pub deadline: Option<Deadline>,
    /// The new CAS token of an item that is kept.
    pub chosen_cas: Option<u64>,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Deleted {
    Done { class: ClassId, value_bytes: usize },
    Exists,
    NotFound,
    NoMemory,
}

impl Handle {
    pub fn delete(&mut self, key: Key<'_>, request: &Delete, now: Time) -> Deleted {
        let is_kept = request.invalidate || request.empty_with_flags.is_some();
        let outcome = self.write(key, Value::default(), now, |shard, old| {
            let Some(mut at) = old else { return Ok(Deleted::NotFound) };
            let found = shard.found(at);
            if request.compare.is_some_and(|cas| cas != found.cas()) {
                return Ok(Deleted::Exists);
            }
            let done = Deleted::Done { class: found.class(), value_bytes: found.value_bytes() };
            if !is_kept {
                shard.remove(key.hash, at, Reason::Deleted, now);
                return Ok(done);
            }

            let item = found.item;
            let deadline = request.deadline.unwrap_or(item.deadline());
            let marks = Marks::default().with(Mark::BinaryKey, item.marks().has(Mark::BinaryKey));
            let (weight, may_expire) =
                (Some(item.weight()), self.cache.common.may_expire(deadline));
            let has_chosen_cas = request.chosen_cas.is_some() || item.chosen_cas().is_some();
            if let Some(flags) = request.empty_with_flags {
                // As in memcached, emptying alone does not change the token.
                let chosen_cas = request.chosen_cas.or((!request.invalidate).then(|| found.cas()));
                let content = Content {
                    key: key.bytes,
                    flags,
                    chosen_cas,
                    value: Value::default(),
                    compressed: None,
                    may_expire,
                };
                at = shard.put(
                    key.hash,
                    old,
                    &Draft { weight, ..Draft::new(content, deadline, marks) },
                    now,
                )?;
            } else if has_chosen_cas && !item.is_stub() {
                // A chosen token takes room of its own, so the item is laid out anew.
                let value = found.to_value();
                let content = Content {
                    key: key.bytes,
                    flags: item.flags(),
                    chosen_cas: request.chosen_cas,
                    value: value.as_value(),
                    compressed: item.compressed(),
                    may_expire,
                };
                let marks = item.marks();
                at = shard.put(
                    key.hash,
                    old,
                    &Draft { weight, ..Draft::new(content, deadline, marks) },
                    now,
                )?;
            } else {
                at = shard.make_room_for(key.hash, at, deadline, now)?;
                if has_chosen_cas {
                    at = shard.choose_cas_of_stub(key.hash, at, request.chosen_cas)?;
                }
                shard.set_deadline(at, deadline);
                shard.renew_cas(at);
            }
            let item = shard.item(at);
            item.set_marks(
                item.marks().with(Mark::Stale, request.invalidate).with(Mark::Leased, false),
            );
            shard.remove_if_dead(key.hash, at, now);
            Ok(done)
        });
        let deleted = outcome.unwrap_or(Deleted::NoMemory);
        // The sizing sample is told even after a miss, since a larger cache might have had the
        // item.
        if !is_kept && deleted != Deleted::Exists {
            self.sample(key.hash, Access::Delete, now);
        }
        deleted
    }
}
