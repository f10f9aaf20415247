//! Frees a restart file on a RAM disk while it is being loaded. Otherwise the whole file and the
//! whole cache together would need twice `-m`.

use std::fs::File;
use std::io;

/// The file is freed in steps of this size. Only whole pages can be freed, and this is a multiple
/// of every system's page size.
const STEP_BYTES: u64 = 256 << 10;

/// Returns a function that frees the file's memory up to a given offset. Offsets must not decrease.
pub(super) fn releaser(file: &File) -> impl FnMut(u64) {
    let mut released = 0;
    move |offset| {
        let end = offset / STEP_BYTES * STEP_BYTES;
        if released < end {
            released = release(file, released, end - released).map_or_else(
                |error| {
                    log::warn!("the restart file takes its memory until it is loaded: {error}");
                    u64::MAX
                },
                |()| end,
            );
        }
    }
}

/// Frees the memory of a part of the file, which then reads as zeros.
#[cfg(target_os = "linux")]
fn release(file: &File, offset: u64, bytes: u64) -> io::Result<()> {
    use nix::fcntl::{FallocateFlags, fallocate};
    let hole = FallocateFlags::FALLOC_FL_PUNCH_HOLE | FallocateFlags::FALLOC_FL_KEEP_SIZE;
    let number = |number: u64| number.try_into().map_err(io::Error::other);
    Ok(fallocate(file, hole, number(offset)?, number(bytes)?)?)
}

#[cfg(not(target_os = "linux"))]
fn release(_: &File, _: u64, _: u64) -> io::Result<()> {
    Err(io::ErrorKind::Unsupported.into())
}
