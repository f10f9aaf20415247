//! Fetching items from the servers that this node replaces, and from the process that this one
//! replaces. docs/warming.md and docs/upgrade.md explain both to users.
//!
//! A worker that finds no item for a key starts a *flight*, and parks the connection. A background
//! thread asks for the key, stores what comes back, and ends the flight. The request then runs
//! again, on a cache that holds whatever there was to fetch.
//!
//! - `warming` is what workers call in place of the cache's own operations.
//! - `predecessor` moves the items of the old process in an upgrade.
//! - `sources` talks to the servers of `--warm-from`.
//! - `intake` has the flights, and keeps a fetched item from overwriting a change.
//!
//! It may import `flash`, `client`, `config`, `cache`, `sys` and `counter`.

mod flushes;
mod intake;
mod mailbox;
mod predecessor;
mod sources;
mod start;
mod warming;

pub(crate) use predecessor::{Estate, Predecessor, give_items};
#[cfg(feature = "internals")]
pub use predecessor::{Frame, ItemHead};
pub(crate) use sources::{
    Answer, CopyOptions, MoveInProgress, Node, Source, SourcePlan, Sources, WarmCounters,
};
pub(crate) use start::Drain;
pub(crate) use warming::{Call, Warming};
