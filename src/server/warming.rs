//! Starts fetching items from the servers of `--warm-from`, and from the process that this one
//! replaces.

use std::sync::Arc;

use super::listener::{Address, Listener};
use crate::cache::{Deadline, Time};
use crate::client::Credentials;
use crate::config::{Config, WarmOptions};
use crate::protocol::{Now, Service};
use crate::warm::{Drain, Estate, Node, SourcePlan, Warming};

/// Reads the login and the certificates for the sources, which may be readable only by root.
pub(super) fn load_credentials(config: &Config) -> anyhow::Result<Option<Credentials>> {
    let load = |warm: &WarmOptions| Credentials::load(&warm.access, &warm.sources);
    config.warm.as_ref().map(load).transpose().map_err(|error| error.context("--warm-from"))
}

/// Looks the sources' names up, which may take a while.
pub(super) fn plan(
    config: &Config,
    credentials: Option<Credentials>,
    listeners: &[Listener],
    now: Now,
) -> Option<SourcePlan> {
    let (options, credentials) = config.warm.as_ref().zip(credentials)?;
    let tcp_address = |listener: &Listener| match listener.address {
        Address::Tcp(address) => Some(address),
        Address::Unix(_) => None,
    };
    let host = nix::unistd::gethostname().unwrap_or_default();
    let node = Node {
        name: format!("{}:{}", host.display(), listeners[0].address),
        addresses: listeners.iter().filter_map(tcp_address).collect(),
        max_item_bytes: config.cache.max_item_bytes,
        until: options.until.map_or(Deadline::NEVER, |time| now.deadline_at(time)),
    };
    Some(SourcePlan::new(options, credentials, node, now.time))
}

/// Call before the workers start. Returns the work of draining the estate, if there is one.
pub(super) fn start(
    service: &Service,
    clock: impl Fn() -> Time + Send + Sync + 'static,
    sources: Option<SourcePlan>,
    estate: Option<Estate>,
) -> anyhow::Result<Option<Drain>> {
    if sources.is_none() && estate.is_none() {
        return Ok(None);
    }
    let (warming, drain) = Warming::start(&service.cache, Arc::new(clock), sources, estate)?;
    service.warming.get_or_init(|| warming);
    Ok(drain)
}
