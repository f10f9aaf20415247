//! What is left of a replaced server whose exit would end its container.
//!
//! The process runs its own program again, which frees all its memory, and then only passes signals
//! to the server and waits for it. The server and all its successors are one process group, so later
//! upgrades need not tell the stand-in anything.

use std::env;
use std::ffi::{CString, OsString};
use std::os::unix::ffi::OsStringExt;
use std::process::ExitCode;

use anyhow::Context;
use nix::sys::signal::{SigSet, Signal, killpg};
use nix::sys::wait::{Id, WaitPidFlag, WaitStatus, waitid, waitpid};
use nix::unistd::{self, Pid};

/// Holds the number of the servers' process group.
const GROUP_VARIABLE: &str = "EBBCACHE_STAND_IN_FOR";

fn awaited_signals() -> SigSet {
    use Signal::{SIGCHLD, SIGHUP, SIGINT, SIGTERM, SIGUSR1, SIGUSR2};
    SigSet::from_iter([SIGCHLD, SIGHUP, SIGINT, SIGTERM, SIGUSR1, SIGUSR2])
}

/// Makes this process the parent of any later server whose own parent has exited.
pub(super) fn adopt_orphans() -> anyhow::Result<()> {
    nix::sys::prctl::set_child_subreaper(true).context("cannot wait for later servers")
}

/// Returns only if it fails.
pub(super) fn become_one_for(group: Pid) -> anyhow::Result<()> {
    log::info!("this process stays, to pass signals to the server");
    log::logger().flush();
    let arguments = env::args_os().map(|argument| CString::new(OsString::into_vec(argument)));
    let arguments = arguments.collect::<Result<Vec<_>, _>>()?;
    let variable = CString::new(format!("{GROUP_VARIABLE}={group}"))?;
    // Blocked signals stay pending across the switch of programs.
    awaited_signals().thread_block()?;
    let Err(error) = unistd::execve(c"/proc/self/exe", &arguments, &[variable]);
    Err(error).context("cannot stay for the new server")
}

/// If this process is a stand-in, runs until the last server has exited, and returns its status.
pub(crate) fn stand_in_if_asked() -> Option<ExitCode> {
    let group = env::var(GROUP_VARIABLE).ok()?.parse().ok().filter(|&group| group > 1)?;
    let (group, mut code) = (Pid::from_raw(group), 0);
    loop {
        let ended = WaitPidFlag::WEXITED | WaitPidFlag::WNOHANG | WaitPidFlag::WNOWAIT;
        while let Some(pid) = waitid(Id::All, ended).ok().and_then(|status| status.pid()) {
            let is_server = unistd::getpgid(Some(pid)) == Ok(group);
            match waitpid(pid, None) {
                Ok(WaitStatus::Exited(_, status)) if is_server => code = status as u8,
                // As a shell reports it.
                Ok(WaitStatus::Signaled(_, signal, _)) if is_server => code = 128 + signal as u8,
                _ => {}
            }
        }
        if waitid(Id::PGid(group), ended).is_err() {
            return Some(code.into());
        }
        if let Ok(signal) = awaited_signals().wait()
            && signal != Signal::SIGCHLD
        {
            // The last server may have exited just now.
            _ = killpg(group, signal);
        }
    }
}
