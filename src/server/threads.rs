//! Starts and stops the threads that change the cache.

use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, mpsc};
use std::thread::JoinHandle;

use anyhow::Context as _;
use parking_lot::Mutex;

use super::acceptor::Acceptor;
use super::control::Control;
use super::event_loop::spawn;
use super::handover::Channel;
use super::inbox::{Departure, Inbox};
use super::listener::Listener;
use super::worker::Worker;
use super::{compressor, sweeper};
use crate::protocol::{Context, Service};

/// The threads that serve clients.
pub(super) struct Frontend {
    workers: Vec<JoinHandle<()>>,
    pub(super) inboxes: Vec<Arc<Inbox>>,
    acceptor: Arc<Mutex<Acceptor>>,
}

/// Workers that have stopped serving, and wait to be told where their connections go.
pub(super) struct Halted(Vec<mpsc::Sender<Arc<Channel>>>);

impl Frontend {
    pub(super) fn start(
        listeners: &[Listener],
        service: &Arc<Service>,
        control: &Arc<Control>,
    ) -> anyhow::Result<Self> {
        let acceptor =
            Acceptor::new(listeners, service, control).context("cannot wait for clients")?;
        let acceptor = Arc::new(Mutex::new(acceptor));
        let (workers, inboxes): (Vec<_>, _) = (0..service.config.connections.threads)
            .map(|number| Worker::new(Context::new(service, number), control, &acceptor))
            .collect::<std::io::Result<_>>()
            .context("cannot set up a worker")?;
        // No client is accepted until every worker has its thread.
        let mut starting = acceptor.lock();
        let workers = (workers.into_iter().enumerate())
            .map(|(number, worker)| spawn(&format!("worker-{number}"), || worker.run()))
            .collect::<anyhow::Result<_>>()
            .inspect_err(|_| starting.turn_off())?;
        control.has_started.store(true, Relaxed);
        drop(starting);
        Ok(Self { workers, inboxes, acceptor })
    }

    /// Once this returns, no request is run any more. The connections stay open.
    pub(super) fn halt(&mut self) -> Halted {
        self.acceptor.lock().turn_off();
        let (serving, all_halted) = mpsc::channel();
        let channels = self.inboxes.iter().map(|inbox| {
            let (sender, channel) = mpsc::channel();
            inbox.order_departure(Departure { _serving: serving.clone(), channel });
            sender
        });
        let halted = Halted(channels.collect());
        drop(serving);
        // It fails once every worker has dropped its sender.
        _ = all_halted.recv();
        halted
    }

    /// Whether every worker has passed on its last connection.
    pub(super) fn has_departed(&self) -> bool {
        self.workers.iter().all(JoinHandle::is_finished)
    }

    /// Once this returns, every connection is closed.
    pub(super) fn stop(&mut self) {
        self.acceptor.lock().turn_off();
        self.inboxes.iter().for_each(|inbox| inbox.close());
        self.workers.drain(..).for_each(join);
    }
}

impl Halted {
    pub(super) fn depart_through(self, channel: &Arc<Channel>) {
        // A worker that has already ended has nothing to pass.
        self.0.iter().for_each(|worker| _ = worker.send(Arc::clone(channel)));
    }
}

/// The threads that look after the cache.
pub(super) struct Maintenance(Vec<JoinHandle<()>>);

impl Maintenance {
    pub(super) fn start(service: &Service, control: &Arc<Control>) -> anyhow::Result<Self> {
        let shared = || (Arc::clone(&service.cache), Arc::clone(control));
        let (cache, control) = shared();
        let mut threads = vec![spawn("sweeper", move || sweeper::run(&cache, &control))?];
        if service.config.cache.compress {
            let (cache, control) = shared();
            threads.push(spawn("compressor", move || compressor::run(&cache, &control))?);
        }
        let helpers = sweeper::helpers(service.config.connections.threads);
        for number in 0..helpers {
            let (cache, control) = shared();
            let help = move || sweeper::help(&cache, &control, number, helpers);
            threads.push(spawn(&format!("sweeper-{}", number + 1), help)?);
        }
        Ok(Self(threads))
    }

    /// Call once [`Control::is_stopping`] is set.
    pub(super) fn stop(self) {
        self.0.iter().for_each(|thread| thread.thread().unpark());
        self.0.into_iter().for_each(join);
    }
}

pub(super) fn join<T>(thread: JoinHandle<T>) -> T {
    thread.join().expect("a panic ends the process")
}
