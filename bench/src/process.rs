//! What Linux knows about a process, and which core the driver runs on.

use std::fs;
use std::time::Duration;

use anyhow::{Context, Result, bail};
use nix::sched::{CpuSet, sched_getaffinity, sched_setaffinity};
use nix::sys::resource::{Resource, getrlimit, setrlimit};
use nix::time::clock_getcpuclockid;
use nix::unistd::Pid;

const THIS_THREAD: Pid = Pid::from_raw(0);

#[derive(Clone, Copy)]
pub struct Process(pub Pid);

impl Process {
    pub fn resident_mib(self) -> Result<f64> {
        self.memory_mib("smaps_rollup", "Rss:")
    }

    /// Less exact than [`resident_mib`](Self::resident_mib), which holds up a large process while it
    /// counts.
    pub fn rough_resident_mib(self) -> Result<f64> {
        self.memory_mib("status", "VmRSS:")
    }

    pub fn peak_resident_mib(self) -> Result<f64> {
        self.memory_mib("status", "VmHWM:")
    }

    fn memory_mib(self, file: &str, field: &str) -> Result<f64> {
        let text = fs::read_to_string(format!("/proc/{}/{file}", self.0)).unwrap_or_default();
        let kib = text.lines().find_map(|line| line.strip_prefix(field)?.strip_suffix("kB"));
        Ok(kib.context("the server has exited")?.trim().parse::<f64>()? / 1024.0)
    }

    /// User and system time of all threads.
    pub fn cpu_time(self) -> Result<Duration> {
        Ok(clock_getcpuclockid(self.0)?.now()?.into())
    }

    pub fn thread_cpu_time(self, name: &str) -> Result<Duration> {
        for task in fs::read_dir(format!("/proc/{}/task", self.0))? {
            let task = task?.path();
            if fs::read_to_string(task.join("comm"))?.trim_end() == name {
                let schedstat = fs::read_to_string(task.join("schedstat"))?;
                let nanos = schedstat.split(' ').next().unwrap_or_default();
                return Ok(Duration::from_nanos(nanos.parse()?));
            }
        }
        bail!("no thread named {name}")
    }
}

pub fn raise_open_file_limit() -> Result<()> {
    let (_, hard) = getrlimit(Resource::RLIMIT_NOFILE)?;
    Ok(setrlimit(Resource::RLIMIT_NOFILE, hard, hard)?)
}

#[derive(Clone, Copy)]
pub enum Core {
    Driver,
    Server,
}

/// Holds this thread on one core until dropped. A process started meanwhile stays there.
pub struct Pinned {
    allowed: CpuSet,
}

impl Pinned {
    pub fn to(core: Core) -> Result<Self> {
        let allowed = sched_getaffinity(THIS_THREAD)?;
        let mut cores = (0..CpuSet::count()).filter(|&index| allowed.is_set(index) == Ok(true));
        let mut only = CpuSet::new();
        only.set(cores.nth(core as usize).context("this workload needs two cores")?)?;
        sched_setaffinity(THIS_THREAD, &only)?;
        Ok(Pinned { allowed })
    }
}

impl Drop for Pinned {
    fn drop(&mut self) {
        sched_setaffinity(THIS_THREAD, &self.allowed).expect("these cores were allowed before");
    }
}
