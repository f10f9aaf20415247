//! A throwaway certificate, and clients that trust it.

use std::fs;
use std::sync::Arc;

use anyhow::Result;
use rustls::{ClientConfig, ClientConnection, RootCertStore};
use tempfile::TempDir;

const HOST: &str = "localhost";

pub struct Identity {
    directory: TempDir,
    client_config: Arc<ClientConfig>,
}

impl Identity {
    pub fn generate() -> Result<Self> {
        let generated = rcgen::generate_simple_self_signed([HOST.to_owned()])?;
        let directory = tempfile::tempdir()?;
        fs::write(directory.path().join("cert.pem"), generated.cert.pem())?;
        fs::write(directory.path().join("key.pem"), generated.signing_key.serialize_pem())?;
        let mut roots = RootCertStore::empty();
        roots.add(generated.cert.der().clone())?;
        #[allow(deprecated, reason = "the same provider as the server's")]
        let config = ClientConfig::builder().with_root_certificates(roots).with_no_client_auth();
        Ok(Identity { directory, client_config: Arc::new(config) })
    }

    /// The argument of memcached's `-o`.
    pub fn server_options(&self) -> String {
        let directory = self.directory.path().display();
        format!("ssl_chain_cert={directory}/cert.pem,ssl_key={directory}/key.pem")
    }

    pub fn client(&self) -> Result<ClientConnection> {
        Ok(ClientConnection::new(self.client_config.clone(), HOST.try_into()?)?)
    }
}
