//! Finds expired items without scanning: each item with a TTL is linked into the bucket of its
//! deadline.
//!
//! May import `item` and `time`.

mod wheel;

pub use wheel::{Step, Wheel};
