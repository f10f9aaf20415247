//! Keeping CAP_IPC_LOCK, for `-k`, when `-u` gives up root.

#![allow(unsafe_code)]

use nix::errno::Errno;

/// Runs `change_user`. Afterwards this thread, and the threads that it starts, keep CAP_IPC_LOCK if
/// it was held before, and no other capability.
#[cfg(target_os = "linux")]
pub(crate) fn keep_locking_across<E: From<Errno>>(
    change_user: impl FnOnce() -> Result<(), E>,
) -> Result<(), E> {
    use nix::sys::prctl::set_keepcaps;
    const IPC_LOCK: u32 = 1 << 14;

    // If keeping capabilities is forbidden, changing the user clears them all, and `-k` later
    // reports that it cannot lock memory.
    if set_keepcaps(true).is_err() {
        return change_user();
    }
    change_user()?;
    set_keepcaps(false)?;
    // `-u root` gives up nothing.
    if !nix::unistd::geteuid().is_root() {
        set_capabilities(IPC_LOCK).or_else(|_| set_capabilities(0))?;
    }
    Ok(())
}

/// Limits this thread's effective and permitted capabilities to `mask`, which covers the first 32.
#[cfg(target_os = "linux")]
fn set_capabilities(mask: u32) -> nix::Result<()> {
    const VERSION_3: u32 = 0x2008_0522;
    const THIS_THREAD: u32 = 0;
    let mut header = [VERSION_3, THIS_THREAD];
    // Effective, permitted and inheritable, for the low capabilities and then for the high.
    let sets = [[mask, mask, 0], [0; 3]];
    // SAFETY: both arrays have the layout of version 3, and outlive the call.
    let outcome = unsafe { libc::syscall(libc::SYS_capset, header.as_mut_ptr(), sets.as_ptr()) };
    Errno::result(outcome).map(drop)
}

#[cfg(not(target_os = "linux"))]
pub(crate) fn keep_locking_across<E: From<Errno>>(
    change_user: impl FnOnce() -> Result<(), E>,
) -> Result<(), E> {
    change_user()
}
