//! Process management: changing the user, resource limits, the pid file, daemonising and aborting
//! on a panic.
//!
//! It may import `logging`, `config` and `sys`.

mod daemon;
mod limits;
mod manager;

use std::fs::{self, File};
use std::io::{self, Write};
use std::path::{Path, PathBuf};
use std::{panic, process};

use anyhow::Context;
use nix::errno::Errno;
use nix::unistd::{self, Gid, Uid, User};

use crate::config::ProcessOptions;
use crate::server::logging;
use crate::sys;
pub(crate) use daemon::Daemon;
pub(crate) use limits::{lock_memory, raise_limits};
pub(crate) use manager::ServiceManager;

/// How long a panic may take to be reported before SIGALRM ends the process anyway.
const PANIC_REPORT_SECONDS: u32 = 5;

/// Makes a panic in any thread end the whole process, so that it is never left half alive.
pub(crate) fn abort_on_panic() {
    let report = panic::take_hook();
    panic::set_hook(Box::new(move |panic| {
        // Printing the panic blocks for ever if stderr is a full pipe.
        unistd::alarm::set(PANIC_REPORT_SECONDS);
        logging::copy_to_file(panic);
        log::logger().flush();
        report(panic);
        process::abort();
    }));
}

/// Switches to the user of `-u`, if the process runs as root. Otherwise `-u` is ignored, as in
/// memcached.
pub(crate) fn drop_privileges(options: &ProcessOptions) -> anyhow::Result<()> {
    if !Uid::current().is_root() && !Uid::effective().is_root() {
        return Ok(());
    }
    let Some(user) = &options.user else {
        log::warn!("running as root; -u USER gives up its privileges");
        return Ok(());
    };
    let switch = || find_user(user).and_then(become_user);
    let switched = if options.lock_memory && limits::is_locking_limited() {
        sys::capability::keep_locking_across(switch)
    } else {
        switch()
    };
    switched.with_context(|| format!("cannot run as -u {user}"))
}

/// Looks up a user by name or number. A number with no account, as is common in containers, is used
/// as both the user id and the group id.
fn find_user(name: &str) -> anyhow::Result<(Uid, Gid)> {
    if let Some(user) = User::from_name(name)? {
        return Ok((user.uid, user.gid));
    }
    let number = name.parse().ok().context("there is no such user")?;
    let account = User::from_uid(Uid::from_raw(number))?;
    Ok((Uid::from_raw(number), account.map_or(Gid::from_raw(number), |user| user.gid)))
}

fn become_user((user, group): (Uid, Gid)) -> anyhow::Result<()> {
    #[cfg(not(target_vendor = "apple"))]
    match unistd::setgroups(&[]) {
        // A user namespace may forbid `setgroups`.
        Err(Errno::EPERM) => log::warn!("not allowed to leave the supplementary groups"),
        outcome => outcome?,
    }
    unistd::setgid(group)?;
    Ok(unistd::setuid(user)?)
}

/// Whether this process's exit would end its container: it is process 1, or the child of a process 1
/// that waits for nothing else, such as a shell or a minimal init.
pub(crate) fn is_kept_alive_for(options: &ProcessOptions) -> bool {
    let is_followed = options.daemon || std::env::var_os("NOTIFY_SOCKET").is_some();
    process::id() == 1 || (unistd::getppid().as_raw() == 1 && !is_followed)
}

/// The file of `-P`, which is removed when this is dropped.
pub(crate) struct PidFile(PathBuf);

impl PidFile {
    /// Only warns on failure, because memcached serves without the file too.
    pub(crate) fn create(path: &Path) -> Option<Self> {
        publish_file(path, &pid_line())
            .inspect_err(|error| {
                log::warn!("cannot write the pid file {}: {error}", path.display())
            })
            .ok()
            .map(|()| Self(path.into()))
    }
}

impl Drop for PidFile {
    fn drop(&mut self) {
        // A newer server may have overwritten the file.
        if fs::read_to_string(&self.0).is_ok_and(|text| text == pid_line())
            && let Err(error) = fs::remove_file(&self.0)
        {
            log::warn!("cannot remove the pid file {}: {error}", self.0.display());
        }
    }
}

fn pid_line() -> String {
    format!("{}\n", process::id())
}

/// Writes a small file atomically, so that a reader never sees it half written.
pub(super) fn publish_file(path: &Path, text: &str) -> io::Result<()> {
    // The rename would put a plain file in the place of a device such as /dev/null.
    if fs::metadata(path).is_ok_and(|existing| !existing.is_file()) {
        return Err(io::Error::other("it is not a regular file"));
    }
    let draft = path.with_added_extension(format!("{}.tmp", process::id()));
    let mut file = File::create_new(&draft)?;
    let outcome = file.write_all(text.as_bytes()).and_then(|()| fs::rename(&draft, path));
    outcome.inspect_err(|_| drop(fs::remove_file(&draft)))
}

#[cfg(test)]
mod tests {
    use std::os::unix::net::UnixListener;
    use std::os::unix::process::ExitStatusExt;

    use super::*;

    #[test]
    fn the_pid_file_lasts_as_long_as_the_server() {
        let folder = tempfile::tempdir().unwrap();
        let path = folder.path().join("cache.pid");
        fs::write(&path, "left by a crash").unwrap();
        let pid_file = PidFile::create(&path);
        assert_eq!(fs::read_to_string(&path).unwrap(), format!("{}\n", process::id()));
        drop(pid_file);
        assert_eq!(fs::read_dir(&folder).unwrap().count(), 0);
    }

    #[test]
    fn a_successors_pid_file_is_left_alone() {
        let file = tempfile::NamedTempFile::new().unwrap();
        let pid_file = PidFile::create(file.path()).unwrap();
        fs::write(file.path(), "0\n").unwrap();
        drop(pid_file);
        assert!(file.path().exists());
    }

    #[test]
    fn only_a_regular_file_is_replaced() {
        let folder = tempfile::tempdir().unwrap();
        let path = folder.path().join("special");
        let _socket = UnixListener::bind(&path).unwrap();
        assert!(PidFile::create(&path).is_none());
        assert!(!path.is_file());
    }

    /// Runs this test again in a child process, which is the one that panics.
    #[test]
    fn a_panic_in_any_thread_ends_the_process_loudly() {
        const VICTIM: &str = "EBBCACHE_TEST_PANIC";
        if std::env::var_os(VICTIM).is_some() {
            nix::sys::resource::setrlimit(nix::sys::resource::Resource::RLIMIT_CORE, 0, 0).unwrap();
            abort_on_panic();
            return drop(std::thread::spawn(|| panic!("out of the blue")).join());
        }
        let mut victim = process::Command::new(std::env::current_exe().unwrap());
        let output = victim
            .args(["a_panic_in_any_thread", "--nocapture"])
            .env(VICTIM, "1")
            .output()
            .unwrap();
        assert_eq!(output.status.signal(), Some(libc::SIGABRT));
        assert!(String::from_utf8_lossy(&output.stderr).contains("out of the blue"));
    }

    #[test]
    fn a_user_is_found_by_name_or_number() {
        let ids = |number| (Uid::from_raw(number), Gid::from_raw(number));
        assert_eq!(find_user("root").unwrap(), ids(0));
        assert_eq!(find_user("1911211").unwrap(), ids(1_911_211));
        assert_eq!(find_user("no-such-user").unwrap_err().to_string(), "there is no such user");
    }
}
