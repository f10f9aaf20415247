//! Adding an item that comes from another server, while this cache serves clients.

use std::sync::atomic::Ordering::Relaxed;

use super::handle::Handle;
use crate::cache::item::{Content, Key, Mark, Marks, Weight};
use crate::cache::memory::{Claim, PAGE_COST_BYTES, Value};
use crate::cache::shard::{Draft, Origin, Shard};
use crate::cache::sizing::{Access, Sampled};
use crate::cache::state::Cache;
use crate::cache::time::{Deadline, Time};

/// The most pages that a store takes beyond its value's own: for its slot, its chunks and the index.
const PAGES_PER_STORE: usize = 4;

/// An item as another server's replies describe it.
#[derive(Clone, Copy)]
pub struct Import<'a> {
    /// Its tail is shorter than a page.
    pub value: Value<'a>,
    pub flags: u32,
    pub deadline: Deadline,
    pub stale: bool,
    pub leased: bool,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Imported {
    Stored,
    /// The key has an item here already, or the import's life has ended.
    Outdated,
    NoRoom,
}

impl Handle {
    /// Stores the item, unless its key has one or the cache has ever been flushed. Evicts for it
    /// only if `may_evict`.
    pub fn import(
        &mut self,
        key: Key<'_>,
        item: &Import<'_>,
        may_evict: bool,
        now: Time,
    ) -> Imported {
        if !may_evict && !self.cache.has_free_room_for(item.value.bytes()) {
            return Imported::NoRoom;
        }
        let content = Content {
            key: key.bytes,
            flags: item.flags,
            chosen_cas: None,
            value: item.value,
            compressed: None,
            may_expire: self.cache.common.may_expire(item.deadline),
        };
        let marks = Marks::default().with(Mark::Stale, item.stale).with(Mark::Leased, item.leased);
        // The weight is given, so that the time since a miss is not taken for a load time.
        let draft = Draft {
            weight: Some(Weight::UNKNOWN),
            origin: Origin::Stored,
            ..Draft::new(content, item.deadline, marks)
        };
        let outcome = self.write(key, item.value, now, |shard, old| {
            if old.is_some() || item.deadline.has_passed(now) || self.cache.has_flushed(shard) {
                return Ok(Imported::Outdated);
            }
            match shard.put(key.hash, None, &draft, now) {
                Ok(_) => Ok(Imported::Stored),
                Err(need) if may_evict => Err(need),
                Err(_) => Ok(Imported::NoRoom),
            }
        });
        let outcome = outcome.unwrap_or(Imported::NoRoom);
        if outcome == Imported::Stored {
            let sampled = Sampled::new(&content, Weight::UNKNOWN, item.deadline);
            self.sample(key.hash, Access::Store(sampled), now);
        }
        outcome
    }
}

impl Cache {
    /// Whether the latest `flush_all` has been carried out in this shard. A caller whose time is a
    /// moment old cannot tell that from the flush's deadline.
    pub(super) fn has_flushed(&self, shard: &Shard) -> bool {
        self.flush_at.load(Relaxed) != Deadline::NEVER.0 && shard.flush_at() == Deadline::NEVER
    }

    /// Whether a value fits without making the sweeper evict, from RAM or from flash.
    pub fn has_free_room_for(&self, value_bytes: usize) -> bool {
        let reserve_bytes =
            (self.memory_limit() as f64 * self.common.options.high_watermark) as usize;
        let wanted_bytes = value_bytes + value_bytes / 128 + PAGES_PER_STORE * PAGE_COST_BYTES;
        let file_room_bytes = self.tier().map(|tier| {
            let segments = tier.free_segments().saturating_sub(2 * tier.geometry.spare_segments);
            segments * (tier.geometry.total_bytes() as usize / tier.geometry.segments)
        });
        let least_bytes = reserve_bytes.max(2 * PAGE_COST_BYTES)
            + self.compressor_headroom_bytes()
            + wanted_bytes;
        // Values move to flash until up to a third of the RAM is free, and the file must hold them.
        let free_bytes = self.free_bytes();
        free_bytes >= least_bytes
            && file_room_bytes.is_none_or(|room| free_bytes + room > self.memory_limit() / 3)
    }

    /// An empty claim on the cache's own memory, for a table that has to count against `-m`.
    pub fn claim_memory(&self) -> Claim {
        Claim::empty(&self.common.pool.memory)
    }
}
