//! `stats hotkeys` and `stats keyspace`. docs/keys.md explains them to users.
//!
//! Each worker's `sampler` passes some requests on to the shared `traffic`, which counts them by key
//! in `hot` and by prefix in `activity`. `tables` adds a sample_items of the cache, and words the answers.

mod activity;
mod hot;
mod sampler;
mod tables;
mod traffic;

pub(crate) use sampler::Sampler;
pub(crate) use tables::{hot_keys, keyspace};
pub(crate) use traffic::{RequestKind, Traffic};
