//! `-d`. The parent stays until the server is ready, so its exit code tells whether it started.

use std::fs::File;
use std::io::{self, PipeWriter, Read, Write};
use std::process;

use anyhow::Context;
use nix::unistd::{self, ForkResult};

use crate::sys;

/// A server in the background whose parent is still waiting to hear from it.
pub(crate) struct Daemon {
    parent: PipeWriter,
}

impl Daemon {
    /// Returns only in the child. No thread may have been started.
    pub(crate) fn detach() -> anyhow::Result<Self> {
        let (mut from_child, parent) = io::pipe()?;
        if let ForkResult::Parent { child } =
            sys::process::fork().context("cannot go into the background")?
        {
            drop(parent);
            if from_child.read_exact(&mut [0]).is_ok() {
                process::exit(0);
            }
            // The child has yet to print the cause.
            nix::sys::wait::waitpid(child, None)?;
            process::exit(1);
        }
        unistd::setsid()?;
        Ok(Self { parent })
    }

    /// Lets go of the terminal and lets the parent exit. With `keep_log`, stderr stays open.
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
