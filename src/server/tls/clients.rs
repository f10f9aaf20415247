//! Verifies client certificates.
//!
//! rustls uses only the name and the key of each CA certificate. OpenSSL also checks the CA's own
//! dates and constraints and the client's key usage, and it accepts a self-signed certificate that
//! is itself in the CA file. This module adds that behaviour.

use std::sync::Arc;
use std::time::Duration;
use std::{error, fmt};

use anyhow::Context;
use rustls::client::danger::HandshakeSignatureValid;
use rustls::crypto::CryptoProvider;
use rustls::pki_types::{CertificateDer, UnixTime};
use rustls::server::WebPkiClientVerifier;
use rustls::server::danger::{ClientCertVerified, ClientCertVerifier};
use rustls::{
    CertificateError, DigitallySignedStruct, DistinguishedName, Error, OtherError, RootCertStore,
    SignatureScheme,
};
use x509_cert::certificate::{CertificateInner, Raw, Version};
use x509_cert::der::Decode;
use x509_cert::der::oid::db::rfc5280::ID_KP_CLIENT_AUTH;
use x509_cert::ext::pkix::{BasicConstraints, ExtendedKeyUsage, KeyUsage};
use x509_cert::name::Name;

use super::pss;

/// Limits the recursion, in case CA certificates sign one another in a cycle.
const LONGEST_CHAIN: usize = 6;

/// One certificate of `ssl_ca_cert`.
#[derive(Debug)]
struct Authority {
    der: CertificateDer<'static>,
    subject: Name,
    issuer: Name,
    /// Unix times.
    not_before: Duration,
    not_after: Duration,
    may_sign: bool,
    /// The path length constraint: how many intermediate CAs may lie between this one and a client.
    most_intermediates: usize,
    may_be_client: bool,
}

impl Authority {
    fn read(der: CertificateDer<'static>) -> x509_cert::der::Result<Self> {
        let certificate = CertificateInner::<Raw>::from_der(&der)?;
        let fields = certificate.tbs_certificate();
        let constraints = fields.get_extension::<BasicConstraints>()?.map(|(_, found)| found);
        let usage = fields.get_extension::<KeyUsage>()?.map(|(_, found)| found);
        let purposes = fields.get_extension::<ExtendedKeyUsage>()?.map(|(_, found)| found.0);
        let is_for_clients = purposes.is_none_or(|purposes| purposes.contains(&ID_KP_CLIENT_AUTH));
        // Without basic constraints, a self-issued certificate counts as a root if it is version 1
        // or has a key usage.
        let is_old_root = fields.subject() == fields.issuer()
            && (fields.version() == Version::V1 || usage.is_some());
        let path_length = constraints.as_ref().and_then(|found| found.path_len_constraint);
        Ok(Self {
            subject: fields.subject().clone(),
            issuer: fields.issuer().clone(),
            not_before: fields.validity().not_before.to_unix_duration(),
            not_after: fields.validity().not_after.to_unix_duration(),
            may_sign: constraints.map_or(is_old_root, |constraints| constraints.ca)
                && usage.is_none_or(|usage| usage.key_cert_sign())
                && is_for_clients,
            most_intermediates: path_length.map_or(usize::MAX, usize::from),
            may_be_client: is_for_clients
                && usage.is_none_or(|usage| usage.digital_signature() || usage.key_agreement()),
            der,
        })
    }

    fn is_self_issued(&self) -> bool {
        self.subject == self.issuer
    }

    fn is_in_date(&self, now: UnixTime) -> bool {
        (self.not_before..=self.not_after).contains(&Duration::from_secs(now.as_secs()))
    }
}

/// Why a certificate of `ssl_ca_cert` is not accepted as the issuer of a certificate that it
/// signed.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) enum AuthorityError {
    OutOfDate,
    MayNotSign,
}

impl fmt::Display for AuthorityError {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.write_str(match self {
            Self::OutOfDate => "its authority in ssl_ca_cert has expired or is not valid yet",
            Self::MayNotSign => "its signer in ssl_ca_cert is not allowed to sign it",
        })
    }
}

impl error::Error for AuthorityError {}

#[derive(Clone, Debug)]
pub(super) struct Verifier {
    authorities: Arc<[Authority]>,
    /// rustls's verifier, which trusts all of `authorities` without checking their dates or
    /// constraints.
    by_any: Arc<dyn ClientCertVerifier>,
    provider: Arc<CryptoProvider>,
    is_required: bool,
}

impl Verifier {
    pub(super) fn requiring(
        certificates: Vec<CertificateDer<'static>>,
        provider: &Arc<CryptoProvider>,
    ) -> anyhow::Result<Self> {
        let read = |(der, number): (_, usize)| {
            Authority::read(der).with_context(|| format!("certificate {number} is damaged"))
        };
        let authorities: Arc<[_]> =
            certificates.into_iter().zip(1..).map(read).collect::<Result<_, _>>()?;
        let by_any = trusting(authorities.iter(), provider)?;
        Ok(Self { authorities, by_any, provider: Arc::clone(provider), is_required: true })
    }

    /// A copy that also admits clients without a certificate.
    pub(super) fn asking(&self) -> Self {
        Self { is_required: false, ..self.clone() }
    }

    /// Checks the dates and constraints of `authority`, and returns how many intermediate
    /// certificates its clients may present. If its own issuers are listed too, at least one of
    /// them must pass as well.
    fn fitness(
        &self,
        authority: &Authority,
        now: UnixTime,
        depth: usize,
    ) -> Result<usize, AuthorityError> {
        if !authority.is_in_date(now) {
            return Err(AuthorityError::OutOfDate);
        }
        let own = authority.most_intermediates.checked_sub(depth).filter(|_| authority.may_sign);
        let own = own.ok_or(AuthorityError::MayNotSign)?;
        if authority.is_self_issued() || depth == LONGEST_CHAIN {
            return Ok(own);
        }
        let issuers = self.authorities.iter().filter(|other| other.subject == authority.issuer);
        let outcomes = issuers.map(|issuer| self.fitness(issuer, now, depth + 1));
        outcomes.max_by_key(|outcome| outcome.ok()).unwrap_or(Ok(own)).map(|most| most.min(own))
    }
}

fn trusting<'a>(
    authorities: impl Iterator<Item = &'a Authority>,
    provider: &Arc<CryptoProvider>,
) -> anyhow::Result<Arc<dyn ClientCertVerifier>> {
    let mut roots = RootCertStore::empty();
    for authority in authorities {
        roots.add(authority.der.clone())?;
    }
    Ok(WebPkiClientVerifier::builder_with_provider(roots.into(), Arc::clone(provider)).build()?)
}

impl ClientCertVerifier for Verifier {
    fn verify_client_cert(
        &self,
        certificate: &CertificateDer<'_>,
        intermediates: &[CertificateDer<'_>],
        now: UnixTime,
    ) -> Result<ClientCertVerified, Error> {
        // The handshake's signature still has to prove that the client holds the key.
        let is_listed = |own: &&Authority| own.der == *certificate && own.is_self_issued();
        match self.authorities.iter().find(is_listed) {
            Some(own) if own.is_in_date(now) && own.may_be_client => {
                return Ok(ClientCertVerified::assertion());
            }
            Some(own) if own.is_in_date(now) => return Err(CertificateError::InvalidPurpose.into()),
            _ => {}
        }

        let verified = self.by_any.verify_client_cert(certificate, intermediates, now)?;
        if Authority::read(certificate.clone().into_owned()).is_ok_and(|own| !own.may_be_client) {
            return Err(CertificateError::InvalidPurpose.into());
        }
        let brought = intermediates.len();
        let fitness = |authority| self.fitness(authority, now, 0).map(|most| most.min(brought));
        if self.authorities.iter().all(|authority| fitness(authority) == Ok(brought)) {
            return Ok(verified);
        }
        let is_vouched_for_by = |wanted: Result<usize, AuthorityError>| {
            let chosen = self.authorities.iter().filter(|authority| fitness(authority) == wanted);
            let allowed = &intermediates[..wanted.unwrap_or(brought)];
            trusting(chosen, &self.provider).is_ok_and(|verifier| {
                verifier.verify_client_cert(certificate, allowed, now).is_ok()
            })
        };
        let unfit = if (0..=brought).any(|most| is_vouched_for_by(Ok(most))) {
            return Ok(verified);
        } else if is_vouched_for_by(Err(AuthorityError::OutOfDate)) {
            AuthorityError::OutOfDate
        } else {
            AuthorityError::MayNotSign
        };
        Err(CertificateError::Other(OtherError(Arc::new(unfit))).into())
    }

    fn client_auth_mandatory(&self) -> bool {
        self.is_required
    }

    fn root_hint_subjects(&self) -> &[DistinguishedName] {
        self.by_any.root_hint_subjects()
    }

    fn verify_tls12_signature(
        &self,
        message: &[u8],
        certificate: &CertificateDer<'_>,
        signature: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, Error> {
        self.by_any.verify_tls12_signature(message, certificate, signature)
    }

    fn verify_tls13_signature(
        &self,
        message: &[u8],
        certificate: &CertificateDer<'_>,
        signature: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, Error> {
        pss::verify_tls13_signature(message, certificate, signature)
    }

    fn supported_verify_schemes(&self) -> Vec<SignatureScheme> {
        self.by_any.supported_verify_schemes()
    }
}
