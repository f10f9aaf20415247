//! One lock's worth of the cache: the items whose keys hash to it, and how they are written,
//! reclaimed, evicted and counted.
//!
//! May import `tier` and every folder below it.

#[cfg(test)]
mod audit;
mod common;
mod compress;
mod counters;
mod draft;
mod drain;
mod events;
mod evict;
mod found;
mod invalidate;
mod keyspace_sample;
mod options;
mod prefetch;
mod reclaim;
mod restore;
mod sharding;
mod spill;
mod state;
mod write;

pub use common::Common;
pub use compress::is_compressible;
pub use counters::{CompressedValues, Count, EventCounts, Flow, Holdings, Reason};
pub use draft::{Draft, Need, Origin};
pub use events::{Event, ItemInfo, Observer};
pub use evict::{Eviction, LEAST_FREED_BYTES};
pub use found::Found;
pub use keyspace_sample::{SampledItem, StorageKind};
pub use options::Options;
pub use reclaim::Expirer;
pub use restore::Restored;
pub use sharding::{shard_bits, sparse_bytes};
pub use spill::Replacement;
pub use state::{Lookup, Shard};
