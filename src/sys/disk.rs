//! File operations that the flash and restart files need and the standard library lacks.

use std::fs::{File, Metadata};
use std::io::{self, ErrorKind, IoSlice, IoSliceMut};
use std::os::unix::fs::MetadataExt;

use nix::errno::Errno;
use nix::fcntl::{
    FallocateFlags, FcntlArg, OFlag, PosixFadviseAdvice, fallocate, fcntl, posix_fadvise,
};
use nix::sys::statfs::{BTRFS_SUPER_MAGIC, TMPFS_MAGIC, fstatfs};
use rustix::fs::{AtFlags, IFlags, StatxFlags, ioctl_getflags, ioctl_setflags, statx};
use rustix::io::{ReadWriteFlags, preadv2};

/// How much of a file with holes is allocated in one call.
const HOLE_STEP_BYTES: u64 = 8 << 20;

/// Takes a write lock on the file, or returns false if another holder has one. memcached takes the
/// same kind of lock on its extstore file, so the two exclude each other.
pub(crate) fn try_lock(file: &File) -> io::Result<bool> {
    match set_lock(file, libc::F_WRLCK) {
        Err(Errno::EAGAIN | Errno::EACCES) => Ok(false),
        outcome => Ok(outcome.map(|_| true)?),
    }
}

pub(crate) fn unlock(file: &File) -> io::Result<()> {
    Ok(set_lock(file, libc::F_UNLCK).map(drop)?)
}

fn set_lock(file: &File, kind: libc::c_int) -> nix::Result<libc::c_int> {
    let (l_type, l_whence) = (kind as _, libc::SEEK_SET as _);
    let lock = libc::flock { l_type, l_whence, l_start: 0, l_len: 0, l_pid: 0 };
    fcntl(file, FcntlArg::F_OFD_SETLK(&lock))
}

pub(crate) fn allocated_bytes(metadata: &Metadata) -> u64 {
    metadata.blocks() * 512
}

/// Makes the file at least this long, and preallocates its blocks if the file system can.
///
/// It asks only for what is missing, because XFS and ZFS want the whole of a requested range to be
/// free, even the part that the file already has.
pub(crate) fn reserve(file: &File, bytes: u64) -> io::Result<()> {
    let allocate = |start: u64, end: u64| {
        fallocate(file, FallocateFlags::empty(), start as _, (end - start) as _)
    };
    let old_bytes = file.metadata()?.len().min(bytes);
    if old_bytes < bytes {
        match allocate(old_bytes, bytes) {
            Err(Errno::EOPNOTSUPP) => return file.set_len(bytes),
            outcome => outcome?,
        }
    }
    // A copy or a restored backup of the file may have holes.
    for start in (0..old_bytes).step_by(HOLE_STEP_BYTES as usize) {
        if allocated_bytes(&file.metadata()?) >= bytes {
            break;
        }
        match allocate(start, old_bytes.min(start + HOLE_STEP_BYTES)) {
            Err(Errno::EOPNOTSUPP) => break,
            outcome => outcome?,
        }
    }
    Ok(())
}

/// Whether the file's contents are in memory, with no disk behind them.
pub(crate) fn is_in_memory(file: &File) -> bool {
    const RAMFS_MAGIC: u32 = 0x8584_58f6;
    let kind = fstatfs(file).map(|system| system.filesystem_type());
    kind.is_ok_and(|kind| kind == TMPFS_MAGIC || kind.0 as u32 == RAMFS_MAGIC)
}

fn is_on_btrfs(file: &File) -> bool {
    fstatfs(file).is_ok_and(|system| system.filesystem_type() == BTRFS_SUPER_MAGIC)
}

/// Whether the file is on btrfs and lacks the attribute that `chattr +C` sets.
pub(crate) fn is_copy_on_write(file: &File) -> bool {
    is_on_btrfs(file) && !ioctl_getflags(file).is_ok_and(|flags| flags.contains(IFlags::NOCOW))
}

/// Sets the attribute of `chattr +C`, which takes effect only on an empty file.
pub(crate) fn disable_copy_on_write(file: &File) -> io::Result<()> {
    // btrfs refuses the attribute together with that of `chattr +c`.
    let flags = ioctl_getflags(file)? - IFlags::COMPRESSED;
    ioctl_setflags(file, flags | IFlags::NOCOW)?;
    if is_copy_on_write(file) { Err(ErrorKind::Unsupported.into()) } else { Ok(()) }
}

/// The alignment that direct I/O needs to bypass the page cache, or 1 if only a test read can tell.
/// `None` if the page cache cannot be bypassed: tmpfs, copy-on-write btrfs and ext4 with
/// `data=journal` accept `O_DIRECT` but still buffer.
pub(crate) fn least_direct_alignment(file: &File) -> Option<usize> {
    let answer = statx(file, "", AtFlags::EMPTY_PATH, StatxFlags::DIOALIGN).ok();
    match answer.filter(|answer| answer.stx_mask & StatxFlags::DIOALIGN.bits() != 0) {
        _ if is_in_memory(file) || is_copy_on_write(file) => None,
        Some(answer) if answer.stx_dio_offset_align == 0 => None,
        Some(answer) => Some(answer.stx_dio_offset_align.max(answer.stx_dio_mem_align) as usize),
        // Without an answer from statx: btrfs buffers any read that is not of whole blocks.
        None if is_on_btrfs(file) => Some(file.metadata().ok()?.blksize() as usize),
        None => Some(1),
    }
}

/// Turns direct I/O on or off. In both cases it turns the kernel's read-ahead off.
pub(crate) fn set_direct(file: &File, is_direct: bool) -> io::Result<()> {
    let flags = if is_direct { OFlag::O_DIRECT } else { OFlag::empty() };
    // A read that updates the access time can wait for the journal. Only the owner may turn that off.
    fcntl(file, FcntlArg::F_SETFL(flags | OFlag::O_NOATIME))
        .or_else(|_| fcntl(file, FcntlArg::F_SETFL(flags)))?;
    Ok(posix_fadvise(file, 0, 0, PosixFadviseAdvice::POSIX_FADV_RANDOM)?)
}

/// Fills the buffers from the page cache, or else returns false. It does not wait for a read from the
/// disk. Not for a file that is open for direct I/O.
pub(crate) fn read_cached(file: &File, offset: u64, buffers: [&mut [u8]; 2]) -> bool {
    let wanted = buffers[0].len() + buffers[1].len();
    preadv2(file, &mut buffers.map(IoSliceMut::new), offset, ReadWriteFlags::NOWAIT) == Ok(wanted)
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
