//! Keeping the values that are read often plain.
//!
//! Workers report the keys whose compressed values they read often. The compressor makes those
//! values plain, and passes over them until newer ones need their room or they are no longer read.

use super::state::{Compressor, HOT_PART, HotKey};
use crate::cache::item::KeyHash;
use crate::cache::memory::OwnedValue;
use crate::cache::shard::{Replacement, Shard};
use crate::cache::state::Cache;
use crate::cache::time::Time;

/// In the long run, one byte is made plain for this many that workers decompress. That bounds the
/// waste when more values are popular than there is room for.
const DECOMPRESSED_PER_EXPANDED: u64 = 128;
/// A key is checked this long after it became popular, and stays if it has been read meanwhile.
const CHECK_SECONDS: u32 = 10;
/// A key counts as at least this much, which bounds the tables that list the keys.
const LEAST_COUNTED_BYTES: usize = 512;
/// How many keys one round checks or drops.
const MOST_CHECKS: usize = 1024;
/// How many batches may be evicted to make room for one plain value.
const MOST_TRIES: usize = 64;

impl Cache {
    /// Asks the compressor, if there is one, to keep a key's value plain.
    pub(in crate::cache) fn keep_plain(&self, hash: KeyHash) {
        if let Some(popularity) = &self.common.compression.popularity {
            popularity.offer(hash);
            self.common.compression.wake_compressor();
        }
    }

    /// Returns whether any key was reported.
    pub(super) fn tend_hot_values(&self, compressor: &mut Compressor, now: Time) -> bool {
        let Some(popularity) = &self.common.compression.popularity else { return false };
        let reported = popularity.take_waiting();
        let total = self.read_counters.iter().map(|it| it.decompressed_bytes.total()).sum();
        let before = std::mem::replace(&mut compressor.hot.decompressed_bytes, total);
        compressor.hot.allowance.earn((total - before) / DECOMPRESSED_PER_EXPANDED);
        for &hash in &reported {
            if !compressor.hot.allowance.is_spent() {
                self.admit_hot_key(compressor, hash, now);
            }
        }
        let cooled = self.drop_cooled_keys(compressor, now);
        self.compress_items(compressor, &cooled, now);
        !reported.is_empty()
    }

    fn admit_hot_key(&self, compressor: &mut Compressor, hash: KeyHash, now: Time) {
        let Some(serial) = self.copy_plain_value(compressor, hash, now) else { return };
        let value = std::mem::take(&mut compressor.value);
        let (hot, value_bytes) = (&mut compressor.hot, value.as_value().bytes());
        hot.allowance.spend(value_bytes as u64);
        // Under `-M` a plain value must not take the room that a client's write needs.
        let most_bytes = self.memory_limit() / HOT_PART;
        let has_room = self.common.options.evict || self.free_bytes() > value_bytes + most_bytes;
        if value_bytes <= most_bytes / 2
            && has_room
            && self.make_plain(hash, serial, &value, now)
            && hot.members.insert(hash)
        {
            let value_bytes = value_bytes.max(LEAST_COUNTED_BYTES) as u32;
            hot.queue.push_back(HotKey { hash, value_bytes, second: now.second() });
            hot.value_bytes += value_bytes as usize;
        }
    }

    /// Returns whether the item is plain now.
    fn make_plain(&self, hash: KeyHash, serial: u64, value: &OwnedValue, now: Time) -> bool {
        let (home, mut passes) = (self.shard_of(hash), 0);
        let replace = |shard: &mut Shard| {
            let at = shard.find_by_serial(hash, serial, now);
            let Some(at) = at.filter(|&at| !shard.item(at).is_stub()) else { return Ok(false) };
            if shard.item(at).is_compressed() {
                shard.replace_value(hash, at, Replacement::plain(value.as_value()))?;
                self.common.compression.counters.expanded.add_shared(1);
            }
            Ok(true)
        };
        for _ in 0..MOST_TRIES {
            match self.change(home, now, replace) {
                Ok(is_plain) => return is_plain,
                Err(need) if self.make_room(home, need, &mut passes, now) => {}
                Err(_) => break,
            }
        }
        false
    }

    /// Drops the oldest keys while they take too much, and those that are no longer read.
    fn drop_cooled_keys(&self, compressor: &mut Compressor, now: Time) -> Vec<KeyHash> {
        let (hot, most_bytes) = (&mut compressor.hot, self.memory_limit() / HOT_PART);
        let mut cooled = Vec::new();
        for _ in 0..MOST_CHECKS {
            let is_over = hot.value_bytes > most_bytes;
            let is_due = |key: &mut HotKey| is_over || key.second + CHECK_SECONDS <= now.second();
            let Some(key) = hot.queue.pop_front_if(is_due) else { break };
            let is_in_use = |shard: &Shard| {
                let item = shard.find_by_hash(key.hash, now).map(|at| shard.item(at));
                item.is_some_and(|item| item.marks().idle_seconds(now) < CHECK_SECONDS)
            };
            if !is_over && self.shards[self.shard_of(key.hash)].lock.read(0, is_in_use) {
                hot.queue.push_back(HotKey { second: now.second(), ..key });
            } else {
                hot.members.remove(&key.hash);
                hot.value_bytes -= key.value_bytes as usize;
                cooled.push(key.hash);
            }
        }
        cooled
    }
}
