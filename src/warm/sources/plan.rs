//! Which servers a node is going to warm from.

use std::net::{SocketAddr, UdpSocket};
use std::time::Duration;

use super::status::{Source, SourceState};
use super::succession::{MoveInProgress, PassedSource};
use crate::cache::{Deadline, Time};
use crate::client::{Credentials, Target};
use crate::config::WarmOptions;

/// What warming has to know of the node that it runs in.
pub(crate) struct Node {
    /// The same at each start of this node, and different on every other.
    pub(crate) name: String,
    /// Where it listens.
    pub(crate) addresses: Vec<SocketAddr>,
    pub(crate) max_item_bytes: usize,
    /// `--warm-until`.
    pub(crate) until: Deadline,
}

pub(crate) struct SourcePlan {
    pub(super) node: Node,
    pub(super) credentials: Credentials,
    pub(super) timeout: Duration,
    targets: Vec<Target>,
    /// The move that the process which this one replaces had begun.
    pub(crate) inherited: Option<MoveInProgress>,
}

impl SourcePlan {
    /// Blocks while the sources' names are looked up.
    pub(crate) fn new(
        options: &WarmOptions,
        credentials: Credentials,
        mut node: Node,
        now: Time,
    ) -> Self {
        let has_ended = node.until.has_passed(now);
        if has_ended {
            log::warn!("ignoring --warm-from, since the time of --warm-until has passed");
            node.until = Deadline::NEVER;
        }
        let targets = if has_ended { Vec::new() } else { resolve(options) };
        Self { node, credentials, timeout: options.timeout, targets, inherited: None }
    }

    pub(crate) fn addresses(&self) -> impl Iterator<Item = String> {
        self.targets.iter().map(Target::address_text)
    }

    /// Each source, with what the earlier process knew of it.
    pub(super) fn sources(&self) -> impl Iterator<Item = (Source, Option<PassedSource>)> {
        self.targets.iter().map(|target| {
            let mut earlier = self.inherited.iter().flat_map(|inherited| &inherited.sources);
            let earlier = earlier.find(|source| source.address == target.address_text());
            let state = match earlier {
                _ if self.node.listens_at(target) => SourceState::Own,
                Some(PassedSource { is_followed: false, .. }) => SourceState::Released,
                _ => SourceState::Connecting,
            };
            (Source::new(target.clone(), state), earlier.cloned())
        })
    }
}

impl Node {
    fn listens_at(&self, target: &Target) -> bool {
        let Some(address) = target.tcp_address() else { return false };
        // Only an address of this machine can be bound.
        let is_local = || UdpSocket::bind((address.ip(), 0)).is_ok();
        self.addresses.iter().any(|own| {
            let is_any = own.ip().is_unspecified() && own.is_ipv4() == address.is_ipv4();
            own.port() == address.port() && (own.ip() == address.ip() || (is_any && is_local()))
        })
    }
}

/// Looks the names up. One that is unknown is skipped, since a node has to start even if its flag
/// has outlived the old servers.
fn resolve(options: &WarmOptions) -> Vec<Target> {
    let mut targets: Vec<Target> = Vec::new();
    for name in &options.sources {
        let found = Target::resolve(name).inspect_err(|error| {
            log::error!("not warming from {name}: {error}");
        });
        for target in found.unwrap_or_default() {
            if !targets.iter().any(|earlier| earlier.has_address_of(&target)) {
                targets.push(target);
            }
        }
    }
    targets
}
