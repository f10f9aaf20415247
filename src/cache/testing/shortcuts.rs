//! For tests and fuzzing: the work of the flash tier's threads, and steps that no client can ask
//! for.

use std::convert::Infallible;
use std::time::Duration;

use super::fake_disk::FakeDisk;
use crate::cache::item::Key;
use crate::cache::maintenance::Scan;
use crate::cache::operations::Handle;
use crate::cache::operations::Portion;
use crate::cache::operations::{Fetch, NeedsFetch};
use crate::cache::operations::{PendingReads, Wait};
use crate::cache::shard::Found;
use crate::cache::state::Cache;
use crate::cache::tier::ReadBuffer;
use crate::cache::time::{Deadline, Time};

impl FakeDisk {
    /// Reads every value that has been asked for.
    pub fn serve_flash_reads(&self, cache: &Cache, buffer: &mut ReadBuffer, now: Time) {
        cache.serve_flash_reads(self, buffer, Duration::ZERO, || now);
    }

    /// Writes the blocks that are ready, and cleans a segment. Returns whether the cleaner got
    /// anywhere.
    pub fn write_and_clean(&self, cache: &Cache, scan: &mut Scan, now: Time) -> bool {
        self.write_blocks(cache, now);
        cache.clean(self, scan, || now, |_| self.write_blocks(cache, now))
    }

    /// Writes all that is buffered, as at a stop.
    pub fn write_out(&self, cache: &Cache, now: Time) {
        cache.tier().inspect(|tier| _ = tier.write_out(Duration::ZERO, now));
        self.write_blocks(cache, now);
    }

    pub fn write_blocks(&self, cache: &Cache, now: Time) {
        while cache.write_blocks(self, Duration::ZERO, || now) {}
    }
}

impl Handle {
    /// A `get`, or with `touch` a `gat`. On a hit, returns what `copy` makes of the item.
    #[inline]
    pub fn get<R>(
        &mut self,
        key: Key<'_>,
        touch: Option<Deadline>,
        reads: &mut PendingReads,
        now: Time,
        mut copy: impl FnMut(Found<'_>) -> R,
    ) -> Result<Option<R>, Wait> {
        let (request, mut copied) = (Fetch { touch, ..Fetch::default() }, None);
        let mut reply = |found: Found<'_>, _| copied = Some(copy(found));
        let hit = match touch.is_none().then(|| self.get_small(key, now, &mut reply)) {
            Some(Ok(hit)) => hit,
            Some(Err(NeedsFetch)) | None => self.fetch(key, &request, reads, now, reply)?,
        };
        assert_eq!(hit.is_some(), copied.is_some());
        Ok(copied)
    }
}

impl Cache {
    /// Empties the cache and gives its memory back to the system. Dropping a cache does not unmap
    /// its pages, so a test that makes many caches must call this on each.
    pub fn abandon(&self, now: Time) {
        let Ok(()) = self.drain(Portion { number: 0, count: 1 }, now, |_| Ok::<_, Infallible>(()));
        self.common.pool.release(1);
    }

    /// Moves the key's value now, whatever the need. Returns whether it could.
    pub fn move_to_flash(&self, key: &[u8], now: Time) -> bool {
        let key = Key { bytes: key, hash: self.common.hasher.hash(key) };
        let freed_bytes = self.change(self.shard_of(key.hash), now, |shard| {
            let at = shard.find_to_change(key, now)?;
            self.common.can_spill(shard.item(at)).then(|| shard.spill(at, now))?
        });
        freed_bytes.is_some()
    }
}
