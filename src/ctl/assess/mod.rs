//! `ebbctl assess`: what a running memcached holds, and what ebbcache would need for it.
//!
//! `assessment` takes a node through the steps. `census` lists every key and keeps a weighted `sample`
//! of them, `values` reads some of those items, and `compression` tries to compress them. `summary`
//! words the result.

mod assessment;
mod census;
mod compression;
mod pace;
mod sample;
mod summary;
mod values;

use parking_lot::Mutex;

use super::flags::AssessFlags;
use super::pool::Pool;
use super::progress::Progress;
use super::report::Report;

pub(super) fn run(pool: &Pool, flags: &AssessFlags) -> Report {
    let (progress, listing) = (Progress::default(), Mutex::new(()));
    summary::describe(pool.ask_each(|node| assessment::assess(node, flags, &progress, &listing)))
}
