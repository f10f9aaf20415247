//! A certificate authority that lasts for one test.

use std::sync::Arc;

use rcgen::{BasicConstraints, CertificateParams, CertifiedIssuer, DnType, IsCa, KeyPair};
use rustls::client::WantsClientCert;
use rustls::crypto::aws_lc_rs::{self, sign::any_supported_type};
use rustls::pki_types::PrivatePkcs8KeyDer;
use rustls::sign::{CertifiedKey, SingleCertAndKey};
use rustls::{ClientConfig, ConfigBuilder, RootCertStore, SupportedProtocolVersion};

use super::Launch;

pub struct Authority(CertifiedIssuer<'static, KeyPair>);

/// A certificate for `localhost`, and its key.
pub struct Identity {
    pub certificate: rcgen::Certificate,
    pub key: KeyPair,
}

fn authority_named(name: &str) -> CertificateParams {
    let mut parameters = CertificateParams::default();
    parameters.is_ca = IsCa::Ca(BasicConstraints::Unconstrained);
    parameters.distinguished_name.push(DnType::CommonName, name);
    parameters
}

impl Authority {
    pub fn new(name: &str) -> Self {
        Self::adjusted(name, |_| ())
    }

    pub fn adjusted(name: &str, adjust: impl FnOnce(&mut CertificateParams)) -> Self {
        let mut parameters = authority_named(name);
        adjust(&mut parameters);
        Self(CertifiedIssuer::self_signed(parameters, KeyPair::generate().unwrap()).unwrap())
    }

    pub fn intermediate(&self, name: &str) -> Self {
        let key = KeyPair::generate().unwrap();
        Self(CertifiedIssuer::signed_by(authority_named(name), key, &self.0).unwrap())
    }

    pub fn pem(&self) -> String {
        self.0.pem()
    }

    /// The authority's own certificate and key.
    pub fn identity(&self) -> Identity {
        let key = KeyPair::from_pem(&self.0.key().serialize_pem()).unwrap();
        Identity { certificate: self.0.as_ref().clone(), key }
    }

    pub fn issue(&self) -> Identity {
        self.issue_adjusted(|_| ())
    }

    pub fn issue_adjusted(&self, adjust: impl FnOnce(&mut CertificateParams)) -> Identity {
        let key = KeyPair::generate().unwrap();
        let mut parameters = CertificateParams::new(["localhost".into()]).unwrap();
        adjust(&mut parameters);
        Identity { certificate: parameters.signed_by(&key, &self.0).unwrap(), key }
    }

    /// A TLS server whose `chain.pem` and `key.pem` come from this authority, which is `ca.pem`.
    pub fn launch(&self, flags: &str) -> Launch {
        let identity = self.issue();
        Launch::new("-Z -o ssl_chain_cert={dir}/chain.pem,ssl_key={dir}/key.pem")
            .words(&flags.split_whitespace().collect::<Vec<_>>())
            .file("chain.pem", identity.certificate.pem())
            .file("key.pem", identity.key.serialize_pem())
            .file("ca.pem", self.0.pem())
    }

    /// A client that trusts this authority and has no certificate.
    pub fn client(&self) -> Arc<ClientConfig> {
        Arc::new(self.trusting(rustls::ALL_VERSIONS).with_no_client_auth())
    }

    pub fn client_speaking(&self, version: &'static SupportedProtocolVersion) -> Arc<ClientConfig> {
        Arc::new(self.trusting(&[version]).with_no_client_auth())
    }

    pub fn client_presenting(&self, identity: &Identity) -> Arc<ClientConfig> {
        self.client_presenting_chain(identity, &[])
    }

    pub fn client_presenting_chain(
        &self,
        identity: &Identity,
        intermediates: &[&Self],
    ) -> Arc<ClientConfig> {
        let mut chain = vec![identity.certificate.der().clone()];
        chain.extend(intermediates.iter().map(|authority| authority.0.der().clone()));
        let key = PrivatePkcs8KeyDer::from(identity.key.serialize_der()).into();
        // Unlike rustls's usual way, this lets a test show a certificate without holding its key.
        let shown = CertifiedKey::new(chain, any_supported_type(&key).unwrap());
        let resolver = Arc::new(SingleCertAndKey::from(shown));
        Arc::new(self.trusting(rustls::ALL_VERSIONS).with_client_cert_resolver(resolver))
    }

    fn trusting(
        &self,
        versions: &[&'static SupportedProtocolVersion],
    ) -> ConfigBuilder<ClientConfig, WantsClientCert> {
        let mut roots = RootCertStore::empty();
        roots.add(self.0.der().clone()).unwrap();
        let builder = ClientConfig::builder_with_provider(aws_lc_rs::default_provider().into());
        builder.with_protocol_versions(versions).unwrap().with_root_certificates(roots)
    }
}
