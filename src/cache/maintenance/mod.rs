//! What the background threads call: sweeping, evicting ahead of need, compressing, moving values
//! to flash, and cleaning the flash file. A write that finds no room does a part of the same work
//! itself.
//!
//! May import `state` and every folder below it.

mod clean;
mod compress;
mod evict;
mod prefix_walk;
mod spill;
mod sweep;

pub use clean::Scan;
pub use compress::{Compressor, Rest};
#[cfg(test)]
pub(super) use prefix_walk::LOOKS_PER_REMOVAL;
