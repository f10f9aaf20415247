//! Stores new keys until they fill the RAM, which the clients' own keys are too few to do.

use std::sync::Arc;

use fastrand::Rng;

use super::losses;
use crate::cache::{
    Cache, Deadline, FakeDisk, Handle, Mode, PendingReads, Scan, Store, Stored, Time,
};

/// Little, so that the keys fill it long before their values fill the file.
const ROOM_BYTES: usize = 2 << 20;
/// Their keys alone would take three times the room.
const STORES: usize = 100_000;
/// Tables that cannot be refused, such as the index's, may take the cache this far past its limit.
pub(super) const MOST_OVERDRAFT_BYTES: usize = 1 << 20;

/// For an empty cache, whose limit it lowers. No sweeper runs, so the stores have to keep to the
/// limit by themselves. Returns how many stores were refused.
pub(super) fn flood(cache: &Arc<Cache>, disk: &FakeDisk, random: &mut Rng, now: Time) -> u64 {
    let limit = cache.least_memory() + ROOM_BYTES;
    cache.set_memory_limit(limit);
    let (mut handle, mut scan) = (Handle::new(cache, 0), Scan::default());
    let (request, value) = (Store::new(Mode::Set, 0, Deadline::NEVER), [b'x'; 700]);
    let mut refusals = 0;
    for number in 0..STORES {
        if number.is_multiple_of(100) {
            disk.write_and_clean(cache, &mut scan, now);
        }
        let name = [losses::key(0), format!("{number:015}").into()].concat();
        let value = &value[..random.usize(100..=700)];
        let (key, reads) = (handle.key(&name).unwrap(), &mut PendingReads::default());
        let stored = handle.store(key, value.into(), &request, reads, now).unwrap();
        refusals += u64::from(stored == Stored::NoMemory);
    }
    let used_bytes = cache.report(now).memory_used_bytes;
    assert!(
        used_bytes <= limit + MOST_OVERDRAFT_BYTES,
        "keys took {used_bytes} bytes under a limit of {limit}"
    );
    refusals
}
