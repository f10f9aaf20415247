//! Many direct reads in one system call, through Linux's asynchronous I/O.
//!
//! io_uring could do the same, but container runtimes forbid it by default.

#![allow(unsafe_code)]

use std::os::fd::{AsRawFd, BorrowedFd};
use std::{io, mem, ptr};

use arrayvec::ArrayVec;
use nix::errno::Errno;

/// The most reads that go to the kernel together.
pub(crate) const MOST_READS: usize = 32;
/// Reads that end within this time are reported together, which saves waking the thread for each.
/// After it, each is reported as it ends, so that a slow read holds up no other.
const PATIENCE: libc::timespec = libc::timespec { tv_sec: 0, tv_nsec: 1_000_000 };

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

    /// Makes up to [`MOST_READS`] reads at once, and gives the context back when all have ended.
    /// `on_end` gets each read's position, and its buffer if that was filled. It is not called for a
    /// read that the kernel has not accepted.
    pub(crate) fn read(
        self,
        reads: &mut [FileRead<'_>],
        mut on_end: impl FnMut(usize, Option<&[u8]>),
    ) -> io::Result<Self> {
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
        let (mut in_flight, mut is_patient) = (Errno::result(submitted)? as usize, true);
        let mut completions = [Completion::default(); MOST_READS];
        while in_flight > 0 {
            let ended = self.wait(&mut completions[..in_flight], mem::take(&mut is_patient))?;
            for &Completion { data, result, .. } in &completions[..ended] {
                let buffer = &*reads[data as usize].buffer;
                on_end(data as usize, (result == buffer.len() as i64).then_some(buffer));
            }
            in_flight -= ended;
        }
        Ok(self)
    }

    /// Waits for one completion, or if `is_patient` for all of them until [`PATIENCE`] has passed.
    /// Returns how many came.
    fn wait(&self, completions: &mut [Completion], is_patient: bool) -> io::Result<usize> {
        let (most, start, patience) = (completions.len(), completions.as_mut_ptr(), PATIENCE);
        let (least, timeout) =
            if is_patient { (most, &raw const patience) } else { (1, ptr::null()) };
        // SAFETY: the kernel writes at most `most` completions, and only reads the timeout.
        let ended =
            unsafe { libc::syscall(libc::SYS_io_getevents, self.0, least, most, start, timeout) };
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
    fn a_read_that_comes_up_short_gives_no_bytes() {
        let mut file = tempfile::tempfile().unwrap();
        file.write_all(b"0123456789").unwrap();
        let mut buffers = [[0; 4]; 4];
        let mut reads: Vec<_> = (buffers.iter_mut().zip([6, 8, 0, 100]))
            .map(|(buffer, offset)| FileRead { file: file.as_fd(), offset, buffer })
            .collect();
        let mut outcomes = Vec::new();
        let note = |nth, bytes: Option<&[u8]>| outcomes.push((nth, bytes.map(<[u8]>::to_vec)));
        AioContext::new().unwrap().read(&mut reads, note).unwrap();
        outcomes.sort();
        let expected = [Some(b"6789".to_vec()), None, Some(b"0123".to_vec()), None];
        assert!(outcomes.into_iter().eq(expected.into_iter().enumerate()));
    }
}
