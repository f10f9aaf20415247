//! `stats hotkeys` and `stats keyspace`. docs/keys.md explains them to users.
//!
//! Each worker's `sampler` passes a sample of its requests to the shared `traffic`, which counts
//! them by key in `hot` and by prefix in `activity`. `tables` adds a sample of the stored items,
//! and formats the replies.

mod activity;
mod hot;
mod sampler;
mod tables;
mod traffic;

pub(crate) use sampler::Sampler;
pub(crate) use tables::{hot_keys, keyspace};
pub(crate) use traffic::{RequestKind, Traffic};
