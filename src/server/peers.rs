//! Who is connected, for `stats conns` and `watch connevents`.

use std::collections::BTreeMap;
use std::os::fd::RawFd;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicU8, AtomicU32};

use parking_lot::Mutex;

use super::listener::Address;
use crate::cache::Time;
use crate::protocol::{Now, Service, WatchStream};
use crate::stats::one_word;

#[derive(Clone, Copy)]
pub(super) enum PeerActivity {
    Idle,
    Receiving,
    Sending,
    Watching,
}

/// memcached's names for the nearest of its states, by [`PeerActivity`].
const STATES: [&str; 4] = ["conn_waiting", "conn_nread", "conn_mwrite", "conn_watch"];

/// A client, as other threads see it. Its number is its file descriptor, as in memcached.
pub(super) struct Peer {
    pub(super) number: RawFd,
    pub(super) address: Address,
    pub(super) listener: Arc<Address>,
    activity: AtomicU8,
    active_second: AtomicU32,
}

impl Peer {
    pub(super) fn new(
        number: RawFd,
        address: Address,
        listener: Arc<Address>,
        now: Time,
    ) -> Arc<Self> {
        Arc::new(Self {
            number,
            address,
            listener,
            activity: AtomicU8::new(0),
            active_second: now.second().into(),
        })
    }

    #[inline]
    pub(super) fn heard(&self, now: Time) {
        self.active_second.store(now.second(), Relaxed);
    }

    #[inline]
    pub(super) fn set_activity(&self, activity: PeerActivity) {
        self.activity.store(activity as u8, Relaxed);
    }

    pub(super) fn idle_seconds(&self, now: Time) -> u32 {
        now.second().saturating_sub(self.active_second.load(Relaxed))
    }

    /// Tells the log and any watchers that the client has come, or why it has gone.
    pub(super) fn announce(&self, service: &Service, now: Now, close_reason: Option<&str>) {
        log::trace!("client {} {}", self.address, close_reason.map_or("connected", |_| "left"));
        if service.watchers.want(WatchStream::Connections) {
            let place = match &self.address {
                Address::Tcp(address) => {
                    format!("rip={} rport={} transport=tcp", address.ip(), address.port())
                }
                Address::Unix(_) => "rip=unix rport=0 transport=local".into(),
            };
            let event = match close_reason {
                None => format!("type=conn_new {place}"),
                Some(reason) => format!("type=conn_close {place} reason={reason}"),
            };
            service.watchers.publish(
                WatchStream::Connections,
                now,
                format_args!("{event} cfd={}", self.number),
            );
        }
    }
}

pub(super) struct PeerTable {
    listeners: Vec<(RawFd, Address)>,
    peers: Mutex<BTreeMap<RawFd, Arc<Peer>>>,
}

impl PeerTable {
    pub(super) fn new(listeners: Vec<(RawFd, Address)>) -> Self {
        Self { listeners, peers: Mutex::default() }
    }

    pub(super) fn add(&self, peer: &Arc<Peer>) {
        self.peers.lock().insert(peer.number, Arc::clone(peer));
    }

    /// Call it before the socket is closed, because another client may then get the same number.
    pub(super) fn remove(&self, peer: &Peer) {
        self.peers.lock().remove(&peer.number);
    }

    pub(super) fn describe(&self, now: Time) -> Vec<(String, String)> {
        let mut stats = Vec::new();
        let mut add = |number: RawFd, name: &str, value: String| {
            stats.push((format!("{number}:{name}"), value))
        };
        for (number, address) in &self.listeners {
            add(*number, "addr", describe(address));
            add(*number, "state", "conn_listening".into());
        }
        let peers: Vec<_> = self.peers.lock().values().cloned().collect();
        for peer in peers {
            add(peer.number, "addr", describe(&peer.address));
            add(peer.number, "listen_addr", describe(&peer.listener));
            add(peer.number, "state", STATES[usize::from(peer.activity.load(Relaxed))].into());
            add(peer.number, "secs_since_last_cmd", peer.idle_seconds(now).to_string());
        }
        stats
    }
}

fn describe(address: &Address) -> String {
    let kind = match address {
        Address::Tcp(address) if address.is_ipv6() => "tcp6",
        Address::Tcp(_) => "tcp",
        Address::Unix(_) => "unix",
    };
    one_word(format!("{kind}:{address}").as_bytes())
}
