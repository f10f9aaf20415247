//! The one client of the text and meta protocols, for `warm` and `ctl`.
//!
//! `target` turns a name into the servers that it stands for, `credentials` holds the login and the
//! TLS settings, and `stream` carries bytes with or without blocking. `request` and `reply` are the
//! protocol, with no sockets. `connection` joins them for callers that can block.
//!
//! It may import `config`.

mod connection;
mod credentials;
mod reply;
mod request;
mod stream;
mod target;

pub(crate) use connection::Connection;
pub(crate) use credentials::Credentials;
#[cfg(feature = "internals")]
pub use reply::ListedItem;
pub use reply::{Garbage, Reply, ValueHeader, split_line};
pub(crate) use request::{can_name, write_meta};
pub(crate) use stream::Stream;
pub(crate) use target::Target;
