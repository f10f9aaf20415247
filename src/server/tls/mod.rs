//! The server's TLS identity, which can be replaced while it runs.

mod ciphers;

use std::fs;
use std::path::Path;
use std::sync::Arc;

use anyhow::{Context, anyhow, bail, ensure};
use parking_lot::RwLock;
use rustls::crypto::{CryptoProvider, ring};
use rustls::pki_types::pem::{self, PemObject};
use rustls::pki_types::{CertificateDer, PrivateKeyDer};
use rustls::server::danger::ClientCertVerifier;
use rustls::server::{NoServerSessionStorage, ServerSessionMemoryCache, WebPkiClientVerifier};
use rustls::sign::{CertifiedKey, SingleCertAndKey};
use rustls::version::TLS13;
use rustls::{RootCertStore, ServerConfig, ServerConnection};

use crate::config::{ClientCertificates, KeyFormat, TlsOptions};

const CACHED_SESSIONS: usize = 4096;

pub(crate) struct Tls {
    options: TlsOptions,
    loaded: RwLock<Loaded>,
}

/// One configuration for each way of treating clients. Each has its own session cache, so a
/// session begun without a certificate cannot be resumed where one is required.
struct Loaded {
    ignoring: Arc<ServerConfig>,
    /// This and `requiring` exist when there is an `ssl_ca_cert`.
    asking: Option<Arc<ServerConfig>>,
    requiring: Option<Arc<ServerConfig>>,
}

impl Tls {
    pub(crate) fn load(options: &TlsOptions) -> anyhow::Result<Self> {
        Ok(Self { loaded: RwLock::new(Loaded::read(options)?), options: options.clone() })
    }

    /// The server's side of a new connection, before its handshake.
    pub(crate) fn accept(&self, clients: ClientCertificates) -> anyhow::Result<ServerConnection> {
        let config = match clients {
            ClientCertificates::Ignored => Some(Arc::clone(&self.loaded.read().ignoring)),
            ClientCertificates::Optional => self.loaded.read().asking.clone(),
            ClientCertificates::Required => self.loaded.read().requiring.clone(),
        };
        Ok(ServerConnection::new(config.context("there is no ssl_ca_cert to check clients by")?)?)
    }

    /// Reads the files again for the connections to come. On an error the old ones stay in use.
    pub(crate) fn refresh(&self) -> anyhow::Result<()> {
        let loaded = Loaded::read(&self.options)?;
        *self.loaded.write() = loaded;
        Ok(())
    }
}

impl Loaded {
    fn read(options: &TlsOptions) -> anyhow::Result<Self> {
        let provider = Arc::new(provider(options)?);
        let identity = Arc::new(SingleCertAndKey::from(identity(options, &provider)?));
        let configure = |verifier| server_config(options, &provider, &identity, verifier);
        let (mut asking, mut requiring) = (None, None);
        if let Some(path) = &options.ca_file {
            let roots = authorities(path).with_context(|| cannot_use("ssl_ca_cert", path))?;
            let verifier =
                WebPkiClientVerifier::builder_with_provider(roots.into(), Arc::clone(&provider));
            asking = Some(configure(verifier.clone().allow_unauthenticated().build()?)?);
            requiring = Some(configure(verifier.build()?)?);
        }
        let ignoring = configure(WebPkiClientVerifier::no_client_auth())?;
        Ok(Self { ignoring, asking, requiring })
    }
}

fn server_config(
    options: &TlsOptions,
    provider: &Arc<CryptoProvider>,
    identity: &Arc<SingleCertAndKey>,
    verifier: Arc<dyn ClientCertVerifier>,
) -> anyhow::Result<Arc<ServerConfig>> {
    let versions = if options.allow_tls12 { rustls::ALL_VERSIONS } else { &[&TLS13] };
    let mut config = ServerConfig::builder_with_provider(Arc::clone(provider))
        .with_protocol_versions(versions)?
        .with_client_cert_verifier(verifier)
        .with_cert_resolver(identity.clone());
    if options.session_cache {
        config.session_storage = ServerSessionMemoryCache::new(CACHED_SESSIONS);
    } else {
        config.session_storage = Arc::new(NoServerSessionStorage {});
        config.send_tls13_tickets = 0;
    }
    Ok(Arc::new(config))
}

fn provider(options: &TlsOptions) -> anyhow::Result<CryptoProvider> {
    #[allow(deprecated, reason = "ring has no post-quantum key exchange, but builds anywhere")]
    let mut provider = ring::default_provider();
    if let Some(list) = options.ciphers.as_ref().filter(|_| options.allow_tls12) {
        let allowed = ciphers::allowed_by(list);
        ensure!(
            !allowed.is_empty(),
            "ssl_ciphers={list} allows none of the ciphers on offer: ECDHE with AES-GCM or ChaCha20"
        );
        let suites = &mut provider.cipher_suites;
        suites.retain(|suite| suite.tls13().is_some() || allowed.contains(&suite.suite()));
    }
    Ok(provider)
}

fn identity(options: &TlsOptions, provider: &CryptoProvider) -> anyhow::Result<CertifiedKey> {
    let TlsOptions { chain_file, key_file, .. } = options;
    let chain =
        certificates(chain_file).with_context(|| cannot_use("ssl_chain_cert", chain_file))?;
    let key = private_key(key_file, options.key_format)
        .and_then(|key| Ok(provider.key_provider.load_private_key(key)?))
        .with_context(|| cannot_use("ssl_key", key_file))?;
    // rustls's own check cannot parse the version 1 certificates that `openssl x509 -req` makes.
    // In every version, the certificate holds the public key byte for byte.
    ensure!(
        key.public_key().is_none_or(|public| memchr::memmem::find(&chain[0], &public).is_some()),
        "the key in {} does not belong to the first certificate in {}",
        key_file.display(),
        chain_file.display(),
    );
    Ok(CertifiedKey::new(chain, key))
}

fn cannot_use(option: &str, path: &Path) -> String {
    format!("cannot use {option}={}", path.display())
}

/// At least one.
fn certificates(path: &Path) -> anyhow::Result<Vec<CertificateDer<'static>>> {
    let text = fs::read(path)?;
    let found: Vec<_> = CertificateDer::pem_slice_iter(without_mark(&text))
        .collect::<Result<_, _>>()
        .map_err(damaged)?;
    ensure!(!found.is_empty(), "it holds no PEM certificate");
    Ok(found)
}

fn private_key(path: &Path, format: KeyFormat) -> anyhow::Result<PrivateKeyDer<'static>> {
    let bytes = fs::read(path)?;
    match format {
        KeyFormat::Der => PrivateKeyDer::try_from(bytes).map_err(|why| anyhow!(why)),
        KeyFormat::Pem => match PrivateKeyDer::from_pem_slice(without_mark(&bytes)) {
            Err(pem::Error::NoItemsFound) => bail!("it holds no unencrypted PEM private key"),
            key => key.map_err(damaged),
        },
    }
}

/// The parser's own message may quote a line, which may be part of a key.
fn damaged(_: pem::Error) -> anyhow::Error {
    anyhow!("its PEM is damaged or encrypted")
}

fn without_mark(text: &[u8]) -> &[u8] {
    text.strip_prefix("\u{feff}".as_bytes()).unwrap_or(text)
}

fn authorities(path: &Path) -> anyhow::Result<RootCertStore> {
    let mut roots = RootCertStore::empty();
    for certificate in certificates(path)? {
        roots.add(certificate)?;
    }
    Ok(roots)
}
