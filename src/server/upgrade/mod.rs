//! The old process's side of an upgrade. docs/upgrade.md explains it to users, `server/takeover` is
//! the new process's side, and `server/handover` is what they say to each other.
//!
//! `successor` starts the new process, and `steps` takes both through the switch. `stand_in` is what
//! is left of an old process that may not exit. `go_between` tells systemd of the new one.

mod go_between;
mod stand_in;
mod steps;
mod successor;

pub(crate) use go_between::go_between_if_asked;
pub(crate) use stand_in::stand_in_if_asked;
pub(super) use steps::{Outcome, REFUSAL, replace};
