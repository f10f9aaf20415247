//! The process that is to replace this one.

use std::env;
use std::ffi::OsStr;
use std::io::{self, Read};
use std::os::fd::{AsFd, OwnedFd};
use std::os::unix::ffi::OsStrExt;
use std::os::unix::net::UnixStream;
use std::os::unix::process::CommandExt;
use std::path::{self, PathBuf};
use std::process::{Child, Command, ExitStatus, Stdio};
use std::sync::Arc;
use std::thread;
use std::time::{Duration, Instant};

use anyhow::Context;
use nix::sys::signal::{self, Signal};
use nix::unistd::Pid;

use crate::cache::share_hash_seed;
use crate::config::kept_files;
use crate::server::handover::{
    CHANNEL_VARIABLE, Channel, Message, Offer, OfferedListener, VERSION,
};
use crate::server::running::Running;
use crate::server::signals;

/// How long the new process may take to accept a message, or to finish one.
const CHANNEL_TIMEOUT: Duration = Duration::from_secs(10);
/// How much of its standard error is quoted when it fails.
const QUOTED_BYTES: u64 = 2000;

pub(super) struct Successor {
    child: Child,
    pub(super) channel: Arc<Channel>,
    /// The stream for the items, and the end of it that the offer passes on.
    pub(super) items: UnixStream,
    their_items: Option<UnixStream>,
}

/// The path that this process was started by. Links are not followed, since an upgrade may consist
/// of pointing one elsewhere.
pub(super) fn program() -> io::Result<PathBuf> {
    path::absolute(OsStr::from_bytes(rustix::param::linux_execfn().to_bytes()))
}

impl Successor {
    /// With `leads_group`, it and its own successors form a process group.
    pub(super) fn spawn(leads_group: bool) -> anyhow::Result<Self> {
        let ((channel, their_channel), (items, their_items)) =
            (UnixStream::pair()?, UnixStream::pair()?);
        let (path, mut arguments) = (program()?, env::args_os());
        let mut command = Command::new(&path);
        command
            .arg0(arguments.next().unwrap_or_default())
            .args(arguments)
            .env(CHANNEL_VARIABLE, "1");
        command.stdin(OwnedFd::from(their_channel)).stderr(Stdio::piped());
        if leads_group {
            command.process_group(0);
        }
        signals::held_back().thread_block()?;
        let child = command.spawn();
        signals::held_back().thread_unblock()?;
        let child = child.with_context(|| format!("cannot run {}", path.display()))?;
        let channel = Arc::new(Channel::new(channel));
        Ok(Self { child, channel, items, their_items: Some(their_items) })
    }

    pub(super) fn offer(&mut self, server: &Running) -> anyhow::Result<()> {
        let Running { service, control, listeners, http, flash, .. } = server;
        self.channel.set_timeout(CHANNEL_TIMEOUT)?;
        let (kept, standard_error) = (kept_files::kept()?, io::stderr());
        let items = self.their_items.take().context("there has been an offer already")?;
        let mut files = vec![standard_error.as_fd(), items.as_fd()];
        files.extend(listeners.iter().map(AsFd::as_fd).chain(http.iter().map(AsFd::as_fd)));
        files.extend(kept.iter().map(|(_, file)| file.as_fd()));
        let requested = listeners.iter().map(|listener| listener.requested.clone());
        let offer = Offer {
            version: VERSION,
            listeners: requested.map(|requested| OfferedListener { requested }).collect(),
            http: service.config.monitoring.http,
            kept_files: kept.iter().map(|(path, _)| path.into()).collect(),
            flash_files: flash
                .as_ref()
                .map(|flash| flash.identities())
                .transpose()?
                .unwrap_or_default(),
            clock_origin_nanos: control.clock.origin_nanos(),
            hash_seed: share_hash_seed(None),
            connections: service.shared.connections.load(std::sync::atomic::Ordering::Relaxed),
        };
        Ok(self.channel.send(&Message::Offer(offer), &files, &[])?)
    }

    pub(super) fn pid(&self) -> Pid {
        Pid::from_raw(self.child.id().cast_signed())
    }

    pub(super) fn signal(&mut self, signal: Signal) {
        // Once it has been reaped, its number may be another process's.
        if let Ok(None) = self.child.try_wait() {
            _ = signal::kill(self.pid(), signal);
        }
    }

    /// `None` if it is still running after `patience`.
    pub(super) fn wait_for_exit(&mut self, patience: Duration) -> Option<ExitStatus> {
        let started = Instant::now();
        loop {
            match self.child.try_wait() {
                Ok(None) if started.elapsed() < patience => thread::sleep(Duration::from_millis(5)),
                outcome => return outcome.ok().flatten(),
            }
        }
    }

    /// Ends it, and returns what it has written to its standard error.
    pub(super) fn dismiss(mut self) -> String {
        // One that finds the channel closed gives back the disk space that it has reserved.
        self.channel.close();
        if self.wait_for_exit(Duration::from_secs(1)).is_none() {
            self.signal(Signal::SIGKILL);
            self.wait_for_exit(CHANNEL_TIMEOUT);
        }
        let mut bytes = Vec::new();
        // A process that it has started may keep the pipe open.
        if let Some(pipe) = self.child.stderr.take()
            && rustix::io::ioctl_fionbio(&pipe, true).is_ok()
        {
            _ = pipe.take(QUOTED_BYTES).read_to_end(&mut bytes);
        }
        String::from_utf8_lossy(&bytes).split_whitespace().collect::<Vec<_>>().join(" ")
    }
}
