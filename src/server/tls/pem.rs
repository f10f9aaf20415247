//! Reads certificates and keys from their files.

use std::fs;
use std::path::Path;

use anyhow::{anyhow, bail, ensure};
use rustls::pki_types::pem::{self, PemObject};
use rustls::pki_types::{CertificateDer, PrivateKeyDer};

use crate::config::{KeyFormat, text_lines};

/// At least one.
pub(super) fn certificates(path: &Path) -> anyhow::Result<Vec<CertificateDer<'static>>> {
    let text = tidy(&fs::read(path)?)?;
    let found: Vec<_> = CertificateDer::pem_slice_iter(text.as_bytes())
        .collect::<Result<_, _>>()
        .map_err(damaged)?;
    if text.contains("-----BEGIN TRUSTED CERTIFICATE") {
        log::warn!(
            "skipping a TRUSTED CERTIFICATE in {}; `openssl x509` writes it as a plain one",
            path.display()
        );
    }
    ensure!(!found.is_empty(), "it holds no PEM certificate");
    Ok(found)
}

/// As in OpenSSL, the key's own bytes tell its form, whatever its label says.
pub(super) fn private_key(
    path: &Path,
    format: KeyFormat,
) -> anyhow::Result<PrivateKeyDer<'static>> {
    let bytes = fs::read(path)?;
    let der = match format {
        KeyFormat::Der => bytes,
        KeyFormat::Pem => match PrivateKeyDer::from_pem_slice(tidy(&bytes)?.as_bytes()) {
            Err(pem::Error::NoItemsFound) => bail!("it holds no unencrypted PEM private key"),
            key => key.map_err(damaged)?.secret_der().into(),
        },
    };
    PrivateKeyDer::try_from(der).map_err(|why| anyhow!(why))
}

/// The parser passes over a `BEGIN` that does not start its line, as after `cat` or in YAML.
fn tidy(bytes: &[u8]) -> anyhow::Result<String> {
    let lines = text_lines(bytes)?;
    let lines =
        lines.iter().map(|line| String::from_utf8_lossy(&line.bytes).trim().to_owned() + "\n");
    Ok(lines.collect::<String>().replace("----------BEGIN ", "-----\n-----BEGIN "))
}

/// The parser's own message may quote a line, which may be part of a key.
fn damaged(_: pem::Error) -> anyhow::Error {
    anyhow!("its PEM is damaged or encrypted")
}
