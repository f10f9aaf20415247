//! What the workers, the fetcher and the copier share about the sources.

use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicU32, AtomicU64, AtomicUsize};
use std::sync::{Arc, mpsc};
use std::time::Duration;

use crossbeam_utils::atomic::AtomicCell;

use super::succession::PassedSource;
use crate::client::{Credentials, Target};
use crate::counter::Counter;
use crate::warm::intake::{Flight, Intake};
use crate::warm::mailbox::Mailbox;

/// The reply to a `warm` command, which comes when a background thread has done its part.
pub(crate) type Answer = mpsc::Receiver<String>;

/// Work for the fetcher.
pub(super) enum Order {
    Fetch(Flight),
    /// `is_from_peer` says that the change came from a node that warms from this one.
    Delete {
        key: Box<[u8]>,
        is_from_peer: bool,
    },
    /// A flush has made the sources out of date.
    MarkOutdated,
    /// Leave the sources at these addresses to another process, and release the others.
    HandOver {
        addresses: Vec<String>,
        done: mpsc::Sender<Vec<PassedSource>>,
    },
    /// Deliver the deletes and disconnect. `is_final` says that the node goes on serving, so that
    /// the sources fall out of date.
    Release {
        is_final: bool,
        done: mpsc::Sender<String>,
    },
}

pub(super) struct Shared {
    pub(super) intake: Arc<Intake>,
    pub(super) credentials: Credentials,
    pub(super) max_item_bytes: usize,
    /// `--warm-timeout`.
    pub(super) timeout: Duration,
    pub(super) orders: Mailbox<Order>,
    pub(super) sources: Box<[Source]>,
    pub(super) counters: WarmCounters,
    /// Whether any source can be asked for a key.
    pub(super) is_any_usable: AtomicBool,
    /// The most deletes that a source has yet to confirm, among those that writers wait for.
    pub(super) unconfirmed_deletes: AtomicUsize,
    /// Set once nothing more is fetched, and so no more deletes are needed.
    pub(super) are_released: AtomicBool,
    /// The second of the last fetch for a client that hit, or else of the start.
    pub(super) hit_second: AtomicU32,
    pub(super) misses_since_hit: AtomicU64,
}

pub(crate) struct Source {
    pub(super) target: Target,
    /// The target's name, with no character that a stat or a metric's label cannot hold.
    pub(crate) label: &'static str,
    pub(super) state: AtomicCell<SourceState>,
    pub(super) has_answered: AtomicBool,
    /// Failed connections, garbage and timeouts.
    pub(crate) faults: Counter,
    pub(crate) pending_deletes: AtomicUsize,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum SourceState {
    /// The first connection is being made. Fetches queue behind its handshake.
    Connecting,
    Trusted,
    /// It has failed or been slow. It still gets deletes, and is trusted again once it has caught up.
    Avoided,
    /// It is not used again.
    Refused,
    /// It is this node itself.
    Own,
    /// It is the IPv6 address of a name that answers only on IPv4, or the reverse.
    Unused,
    Released,
}

impl Source {
    pub(super) fn new(target: Target, state: SourceState) -> Self {
        let is_safe = |letter: char| letter.is_ascii_alphanumeric() || "-._:/[]".contains(letter);
        let label = target.to_string().replace(|letter| !is_safe(letter), "?").leak();
        Self {
            target,
            label,
            state: state.into(),
            has_answered: false.into(),
            faults: Counter::default(),
            pending_deletes: 0.into(),
        }
    }

    pub(crate) fn state(&self) -> SourceState {
        self.state.load()
    }

    /// Whether the source's name has answered, but only at addresses of the other IP version.
    pub(super) fn is_of_unused_family(&self, all: &[Self]) -> bool {
        let family = |source: &Self| source.target.tcp_address().map(|address| address.is_ipv4());
        let answers = |it: &&Self| it.has_answered.load(Relaxed) || it.state() == SourceState::Own;
        let of_name = all.iter().filter(|other| other.target.name == self.target.name);
        let mut answering = of_name.filter(answers).peekable();
        answering.peek().is_some() && answering.all(|other| family(other) != family(self))
    }
}

impl SourceState {
    pub(crate) fn is_usable(self) -> bool {
        matches!(self, Self::Connecting | Self::Trusted)
    }

    /// Whether the source has to be told of every change.
    pub(crate) fn is_followed(self) -> bool {
        self.is_usable() || self == Self::Avoided
    }

    pub(crate) fn name(self) -> &'static str {
        match self {
            Self::Connecting => "connecting",
            Self::Trusted => "trusted",
            Self::Avoided => "avoided",
            Self::Refused => "refused",
            Self::Own => "self",
            Self::Unused => "unused",
            Self::Released => "released",
        }
    }
}

/// Only the fetcher adds to these.
#[derive(Default)]
pub(crate) struct WarmCounters {
    pub(crate) fetches: Counter,
    pub(crate) hits: Counter,
    pub(crate) conflicts: Counter,
    pub(crate) timeouts: Counter,
    pub(crate) errors: Counter,
    pub(crate) deletes: Counter,
    pub(crate) copied_items: Counter,
    pub(crate) copied_bytes: Counter,
    /// The items of a copy that found no room.
    pub(super) uncopied_items: Counter,
}

impl WarmCounters {
    /// The copy's counters are its progress, and stay.
    pub(crate) fn reset(&self) {
        [&self.fetches, &self.hits, &self.conflicts, &self.timeouts, &self.errors, &self.deletes]
            .into_iter()
            .for_each(Counter::reset);
    }
}

impl Shared {
    pub(super) fn note_hit(&self, second: u32) {
        self.counters.hits.add(1);
        self.hit_second.store(second, Relaxed);
        self.misses_since_hit.store(0, Relaxed);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_a_family_in_which_a_name_never_answers_is_unused() {
        let source = |name: &str, address: &str, has_answered: bool| {
            let mut target = Target::resolve(&address.parse().unwrap()).unwrap().remove(0);
            target.name = name.parse().unwrap();
            Source {
                has_answered: has_answered.into(),
                ..Source::new(target, SourceState::Avoided)
            }
        };
        let all = [
            source("pool", "127.0.0.1", true),
            source("pool", "127.0.0.2", false),
            source("pool", "[::1]", false),
            source("down", "127.0.0.3", false),
            source("down", "[::2]", false),
        ];
        let unused = all.each_ref().map(|source| source.is_of_unused_family(&all));
        assert_eq!(unused, [false, false, true, false, false]);
    }
}
