//! Which live item goes next. docs/eviction.md explains it to users.
//!
//! Each shard has its `queues` and publishes their sizes and ages to the `gauges`. Reads leave
//! `evidence` of what more or less memory would change. From those two comes the `plan`: each
//! band's `claims` and its `split`. `policy` is the way in, and picks the next victims by that plan.
//!
//! May import `item`, `memory` and `time`.

mod claims;
mod evidence;
mod gauges;
mod history;
mod load_time;
mod payoff;
mod pins;
mod plan;
mod policy;
mod queues;
mod split;

pub use evidence::Witness;
pub use load_time::LoadTimer;
pub use payoff::doublings;
pub use plan::Purpose;
pub use policy::{Among, Order, Policy, PolicyReport};
pub use queues::{Queues, Verdict, footprint};
pub use split::{Split, Standing, TICKS_PER_TURNOVER};
