//! Binds the configured endpoints and accepts clients from them.
//!
//! It may import `process` and `config`, and knows nothing of the protocols.

mod socket;

use std::fmt;
use std::fs::{self, Permissions};
use std::io::{self, ErrorKind};
use std::net::{Ipv4Addr, Ipv6Addr, SocketAddr, ToSocketAddrs};
use std::os::fd::{AsFd, BorrowedFd};
use std::os::unix::fs::{FileTypeExt, PermissionsExt};
use std::path::Path;
use std::sync::Arc;

use anyhow::{Context, anyhow};
use mio::event::Source;
use mio::net::{TcpListener, UnixListener, UnixStream};
use mio::{Interest, Registry, Token};
use socket2::{Domain, SockAddr, Type};

use super::process::publish_file;
use crate::config::{ClientCertificates, Config, Endpoint, ListenAddress, Network, Protocol};
pub(crate) use socket::Socket;

/// One end of a connection. Both ends of a unix connection go by the socket's path.
#[derive(Clone, Debug, PartialEq)]
pub(crate) enum Address {
    Tcp(SocketAddr),
    Unix(Arc<Path>),
}

impl fmt::Display for Address {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Tcp(address) => address.fmt(formatter),
            Self::Unix(path) => path.display().fmt(formatter),
        }
    }
}

/// A bound socket that never blocks.
#[derive(Debug)]
pub(crate) struct Listener {
    socket: ListeningSocket,
    /// The bound address. If any free port was requested, this has the port that was assigned.
    pub(crate) address: Address,
    pub(crate) protocol: Protocol,
    /// The listener's rule for client certificates, or `None` if it does not use TLS.
    pub(crate) tls: Option<ClientCertificates>,
}

#[derive(Debug)]
enum ListeningSocket {
    Tcp(TcpListener),
    Unix(UnixListener),
}

impl Listener {
    fn new(socket: ListeningSocket, address: Address, endpoint: &Endpoint) -> Self {
        Self { socket, address, protocol: endpoint.protocol, tls: endpoint.tls }
    }

    /// The next waiting client and its address, or `WouldBlock`.
    pub(crate) fn accept(&self) -> io::Result<(Socket, Address)> {
        match &self.socket {
            ListeningSocket::Tcp(listener) => {
                let (stream, peer) = listener.accept()?;
                Ok((Socket::Tcp(stream), Address::Tcp(peer)))
            }
            ListeningSocket::Unix(listener) => {
                Ok((Socket::Unix(listener.accept()?.0), self.address.clone()))
            }
        }
    }

    fn source(&mut self) -> &mut dyn Source {
        match &mut self.socket {
            ListeningSocket::Tcp(listener) => listener,
            ListeningSocket::Unix(listener) => listener,
        }
    }

    fn serves(&self, address: SocketAddr, endpoint: &Endpoint) -> bool {
        self.address == Address::Tcp(address)
            && (self.protocol, self.tls) == (endpoint.protocol, endpoint.tls)
    }

    /// Whether another machine can connect without showing a certificate.
    fn admits_strangers(&self) -> bool {
        matches!(self.address, Address::Tcp(address) if !address.ip().to_canonical().is_loopback())
            && self.tls != Some(ClientCertificates::Required)
    }
}

impl AsFd for Listener {
    fn as_fd(&self) -> BorrowedFd<'_> {
        match &self.socket {
            ListeningSocket::Tcp(listener) => listener.as_fd(),
            ListeningSocket::Unix(listener) => listener.as_fd(),
        }
    }
}

impl Source for Listener {
    fn register(&mut self, registry: &Registry, token: Token, on: Interest) -> io::Result<()> {
        self.source().register(registry, token, on)
    }

    fn reregister(&mut self, registry: &Registry, token: Token, on: Interest) -> io::Result<()> {
        self.source().reregister(registry, token, on)
    }

    fn deregister(&mut self, registry: &Registry) -> io::Result<()> {
        self.source().deregister(registry)
    }
}

pub(crate) fn bind_all(network: &Network) -> anyhow::Result<Vec<Listener>> {
    let mut listeners = Vec::new();
    for endpoint in &network.endpoints {
        match &endpoint.place {
            ListenAddress::Tcp { host, port } => {
                let addresses = resolve(host, *port)
                    .with_context(|| format!("cannot listen on {host}, port {port}"))?;
                bind_host(&addresses, endpoint, network.backlog, &mut listeners)?;
            }
            ListenAddress::Unix(path) => {
                let socket = bind_unix(path, network.unix_mode, network.backlog)
                    .with_context(|| format!("cannot listen on {}", path.display()))?;
                listeners.push(Listener::new(
                    socket,
                    Address::Unix(path.as_path().into()),
                    endpoint,
                ));
            }
        }
    }
    Ok(listeners)
}

fn resolve(host: &str, port: u16) -> io::Result<Vec<SocketAddr>> {
    if host == "*" {
        return Ok(vec![
            (Ipv4Addr::UNSPECIFIED, port).into(),
            (Ipv6Addr::UNSPECIFIED, port).into(),
        ]);
    }
    Ok((host, port).to_socket_addrs()?.collect())
}

/// Binds each address of one host. Unavailable addresses, such as `::1` without IPv6, are skipped
/// unless all are unavailable.
fn bind_host(
    addresses: &[SocketAddr],
    endpoint: &Endpoint,
    backlog: i32,
    listeners: &mut Vec<Listener>,
) -> anyhow::Result<()> {
    let mut unavailable = 0;
    for &address in addresses {
        if listeners.iter().any(|listener| listener.serves(address, endpoint)) {
            continue;
        }
        match bind_tcp(address, backlog) {
            Ok((socket, bound)) => listeners.push(Listener::new(socket, bound, endpoint)),
            Err(error) if is_unavailable(&error) && unavailable + 1 < addresses.len() => {
                log::debug!("skipping {address}: {error}");
                unavailable += 1;
            }
            Err(error) => return Err(anyhow!(error).context(format!("cannot listen on {address}"))),
        }
    }
    Ok(())
}

fn is_unavailable(error: &io::Error) -> bool {
    matches!(error.raw_os_error(), Some(libc::EADDRNOTAVAIL | libc::EAFNOSUPPORT))
}

fn bind_tcp(address: SocketAddr, backlog: i32) -> io::Result<(ListeningSocket, Address)> {
    let socket = socket2::Socket::new(Domain::for_address(address), Type::STREAM, None)?;
    if address.is_ipv6() {
        socket.set_only_v6(true)?;
    }
    socket.set_reuse_address(true)?;
    // Accepted sockets inherit these two options, which saves two system calls for each client.
    socket.set_tcp_nodelay(true)?;
    socket.set_keepalive(true)?;
    socket.set_nonblocking(true)?;
    socket.bind(&address.into())?;
    socket.listen(backlog)?;
    let listener = TcpListener::from_std(socket.into());
    let bound = Address::Tcp(listener.local_addr()?);
    Ok((ListeningSocket::Tcp(listener), bound))
}

fn bind_unix(path: &Path, mode: u32, backlog: i32) -> io::Result<ListeningSocket> {
    if is_stale_socket(path) {
        fs::remove_file(path)?;
    }
    let socket = socket2::Socket::new(Domain::UNIX, Type::STREAM, None)?;
    socket.set_nonblocking(true)?;
    socket.bind(&SockAddr::unix(path)?)?;
    // No client can connect before `listen`, so the default permissions until here are harmless.
    fs::set_permissions(path, Permissions::from_mode(mode))?;
    socket.listen(backlog)?;
    Ok(ListeningSocket::Unix(UnixListener::from_std(socket.into())))
}

/// Whether `path` is a socket that a stopped server left behind.
fn is_stale_socket(path: &Path) -> bool {
    fs::symlink_metadata(path).is_ok_and(|file| file.file_type().is_socket())
        && UnixStream::connect(path).is_err_and(|error| error.kind() != ErrorKind::WouldBlock)
}

/// Logs the listening addresses and writes the port file. Warns of listeners that other machines
/// can use without authentication.
pub(crate) fn announce<'a>(listeners: impl Iterator<Item = &'a Listener>, config: &Config) {
    let listeners: Vec<_> = listeners.collect();
    if config.authentication.is_none() {
        for listener in listeners.iter().filter(|listener| listener.admits_strangers()) {
            log::warn!(
                "{} is beyond loopback and has no authentication: whoever can reach it can read \
                 and change the cache",
                listener.address
            );
        }
    }
    if let Some(path) = &config.network.port_file
        && let Err(error) = publish_file(path, &port_lines(&listeners))
    {
        log::warn!("cannot write the port file {}: {error}", path.display());
    }
    let addresses: Vec<_> = listeners.iter().map(|listener| listener.address.to_string()).collect();
    log::info!("ebbcache {} listening on {}", env!("CARGO_PKG_VERSION"), addresses.join(", "));
}

fn port_lines(listeners: &[&Listener]) -> String {
    let lines = listeners.iter().filter_map(|listener| match listener.address {
        Address::Tcp(SocketAddr::V4(address)) => Some(format!("TCP INET: {}\n", address.port())),
        Address::Tcp(SocketAddr::V6(address)) => Some(format!("TCP INET6: {}\n", address.port())),
        Address::Unix(_) => None,
    });
    lines.collect()
}
