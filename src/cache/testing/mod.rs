//! What only tests and fuzzers use, where it needs to see inside the cache: a fake disk, shortcuts
//! for the work of the background threads, and the tests that audit the shards against a model.

mod fake_disk;
#[cfg(test)]
mod invalidation;
#[cfg(test)]
mod model;
mod shortcuts;

pub use fake_disk::FakeDisk;
