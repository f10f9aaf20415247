//! Reloads the password file and the TLS files on SIGHUP.

use std::env;
use std::path::Path;

use super::control::Control;
use crate::config::Config;
use crate::protocol::Service;

/// Reads the password file and the TLS files again.
pub(super) fn secrets(service: &Service, control: &Control) {
    let config = &service.config;
    let passwords = config.authentication.as_ref().map(|access| access.passwords.reload());
    let certificates =
        control.tls.as_ref().map(|_| service.refresh_certificates(control.clock.now().time));
    for error in [passwords, certificates].into_iter().flatten().filter_map(Result::err) {
        log::warn!("{error:#}");
    }
    if let Some(folder) = env::var_os("CREDENTIALS_DIRECTORY").filter(|folder| !folder.is_empty())
        && let Some(path) = files(config).find(|path| path.starts_with(&folder))
    {
        log::warn!(
            "{} is a systemd credential, which is copied when the service starts: restart the \
             service to take up a change",
            path.display()
        );
    }
}

fn files(config: &Config) -> impl Iterator<Item = &Path> {
    let passwords = config.authentication.iter().map(|access| access.passwords.path());
    let tls = config.tls.iter().flat_map(|tls| {
        [&tls.chain_file, &tls.key_file].into_iter().chain(&tls.ca_file).map(|path| path.as_path())
    });
    passwords.chain(tls)
}
