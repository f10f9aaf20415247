//! Counters: values that are decimal numbers.

use super::decompress::{Next, Purpose};
use super::handle::Handle;
use super::wait::{PendingReads, Wait};
use crate::cache::item::{ClassId, Content, Key, MAX_SLOT_BYTES, Mark, Marks};
use crate::cache::memory::Value;
use crate::cache::shard::{Draft, Origin};
use crate::cache::sizing::{Access, Sampled};
use crate::cache::time::{Deadline, Time};

#[derive(Clone, Copy, Default)]
pub struct Adjust {
    pub delta: u64,
    /// Down stops at zero, and up wraps at 2^64.
    pub down: bool,
    pub compare: Option<u64>,
    /// On a miss, store this number with this deadline.
    pub create: Option<(u64, Deadline)>,
    pub touch: Option<Deadline>,
    pub chosen_cas: Option<u64>,
    pub binary_key: bool,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Adjusted {
    /// `deadline_before` is `None` if the item was just created.
    Done {
        number: u64,
        cas: u64,
        deadline_before: Option<Deadline>,
        class: ClassId,
    },
    Exists,
    NotFound,
    NotANumber,
    NoMemory,
}

impl Handle {
    pub fn adjust(
        &mut self,
        key: Key<'_>,
        request: &Adjust,
        reads: &mut PendingReads,
        now: Time,
    ) -> Result<Adjusted, Wait> {
        loop {
            if let Some(adjusted) = self.try_adjust(key, request, reads, now) {
                return Ok(adjusted);
            } else if self.decompress(key, Purpose::Update, reads, now)? == Next::ReadFlash {
                return Err(self.read_for_update(key, reads, now));
            }
        }
    }

    /// `None` if the value is on flash or compressed.
    #[inline]
    fn try_adjust(
        &mut self,
        key: Key<'_>,
        request: &Adjust,
        reads: &PendingReads,
        now: Time,
    ) -> Option<Adjusted> {
        let mut access = None;
        let outcome = self.write(key, Value::default(), now, |shard, old| {
            let mut marks = Marks::default().with(Mark::BinaryKey, request.binary_key);
            if old.is_none() {
                self.note_miss(shard, key.hash);
            }
            let (number, width, flags, deadline_before) =
                match (old.map(|at| shard.found(at)), request.create) {
                    (None, None) => return Ok(Some(Adjusted::NotFound)),
                    (None, Some((number, deadline))) => (number, 0, 0, deadline),
                    (Some(found), _) => {
                        let item = found.item;
                        if item.whole_class() == ClassId::LARGE || item.value_bytes() == 0 {
                            return Ok(Some(Adjusted::NotANumber));
                        }
                        if request.compare.is_some_and(|cas| cas != 0 && cas != found.cas()) {
                            return Ok(Some(Adjusted::Exists));
                        }
                        let Some(found) = self.plain.attach(key, found, reads) else {
                            return Ok(None);
                        };
                        let Some(number) = parse(found.short_value()) else {
                            return Ok(Some(Adjusted::NotANumber));
                        };
                        shard.queues.note_use(item, now);
                        marks = item.marks();
                        let number = if request.down {
                            number.saturating_sub(request.delta)
                        } else {
                            number.wrapping_add(request.delta)
                        };
                        (number, item.value_bytes(), item.flags(), item.deadline())
                    }
                };
            // As in memcached, a number that gets shorter is padded with spaces.
            let mut buffer = itoa::Buffer::new();
            let digits = buffer.format(number).as_bytes();
            // In memcached, a number that gets longer is a new item: not fetched, stale or leased.
            if digits.len() > width {
                marks = Marks::default().with(Mark::BinaryKey, marks.has(Mark::BinaryKey));
            }
            let mut text = arrayvec::ArrayVec::<u8, MAX_SLOT_BYTES>::new();
            text.extend(
                digits.iter().copied().chain(std::iter::repeat(b' ')).take(width.max(digits.len())),
            );
            let deadline = request.touch.filter(|_| old.is_some()).unwrap_or(deadline_before);
            let content = Content {
                key: key.bytes,
                flags,
                chosen_cas: request.chosen_cas,
                value: text.as_slice().into(),
                compressed: None,
                may_expire: self.cache.common.may_expire(deadline),
            };
            let at = shard.put(
                key.hash,
                old,
                &Draft { origin: Origin::Adjusted, ..Draft::new(content, deadline, marks) },
                now,
            )?;
            let (cas, class) = (shard.found(at).cas(), shard.item(at).class());
            access = Some(Access::Store(Sampled::of(shard.item(at))));
            shard.remove_if_dead(key.hash, at, now);
            let deadline_before = old.map(|_| deadline_before);
            Ok(Some(Adjusted::Done { number, cas, deadline_before, class }))
        });
        if let Some(access) = access {
            self.sample(key.hash, access, now);
        }
        outcome.unwrap_or(Some(Adjusted::NoMemory))
    }
}

/// Reads a number as memcached does: after any white space and a sign, up to white space or NUL.
fn parse(value: &[u8]) -> Option<u64> {
    let is_space = |byte: &u8| byte.is_ascii_whitespace() || *byte == b'\x0b';
    let rest = &value[value.iter().take_while(|byte| is_space(byte)).count()..];
    let end = rest.iter().position(|byte| is_space(byte) || *byte == 0).unwrap_or(rest.len());
    match str::from_utf8(&rest[..end]).ok()? {
        zero if zero
            .strip_prefix('-')
            .is_some_and(|digits| digits.bytes().all(|digit| digit == b'0')) =>
        {
            zero[1..].parse().ok()
        }
        number => number.parse().ok(),
    }
}
