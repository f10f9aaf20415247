//! RSA keys that are marked for PSS only, as `openssl genpkey -algorithm RSA-PSS` makes them.
//!
//! rustls implements PSS signatures, but only for plain RSA keys. PSS-only keys differ just in
//! their identifiers, in certificates and in TLS 1.3. So this module wraps rustls's algorithms
//! under those identifiers.

use std::sync::{Arc, LazyLock};

use rustls::client::danger::HandshakeSignatureValid;
use rustls::crypto::{self, CryptoProvider, WebPkiSupportedAlgorithms, aws_lc_rs};
use rustls::pki_types::{
    AlgorithmIdentifier, CertificateDer, InvalidSignature, PrivateKeyDer,
    SignatureVerificationAlgorithm, SubjectPublicKeyInfoDer,
};
use rustls::sign::{Signer, SigningKey};
use rustls::{DigitallySignedStruct, Error, SignatureAlgorithm, SignatureScheme};
use x509_cert::der::Decode;
use x509_cert::der::asn1::AnyRef;

type Algorithm = &'static dyn SignatureVerificationAlgorithm;

/// id-RSASSA-PSS with no parameters, which leaves the choice of hash open.
const ANY_HASH: AlgorithmIdentifier =
    AlgorithmIdentifier::from_slice(b"\x06\x09\x2a\x86\x48\x86\xf7\x0d\x01\x01\x0a");

/// Pairs of a signature scheme for plain RSA keys and the matching `rsa_pss_pss` scheme of RFC
/// 8446.
const SCHEMES: [(SignatureScheme, SignatureScheme); 3] = [
    (SignatureScheme::RSA_PSS_SHA256, SignatureScheme::Unknown(0x0809)),
    (SignatureScheme::RSA_PSS_SHA384, SignatureScheme::Unknown(0x080a)),
    (SignatureScheme::RSA_PSS_SHA512, SignatureScheme::Unknown(0x080b)),
];

/// The provider's algorithms for verifying signatures, plus those for PSS-only keys.
pub(super) static ALGORITHMS: LazyLock<WebPkiSupportedAlgorithms> = LazyLock::new(|| {
    let own = aws_lc_rs::default_provider().signature_verification_algorithms;
    let (mut all, mut mapping) = (own.all.to_vec(), own.mapping.to_vec());
    for (plain, scheme) in SCHEMES {
        for plain_rsa in own.mapping.iter().filter(|(own, _)| *own == plain).map(|(_, all)| all[0])
        {
            // A key may also be restricted to one hash. Its identifier is then the same as the
            // signature's.
            let for_key =
                |key| -> Algorithm { Box::leak(Box::new(PssVerifier { plain_rsa, key })) };
            let added = [ANY_HASH, plain_rsa.signature_alg_id()].map(for_key);
            all.extend(added);
            mapping.push((scheme, added.to_vec().leak()));
        }
    }
    WebPkiSupportedAlgorithms { all: all.leak(), mapping: mapping.leak() }
});

/// The algorithms for keys that are restricted to one hash. They are second in each scheme's list,
/// and rustls tries only the first.
static FOR_BOUND_KEYS: LazyLock<WebPkiSupportedAlgorithms> = LazyLock::new(|| {
    let mapping = ALGORITHMS.mapping.iter().filter(|(scheme, _)| is_own(*scheme));
    let mapping: Vec<_> = mapping.map(|&(scheme, algorithms)| (scheme, &algorithms[1..])).collect();
    WebPkiSupportedAlgorithms { all: &[], mapping: mapping.leak() }
});

fn is_own(scheme: SignatureScheme) -> bool {
    SCHEMES.iter().any(|&(_, own)| own == scheme)
}

/// Verifies a TLS 1.3 handshake signature by any kind of key, including a PSS-only one.
pub(super) fn verify_tls13_signature(
    message: &[u8],
    certificate: &CertificateDer<'_>,
    signature: &DigitallySignedStruct,
) -> Result<HandshakeSignatureValid, Error> {
    let verify =
        |algorithms| crypto::verify_tls13_signature(message, certificate, signature, algorithms);
    verify(&ALGORITHMS).or_else(|error| verify(&FOR_BOUND_KEYS).map_err(|_| error))
}

#[derive(Debug)]
struct PssVerifier {
    plain_rsa: Algorithm,
    key: AlgorithmIdentifier,
}

impl SignatureVerificationAlgorithm for PssVerifier {
    fn verify_signature(
        &self,
        public_key: &[u8],
        message: &[u8],
        signature: &[u8],
    ) -> Result<(), InvalidSignature> {
        self.plain_rsa.verify_signature(public_key, message, signature)
    }

    fn public_key_alg_id(&self) -> AlgorithmIdentifier {
        self.key
    }

    fn signature_alg_id(&self) -> AlgorithmIdentifier {
        self.plain_rsa.signature_alg_id()
    }
}

/// Loads a PSS-only private key. Returns `None` for any other kind of key.
pub(super) fn signing_key(
    key: &PrivateKeyDer<'_>,
    provider: &CryptoProvider,
) -> Option<Result<Arc<dyn SigningKey>, Error>> {
    let pkcs8 = Vec::<AnyRef<'_>>::from_der(key.secret_der()).ok()?;
    let [_version, identifier, pkcs1, ..] = pkcs8[..] else { return None };
    let identifier = Some(identifier.value()).filter(|bytes| bytes.starts_with(&ANY_HASH))?;
    let allows = |&(_, scheme): &(_, SignatureScheme)| {
        let algorithms = ALGORITHMS.mapping.iter().filter(|(own, _)| *own == scheme);
        algorithms.flat_map(|(_, all)| *all).any(|one| *one.public_key_alg_id() == *identifier)
    };
    let schemes: Vec<_> = SCHEMES.into_iter().filter(allows).collect();
    if schemes.is_empty() {
        let why = "an RSA-PSS key must leave the hash open, or have a salt as long as its hash";
        return Some(Err(Error::General(why.into())));
    }
    let plain = PrivateKeyDer::Pkcs1(pkcs1.value().to_vec().into());
    let plain_rsa = provider.key_provider.load_private_key(plain);
    Some(plain_rsa.map(|plain_rsa| Arc::new(PssSigningKey { plain_rsa, schemes }) as _))
}

#[derive(Debug)]
struct PssSigningKey {
    plain_rsa: Arc<dyn SigningKey>,
    /// Those of [`SCHEMES`] that the key allows.
    schemes: Vec<(SignatureScheme, SignatureScheme)>,
}

impl SigningKey for PssSigningKey {
    fn choose_scheme(&self, offered: &[SignatureScheme]) -> Option<Box<dyn Signer>> {
        let &(plain, scheme) = self.schemes.iter().find(|(_, scheme)| offered.contains(scheme))?;
        Some(Box::new(PssSigner { plain_rsa: self.plain_rsa.choose_scheme(&[plain])?, scheme }))
    }

    fn public_key(&self) -> Option<SubjectPublicKeyInfoDer<'_>> {
        self.plain_rsa.public_key()
    }

    fn algorithm(&self) -> SignatureAlgorithm {
        SignatureAlgorithm::RSA
    }
}

#[derive(Debug)]
struct PssSigner {
    plain_rsa: Box<dyn Signer>,
    scheme: SignatureScheme,
}

impl Signer for PssSigner {
    fn sign(&self, message: &[u8]) -> Result<Vec<u8>, Error> {
        self.plain_rsa.sign(message)
    }

    fn scheme(&self) -> SignatureScheme {
        self.scheme
    }
}
