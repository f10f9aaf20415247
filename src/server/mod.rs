//! Listeners, workers, connections, TLS, the sweeper, signals, upgrades and the clock.
//!
//! It may import every other folder, and none imports it.

mod acceptor;
mod budget;
mod check;
mod clock;
mod compressor;
mod connection;
mod control;
mod departure;
mod event_loop;
mod handover;
mod http;
mod inbox;
mod leaving;
mod listener;
pub(crate) mod logging;
mod peers;
pub(crate) mod process;
mod reload;
mod running;
mod signals;
mod start;
mod stopwatch;
mod sweeper;
mod takeover;
mod threads;
mod tls;
mod tls_relay;
mod transport;
mod unread;
mod upgrade;
mod warming;
mod worker;
mod worker_state;

use crate::config::Config;
pub(crate) use check::check;
use signals::Order;
pub(crate) use takeover::Inheritance;
use upgrade::Outcome;
pub(crate) use upgrade::{go_between_if_asked, stand_in_if_asked};

/// Serves until a signal or a command says to stop, or until another process has taken over.
pub(crate) fn run(config: Config, inheritance: Option<Inheritance>) -> anyhow::Result<()> {
    let report_failure = inheritance.as_ref().map(Inheritance::begin).transpose()?;
    let started = start::start(config, inheritance);
    if let (Err(error), Some(report)) = (&started, report_failure) {
        report(error);
    }
    let Some(mut server) = started? else { return Ok(()) };
    loop {
        match server.orders.wait() {
            Order::Reload => reload::secrets(&server.service, &server.control),
            Order::Upgrade if server.is_taking_over() => log::warn!("{}", upgrade::REFUSAL),
            Order::Upgrade => match upgrade::replace(&mut server)? {
                Outcome::Serving => {}
                Outcome::Stopping => return server.stop(),
                Outcome::Replaced => return Ok(()),
            },
            Order::Stop => return server.stop(),
        }
    }
}
