//! What a worker calls: read, store, adjust, delete, dump. Each rule about CAS, leases, appending
//! and counters is written once, here, and the three protocols share it.
//!
//! A thread works through its own [`Handle`].
//!
//! An operation that cannot finish now returns a [`Wait`].
//!
//! May import `maintenance` and every folder below it.

mod adjust;
mod decompress;
mod delete;
mod dump;
mod fetches;
mod flash_reads;
mod handle;
mod import;
mod invalidate;
mod keyspace_sample;
mod plain_value;
mod prefetch;
mod read;
mod report;
mod reread;
mod restore;
mod room;
mod store;
mod take;
mod wait;

pub use adjust::{Adjust, Adjusted};
pub use delete::{Delete, Deleted};
pub use dump::{Cursor, Exported, Portion};
pub use fetches::{Countdown, Ticket};
pub use handle::Handle;
pub use import::{Import, Imported};
pub use invalidate::Invalidated;
pub use prefetch::Lookahead;
pub use read::{Fetch, Hit, NeedsFetch};
pub use report::{CompressionReport, HORIZON_SECONDS, Report};
pub use reread::FlashValue;
pub use store::{Mode, Store, Stored};
pub use take::{Continuity, TakeCursor};
pub use wait::{PendingReads, Wait};
