//! The signals that the server acts on.

use std::sync::Arc;
use std::sync::atomic::AtomicBool;

use nix::sys::signal::{SigSet, Signal};
use signal_hook::consts::{SIGHUP, SIGINT, SIGTERM, SIGUSR1, SIGUSR2, SIGXFSZ};
use signal_hook::iterator::{Handle, Signals};

const STOP_SIGNALS: [i32; 3] = [SIGINT, SIGTERM, SIGUSR1];

#[derive(Clone, Copy, PartialEq)]
pub(super) enum Order {
    Reload,
    Upgrade,
    Stop,
}

pub(super) struct Orders {
    signals: Signals,
    /// For a load, since nothing waits for orders until it is over.
    pub(super) is_told_to_stop: Arc<AtomicBool>,
}

/// The signals that a new process starts with blocked, so that they cannot end it before it handles
/// them.
pub(super) fn held_back() -> SigSet {
    Signal::SIGHUP | Signal::SIGUSR2
}

fn order_of(signal: i32) -> Order {
    match signal {
        SIGHUP => Order::Reload,
        SIGUSR2 => Order::Upgrade,
        _ => Order::Stop,
    }
}

impl Orders {
    pub(super) fn listen() -> anyhow::Result<Self> {
        let is_told_to_stop = Arc::new(AtomicBool::new(false));
        for signal in STOP_SIGNALS {
            signal_hook::flag::register(signal, Arc::clone(&is_told_to_stop))?;
        }
        // With a handler, a write past `ulimit -f` is an error to report and not the process's end.
        signal_hook::flag::register(SIGXFSZ, Arc::default())?;
        let signals = Signals::new(STOP_SIGNALS.into_iter().chain([SIGHUP, SIGUSR2]))?;
        held_back().thread_unblock()?;
        Ok(Self { signals, is_told_to_stop })
    }

    /// Closing the handle is an order to stop.
    pub(super) fn handle(&self) -> Handle {
        self.signals.handle()
    }

    pub(super) fn wait(&mut self) -> Order {
        self.signals.forever().next().map_or(Order::Stop, order_of)
    }

    /// The orders that have come since the last call.
    pub(super) fn pending(&mut self) -> Vec<Order> {
        let by_command = self.signals.is_closed().then_some(Order::Stop);
        self.signals.pending().map(order_of).chain(by_command).collect()
    }
}
