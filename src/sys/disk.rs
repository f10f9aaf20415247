//! What a flash file needs of the system, beyond the standard library.

use std::fs::File;
use std::io::{self, ErrorKind, IoSlice};

use nix::errno::Errno;
use nix::fcntl::{
    FallocateFlags, FcntlArg, OFlag, PosixFadviseAdvice, fallocate, fcntl, posix_fadvise,
};

/// False if anyone else has a lock. It is of the kind that memcached takes on its own file.
pub(crate) fn try_lock(file: &File) -> io::Result<bool> {
    let (l_type, l_whence) = (libc::F_WRLCK as _, libc::SEEK_SET as _);
    let lock = libc::flock { l_type, l_whence, l_start: 0, l_len: 0, l_pid: 0 };
    match fcntl(file, FcntlArg::F_OFD_SETLK(&lock)) {
        Err(Errno::EAGAIN | Errno::EACCES) => Ok(false),
        outcome => Ok(outcome.map(|_| true)?),
    }
}

/// Makes the file at least this long, with its blocks set aside where the file system can do that.
pub(crate) fn reserve(file: &File, bytes: u64) -> io::Result<()> {
    match fallocate(file, FallocateFlags::empty(), 0, bytes as _) {
        Err(Errno::EOPNOTSUPP) => file.set_len(bytes.max(file.metadata()?.len())),
        outcome => Ok(outcome?),
    }
}

/// Either way, nothing is read ahead.
pub(crate) fn set_direct(file: &File, is_direct: bool) -> io::Result<()> {
    fcntl(file, FcntlArg::F_SETFL(if is_direct { OFlag::O_DIRECT } else { OFlag::empty() }))?;
    Ok(posix_fadvise(file, 0, 0, PosixFadviseAdvice::POSIX_FADV_RANDOM)?)
}

pub(crate) fn write_all_at(
    file: &File,
    mut slices: &mut [IoSlice<'_>],
    mut offset: u64,
) -> io::Result<()> {
    while !slices.is_empty() {
        match nix::sys::uio::pwritev(file, slices, offset as _) {
            Err(Errno::EINTR) => {}
            Err(error) => return Err(error.into()),
            Ok(0) => return Err(ErrorKind::WriteZero.into()),
            Ok(bytes) => {
                IoSlice::advance_slices(&mut slices, bytes);
                offset += bytes as u64;
            }
        }
    }
    Ok(())
}
