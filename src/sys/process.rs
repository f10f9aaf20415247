//! Forking, for `-d`.

#![allow(unsafe_code)]

use std::{fs, io};

use nix::unistd::ForkResult;

/// Forks the process, which must not have started a thread yet.
pub(crate) fn fork() -> io::Result<ForkResult> {
    if fs::read_dir("/proc/self/task").is_ok_and(|threads| threads.count() > 1) {
        return Err(io::Error::other("the process has already started threads"));
    }
    // SAFETY: with a single thread, no lock or allocator state can be copied in mid-update, so
    // the child may go on to run any code.
    Ok(unsafe { nix::unistd::fork() }?)
}
