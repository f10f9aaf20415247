//! The server's TLS configuration, which can be reloaded while the server runs.
//!
//! It may import `config`, and nothing else of the server.

mod ciphers;
mod clients;
mod failures;
mod no_authority;
mod pss;

use std::fmt::Display;
use std::io;
use std::path::Path;
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, ensure};
use parking_lot::RwLock;
use rustls::crypto::{CryptoProvider, aws_lc_rs};
use rustls::server::danger::ClientCertVerifier;
use rustls::server::{NoServerSessionStorage, ServerSessionMemoryCache, WebPkiClientVerifier};
use rustls::sign::{CertifiedKey, SigningKey, SingleCertAndKey};
use rustls::version::TLS13;
use rustls::{ServerConfig, ServerConnection};
use x509_cert::der::Decode;
use x509_cert::spki::SubjectPublicKeyInfoRef;

use crate::config::{ClientCertificates, TlsOptions, pem};
use clients::Verifier;
use failures::Failures;
use no_authority::NoAuthority;

/// The OpenSSL security level that matches what rustls always requires: RSA keys of at least 2048
/// bits, and no SHA-1.
const SECURITY_LEVEL: u8 = 2;
const CACHED_SESSIONS: usize = 4096;

pub(crate) struct Tls {
    options: TlsOptions,
    loaded: RwLock<ServerConfigs>,
    failures: Failures,
}

/// One rustls configuration for each rule about client certificates. Each has its own session
/// cache, so a session that began without a certificate cannot be resumed where one is required.
struct ServerConfigs {
    ignoring: Arc<ServerConfig>,
    asking: Arc<ServerConfig>,
    requiring: Arc<ServerConfig>,
}

impl Tls {
    pub(crate) fn load(options: &TlsOptions) -> anyhow::Result<Self> {
        warn_of_security_level(options);
        let loaded = RwLock::new(ServerConfigs::read(options)?);
        Ok(Self { options: options.clone(), loaded, failures: Failures::default() })
    }

    /// Logs the error that ended a handshake, at a limited rate. `now` is from a monotonic clock.
    pub(crate) fn report_failure(&self, client: &dyn Display, error: &io::Error, now: Duration) {
        self.failures.report(client, error, now);
    }

    /// The server's side of a new connection, before its handshake.
    pub(crate) fn accept(&self, clients: ClientCertificates) -> anyhow::Result<ServerConnection> {
        let config = match clients {
            ClientCertificates::Ignored => self.loaded.read().ignoring.clone(),
            ClientCertificates::Optional => self.loaded.read().asking.clone(),
            ClientCertificates::Required => self.loaded.read().requiring.clone(),
        };
        Ok(ServerConnection::new(config)?)
    }

    /// Reloads the files for new connections. After an error the old configuration stays in use.
    pub(crate) fn refresh(&self) -> anyhow::Result<()> {
        let loaded = ServerConfigs::read(&self.options)?;
        *self.loaded.write() = loaded;
        Ok(())
    }
}

impl ServerConfigs {
    fn read(options: &TlsOptions) -> anyhow::Result<Self> {
        let provider = Arc::new(provider(options)?);
        let identity = Arc::new(SingleCertAndKey::from(identity(options, &provider)?));
        let configure = |verifier| server_config(options, &provider, &identity, verifier);
        let (asking, requiring) = if let Some(path) = &options.ca_file {
            let verifier = pem::certificates(path)
                .and_then(|authorities| Verifier::requiring(authorities, &provider))
                .with_context(|| cannot_use("ssl_ca_cert", path))?;
            (configure(Arc::new(verifier.asking()))?, configure(Arc::new(verifier))?)
        } else {
            let refusing = |is_required| configure(Arc::new(NoAuthority { is_required }));
            (refusing(false)?, refusing(true)?)
        };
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
    let mut provider = aws_lc_rs::default_provider();
    provider.signature_verification_algorithms = *pss::ALGORITHMS;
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
        pem::certificates(chain_file).with_context(|| cannot_use("ssl_chain_cert", chain_file))?;
    let key = signing_key(options, provider).with_context(|| cannot_use("ssl_key", key_file))?;
    // Check that the key matches the certificate. rustls's own check cannot parse the version 1
    // certificates that `openssl x509 -req` makes, so search the certificate's bytes for the public
    // key instead.
    let public = key.public_key().context("the key has no public half")?;
    let public = SubjectPublicKeyInfoRef::from_der(&public)?.subject_public_key.raw_bytes();
    ensure!(
        memchr::memmem::find(&chain[0], public).is_some(),
        "the key in {} does not belong to the first certificate in {}",
        key_file.display(),
        chain_file.display(),
    );
    Ok(CertifiedKey::new(chain, key))
}

fn signing_key(
    options: &TlsOptions,
    provider: &CryptoProvider,
) -> anyhow::Result<Arc<dyn SigningKey>> {
    let key = pem::private_key(&options.key_file, options.key_format)?;
    if let Some(key) = pss::signing_key(&key, provider).transpose()? {
        log::warn!("ssl_key is an RSA-PSS key, so only clients of TLS 1.3 can connect");
        return Ok(key);
    }
    provider.key_provider.load_private_key(key).ok().context(
        "it is damaged, or is none of RSA of 2048 to 8192 bits, P-256, P-384, P-521 and Ed25519",
    )
}

fn warn_of_security_level(options: &TlsOptions) {
    let level = options.ciphers.as_deref().and_then(ciphers::security_level);
    if let Some(level) = level.filter(|&level| level != SECURITY_LEVEL) {
        let admits_more = level > SECURITY_LEVEL && options.ca_file.is_some();
        let effect =
            if admits_more { ", so a client's RSA key of 2048 bits is enough" } else { "" };
        log::warn!(
            "ignoring @SECLEVEL={level} in ssl_ciphers: the level is always {SECURITY_LEVEL}{effect}"
        );
    }
}

fn cannot_use(option: &str, path: &Path) -> String {
    format!("cannot use {option}={}", path.display())
}
