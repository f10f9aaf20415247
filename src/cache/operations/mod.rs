//! What a worker calls: read, store, adjust, delete, dump. Each rule about CAS, leases, appending
//! and counters is written once, here, and the three protocols share it.
//!
//! A thread works through its own [`Handle`]. It holds at most one shard's lock at a time.
//! `administering`, `joining` and the walker's come before a shard's lock, and all others after it.
//!
//! An operation that cannot finish now returns a [`Wait`].
//!
//! May import every other folder of the cache.

mod adjust;
mod cache;
mod clean;
mod delete;
mod dump;
mod evict;
mod flash_reads;
#[cfg(any(test, feature = "internals"))]
mod for_tests;
mod handle;
mod invalidate;
mod keyspace_sample;
#[cfg(test)]
mod model;
mod prefetch;
mod read;
mod read_counters;
mod reclaim;
mod report;
mod reread;
mod room;
mod spill;
mod store;
mod wait;
mod walker;

pub use adjust::{Adjust, Adjusted};
pub use cache::Cache;
pub use clean::Scan;
pub use delete::{Delete, Deleted};
pub use dump::{Cursor, Exported};
pub use handle::Handle;
pub use invalidate::Invalidated;
pub use prefetch::Lookahead;
pub use read::{Fetch, Hit, NeedsFetch};
pub use report::{HORIZON_SECONDS, Report};
pub use reread::FlashValue;
pub use store::{Mode, Restored, Store, Stored};
pub use wait::{PendingReads, Wait};
