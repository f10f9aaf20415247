//! The conversation with one source.
//!
//! Everything is pipelined, the handshake too. Replies come in order, so a source has passed its
//! checks before its first item is read.
//!
//! `state` has the link's fields. `requests` writes and `replies` reads. `trust` decides whether the
//! source is asked for items, and `turn` runs them all and keeps the time.

mod replies;
mod requests;
mod state;
mod trust;
mod turn;

pub(super) use state::{Link, Turn};
