//! Passes the role of a service's main process from the old server to the new one.
//!
//! systemd does not wait for a main process that was not its child when it was named. A stop would
//! then kill the server in the middle of its save. The new server becomes systemd's child only once
//! the old one has exited, and by then some other process must have the role. So the old server names
//! a go-between, which waits for it to exit and then names the new server.

use std::io::{self, Write};
use std::process::{self, Command, ExitCode, Stdio};
use std::time::Duration;
use std::{env, thread};

use nix::unistd::{Pid, getppid};

use crate::server::process::ServiceManager;

/// Holds the old server's process id and the new one's.
const VARIABLE: &str = "EBBCACHE_GO_BETWEEN";

/// Call just before this process exits.
pub(super) fn pass_role_to(successor: Pid, manager: &ServiceManager) {
    let Some(socket) = manager.share_socket() else { return };
    let mut command = Command::new("/proc/self/exe");
    command.env(VARIABLE, format!("{} {successor}", process::id())).stdin(Stdio::null());
    match socket.and_then(|socket| command.stdout(socket).spawn()) {
        Ok(child) => manager.report_main_process(Pid::from_raw(child.id().cast_signed())),
        Err(error) => {
            log::warn!("systemd may not wait for the new process when it stops it: {error}");
            manager.report_main_process(successor);
        }
    }
}

/// If this process is a go-between, does its job. Its output is the service manager's socket.
pub(crate) fn go_between_if_asked() -> Option<ExitCode> {
    let pids = env::var(VARIABLE).ok()?;
    let (old, new) = pids.split_once(' ')?;
    while getppid().to_string() == old {
        thread::sleep(Duration::from_millis(1));
    }
    let sent = io::stdout().write_all(format!("MAINPID={new}\n").as_bytes());
    Some(if sent.is_ok() { ExitCode::SUCCESS } else { ExitCode::FAILURE })
}
