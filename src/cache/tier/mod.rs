//! The flash tier as the cache sees it: a log of segments, with no file and no thread of its own.
//! `src/flash` provides both. docs/flash.md explains it to users.
//!
//! A value is appended to the `log` as a `record`, in a block of memory that a writer later puts on
//! the disk. The log's `segments` are reference counted, and reused at zero. A worker that needs a
//! value back queues a `flash_read`, and a reader thread verifies the record with a `reader`.
//!
//! May import `item`, `memory` and `time`.

mod admission;
mod counters;
mod disk;
mod flash_read;
mod geometry;
mod health;
mod limit;
mod log;
mod pace;
mod read;
mod read_batch;
mod reader;
mod record;
mod repeats;
mod segments;
mod state;
mod tuning;
mod write;

pub use counters::TierCounters;
pub use disk::{ALIGNMENT_BYTES, Disk, ReadBuffer};
pub use flash_read::FlashRead;
pub use geometry::{SEGMENT_BYTES, TierOptions, segment_bytes};
pub use limit::Limit;
pub use log::LogStream;
pub use pace::Pace;
pub use read_batch::{ReadBatch, ReadPurpose, ReadStatus};
pub use reader::RecordReader;
pub use record::{RecordKey, Unreadable, record_bytes};
pub use segments::{Bookmark, FlashAddress, SegmentReport};
pub use state::{Tier, TierReport};
