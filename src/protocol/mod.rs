//! The text, meta and binary protocols: bytes in, cache calls, bytes out. No sockets, no clock.
//!
//! A [`Session`] frames one client's bytes into requests. `text`, `meta` and `binary` each read
//! their requests and word their replies, and all three act through one [`Context`].

mod binary;
mod body;
mod context;
mod journal;
mod meta;
mod now;
mod output;
mod service;
mod session;
mod text;
mod upload;
mod watch;
mod words;

pub use context::Context;
pub use now::Now;
pub use output::Output;
pub use service::{Host, Service};
pub use session::{Pause, Session};
pub(crate) use watch::Stream;
