//! `--http`.

use std::net::SocketAddr;
use std::sync::Arc;

use super::control::Control;
use crate::protocol::Service;

pub(super) fn start(_: SocketAddr, _: &Arc<Service>, _: &Arc<Control>) -> anyhow::Result<()> {
    anyhow::bail!("--http is not built yet")
}
