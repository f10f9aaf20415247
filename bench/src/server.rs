//! Starts and stops the servers under measurement.

use std::fs;
use std::net::{Ipv4Addr, SocketAddr, TcpListener};
use std::path::{Path, PathBuf};
use std::process::{Child, Command, Stdio};
use std::thread::sleep;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, bail, ensure};
use nix::sys::signal::{Signal, kill};
use nix::unistd::Pid;
use tempfile::NamedTempFile;

use crate::connection::Connection;
use crate::process::{Core, Pinned, Process};
use crate::responder;
use crate::tls::Identity;

/// Long enough to save or load a restart file on a slow disk.
const PATIENCE: Duration = Duration::from_secs(120);
const POLL_INTERVAL: Duration = Duration::from_millis(2);

#[derive(Clone, Copy, PartialEq)]
pub enum Kind {
    Ebbcache,
    Baseline,
    Memcached,
    Pogocache,
    Responder,
}

impl Kind {
    pub fn is_own(self) -> bool {
        matches!(self, Kind::Ebbcache | Kind::Baseline)
    }

    pub fn name(self) -> &'static str {
        match self {
            Kind::Ebbcache => "ebbcache",
            Kind::Baseline => "baseline",
            Kind::Memcached => "memcached",
            Kind::Pogocache => "pogocache",
            Kind::Responder => "no store",
        }
    }
}

/// A server program: one column of the table.
#[derive(Clone)]
pub struct Contender {
    pub kind: Kind,
    pub label: String,
    program: PathBuf,
    flags: Vec<String>,
}

/// How a workload wants its server. Whatever it leaves out stays at the server's default.
#[derive(Clone, Copy, Default)]
pub struct Launch<'a> {
    pub memory_mib: u64,
    pub one_worker: bool,
    /// Confines the whole process to the server's core.
    pub pinned: bool,
    pub max_connections: Option<usize>,
    pub tls: bool,
    pub flags: &'a [&'a str],
    /// A program, with its arguments, that runs the server in its own process.
    pub under: &'a [&'a str],
}

impl Launch<'_> {
    pub fn memory(memory_mib: u64) -> Self {
        Launch { memory_mib, ..Launch::default() }
    }

    pub fn one_core(memory_mib: u64) -> Self {
        Launch { one_worker: true, pinned: true, ..Launch::memory(memory_mib) }
    }
}

impl Contender {
    pub fn new(kind: Kind, program: &Path, flags: &str) -> Result<Self> {
        let version = Command::new(program).arg("--version").output();
        let version = version.with_context(|| format!("cannot run {}", program.display()))?;
        let version = String::from_utf8_lossy(&version.stdout);
        let label = match version.split_whitespace().nth(1) {
            Some(number) if !kind.is_own() => format!("{} {number}", kind.name()),
            _ => kind.name().to_owned(),
        };
        let flags = flags.split_whitespace().map(str::to_owned).collect();
        Ok(Contender { kind, label, program: program.to_owned(), flags })
    }

    /// Whether `--flags` has given it `--guarantee 20`, for which other targets hold.
    pub fn has_low_guarantee(&self) -> bool {
        self.flags.windows(2).any(|pair| pair == ["--guarantee", "20"])
    }

    /// Returns once the server answers.
    pub fn start(&self, launch: Launch) -> Result<Server> {
        let address = TcpListener::bind((Ipv4Addr::LOCALHOST, 0))?.local_addr()?;
        let tls = launch.tls.then(Identity::generate).transpose()?;
        let log = NamedTempFile::new()?;
        let mut command = self.command(launch, address.port());
        if let Some(identity) = &tls {
            command.args(["-Z", "-o", &identity.server_options()]);
        }
        command.stdin(Stdio::null()).stdout(Stdio::null()).stderr(log.reopen()?);
        let child = {
            let _pinned = launch.pinned.then(|| Pinned::to(Core::Server)).transpose()?;
            command.spawn()?
        };
        let process = Process(Pid::from_raw(child.id().try_into()?));
        let mut server = Server { address, process, child, tls, log };
        server.wait_until_ready()?;
        Ok(server)
    }

    fn command(&self, launch: Launch, port: u16) -> Command {
        let [host, memory, threads, connections] = match self.kind {
            Kind::Pogocache => ["-h", "--maxmemory", "--threads", "--maxconns"],
            _ => ["-l", "-m", "-t", "-c"],
        };
        let unit = if self.kind == Kind::Pogocache { "mb" } else { "" };
        let mut words = launch.under.iter().map(Path::new).chain([self.program.as_path()]);
        let mut command = Command::new(words.next().expect("the program is among the words"));
        command.args(words);
        command.args((self.kind == Kind::Responder).then_some(responder::FLAG));
        command.args([host, "127.0.0.1", "-p", &port.to_string()]);
        command.args([memory, &format!("{}{unit}", launch.memory_mib)]);
        if launch.one_worker {
            command.args([threads, "1"]);
        }
        if let Some(count) = launch.max_connections {
            command.args([connections, &count.to_string()]);
        }
        command.args(match self.kind {
            // memcached refuses to run as root without -u, and ignores it for other users.
            Kind::Memcached => &["-u", "root"][..],
            // The others always keep a CAS token.
            Kind::Pogocache => &["--cas", "yes"],
            Kind::Ebbcache | Kind::Baseline | Kind::Responder => &[],
        });
        command.args(launch.flags).args(&self.flags);
        command
    }
}

/// A running server, killed when dropped.
pub struct Server {
    pub address: SocketAddr,
    pub process: Process,
    child: Child,
    tls: Option<Identity>,
    log: NamedTempFile,
}

impl Server {
    pub fn connect(&self) -> Result<Connection> {
        Connection::open(self.address, self.tls.as_ref())
    }

    /// Asks for a graceful stop and waits for it.
    pub fn stop(mut self) -> Result<()> {
        kill(self.process.0, Signal::SIGUSR1)?;
        let start = Instant::now();
        while start.elapsed() < PATIENCE {
            if let Some(status) = self.child.try_wait()? {
                ensure!(status.success(), "{status}: {}", self.last_words());
                return Ok(());
            }
            sleep(POLL_INTERVAL);
        }
        bail!("did not stop within {} s", PATIENCE.as_secs())
    }

    fn wait_until_ready(&mut self) -> Result<()> {
        let start = Instant::now();
        while start.elapsed() < PATIENCE {
            ensure!(self.child.try_wait()?.is_none(), "did not start: {}", self.last_words());
            // A connection alone proves nothing. Another thread's child holds a copy of the socket
            // that chose the port until it calls `exec`, and then that connection is reset.
            if let Ok(pid) = self.connect().and_then(|mut connection| connection.stat("pid")) {
                // The port was free a moment ago, but load must never reach a stranger.
                let is_ours = pid == f64::from(self.child.id());
                ensure!(is_ours, "another process answers on {}", self.address);
                return Ok(());
            }
            sleep(POLL_INTERVAL);
        }
        bail!("did not listen within {} s", PATIENCE.as_secs())
    }

    fn last_words(&self) -> String {
        let log = fs::read_to_string(self.log.path()).unwrap_or_default();
        let error = log.lines().find(|line| line.to_lowercase().contains("error"));
        error.or(log.lines().last()).unwrap_or("nothing logged").to_owned()
    }
}

impl Drop for Server {
    fn drop(&mut self) {
        if let Ok(Some(status)) = self.child.try_wait()
            && !status.success()
        {
            eprintln!("a server ended by itself with {status}: {}", self.last_words());
        }
        // Both fail only if the process is gone already.
        let _ = self.child.kill();
        let _ = self.child.wait();
    }
}
