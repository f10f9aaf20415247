//! Applies an OpenSSL cipher list to the TLS 1.2 suites that rustls has.

use rustls::crypto::aws_lc_rs::cipher_suite;
use rustls::{CipherSuite, SupportedCipherSuite};

/// The OpenSSL keywords that match every suite below.
const COMMON_KEYWORDS: &str = "ALL DEFAULT HIGH TLSv1.2 ECDH ECDHE EECDH kECDHE kEECDH";

/// Each suite, with its OpenSSL name and the other keywords that match it.
static SUITES: [(&SupportedCipherSuite, &str); 6] = [
    (
        &cipher_suite::TLS_ECDHE_ECDSA_WITH_AES_256_GCM_SHA384,
        "ECDHE-ECDSA-AES256-GCM-SHA384 ECDSA aECDSA AES AESGCM AES256",
    ),
    (
        &cipher_suite::TLS_ECDHE_RSA_WITH_AES_256_GCM_SHA384,
        "ECDHE-RSA-AES256-GCM-SHA384 aRSA AES AESGCM AES256",
    ),
    (
        &cipher_suite::TLS_ECDHE_ECDSA_WITH_CHACHA20_POLY1305_SHA256,
        "ECDHE-ECDSA-CHACHA20-POLY1305 ECDSA aECDSA CHACHA20",
    ),
    (
        &cipher_suite::TLS_ECDHE_RSA_WITH_CHACHA20_POLY1305_SHA256,
        "ECDHE-RSA-CHACHA20-POLY1305 aRSA CHACHA20",
    ),
    (
        &cipher_suite::TLS_ECDHE_ECDSA_WITH_AES_128_GCM_SHA256,
        "ECDHE-ECDSA-AES128-GCM-SHA256 ECDSA aECDSA AES AESGCM AES128",
    ),
    (
        &cipher_suite::TLS_ECDHE_RSA_WITH_AES_128_GCM_SHA256,
        "ECDHE-RSA-AES128-GCM-SHA256 aRSA AES AESGCM AES128",
    ),
];

/// The suites that `list` allows. As in OpenSSL, a name that is not known matches nothing.
pub(super) fn allowed_by(list: &str) -> Vec<CipherSuite> {
    let allowed = SUITES.iter().filter(|(_, keywords)| allows(list, keywords));
    allowed.map(|(suite, _)| suite.suite()).collect()
}

/// The last `@SECLEVEL=N` in the list, which in OpenSSL sets the minimum strength of keys and
/// ciphers.
pub(super) fn security_level(list: &str) -> Option<u8> {
    terms(list).filter_map(|term| term.strip_prefix("SECLEVEL=")?.parse().ok()).last()
}

/// Splits a cipher list. `@` also separates terms, because a command such as `@STRENGTH` needs no
/// colon before it.
fn terms(list: &str) -> impl Iterator<Item = &str> {
    list.split([':', ' ', ';', '@'])
}

fn allows(list: &str, keywords: &str) -> bool {
    let known = |word| keywords.split(' ').chain(COMMON_KEYWORDS.split(' ')).any(|own| own == word);
    let mut allowed = false;
    for term in terms(list) {
        let selector = term.trim_start_matches(['!', '-', '+']);
        if selector.split('+').all(known) {
            match term.as_bytes()[0] {
                b'!' => return false,
                b'-' => allowed = false,
                // `+` only changes the order, which has no effect because the client's preference
                // decides.
                b'+' => {}
                _ => allowed = true,
            }
        }
    }
    allowed
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn names_and_keywords_select_as_in_openssl() {
        let rsa_aes128 = [CipherSuite::TLS_ECDHE_RSA_WITH_AES_128_GCM_SHA256];
        assert_eq!(allowed_by("ECDHE-RSA-AES128-GCM-SHA256:DES-CBC3-SHA"), rsa_aes128);
        assert_eq!(allowed_by("EECDH+aRSA+AESGCM:!AES256:AES256"), rsa_aes128);
        assert_eq!(allowed_by("ALL:-ALL:aRSA+AES128:+CHACHA20"), rsa_aes128);
        assert_eq!(allowed_by("HIGH:!aNULL:!MD5:@STRENGTH").len(), SUITES.len());
        assert_eq!(allowed_by("DEFAULT@SECLEVEL=2").len(), SUITES.len());
        assert_eq!(allowed_by("RC4;aRSA+AES128@STRENGTH"), rsa_aes128);
        assert_eq!(allowed_by("RC4::!"), []);
    }
}
