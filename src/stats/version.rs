//! The version that clients are told.

/// The release of memcached whose protocol is served. Clients parse it, so it has no suffix.
pub(crate) const PROTOCOL_VERSION: &str = "1.6.45";
