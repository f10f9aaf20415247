//! Which live item goes next. docs/eviction.md explains it to users.
//!
//! The cache keeps what memcached would keep, and the memory that this leaves spare holds the most
//! valuable of the rest.
//!
//! - The *guaranteed* items follow memcached's rules: its `classes`, a segmented `lru` for each
//!   class, and its way of sharing `pages` between the classes.
//! - An item that memcached would evict moves to `spare`, where all sizes compete by value.
//!
//! Each shard has its own `queues`, and publishes their sizes and ages to the `gauges`. From those
//! the `policy` decides which shard moves items next, so that all shards act as one cache.
//! `ageing` is the part that goes by the clock, and `shortfall` the part for when no memory is spare.
//! `compression_order` gives the order in which items are offered to the compressor.
//! `tuning` has the settings and the constants to tune. Nothing here reads a clock or frees an item, and
//! items are reached only through the traits in `items`, so the sizing sample runs the same code.
//!
//! May import `item`, `memory` and `time`.

mod ageing;
mod bare;
mod classes;
mod compression_order;
mod gauges;
mod items;
mod load_time;
mod lru;
mod pages;
mod pins;
mod policy;
mod queues;
mod shortfall;
mod spare;
#[cfg(test)]
mod tests;
mod tuning;

pub use bare::BareItems;
pub use compression_order::CompressionOrder;
pub use items::{Header, Items};
pub use load_time::LoadTimer;
pub use lru::{Pull, Pulled};
pub use policy::{BandReport, Policy};
pub use queues::{Queues, Victim};
pub use shortfall::{Revocation, VictimClass};
pub use tuning::{Automove, Guarantee, LruTuning, MOST_PASSES};
