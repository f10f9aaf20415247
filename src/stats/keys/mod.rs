//! `stats hotkeys` and `stats keyspace`. docs/keys.md explains them to users.
//!
//! Each worker's `sampler` passes a sample of its requests to the shared `traffic`, which counts
//! them by key in `hot` and by prefix in `activity`. `keyspace` adds a sample of the stored items,
//! and `tables` formats the replies.

mod activity;
mod hot;
mod keyspace;
mod prefix;
mod sampler;
mod tables;
mod traffic;

pub(crate) use sampler::Sampler;
pub(crate) use tables::{hot_keys, keyspace, keyspace_overview};
pub(crate) use traffic::{MEASURES, RequestKind, Traffic};
