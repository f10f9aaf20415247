//! One server to connect to.

use std::fmt;
use std::io;
use std::net::{SocketAddr, ToSocketAddrs};

use socket2::SockAddr;

use crate::config::ServerName;

/// A server's name, with one of the addresses that the name stands for.
#[derive(Clone, Debug)]
pub(crate) struct Target {
    pub(crate) name: ServerName,
    pub(super) address: SockAddr,
}

impl Target {
    /// Every address of the name, each once. It blocks while the name is looked up.
    pub(crate) fn resolve(name: &ServerName) -> io::Result<Vec<Self>> {
        let addresses = match name {
            ServerName::Unix(path) => vec![SockAddr::unix(path)?],
            ServerName::Tcp { host, port, .. } => {
                let mut found: Vec<_> = (host.as_str(), *port).to_socket_addrs()?.collect();
                found.sort_unstable();
                found.dedup();
                found.into_iter().map(SockAddr::from).collect()
            }
        };
        Ok(addresses.into_iter().map(|address| Self { name: name.clone(), address }).collect())
    }

    /// `None` for a unix socket.
    pub(crate) fn tcp_address(&self) -> Option<SocketAddr> {
        self.address.as_socket()
    }

    /// The address alone, which is the same whatever name it was found by.
    pub(crate) fn address_text(&self) -> String {
        self.tcp_address().map_or_else(|| self.name.to_string(), |address| address.to_string())
    }

    pub(crate) fn has_address_of(&self, other: &Self) -> bool {
        self.address == other.address
    }
}

/// The name as it was given, followed by the address if that is not the same.
impl fmt::Display for Target {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        match (&self.name, self.tcp_address()) {
            (ServerName::Tcp { host, .. }, Some(address)) if host.parse() != Ok(address.ip()) => {
                write!(formatter, "{}[{}]", self.name, address.ip())
            }
            _ => self.name.fmt(formatter),
        }
    }
}
