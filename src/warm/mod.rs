//! Fetching items from the servers that this node replaces. docs/warming.md explains it to users.
//!
//! A worker that finds no item for a key starts a *flight*, and parks the connection. A background
//! thread asks for the key, stores what comes back, and ends the flight. The request then runs
//! again, on a cache that holds whatever there was to fetch.
//!
//! - `warming` is what workers call in place of the cache's own operations.
//! - `sources` talks to the servers of `--warm-from`.
//! - `intake` has the flights, and is the one way by which a fetched item enters the cache.
//!
//! It may import `client`, `config`, `cache` and `counter`.

mod flushes;
mod intake;
mod mailbox;
mod sources;
mod warming;

pub(crate) use sources::{Answer, CopyOptions, Node, Source, Sources, WarmCounters};
pub(crate) use warming::{Call, Warming};
