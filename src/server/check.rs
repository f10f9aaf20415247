//! `--check`: the steps of a start that can be taken beside a running server.

use std::fs;
use std::net::{IpAddr, SocketAddr, ToSocketAddrs};
use std::os::unix::fs::FileTypeExt;
use std::path::Path;

use anyhow::{Context, ensure};
use nix::unistd::{AccessFlags, access};

use super::tls::Tls;
use super::{logging, process, warming};
use crate::config::{Config, ListenAddress};
use crate::flash;
use crate::restart::RestartFile;

/// Fails where a start would, and warns where it would warn. Binds nothing and leaves no file.
pub(crate) fn check(config: &Config) -> anyhow::Result<()> {
    logging::start(config.process.verbosity, None)?;
    config.log_remarks();
    config.tls.as_ref().map(Tls::load).transpose()?;
    warming::load_credentials(config)?;
    if let Some(path) = &config.process.log_file
        && let Err(error) = access(path.as_path(), AccessFlags::W_OK).or_else(|_| can_create(path))
    {
        log::warn!("cannot write the logfile {}: {error:#}", path.display());
    }

    // As in a start, the rest is done with the rights of `-u`.
    process::drop_privileges(&config.process)?;
    for endpoint in &config.network.endpoints {
        can_listen(&endpoint.place, config.monitoring.http)?;
    }
    if let Some(path) = &config.process.pid_file
        && let Err(error) = can_create(path)
    {
        log::warn!("cannot write the pid file {}: {error:#}", path.display());
    }
    flash::check(config)?;
    config.cache.restart_file.as_deref().map_or(Ok(()), RestartFile::check)
}

fn can_listen(place: &ListenAddress, http: Option<SocketAddr>) -> anyhow::Result<()> {
    match place {
        ListenAddress::Tcp { host, port } => can_bind(host, *port, http)
            .with_context(|| format!("cannot listen on {host}, port {port}")),
        ListenAddress::Unix(path) => {
            can_hold_socket(path).with_context(|| format!("cannot listen on {}", path.display()))
        }
    }
}

fn can_bind(host: &str, port: u16, http: Option<SocketAddr>) -> anyhow::Result<()> {
    let is_http_too = |own: SocketAddr| {
        let overlaps = |other: IpAddr| {
            own.is_ipv4() == other.is_ipv4()
                && (own.ip() == other || own.ip().is_unspecified() || other.is_unspecified())
        };
        http.is_some_and(|http| port != 0 && http.port() == port && overlaps(http.ip()))
    };
    let hosts = if host == "*" { &["0.0.0.0", "::"][..] } else { &[host] };
    for &host in hosts {
        ensure!(!(host, port).to_socket_addrs()?.any(is_http_too), "--http is there too");
    }
    Ok(())
}

fn can_hold_socket(path: &Path) -> anyhow::Result<()> {
    std::os::unix::net::SocketAddr::from_pathname(path)?;
    let is_taken = fs::symlink_metadata(path).is_ok_and(|there| !there.file_type().is_socket());
    ensure!(!is_taken, "it exists and is not a socket");
    can_create(path)
}

fn can_create(path: &Path) -> anyhow::Result<()> {
    let folder = path.parent().filter(|folder| !folder.as_os_str().is_empty());
    let folder = folder.unwrap_or(Path::new("."));
    // The last dot makes anything but a folder fail.
    access(&folder.join("."), AccessFlags::W_OK | AccessFlags::X_OK)
        .with_context(|| format!("no file can be made in {}", folder.display()))
}
