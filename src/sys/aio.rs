//! Many direct reads in one system call, through Linux's asynchronous I/O.
//!
//! io_uring could do the same, but container runtimes forbid it by default.

#![allow(unsafe_code)]

use std::io;
use std::os::fd::{AsRawFd, BorrowedFd};
use std::ptr;

use arrayvec::ArrayVec;
use nix::errno::Errno;

/// The most reads that go to the kernel together.
pub(crate) const MOST_READS: usize = 32;
/// How often a wait for slow reads stops to report those that have ended.
const REPORT_INTERVAL: libc::timespec = libc::timespec { tv_sec: 0, tv_nsec: 100_000_000 };

/// The kernel's `struct iocb`. With the opcode and every flag zero, it asks for a plain read.
#[repr(C)]
#[derive(Default)]
struct Request {
    data: u64,
    key_and_flags: u64,
    opcode_and_priority: u32,
    file: u32,
    buffer: u64,
    bytes: u64,
    offset: u64,
    unused: [u64; 2],
}

/// The kernel's `struct io_event`.
#[repr(C)]
#[derive(Clone, Copy, Default)]
struct Completion {
    data: u64,
    request: u64,
    result: i64,
    unused: i64,
}

pub(crate) struct FileRead<'a> {
    pub(crate) file: BorrowedFd<'a>,
    pub(crate) offset: u64,
    pub(crate) buffer: &'a mut [u8],
}

/// A queue in the kernel. It has no read in flight between calls.
pub(crate) struct AioContext(libc::c_ulong);

impl AioContext {
    pub(crate) fn new() -> io::Result<Self> {
        let mut id: libc::c_ulong = 0;
        // SAFETY: the kernel writes only to `id`.
        Errno::result(unsafe { libc::syscall(libc::SYS_io_setup, MOST_READS, &raw mut id) })?;
        Ok(Self(id))
    }

    /// Makes up to [`MOST_READS`] reads at once, and waits for them all. Returns the context, and a
    /// bit for each read that filled its buffer. `on_progress` is called whenever some have ended.
    pub(crate) fn read(
        self,
        reads: &mut [FileRead<'_>],
        on_progress: impl Fn(),
    ) -> io::Result<(Self, u64)> {
        let request = |(nth, read): (usize, &mut FileRead<'_>)| Request {
            data: nth as u64,
            file: read.file.as_raw_fd() as u32,
            buffer: read.buffer.as_mut_ptr().expose_provenance() as u64,
            bytes: read.buffer.len() as u64,
            offset: read.offset,
            ..Request::default()
        };
        let mut requests: ArrayVec<_, MOST_READS> =
            reads.iter_mut().enumerate().map(request).collect();
        let list: ArrayVec<_, MOST_READS> = requests.iter_mut().map(ptr::from_mut).collect();
        // SAFETY: each request names a buffer that stays borrowed until this function returns. By
        // then its read has ended, either below or in `drop`, which waits for it.
        let submitted =
            unsafe { libc::syscall(libc::SYS_io_submit, self.0, list.len(), list.as_ptr()) };
        let (mut in_flight, mut filled) = (Errno::result(submitted)? as usize, 0);
        let mut completions = [Completion::default(); MOST_READS];
        while in_flight > 0 {
            let ended = self.wait(&mut completions[..in_flight])?;
            for Completion { data, result, .. } in &completions[..ended] {
                filled |= u64::from(*result as u64 == requests[*data as usize].bytes) << data;
            }
            in_flight -= ended;
            if ended > 0 {
                on_progress();
            }
        }
        Ok((self, filled))
    }

    /// Waits until `completions` is full or [`REPORT_INTERVAL`] has passed. Returns how many came.
    fn wait(&self, completions: &mut [Completion]) -> io::Result<usize> {
        let (count, start, timeout) =
            (completions.len(), completions.as_mut_ptr(), REPORT_INTERVAL);
        // SAFETY: the kernel writes at most `count` completions, and only reads the timeout.
        let ended = unsafe {
            libc::syscall(libc::SYS_io_getevents, self.0, count, count, start, &raw const timeout)
        };
        match Errno::result(ended) {
            Err(Errno::EINTR) => Ok(0),
            ended => Ok(ended? as usize),
        }
    }
}

impl Drop for AioContext {
    fn drop(&mut self) {
        // SAFETY: the context is this value's own. The call returns once no read is in flight.
        unsafe { libc::syscall(libc::SYS_io_destroy, self.0) };
    }
}

#[cfg(test)]
mod tests {
    use std::io::Write;
    use std::os::fd::AsFd;

    use super::*;

    #[test]
    fn only_the_reads_that_fill_their_buffers_are_reported() {
        let mut file = tempfile::tempfile().unwrap();
        file.write_all(b"0123456789").unwrap();
        let mut buffers = [[0; 4]; 4];
        let mut reads: Vec<_> = (buffers.iter_mut().zip([6, 8, 0, 100]))
            .map(|(buffer, offset)| FileRead { file: file.as_fd(), offset, buffer })
            .collect();
        let (_, filled) = AioContext::new().unwrap().read(&mut reads, || ()).unwrap();
        assert_eq!((filled, &buffers[0], &buffers[2]), (0b0101, b"6789", b"0123"));
    }
}
