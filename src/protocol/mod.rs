//! The text, meta and binary protocols: bytes in, cache calls, bytes out. No sockets, no clock.
//!
//! A [`Session`] frames one client's bytes into requests. `text`, `meta` and `binary` each read
//! their requests and word their replies, and all three act through one [`Context`].
//!
//! It may import `stats`, `warm`, `config` and `cache`. Inside, each line imports only from those below:
//!
//! - `session`
//! - `text`, then `meta` and `binary`
//! - `body` and `suspend`, then `state`
//! - `retrieval`, `dump` and `upload`, which are the requests that can outlast a turn
//! - `prefix`
//! - `context`, then `service`, `journal` and `watch`
//! - `admission`, `output`, `errors`, `words` and `now`

mod admission;
mod binary;
mod body;
mod context;
mod dump;
mod errors;
mod journal;
mod meta;
mod now;
mod output;
mod prefix;
mod retrieval;
mod service;
mod session;
mod state;
mod suspend;
mod text;
mod upload;
mod watch;
mod words;

pub use context::Context;
pub use now::Now;
pub use output::Output;
#[cfg(test)]
pub(crate) use service::cache_options;
pub use service::{Host, Service};
pub use session::{Pause, Session};
pub(crate) use suspend::SavedSession;
pub(crate) use watch::WatchStream;
