//! The hash table that finds an item by its key, within one shard.
//!
//! May import `item` and `memory`.

mod bucket;
mod table;

pub use table::{Index, PrefetchTarget};
