//! Makes a running server's disk slow or faulty, by tracing the threads that use it.

use std::fs;
use std::process::{Child, Command, Stdio};

use nix::sys::ptrace;
use nix::sys::signal::{Signal, kill};
use nix::sys::wait::{WaitPidFlag, waitpid};
use nix::unistd::Pid;

use crate::support::{Server, eventually};

/// The threads whose names start with `prefix`.
fn threads(server: &Server, prefix: &str) -> Vec<Pid> {
    let tasks = fs::read_dir(format!("/proc/{}/task", server.pid())).unwrap().flatten();
    let all = tasks.map(|task| Pid::from_raw(task.file_name().to_str().unwrap().parse().unwrap()));
    let threads: Vec<_> = all.filter(|&thread| read(thread, "comm").starts_with(prefix)).collect();
    assert!(!threads.is_empty(), "no thread is named {prefix}");
    threads
}

fn read(thread: Pid, file: &str) -> String {
    fs::read_to_string(format!("/proc/{thread}/{file}")).unwrap()
}

/// Stops the threads that use the disk for as long as it lasts, as a disk that hangs would.
pub struct Stall(Vec<Pid>);

impl Stall {
    pub fn begin(server: &Server) -> Self {
        let threads = threads(server, "flash-");
        assert!(threads.len() > 4);
        for &thread in &threads {
            // Asleep, it holds no lock.
            eventually("the thread sleeps", || read(thread, "status").contains("S (sleeping)"));
            ptrace::seize(thread, ptrace::Options::empty()).expect("a child can be traced");
            ptrace::interrupt(thread).unwrap();
            waitpid(thread, Some(WaitPidFlag::__WALL)).unwrap();
        }
        Self(threads)
    }
}

impl Drop for Stall {
    fn drop(&mut self) {
        self.0.iter().for_each(|&thread| _ = ptrace::detach(thread, None));
    }
}

/// Has `strace` delay or fail some threads' system calls for as long as it lasts.
pub struct Injection(Child);

impl Injection {
    /// `fault` is in the syntax of strace's `--inject`, such as `error=EIO:when=1..3`.
    pub fn begin(server: &Server, thread_prefix: &str, call: &str, fault: &str) -> Self {
        Self::of_several(server, thread_prefix, &[(call, fault)])
    }

    /// A fault in each of the readers' reads. Asynchronous I/O is refused, or it would pass them by.
    pub fn into_reads(server: &Server, fault: &str) -> Self {
        Self::of_several(server, "flash-read", &[("pread64", fault), ("io_submit", "error=EPERM")])
    }

    fn of_several(server: &Server, thread_prefix: &str, faults: &[(&str, &str)]) -> Self {
        let threads = threads(server, thread_prefix);
        let calls: Vec<_> = faults.iter().map(|&(call, _)| call).collect();
        let strace = Command::new("strace")
            .arg(format!("--trace={}", calls.join(",")))
            .args(faults.iter().map(|(call, fault)| format!("--inject={call}:{fault}")))
            .args(threads.iter().map(|thread| format!("--attach={thread}")))
            .stderr(Stdio::null())
            .spawn();
        let injection = Self(strace.expect("strace is installed"));
        let is_traced = |&thread: &Pid| !read(thread, "status").contains("TracerPid:\t0\n");
        eventually("strace has attached", || threads.iter().all(is_traced));
        injection
    }
}

impl Drop for Injection {
    fn drop(&mut self) {
        _ = kill(Pid::from_raw(self.0.id().cast_signed()), Signal::SIGTERM);
        _ = self.0.wait();
    }
}
