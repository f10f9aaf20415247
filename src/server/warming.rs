//! Starts `--warm-from` for this server.

use std::sync::Arc;

use super::control::Control;
use super::listener::{Address, Listener};
use crate::cache::Deadline;
use crate::client::Credentials;
use crate::config::Config;
use crate::protocol::Service;
use crate::warm::{Node, Warming};

/// Reads the login and the certificates for the sources, which may be readable only by root.
pub(super) fn load_credentials(config: &Config) -> anyhow::Result<Option<Credentials>> {
    let load = |warm: &crate::config::WarmOptions| Credentials::load(&warm.access, &warm.sources);
    config.warm.as_ref().map(load).transpose().map_err(|error| error.context("--warm-from"))
}

/// Call before the workers start.
pub(super) fn start(
    service: &Service,
    control: &Arc<Control>,
    listeners: &[Listener],
    credentials: Option<Credentials>,
) -> anyhow::Result<()> {
    let Some((options, credentials)) = service.config.warm.as_ref().zip(credentials) else {
        return Ok(());
    };
    let tcp_address = |listener: &Listener| match listener.address {
        Address::Tcp(address) => Some(address),
        Address::Unix(_) => None,
    };
    let host = nix::unistd::gethostname().unwrap_or_default();
    let node = Node {
        name: format!("{}:{}", host.display(), listeners[0].address),
        addresses: listeners.iter().filter_map(tcp_address).collect(),
        max_item_bytes: service.config.cache.max_item_bytes,
        until: options.until.map_or(Deadline::NEVER, |time| control.clock.now().deadline_at(time)),
    };
    let control = Arc::clone(control);
    let clock = Arc::new(move || control.clock.now().time);
    let warming = Warming::start(&service.cache, clock, (options, credentials, &node))?;
    service.warming.get_or_init(|| warming);
    Ok(())
}
