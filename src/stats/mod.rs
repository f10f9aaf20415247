//! The server's statistics. No sockets, no clock.
//!
//! `figures` lists each statistic once, with a function that reads it from a `snapshot` of the
//! `sources`. `groups` renders that list for the `stats` command, `prometheus` for `/metrics` and
//! `json` for the status page. This module may import `warm`, `config`, `cache`, `sys` and `counter`.

mod counters;
mod figures;
mod groups;
pub(crate) mod json;
mod keys;
mod prefixes;
pub(crate) mod prometheus;
mod request_times;
mod settings;
mod snapshot;
mod sources;
mod version;
mod word;

pub(crate) use counters::{ClassCounters, SharedCounters, WorkerCounters};
pub(crate) use groups::{group, shows_keys};
pub(crate) use keys::{RequestKind, Sampler, Traffic};
pub(crate) use prefixes::PrefixEvent;
pub(crate) use snapshot::Snapshot;
pub(crate) use sources::Sources;
pub(crate) use version::PROTOCOL_VERSION;
pub(crate) use word::{decode_word, one_word, reversible_word};
