//! From a key to its item, within one shard.
//!
//! May import `item` and `memory`.

mod bucket;
mod table;

pub use table::{Index, PrefetchTarget};
