//! What the server's threads share, and what commands may ask of the process.

use std::io;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use anyhow::Context;

use super::clock::Clock;
use super::listener::Address;
use super::logging;
use super::peers::PeerTable;
use super::tls::Tls;
use crate::cache::Time;
use crate::protocol::{Host, Now};

pub(super) struct Control {
    pub(super) clock: Clock,
    pub(super) peers: PeerTable,
    pub(super) tls: Option<Tls>,
    /// Closing it ends the main thread's wait for a signal.
    pub(super) signals: signal_hook::iterator::Handle,
    /// Set once the restart file is loaded and the workers run.
    pub(super) has_started: AtomicBool,
    pub(super) is_stopping: AtomicBool,
    pub(super) skips_save: AtomicBool,
}

impl Control {
    #[cold]
    pub(super) fn report_failed_handshake(&self, client: &Address, error: &io::Error) {
        if let Some(tls) = &self.tls {
            tls.report_failure(client, error, self.clock.running());
        }
    }
}

impl Host for Control {
    fn shut_down(&self, save: bool) {
        self.skips_save.store(!save, Relaxed);
        self.signals.close();
    }

    fn advance_clock(&self, by: Duration) -> Now {
        self.clock.skip(by);
        self.clock.now()
    }

    fn set_verbosity(&self, level: u32) {
        logging::set_verbosity(level);
    }

    fn refresh_certificates(&self) -> anyhow::Result<()> {
        self.tls.as_ref().context("TLS is not enabled")?.refresh()
    }

    fn describe_connections(&self, now: Time) -> Vec<(String, String)> {
        self.peers.describe(now)
    }
}
