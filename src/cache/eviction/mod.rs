//! Which live item goes next. docs/eviction.md explains it to users.
//!
//! Each shard has its `queues` and publishes their sizes and ages to the `gauges`. Reads leave
//! `evidence` of what more or less memory would change. From those two comes the `plan`: each
//! band's `claims` and its `split`. `policy` is the way in, and picks the next victims by that plan.
//!
//! Imports `item` and `memory`.

mod claims;
mod evidence;
mod gauges;
mod history;
mod payoff;
mod pins;
mod plan;
mod policy;
mod queues;
mod split;

pub(super) use evidence::Witness;
pub use payoff::doublings;
pub(super) use plan::Purpose;
pub use policy::PolicyReport;
pub(super) use policy::{Order, Policy};
pub(super) use queues::{Queues, Verdict, footprint};
pub(super) use split::{Split, Standing, TICKS_PER_TURNOVER};
