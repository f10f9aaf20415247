//! The login and the TLS settings with which a client connects.

use std::io;
use std::path::Path;
use std::sync::Arc;

use anyhow::{Context, ensure};
use rustls::client::Resumption;
use rustls::crypto::aws_lc_rs;
use rustls::{ClientConfig, ClientConnection, RootCertStore};

use crate::config::{KeyFormat, RemoteAccess, ServerName, first_login, pem};

/// Well below memcached's read buffer of 16 KiB. If a TLS record does not fit beside what is in that
/// buffer already, older releases leave the rest of the record unread until another one arrives.
const RECORD_BYTES: usize = 8 << 10;

#[derive(Clone)]
pub(crate) struct Credentials {
    /// The request that logs in.
    login: Option<Arc<[u8]>>,
    /// Present if any of the servers uses TLS.
    tls: Option<Arc<ClientConfig>>,
}

impl Credentials {
    /// Reads the files that are needed for these servers.
    pub(crate) fn load(access: &RemoteAccess, servers: &[ServerName]) -> anyhow::Result<Self> {
        let login = access.login_file.as_deref().map(first_login).transpose()?;
        let login = login.map(|(user, password)| {
            // A server that wants no login takes this for an item, so it has expired already.
            let line = format!("set ebbcache:login 0 -1 {}\r\n", user.len() + 1 + password.len());
            [line.as_bytes(), &user, b" ", &password, b"\r\n"].concat().into()
        });
        let tls = servers.iter().any(ServerName::is_tls).then(|| tls_config(access)).transpose()?;
        Ok(Self { login, tls })
    }

    /// The first request of a connection, if there is a login. Its reply is `STORED`.
    pub(crate) fn login_request(&self) -> Option<&[u8]> {
        self.login.as_deref()
    }

    /// A TLS session that accepts only a certificate for `host`.
    pub(super) fn start_tls(&self, host: &str) -> io::Result<ClientConnection> {
        let config = self.tls.clone().ok_or_else(|| io::Error::other("TLS is not set up"))?;
        let name = host.to_owned().try_into().map_err(io::Error::other)?;
        ClientConnection::new(config, name).map_err(io::Error::other)
    }
}

fn tls_config(access: &RemoteAccess) -> anyhow::Result<Arc<ClientConfig>> {
    let cannot_use = |path: &Path| format!("cannot use {}", path.display());
    let authorities = match &access.ca_file {
        Some(path) => pem::certificates(path).with_context(|| cannot_use(path))?,
        None => rustls_native_certs::load_native_certs().certs,
    };
    let mut roots = RootCertStore::empty();
    roots.add_parsable_certificates(authorities);
    ensure!(!roots.is_empty(), "there is no usable authority to verify the servers' certificates");
    let builder = ClientConfig::builder_with_provider(aws_lc_rs::default_provider().into())
        .with_safe_default_protocol_versions()?
        .with_root_certificates(roots);
    let mut config = match &access.chain_file {
        None => builder.with_no_client_auth(),
        Some(chain_file) => {
            let key_file = access.key_file.as_ref().unwrap_or(chain_file);
            let chain = pem::certificates(chain_file).with_context(|| cannot_use(chain_file))?;
            let key =
                pem::private_key(key_file, KeyFormat::Pem).with_context(|| cannot_use(key_file))?;
            builder.with_client_auth_cert(chain, key).with_context(|| cannot_use(key_file))?
        }
    };
    // memcached hands out tickets, but fails a handshake that uses one if it verifies clients.
    config.resumption = Resumption::disabled();
    config.max_fragment_size = Some(RECORD_BYTES);
    Ok(config.into())
}
