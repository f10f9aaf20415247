//! One lock's worth of the cache: the items whose keys hash to it, and how they are written,
//! reclaimed, evicted and counted.
//!
//! May import `tier`, `eviction`, `expiry`, `index`, `invalidation`, `item`, `memory` and `time`.

#[cfg(test)]
mod audit;
mod census;
mod common;
mod count;
mod counters;
mod draft;
mod drain;
mod events;
mod evict;
mod found;
mod invalidate;
mod options;
mod prefetch;
mod reclaim;
mod spill;
mod state;
mod write;

pub use census::{Specimen, Stratum};
pub use common::Common;
pub use count::{shard_bits, sparse_bytes};
pub use counters::{Count, Counts, Flow, Holdings, Reason};
pub use draft::{Draft, Need, Origin};
pub use events::{Event, Facts, Observer};
pub use evict::{Eviction, LEAST_FREED_BYTES};
pub use found::Found;
pub use options::Options;
pub use reclaim::Expirer;
pub use state::{Lookup, Shard};
