//! The marks that a node leaves on its sources, so that a forgotten `--warm-from` cannot bring old
//! values back at a later start.
//!
//! | Key | Written | Removed |
//! | --- | --- | --- |
//! | `ebbcache:warm:node:HOST:ADDRESS` | When the node connects, with a number for this run | When it has delivered all its deletes and leaves |
//! | `ebbcache:warm:outdated` | When a node flushes, or goes on serving without the source | By an operator |
//!
//! A starting node refuses a source that has the second mark, or its own first mark from another
//! run. Every release has to use these names, because the marks outlive the release that wrote them.

use std::hash::{BuildHasher, RandomState};

use percent_encoding::{AsciiSet, CONTROLS, percent_encode};

const NOT_IN_KEYS: &AsciiSet = &CONTROLS.add(b' ');
const PREFIX: &str = "ebbcache:warm:";
pub(super) const OUTDATED: &str = "ebbcache:warm:outdated";
/// Leaves room for the prefix in a key.
const MOST_NAME_BYTES: usize = 200;

/// Marks are never fetched or copied, because they describe the server that holds them.
pub(super) fn is_mark(key: &[u8]) -> bool {
    key.starts_with(PREFIX.as_bytes())
}

/// This node and its run, as its sources know them.
pub(super) struct Identity {
    /// The key of the node's own mark.
    pub(super) key: String,
    /// The value of that mark.
    pub(super) run: String,
}

impl Identity {
    /// `name` is the same at each start of one node, and differs between nodes.
    pub(super) fn new(name: &str) -> Self {
        let name = percent_encode(name.as_bytes(), NOT_IN_KEYS).to_string();
        let name = &name[name.len().saturating_sub(MOST_NAME_BYTES)..];
        let run = format!("{:016x}", RandomState::new().hash_one(name));
        Self { key: format!("{PREFIX}node:{name}"), run }
    }

    /// Adds the node's mark, unless it is there.
    pub(super) fn add_request(&self) -> String {
        add(&self.key, &self.run)
    }

    pub(super) fn outdated_request(&self) -> String {
        add(OUTDATED, &self.key)
    }
}

/// Not `ms`, which deletes the mark that is there if the source is out of memory, and had another
/// syntax before memcached 1.6.10.
fn add(key: &str, value: &str) -> String {
    format!("add {key} 0 0 {}\r\n{value}\r\n", value.len())
}
