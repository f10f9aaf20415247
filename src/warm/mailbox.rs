//! How workers pass work to the thread that fetches.

use std::sync::atomic::Ordering::{AcqRel, Relaxed};
use std::sync::atomic::{AtomicBool, AtomicUsize};

use mio::Waker;
use parking_lot::Mutex;

/// A queue that keeps the order of all its senders. Posting wakes no one, so that a worker can post
/// for many requests and then [`notify`](Self::notify) once.
pub(super) struct Mailbox<T> {
    /// `None` once the receiver has closed it.
    queue: Mutex<Option<Vec<T>>>,
    length: AtomicUsize,
    is_notified: AtomicBool,
    waker: Option<Waker>,
}

impl<T> Mailbox<T> {
    pub(super) fn new(waker: Waker) -> Self {
        Self { waker: Some(waker), ..Self::polled() }
    }

    /// A mailbox whose receiver never sleeps, and needs no notice.
    pub(super) fn polled() -> Self {
        let queue = Mutex::new(Some(Vec::new()));
        Self { queue, length: 0.into(), is_notified: false.into(), waker: None }
    }

    /// Returns false if the mailbox is closed.
    pub(super) fn post(&self, message: T) -> bool {
        self.try_post(message).is_ok()
    }

    /// Gives the message back if the mailbox is closed.
    pub(super) fn try_post(&self, message: T) -> Result<(), T> {
        let mut queue = self.queue.lock();
        let Some(queue) = &mut *queue else { return Err(message) };
        queue.push(message);
        self.length.store(queue.len(), Relaxed);
        Ok(())
    }

    pub(super) fn len(&self) -> usize {
        self.length.load(Relaxed)
    }

    pub(super) fn notify(&self) {
        if let Some(waker) = self.waker.as_ref().filter(|_| self.len() > 0)
            && !self.is_notified.swap(true, AcqRel)
        {
            waker.wake().expect("an event loop can be woken");
        }
    }

    /// Swaps the messages into `empty`, whose memory is then used for the next ones.
    pub(super) fn take(&self, empty: &mut Vec<T>) {
        self.is_notified.swap(false, AcqRel);
        if let Some(queue) = &mut *self.queue.lock() {
            std::mem::swap(queue, empty);
            self.length.store(0, Relaxed);
        }
    }

    /// Returns the last messages.
    pub(super) fn close(&self) -> Vec<T> {
        let mut queue = self.queue.lock();
        self.length.store(0, Relaxed);
        queue.take().unwrap_or_default()
    }
}
