//! Logs why TLS handshakes fail, at a limited rate.

use std::fmt::Display;
use std::io;
use std::time::Duration;

use parking_lot::Mutex;
use rustls::{CertificateError, Error, PeerIncompatible, PeerMisbehaved};

use super::clients::AuthorityError;

/// Each distinct cause is logged once per period, so that a port scanner's failures do not hide a
/// real client's.
const PERIOD: Duration = Duration::from_secs(60);
const CAUSES_PER_PERIOD: usize = 10;
/// Caps the length of rustls's messages, which may quote what a client sent.
const LONGEST_CAUSE_CHARS: usize = 200;

#[derive(Default)]
pub(super) struct Failures(Mutex<RecentFailures>);

#[derive(Default)]
struct RecentFailures {
    /// The causes logged in the last period, each with the time at which it was logged.
    causes: Vec<(String, Duration)>,
    unlogged: u64,
}

impl Failures {
    /// Logs only TLS errors. A client that just connects and closes, as a health check does, causes
    /// no warning.
    pub(super) fn report(&self, client: &dyn Display, error: &io::Error, now: Duration) {
        let Some(error) = error.get_ref().and_then(|inner| inner.downcast_ref()) else { return };
        let cause = cause(error);
        let Some(unlogged) = self.0.lock().admit(&cause, now) else { return };
        let more = match unlogged {
            0 => String::new(),
            _ => format!(" ({unlogged} earlier failures were not logged)"),
        };
        log::warn!("the TLS handshake with {client} failed: {cause}{more}");
    }
}

impl RecentFailures {
    /// Returns `None` if `cause` must not be logged now. Otherwise returns how many failures were
    /// suppressed since the last log line.
    fn admit(&mut self, cause: &str, now: Duration) -> Option<u64> {
        self.causes.retain(|&(_, logged_at)| now < logged_at + PERIOD);
        if self.causes.len() == CAUSES_PER_PERIOD || self.causes.iter().any(|(old, _)| old == cause)
        {
            self.unlogged += 1;
            return None;
        }
        self.causes.push((cause.into(), now));
        Some(std::mem::take(&mut self.unlogged))
    }
}

fn cause(error: &Error) -> String {
    const UNSUITED_KEY: &str =
        "the client cannot check a signature by ssl_key; an RSA-PSS key needs TLS 1.3";
    let known = match error {
        Error::InvalidCertificate(error) => {
            return format!("the client's certificate is refused: {}", certificate_fault(error));
        }
        Error::AlertReceived(alert) => return format!("the client gave up, saying {alert:?}"),
        Error::NoCertificatesPresented => "the client has no certificate, and one is required",
        Error::InvalidMessage(rustls::InvalidMessage::InvalidContentType) => {
            "the client does not speak TLS; a notls: listener serves plain text"
        }
        Error::PeerMisbehaved(PeerMisbehaved::ServerNameMustContainOneHostName) => {
            "the client's server name (SNI) is not a host name; it must not hold a port"
        }
        Error::PeerMisbehaved(PeerMisbehaved::SignedHandshakeWithUnadvertisedSigScheme) => {
            "the client signs in a way that this version of TLS is not served with; an RSA-PSS \
             key needs TLS 1.3"
        }
        Error::PeerIncompatible(PeerIncompatible::NoSignatureSchemesInCommon) => UNSUITED_KEY,
        Error::General(why) if why == "incompatible signing key" => UNSUITED_KEY,
        Error::PeerIncompatible(PeerIncompatible::NoCipherSuitesInCommon) => {
            "the client has no cipher that suits ssl_key and ssl_ciphers; it needs ECDHE with \
             AES-GCM or ChaCha20"
        }
        Error::PeerIncompatible(
            PeerIncompatible::Tls12NotOffered
            | PeerIncompatible::Tls12NotOfferedOrEnabled
            | PeerIncompatible::SignatureAlgorithmsExtensionRequired
            | PeerIncompatible::SupportedVersionsExtensionRequired,
        ) => "the client's version of TLS is older than ssl_min_version",
        _ => return in_brief(error),
    };
    known.into()
}

fn certificate_fault(error: &CertificateError) -> String {
    use CertificateError::*;
    let known = match error {
        Expired | ExpiredContext { .. } => "it has expired",
        NotValidYet | NotValidYetContext { .. } => "it is not valid yet",
        UnknownIssuer => "no authority in ssl_ca_cert signed it",
        BadSignature => "a signature is wrong, or is by an RSA key of under 2048 bits",
        InvalidPurpose | InvalidPurposeContext { .. } => "its key usage leaves out clients",
        UnsupportedSignatureAlgorithmContext { .. }
        | UnsupportedSignatureAlgorithmForPublicKeyContext { .. } => {
            "it uses an unsupported algorithm, such as SHA-1, or RSA-PSS with a salt that is not \
             as long as the hash"
        }
        Other(other) if other.0.is::<AuthorityError>() => return other.0.to_string(),
        // rustls does not export the type of these errors, so match their text.
        Other(other) => match other.0.to_string().as_str() {
            "UnsupportedCertVersion" => "it is not X.509 version 3; issue it with an extension",
            "CaUsedAsEndEntity" => "it is an authority's, and not a self-signed one of ssl_ca_cert",
            _ => return in_brief(other),
        },
        _ => return in_brief(error),
    };
    known.into()
}

fn in_brief(error: &dyn Display) -> String {
    error.to_string().chars().take(LONGEST_CAUSE_CHARS).collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn each_cause_is_logged_once_a_period_and_the_rest_are_counted() {
        let mut recent = RecentFailures::default();
        let start = Duration::ZERO;
        let admitted = ["a", "a", "a", "b"].map(|cause| recent.admit(cause, start));
        assert_eq!(admitted, [Some(0), None, None, Some(2)]);
        let flood = (0..100).filter_map(|cause| recent.admit(&cause.to_string(), start));
        assert_eq!(flood.count(), CAUSES_PER_PERIOD - 2);
        assert_eq!(recent.admit("a", start + PERIOD), Some(92));
    }
}
