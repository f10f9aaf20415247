//! How other threads reach a worker: with new clients, or with word that flash reads or fetches
//! have ended.

use std::sync::atomic::Ordering::{AcqRel, Relaxed};
use std::sync::atomic::{AtomicBool, AtomicUsize};
use std::sync::{Arc, mpsc};
use std::task::Wake;

use mio::Waker;
use parking_lot::Mutex;

use super::connection::Connection;
use super::handover::Channel;

/// The order to stop serving and to pass the connections to another process.
pub(super) struct Departure {
    /// The worker drops this once it has run its last request.
    pub(super) _serving: mpsc::Sender<()>,
    /// The way to the new process comes once every worker has stopped.
    pub(super) channel: mpsc::Receiver<Arc<Channel>>,
}

pub(super) struct Inbox {
    arrivals: Mutex<Vec<Connection>>,
    clients: AtomicUsize,
    departure: Mutex<Option<Departure>>,
    /// The worker is to close its connections and end.
    is_closed: AtomicBool,
    /// The worker has been woken and has yet to look, so waking it again needs no system call.
    is_notified: AtomicBool,
    waker: Waker,
}

impl Inbox {
    pub(super) fn new(waker: Waker) -> Arc<Self> {
        Arc::new(Self {
            arrivals: Mutex::default(),
            clients: 0.into(),
            departure: Mutex::default(),
            is_closed: false.into(),
            is_notified: false.into(),
            waker,
        })
    }

    pub(super) fn clients(&self) -> usize {
        self.clients.load(Relaxed)
    }

    pub(super) fn deliver(&self, connection: Connection) {
        self.deliver_without_waking(connection);
        self.notify();
    }

    /// For the worker's own thread.
    pub(super) fn deliver_without_waking(&self, connection: Connection) {
        self.clients.fetch_add(1, Relaxed);
        self.arrivals.lock().push(connection);
    }

    pub(super) fn note_closed_client(&self) {
        self.clients.fetch_sub(1, Relaxed);
    }

    pub(super) fn order_departure(&self, departure: Departure) {
        *self.departure.lock() = Some(departure);
        self.notify();
    }

    pub(super) fn take_departure(&self) -> Option<Departure> {
        self.departure.lock().take()
    }

    pub(super) fn close(&self) {
        self.is_closed.store(true, Relaxed);
        self.notify();
    }

    #[inline]
    pub(super) fn is_closed(&self) -> bool {
        self.is_closed.load(Relaxed)
    }

    fn notify(&self) {
        if !self.is_notified.swap(true, AcqRel) {
            self.waker.wake().expect("an event loop can be woken");
        }
    }

    /// Returns the new clients. The next [`notify`](Self::notify) wakes the worker again.
    pub(super) fn take_arrivals(&self) -> Vec<Connection> {
        self.is_notified.swap(false, AcqRel);
        std::mem::take(&mut *self.arrivals.lock())
    }
}

impl Wake for Inbox {
    fn wake(self: Arc<Self>) {
        self.notify();
    }

    fn wake_by_ref(self: &Arc<Self>) {
        self.notify();
    }
}
