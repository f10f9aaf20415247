//! `-d`. The parent stays until the server is ready, so its exit code tells whether it started.

use std::fs::File;
use std::io::{self, PipeWriter, Read, Write};
use std::process;

use anyhow::Context;
use nix::unistd::{self, ForkResult};

use crate::sys;

/// A daemonised server whose parent process is still waiting for it to be ready.
pub(crate) struct Daemon {
    parent: PipeWriter,
}

impl Daemon {
    /// Forks, and returns only in the child. Call before starting any thread.
    pub(crate) fn detach() -> anyhow::Result<Self> {
        let (mut from_child, parent) = io::pipe()?;
        if let ForkResult::Parent { child } =
            sys::process::fork().context("cannot go into the background")?
        {
            drop(parent);
            if from_child.read_exact(&mut [0]).is_ok() {
                process::exit(0);
            }
            // The child has failed. Wait for it, so that its error is printed before the parent
            // exits.
            nix::sys::wait::waitpid(child, None)?;
            process::exit(1);
        }
        unistd::setsid()?;
        Ok(Self { parent })
    }

    /// Redirects the standard streams to `/dev/null`, and tells the parent to exit. With
    /// `keep_log`, stderr stays open.
    pub(crate) fn report_ready(mut self, keep_log: bool) -> anyhow::Result<()> {
        log::logger().flush();
        let nowhere = File::options().read(true).write(true).open("/dev/null")?;
        unistd::dup2_stdin(&nowhere)?;
        unistd::dup2_stdout(&nowhere)?;
        if !keep_log {
            unistd::dup2_stderr(&nowhere)?;
        }
        // A parent that has been killed is no reason to stop serving.
        let _ = self.parent.write_all(&[1]);
        Ok(())
    }
}
