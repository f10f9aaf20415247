//! Starting a thread, and waiting for events in it.

use std::io::ErrorKind;
use std::thread::{self, JoinHandle};
use std::time::Duration;

use anyhow::Context as _;
use mio::{Events, Poll};

pub(super) fn spawn<T: Send + 'static>(
    name: &str,
    run: impl FnOnce() -> T + Send + 'static,
) -> anyhow::Result<JoinHandle<T>> {
    let spawned = thread::Builder::new().name(name.into()).spawn(run);
    spawned.with_context(|| {
        format!("cannot start the thread {name}: too little memory, or too many threads")
    })
}

/// Waits for events. A signal may end the wait early. Any other failure is a bug, and panics.
#[inline]
pub(super) fn wait(poll: &mut Poll, events: &mut Events, timeout: Option<Duration>) {
    if let Err(error) = poll.poll(events, timeout) {
        assert!(error.kind() == ErrorKind::Interrupted, "cannot wait for events: {error}");
    }
}
