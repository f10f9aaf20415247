//! The servers of `--warm-from`.
//!
//! One thread, the `fetcher`, has one `link` to each source. A key's fetches and deletes go over it
//! in the order in which they arose, so a fetch cannot see a value that an earlier change has
//! outdated. `answers` compares what the sources reply. `marks` keeps a later start from trusting a
//! source that has fallen out of date. `copy` is `warm copy`, with its `key_list` and `pace`.
//!
//! `control` is what the rest of the server calls, and `status` is what all the threads share.
//! `plan` finds the sources, and `succession` passes them to another process.

mod answers;
mod backlog;
mod control;
mod copy;
mod fetcher;
mod key_list;
mod link;
mod marks;
mod pace;
mod plan;
mod status;
mod succession;
mod wire;

pub(crate) use control::Sources;
pub(crate) use copy::CopyOptions;
pub(crate) use plan::{Node, SourcePlan};
pub(crate) use status::{Answer, Source, WarmCounters};
pub(crate) use succession::MoveInProgress;
