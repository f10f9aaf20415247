//! Reads certificates and keys from their files.

use std::path::Path;

use anyhow::{anyhow, bail, ensure};
use rustls::pki_types::pem::{self, PemObject};
use rustls::pki_types::{CertificateDer, PrivateKeyDer};

use super::kept_files;
use super::settings::KeyFormat;
use super::text::text_lines;

/// Reads the certificates of a PEM file, and fails if there is none.
pub(crate) fn certificates(path: &Path) -> anyhow::Result<Vec<CertificateDer<'static>>> {
    let text = tidy(&kept_files::read(path, usize::MAX)?)?;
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

/// Reads a private key. As in OpenSSL, its encoding is detected from its bytes and not from its PEM
/// label.
pub(crate) fn private_key(
    path: &Path,
    format: KeyFormat,
) -> anyhow::Result<PrivateKeyDer<'static>> {
    let bytes = kept_files::read(path, usize::MAX)?;
    let der = match format {
        KeyFormat::Der => bytes,
        KeyFormat::Pem => match PrivateKeyDer::from_pem_slice(tidy(&bytes)?.as_bytes()) {
            Err(pem::Error::NoItemsFound) => bail!("it holds no unencrypted PEM private key"),
            key => key.map_err(damaged)?.secret_der().into(),
        },
    };
    PrivateKeyDer::try_from(der).map_err(|why| anyhow!(why))
}

/// Puts each `BEGIN` at the start of a line. The parser would skip one that is indented, as in
/// YAML, or that follows an `END` directly, as after `cat`.
fn tidy(bytes: &[u8]) -> anyhow::Result<String> {
    let lines = text_lines(bytes)?;
    let lines =
        lines.iter().map(|line| String::from_utf8_lossy(&line.bytes).trim().to_owned() + "\n");
    Ok(lines.collect::<String>().replace("----------BEGIN ", "-----\n-----BEGIN "))
}

/// Replaces the parser's error, which may quote a line of a private key.
fn damaged(_: pem::Error) -> anyhow::Error {
    anyhow!("its PEM is damaged or encrypted")
}
