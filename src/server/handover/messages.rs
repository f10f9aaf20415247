//! Version 1 of the conversation between the old process and the new one.
//!
//! ```text
//! old                                  new
//!  Offer        ─────────────────────►      reads its configuration, binds new listeners
//!               ◄─────────────────────  Ready, or Failed
//!  Prepare      ─────────────────────►      keeps clear of the flash segments in use
//!               ◄─────────────────────  Prepared
//!  ····· until here the old process serves, and goes on serving after any failure ·····
//!  Go           ─────────────────────►      serves
//!  Connections  ─────────────────────►      (many)
//!               ◄─────────────────────  Drained, or Stopping
//!  closes the channel
//! ```
//!
//! Every later release has to take over from this one. A field may be added, with a default for
//! when it is missing. Any other change needs a new version, which only the new process may accept
//! beside the earlier ones.

use std::ffi::OsString;
use std::net::SocketAddr;

use serde::{Deserialize, Serialize};

use crate::protocol::SavedSession;
use crate::server::listener::Address;
use crate::warm::MoveInProgress;

pub(in crate::server) const VERSION: u32 = 1;

#[derive(Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub(in crate::server) enum Message {
    /// With these files: standard error, the stream for the items, the listeners, the HTTP listener
    /// if there is one, and the kept files.
    Offer(Offer),
    Ready(Ready),
    Failed(String),
    Prepare(Vec<SegmentInUse>),
    Prepared,
    Go(Go),
    /// With a socket for each, and with their unread input one after the other.
    Connections(Vec<PassedConnection>),
    /// The new process wants no more items.
    Drained,
    /// The new process has been told to stop, and wants no more connections either.
    Stopping,
}

#[derive(Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub(in crate::server) struct Offer {
    pub(in crate::server) version: u32,
    pub(in crate::server) listeners: Vec<OfferedListener>,
    /// The address of `--http`, as it was given.
    pub(in crate::server) http: Option<SocketAddr>,
    pub(in crate::server) kept_files: Vec<OsString>,
    /// The device and inode of each flash file that the old process has locked.
    pub(in crate::server) flash_files: Vec<(u64, u64)>,
    /// When the old process's clock read zero, in nanoseconds of `CLOCK_BOOTTIME`.
    pub(in crate::server) clock_origin_nanos: i64,
    pub(in crate::server) hash_seed: u64,
    pub(in crate::server) connections: usize,
}

#[derive(Debug, PartialEq, Serialize, Deserialize)]
pub(in crate::server) struct OfferedListener {
    /// The address as it was asked for, which may be any free port.
    pub(in crate::server) requested: Address,
}

#[derive(Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub(in crate::server) struct Ready {
    /// The version of the offer, which the new process will speak.
    pub(in crate::server) version: u32,
    /// The new process's own release, for the log.
    pub(in crate::server) release: String,
    pub(in crate::server) memory_bytes: usize,
    /// The addresses that its `--warm-from` names.
    pub(in crate::server) sources: Vec<String>,
}

/// A flash segment that holds values, as a restart file would locate its start.
#[derive(Debug, PartialEq, Serialize, Deserialize)]
pub(in crate::server) struct SegmentInUse {
    pub(in crate::server) run: u64,
    pub(in crate::server) offset: u64,
    pub(in crate::server) generation: u64,
}

#[derive(Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub(in crate::server) struct Go {
    pub(in crate::server) latest_cas: u64,
    /// A pending `flush_all`, on the old process's clock.
    pub(in crate::server) flush_at_micros: Option<u64>,
    /// What `debugtime` has added to that clock.
    pub(in crate::server) skipped_micros: u64,
    pub(in crate::server) items: u64,
    /// The memory that the cache takes beyond an empty one.
    pub(in crate::server) used_bytes: usize,
    pub(in crate::server) warming: Option<MoveInProgress>,
}

#[derive(Debug, PartialEq, Serialize, Deserialize)]
pub(in crate::server) struct PassedConnection {
    pub(in crate::server) client: Address,
    pub(in crate::server) listener: Address,
    pub(in crate::server) session: SavedSession,
    /// The parcel has each connection's unread input, and then its unsent replies.
    pub(in crate::server) input_bytes: usize,
    pub(in crate::server) reply_bytes: usize,
    /// The socket leads to the old process, which ends the client's TLS. The new process closes it
    /// as soon as it has answered every request.
    pub(in crate::server) is_relayed: bool,
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Released servers send these, so every later release has to read them whole.
    const VERSION_1: &[&str] = &[
        r#"{"offer":{"version":1,"listeners":[{"requested":{"tcp":"127.0.0.1:0"}},{"requested":{"unix":{"Unix":[47,115]}}}],"http":"[::1]:9150","kept_files":[{"Unix":[107]}],"flash_files":[[1,2]],"clock_origin_nanos":-3,"hash_seed":4,"connections":5}}"#,
        r#"{"ready":{"version":1,"release":"0.3.0","memory_bytes":6,"sources":["10.0.0.1:11211"]}}"#,
        r#"{"failed":"why"}"#,
        r#"{"prepare":[{"run":1,"offset":2,"generation":3}]}"#,
        r#""prepared""#,
        r#"{"go":{"latest_cas":1,"flush_at_micros":2,"skipped_micros":3,"items":4,"used_bytes":5,"warming":{"run":"ab","flushed_after_micros":6,"flushed_prefixes":[[97]],"sources":[{"address":"10.0.0.1:11211","is_followed":true,"is_verified":true,"deletes":"bWQgYQ0K"}]}}}"#,
        r#"{"connections":[{"client":{"tcp":"127.0.0.1:5"},"listener":{"tcp":"127.0.0.1:6"},"session":{"is_binary":false,"has_logged_in":true,"is_peer":true,"skips_bytes":7,"skips_line":true,"watches":3},"input_bytes":8,"reply_bytes":9,"is_relayed":true}]}"#,
        r#""drained""#,
        r#""stopping""#,
    ];

    #[test]
    fn no_field_of_version_1_is_lost() {
        fn is_within(part: &serde_json::Value, whole: &serde_json::Value) -> bool {
            use serde_json::Value::{Array, Object};
            match (part, whole) {
                (Object(part), _) => {
                    part.iter().all(|(name, field)| is_within(field, &whole[name]))
                }
                (Array(part), _) => {
                    (0..).zip(part).all(|(at, it): (usize, _)| is_within(it, &whole[at]))
                }
                _ => part == whole,
            }
        }
        for text in VERSION_1 {
            let understood = serde_json::to_value(serde_json::from_str::<Message>(text).unwrap());
            assert!(is_within(&text.parse().unwrap(), &understood.unwrap()), "{text}");
        }
    }
}
