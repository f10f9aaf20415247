//! The error lines that several commands share.

pub(super) const ERROR: &str = "ERROR";
pub(super) const BAD_FORMAT: &str = "CLIENT_ERROR bad command line format";
pub(super) const BAD_CHUNK: &str = "CLIENT_ERROR bad data chunk";
pub(super) const NOT_A_NUMBER: &str =
    "CLIENT_ERROR cannot increment or decrement non-numeric value";
pub(super) const NO_MEMORY: &str = "SERVER_ERROR out of memory";
pub(super) const BAD_EXPIRY: &str = "CLIENT_ERROR invalid exptime argument";
