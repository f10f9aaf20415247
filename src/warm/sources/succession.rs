//! A move that is under way, as it passes to the process that replaces this one. Every later release
//! has to read this as released servers write it.

use std::time::Duration;

use serde::{Deserialize, Serialize};

use crate::cache::{Deadline, Time};
use crate::warm::flushes::Flushes;

#[derive(Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub(crate) struct MoveInProgress {
    /// The value of the node's mark on its sources.
    pub(super) run: String,
    /// How long until a `flush_all` covers the sources. Zero if one has.
    pub(super) flushed_after_micros: Option<u64>,
    pub(super) flushed_prefixes: Vec<Box<[u8]>>,
    pub(super) sources: Vec<PassedSource>,
}

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub(super) struct PassedSource {
    pub(super) address: String,
    /// False if the source has been refused or released, and must not be used again.
    pub(super) is_followed: bool,
    pub(super) is_verified: bool,
    /// The `md` requests that it has yet to confirm, in base64.
    pub(super) deletes: String,
}

impl MoveInProgress {
    /// Returns whether there was any flush.
    pub(super) fn restore_flushes(&self, flushes: &mut Flushes, now: Time) -> bool {
        self.flushed_prefixes.iter().for_each(|prefix| flushes.add_prefix(prefix, now));
        let after = self.flushed_after_micros.map(Duration::from_micros);
        after.inspect(|&after| flushes.add_all(Deadline::after(now, after), now));
        after.is_some() || !self.flushed_prefixes.is_empty()
    }
}
