//! Binds the configured endpoints and accepts clients from them.
//!
//! It may import `process` and `config`, and knows nothing of the protocols.

mod address;
mod socket;

use std::fs::{self, Permissions};
use std::io::{self, ErrorKind};
use std::net::{Ipv4Addr, Ipv6Addr, SocketAddr, ToSocketAddrs};
use std::os::fd::{AsFd, BorrowedFd, OwnedFd};
use std::os::unix::fs::{FileTypeExt, PermissionsExt};
use std::path::Path;

use anyhow::{Context, anyhow};
use mio::event::Source;
use mio::net::{TcpListener, UnixListener, UnixStream};
use mio::{Interest, Registry, Token};
use socket2::{Domain, SockAddr, Type};

use super::process::publish_file;
use crate::config::{ClientCertificates, Config, Endpoint, ListenAddress, Network, Protocol};
pub(crate) use address::Address;
pub(crate) use socket::Socket;

/// A bound socket that never blocks.
#[derive(Debug)]
pub(crate) struct Listener {
    socket: ListeningSocket,
    pub(crate) requested: Address,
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

impl ListeningSocket {
    fn new(socket: OwnedFd, address: &Address) -> Self {
        match address {
            Address::Tcp(_) => Self::Tcp(socket.into()),
            Address::Unix(_) => Self::Unix(socket.into()),
        }
    }
}

impl Listener {
    pub(crate) fn try_clone(&self) -> io::Result<Self> {
        let socket = ListeningSocket::new(self.as_fd().try_clone_to_owned()?, &self.address);
        Ok(Self {
            socket,
            requested: self.requested.clone(),
            address: self.address.clone(),
            ..*self
        })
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

/// `inherited` are the listeners of the process that this one replaces, each with the address that it
/// was requested for. One that is requested again is kept as it is, with its queue of clients.
pub(crate) fn bind_all(
    network: &Network,
    inherited: Vec<(Address, OwnedFd)>,
) -> anyhow::Result<Vec<Listener>> {
    let mut binder = Binder { network, inherited, listeners: Vec::new() };
    for endpoint in &network.endpoints {
        match &endpoint.place {
            ListenAddress::Tcp { host, port } => {
                let addresses = resolve(host, *port)
                    .with_context(|| format!("cannot listen on {host}, port {port}"))?;
                binder.bind_host(&addresses, endpoint)?;
            }
            ListenAddress::Unix(path) => binder
                .bind(Address::Unix(path.as_path().into()), endpoint)
                .with_context(|| format!("cannot listen on {}", path.display()))?,
        }
    }
    Ok(binder.listeners)
}

struct Binder<'a> {
    network: &'a Network,
    inherited: Vec<(Address, OwnedFd)>,
    listeners: Vec<Listener>,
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

impl Binder<'_> {
    /// Binds each address of one host. Unavailable addresses, such as `::1` without IPv6, are skipped
    /// unless all are unavailable.
    fn bind_host(&mut self, addresses: &[SocketAddr], endpoint: &Endpoint) -> anyhow::Result<()> {
        let mut unavailable = 0;
        for &address in addresses {
            if self.listeners.iter().any(|listener| listener.serves(address, endpoint)) {
                continue;
            }
            match self.bind(Address::Tcp(address), endpoint) {
                Ok(()) => {}
                Err(error) if is_unavailable(&error) && unavailable + 1 < addresses.len() => {
                    log::debug!("skipping {address}: {error}");
                    unavailable += 1;
                }
                Err(error) => {
                    return Err(anyhow!(error).context(format!("cannot listen on {address}")));
                }
            }
        }
        Ok(())
    }

    fn bind(&mut self, requested: Address, endpoint: &Endpoint) -> io::Result<()> {
        let earlier = self.inherited.iter().position(|(address, _)| *address == requested);
        let socket = match (earlier, &requested) {
            (Some(position), _) => self.inherited.remove(position).1.into(),
            (None, Address::Tcp(address)) => bind_tcp(*address)?,
            (None, Address::Unix(path)) => bind_unix(path)?,
        };
        if let Address::Unix(path) = &requested {
            // No client can connect before `listen`, so the default permissions until here are harmless.
            fs::set_permissions(path, Permissions::from_mode(self.network.unix_mode))?;
        }
        socket.listen(self.network.backlog)?;
        let address =
            socket.local_addr()?.as_socket().map_or_else(|| requested.clone(), Address::Tcp);
        let socket = ListeningSocket::new(socket.into(), &address);
        let Endpoint { protocol, tls, .. } = *endpoint;
        self.listeners.push(Listener { socket, requested, address, protocol, tls });
        Ok(())
    }
}

fn is_unavailable(error: &io::Error) -> bool {
    matches!(error.raw_os_error(), Some(libc::EADDRNOTAVAIL | libc::EAFNOSUPPORT))
}

fn bind_tcp(address: SocketAddr) -> io::Result<socket2::Socket> {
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
    Ok(socket)
}

fn bind_unix(path: &Path) -> io::Result<socket2::Socket> {
    if is_stale_socket(path) {
        fs::remove_file(path)?;
    }
    let socket = socket2::Socket::new(Domain::UNIX, Type::STREAM, None)?;
    socket.set_nonblocking(true)?;
    socket.bind(&SockAddr::unix(path)?)?;
    Ok(socket)
}

/// Whether `path` is a socket that a stopped server left behind.
fn is_stale_socket(path: &Path) -> bool {
    fs::symlink_metadata(path).is_ok_and(|file| file.file_type().is_socket())
        && UnixStream::connect(path).is_err_and(|error| error.kind() != ErrorKind::WouldBlock)
}

/// Logs the listening addresses and writes the port file. Warns of listeners that other machines
/// can use without authentication.
pub(crate) fn announce(listeners: &[Listener], config: &Config) {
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
        && let Err(error) = publish_file(path, &port_lines(listeners))
    {
        log::warn!("cannot write the port file {}: {error}", path.display());
    }
    let addresses: Vec<_> = listeners.iter().map(|listener| listener.address.to_string()).collect();
    log::info!("ebbcache {} listening on {}", env!("CARGO_PKG_VERSION"), addresses.join(", "));
}

fn port_lines(listeners: &[Listener]) -> String {
    let lines = listeners.iter().filter_map(|listener| match listener.address {
        Address::Tcp(SocketAddr::V4(address)) => Some(format!("TCP INET: {}\n", address.port())),
        Address::Tcp(SocketAddr::V6(address)) => Some(format!("TCP INET6: {}\n", address.port())),
        Address::Unix(_) => None,
    });
    lines.collect()
}
