//! The cache: no sockets, no files, no clock and no protocol. docs/architecture.md gives the
//! overview. It may import `sys` and `counter`. Inside, each folder imports only those below it:
//!
//! ```text
//! operations      read, store, adjust, delete, dump: what a worker calls
//! maintenance     sweep, evict, compress, move to flash, clean: what background threads call
//! state           the shards as one cache
//! sizing          the sample and its miniature caches
//! shard           one lock's worth: writing, reclaiming, counting
//! tier            the flash log: segments, write buffers, reads under way
//! compression     the codec, dictionaries and their training
//! eviction        memcached's LRU, spare memory, load times, pins
//! invalidation    rules by prefix, and their place among a shard's writes
//! expiry, index   items by deadline, and by key
//! item            key, weight, header layout, classes, slabs, lists
//! memory          the limit, the pool of pages, large values
//! time            moments and deadlines
//! ```

mod compression;
mod eviction;
mod expiry;
mod index;
mod invalidation;
mod item;
mod maintenance;
mod memory;
mod operations;
mod shard;
mod sizing;
mod state;
#[cfg(any(test, feature = "internals"))]
mod testing;
mod tier;
mod time;

#[cfg(any(test, feature = "internals"))]
pub use compression::record;
pub use compression::{
    CompressionCounters, Encoder, InheritedDictionaries, MOST_DICTIONARY_BYTES, MatchTables,
    SharedDictionary, SizeGroup, TrainingSample, looks_random,
};
#[cfg(feature = "internals")]
pub use compression::{Damaged, Decoder, Dictionary};
pub use eviction::{Automove, Guarantee, LruTuning};
pub use item::{
    ClassId, EXPIRY_BYTES, HEADER_BYTES, Key, KeyHash, MAX_KEY_BYTES, Place, Stub, Weight,
    doublings, share_hash_seed,
};
pub use maintenance::{Compressor, Rest, Scan};
pub use memory::{
    Account, Admission, Claim, OwnedValue, Pages, TransferBudget, Value, ValueBuilder, Waiter,
};
pub use operations::{
    Adjust, Adjusted, CompressionReport, Continuity, Countdown, Cursor, Delete, Deleted, Exported,
    Fetch, FlashValue, HORIZON_SECONDS, Handle, Hit, Import, Imported, Invalidated, Lookahead,
    Mode, NeedsFetch, PendingReads, Portion, Report, Store, Stored, TakeCursor, Ticket, Wait,
};
pub use shard::{Count, Event, Found, ItemInfo, Observer, Options, Reason, Restored};
pub use sizing::{
    LOWER_GUARANTEE_PERCENT, LowerGuarantee, MissCause, Prediction, SCALES_PERCENT, SizingReport,
};
pub use state::{Cache, ItemSize, MemoryEstimate};
#[cfg(any(test, feature = "internals"))]
pub use testing::FakeDisk;
pub use tier::{
    ALIGNMENT_BYTES, Disk, FlashAddress, Limit, ReadBuffer, SEGMENT_BYTES, Tier, TierCounters,
    TierOptions, TierReport, segment_bytes,
};
pub use time::{Deadline, Time};
