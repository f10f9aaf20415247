//! Resource limits, for `-c`, `-r` and `-k`. Falling short of one is a warning, never an error.

use std::os::fd::RawFd;

use nix::errno::Errno;
use nix::sys::mman::{MlockAllFlags, mlockall};
use nix::sys::resource::{RLIM_INFINITY, Resource, getrlimit, rlim_t, setrlimit};

use crate::config::Config;

/// File descriptors for the standard streams, listeners, signals, HTTP clients and briefly opened
/// files.
const SPARE_FILES: usize = 64;
/// File descriptors for a worker's poller and waker, and their duplicates.
const FILES_PER_WORKER: usize = 4;
/// The most file descriptors that room is made for in advance. Each takes 8 bytes in the kernel.
const MOST_RESERVED_FILES: rlim_t = 1 << 16;

/// Call before dropping privileges, because only root may raise a hard limit.
pub(crate) fn raise_limits(config: &Config) {
    let connections = config.connections.limit;
    let files =
        (connections + SPARE_FILES + FILES_PER_WORKER * config.connections.threads) as rlim_t;
    let allowed = raise(Resource::RLIMIT_NOFILE, files);
    if allowed < files {
        log::warn!("-c {connections} needs {files} open files, but the limit is {allowed}");
    }
    // Each time the table of descriptors has to grow, the kernel pauses the thread that accepts a
    // client for milliseconds. That thread is a worker, so the table is grown now, by briefly
    // opening its last descriptor.
    let last_file = files.min(allowed).min(MOST_RESERVED_FILES).saturating_sub(1);
    _ = rustix::io::fcntl_dupfd_cloexec(std::io::stderr(), last_file as RawFd);
    if config.process.core_dumps && raise(Resource::RLIMIT_CORE, RLIM_INFINITY) == 0 {
        log::warn!("-r has no effect: the hard limit on core files is 0");
    }
    if config.process.lock_memory {
        raise(Resource::RLIMIT_MEMLOCK, RLIM_INFINITY);
    }
}

/// Raises a limit as far towards `wanted` as allowed, and returns the resulting soft limit. Never
/// lowers it.
fn raise(resource: Resource, wanted: rlim_t) -> rlim_t {
    let Ok((soft, hard)) = getrlimit(resource) else { return 0 };
    let attempts = [wanted, hard.min(wanted)].into_iter().filter(|&limit| limit > soft);
    for limit in attempts {
        if setrlimit(resource, limit, hard.max(limit)).is_ok() {
            return limit;
        }
    }
    soft
}

/// Whether the limit on locked memory is finite, so that `-k` needs CAP_IPC_LOCK.
pub(super) fn is_locking_limited() -> bool {
    getrlimit(Resource::RLIMIT_MEMLOCK).is_ok_and(|(soft, _)| soft != RLIM_INFINITY)
}

/// Keeps every page that the process touches, now or later, out of swap.
pub(crate) fn lock_memory() {
    match lock_without_limit() {
        Ok(()) => {}
        Err(Errno::EPERM) => {
            log::warn!("-k has no effect: it needs `ulimit -l unlimited` or CAP_IPC_LOCK")
        }
        Err(error) => log::warn!("-k has no effect: {error}"),
    }
}

/// Locks all memory, but only if no limit applies. Under a finite limit, `mlockall` would succeed
/// now and make allocations fail later, unless the process has CAP_IPC_LOCK. So it is called with
/// the limit set to zero, which succeeds only with that capability.
fn lock_without_limit() -> nix::Result<()> {
    let flags = MlockAllFlags::MCL_CURRENT | MlockAllFlags::MCL_FUTURE;
    // Lock pages when they are first touched, so that reserved address space does not become
    // resident.
    #[cfg(target_os = "linux")]
    let flags = flags | MlockAllFlags::from_bits_retain(libc::MCL_ONFAULT);
    let (soft, hard) = getrlimit(Resource::RLIMIT_MEMLOCK)?;
    if soft == RLIM_INFINITY {
        return mlockall(flags);
    }
    setrlimit(Resource::RLIMIT_MEMLOCK, 0, hard)?;
    let locked = mlockall(flags);
    setrlimit(Resource::RLIMIT_MEMLOCK, soft, hard).and(locked)
}
