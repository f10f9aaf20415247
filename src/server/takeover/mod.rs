//! The new process's side of an upgrade. `server/upgrade` is the old one's.
//!
//! `inheritance` is what comes before the new process serves, and `progress` is what comes after.

mod inheritance;
mod progress;

pub(crate) use inheritance::Inheritance;
pub(super) use progress::Takeover;
