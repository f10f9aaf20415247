//! State that the server's threads share, and the process-level actions that commands can request,
//! such as `shutdown`.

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
    /// Closing this handle wakes the main thread, which then shuts the server down.
    pub(super) signals: signal_hook::iterator::Handle,
    /// Set once the restart file is loaded and the workers run.
    pub(super) has_started: AtomicBool,
    pub(super) is_stopping: AtomicBool,
    /// Set by a `shutdown` command without `graceful`: the restart file is not saved.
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
