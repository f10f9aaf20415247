//! Starts the binary, follows its log and looks at the process from outside.

use std::io::{self, BufRead, BufReader};
use std::net::SocketAddr;
use std::os::fd::OwnedFd;
use std::path::PathBuf;
use std::process::{Child, ChildStderr, Command, ExitStatus, Stdio};
use std::sync::{Arc, Mutex};
use std::thread::{self, JoinHandle};
use std::time::{Duration, Instant};
use std::{env, fs};

use nix::sys::signal::{Signal, kill};
use nix::unistd::Pid;
use rustix::process::{PidfdFlags, pidfd_open, pidfd_send_signal};
use tempfile::TempDir;

use super::{Client, PATIENCE, eventually};

const READY: &str = "listening on ";

/// What becomes of the server's standard error once it has said that it is ready.
#[derive(Clone, Copy, PartialEq)]
pub enum LogPipe {
    Followed,
    NeverRead,
    Closed,
}

/// A command line and the surroundings it runs in.
///
/// `{dir}` in a flag or a variable stands for a temporary directory that lasts as long as the server.
pub struct Launch {
    arguments: Vec<String>,
    variables: Vec<(String, String)>,
    /// A shell command that runs first, in the process that then becomes the server.
    preparation: Option<String>,
    log_pipe: LogPipe,
    directory: TempDir,
}

impl Launch {
    /// The given flags, and a free loopback port.
    pub fn new(flags: &str) -> Self {
        Self::exactly(&format!("-l 127.0.0.1:0 {flags}"))
    }

    /// The given flags and no others.
    pub fn exactly(flags: &str) -> Self {
        Self {
            arguments: flags.split_whitespace().map(String::from).collect(),
            variables: Vec::new(),
            preparation: None,
            log_pipe: LogPipe::Followed,
            directory: tempfile::tempdir().expect("a temporary directory"),
        }
    }

    /// Adds arguments as they are, spaces and all.
    pub fn words(mut self, words: &[&str]) -> Self {
        self.arguments.extend(words.iter().map(|word| word.to_string()));
        self
    }

    pub fn variable(mut self, name: &str, value: &str) -> Self {
        self.variables.push((name.into(), value.into()));
        self
    }

    /// Writes `{dir}/name`.
    pub fn file(self, name: &str, contents: impl AsRef<[u8]>) -> Self {
        fs::write(self.directory.path().join(name), contents).expect("a file for the server");
        self
    }

    /// Runs the server under the shell's `ulimit` with these options.
    pub fn ulimit(self, options: &str) -> Self {
        self.after(&format!("ulimit {options}"))
    }

    /// Runs a shell command first, in the process that then becomes the server.
    pub fn after(mut self, command: &str) -> Self {
        self.preparation = Some(command.into());
        self
    }

    pub fn log_pipe(mut self, log_pipe: LogPipe) -> Self {
        self.log_pipe = log_pipe;
        self
    }

    /// Returns as soon as the process exists.
    pub fn spawn(self) -> Server {
        let mut child = self.command().spawn().expect("the binary runs");
        let pipe = child.stderr.take().expect("standard error is piped");
        let log = Arc::default();
        let follower = thread::spawn({
            let log = Arc::clone(&log);
            move || follow(pipe, &log, self.log_pipe)
        });
        Server {
            child,
            successors: Vec::new(),
            completed_upgrades: 0,
            log,
            follower,
            directory: self.directory,
        }
    }

    /// Returns once the server is ready.
    #[track_caller]
    pub fn start(self) -> Server {
        let mut server = self.spawn();
        assert!(server.becomes_ready(), "the server did not start");
        server
    }

    /// Expects start-up to fail with a message that holds `cause`, and returns the message.
    #[track_caller]
    pub fn expect_refusal(self, cause: &str) -> String {
        let arguments = self.arguments.join(" ");
        let mut server = self.spawn();
        assert!(!server.becomes_ready(), "`{arguments}` was accepted");
        let status = server.wait_for_exit();
        assert!(status.code().is_some_and(|code| code != 0), "`{arguments}` ended with {status}");
        let message = server.log();
        assert!(
            message.to_lowercase().contains(&cause.to_lowercase()),
            "the refusal of `{arguments}` does not mention {cause:?}"
        );
        message
    }

    /// Expects the process to succeed at once, and returns its standard output.
    #[track_caller]
    pub fn output(self) -> String {
        let output = self.command().stdout(Stdio::piped()).output().expect("the binary runs");
        assert!(output.status.success(), "{output:?}");
        String::from_utf8(output.stdout).expect("text on standard output")
    }

    fn command(&self) -> Command {
        let binary = env::var_os("EBBCACHE_TEST_BINARY")
            .unwrap_or_else(|| env!("CARGO_BIN_EXE_ebbcache").into());
        let mut command = match &self.preparation {
            None => Command::new(binary),
            Some(command) => {
                let mut shell = Command::new("/bin/sh");
                shell.arg("-c").arg(format!(r#"{command} && exec "$0" "$@""#)).arg(binary);
                shell
            }
        };
        let directory = self.directory.path().to_string_lossy();
        let expand = |text: &String| text.replace("{dir}", &directory);
        for inherited in ["EBBCACHE_LISTEN", "MEMCACHED_SASL_PWDB", "RUST_LOG"] {
            command.env_remove(inherited);
        }
        command
            .args(self.arguments.iter().map(expand))
            .envs(self.variables.iter().map(|(name, value)| (name, expand(value))))
            .stdin(Stdio::null())
            .stdout(Stdio::null())
            .stderr(Stdio::piped());
        command
    }
}

/// Copies lines into `log`. A pipe that must stay open unread is handed back.
fn follow(pipe: ChildStderr, log: &Mutex<String>, mode: LogPipe) -> Option<BufReader<ChildStderr>> {
    let mut pipe = BufReader::new(pipe);
    loop {
        let mut line = Vec::new();
        if pipe.read_until(b'\n', &mut line).unwrap_or(0) == 0 {
            return None;
        }
        let line = String::from_utf8_lossy(&line);
        log.lock().unwrap().push_str(&line);
        if mode != LogPipe::Followed && line.contains(READY) {
            return (mode == LogPipe::NeverRead).then_some(pipe);
        }
    }
}

/// A server process, killed when dropped. Its log is shown when the test fails.
pub struct Server {
    child: Child,
    /// The processes that have replaced it. A handle cannot come to mean another process.
    successors: Vec<(Pid, OwnedFd)>,
    completed_upgrades: usize,
    log: Arc<Mutex<String>>,
    follower: JoinHandle<Option<BufReader<ChildStderr>>>,
    directory: TempDir,
}

impl Server {
    #[track_caller]
    pub fn start(flags: &str) -> Self {
        Launch::new(flags).start()
    }

    /// Waits until the server is ready, or has ended without ever being so.
    #[track_caller]
    pub fn becomes_ready(&mut self) -> bool {
        eventually("the server is ready or gone", || {
            self.follower.is_finished() || self.log().contains(READY)
        });
        self.log().contains(READY)
    }

    /// The TCP listeners, in the order of their flags.
    pub fn addresses(&self) -> Vec<SocketAddr> {
        let log = self.log();
        let (_, rest) = log.split_once(READY).expect("the server is ready");
        let line = rest.lines().next().unwrap_or_default();
        line.split([',', ' ']).filter_map(|word| word.parse().ok()).collect()
    }

    pub fn address(&self) -> SocketAddr {
        *self.addresses().first().expect("a TCP listener")
    }

    #[track_caller]
    pub fn connect(&self) -> Client {
        Client::connect(self.address())
    }

    /// Waits until a new connection is served, for a server that is turning them away.
    #[track_caller]
    pub fn expect_recovery(&self) {
        eventually("a new client is served", || self.connect().is_answered());
        self.connect().expect_service();
    }

    /// The path of `{dir}/name`.
    pub fn path(&self, name: &str) -> PathBuf {
        self.directory.path().join(name)
    }

    pub fn log(&self) -> String {
        self.log.lock().unwrap().clone()
    }

    /// Waits for a log line that holds `text`, and returns it.
    #[track_caller]
    pub fn wait_for_log(&self, text: &str) -> String {
        eventually(&format!("the log says {text:?}"), || self.log().contains(text));
        self.log().lines().find(|line| line.contains(text)).expect("one line holds it").into()
    }

    /// The process that serves now.
    pub fn pid(&self) -> Pid {
        self.successors.last().map_or(Pid::from_raw(self.child.id().cast_signed()), |(pid, _)| *pid)
    }

    #[track_caller]
    pub fn upgrade(&mut self) {
        self.begin_upgrade();
        self.finish_upgrade();
    }

    /// Sends SIGUSR2, and waits until the new process serves.
    #[track_caller]
    pub fn begin_upgrade(&mut self) {
        let (start, deadline) = (self.log.lock().unwrap().len(), Instant::now() + PATIENCE);
        self.signal(Signal::SIGUSR2);
        let pid = loop {
            let news = self.log.lock().unwrap()[start..].to_owned();
            assert!(Instant::now() < deadline && !news.contains("failed"), "no upgrade: {news}");
            if let Some((before, _)) = news.split_once(", which is ebbcache") {
                break before.rsplit(' ').next().unwrap().parse().expect("a process id");
            }
            thread::sleep(Duration::from_millis(1));
        };
        let handle = pidfd_open(rustix::process::Pid::from_raw(pid).unwrap(), PidfdFlags::empty());
        self.successors.push((Pid::from_raw(pid), handle.expect("the new process is running")));
    }

    /// Waits until the old process has handed everything over.
    #[track_caller]
    pub fn finish_upgrade(&mut self) {
        self.completed_upgrades += 1;
        eventually("the upgrade is complete", || {
            self.log().matches("the upgrade is complete").count() >= self.completed_upgrades
        });
    }

    /// For when the new process has died, and the old one serves again.
    pub fn forget_successor(&mut self) {
        self.successors.pop();
    }

    #[track_caller]
    pub fn wait_for_first_process(&mut self) -> ExitStatus {
        eventually("the first process exits", || self.child.try_wait().unwrap().is_some());
        self.child.wait().unwrap()
    }

    pub fn signal(&self, signal: Signal) {
        kill(self.pid(), signal).expect("the server can be signalled");
    }

    /// Waits until the process has ended and its log is complete.
    #[track_caller]
    pub fn wait_for_exit(&mut self) -> ExitStatus {
        eventually("the server exits", || {
            self.child.try_wait().unwrap().is_some() && self.follower.is_finished()
        });
        self.child.wait().unwrap()
    }

    /// Resident memory apart from the program's code, whose size depends on the build profile.
    pub fn resident_bytes(&self) -> u64 {
        self.status_bytes("VmRSS") - self.status_bytes("RssFile")
    }

    /// Resident memory that no file is behind. Zero once the process has ended.
    pub fn anonymous_bytes(&self) -> u64 {
        anonymous_bytes_of(self.pid())
    }

    /// The highest that [`Self::resident_bytes`] has been.
    pub fn peak_resident_bytes(&self) -> u64 {
        self.status_bytes("VmHWM") - self.status_bytes("RssFile")
    }

    pub fn open_files(&self) -> usize {
        fs::read_dir(format!("/proc/{}/fd", self.pid())).expect("/proc").count()
    }

    /// Processor time that the process uses while this thread sleeps for `period`.
    pub fn processor_time_during(&self, period: Duration) -> Duration {
        let clock = nix::time::clock_getcpuclockid(self.pid()).expect("the server's clock");
        let now = || Duration::from(clock.now().expect("the server is running"));
        let before = now();
        thread::sleep(period);
        now() - before
    }

    /// The words after `label` on its line of `/proc/PID/file`.
    pub fn proc_entry(&self, file: &str, label: &str) -> Vec<String> {
        let text = fs::read_to_string(format!("/proc/{}/{file}", self.pid())).expect("/proc");
        let rest = text.lines().find_map(|line| line.strip_prefix(label));
        let rest = rest.unwrap_or_else(|| panic!("no {label} in the server's {file}"));
        rest.split_whitespace().map(String::from).collect()
    }

    /// A size from `/proc/PID/status`.
    pub fn status_bytes(&self, name: &str) -> u64 {
        self.proc_entry("status", &format!("{name}:"))[0].parse::<u64>().expect("kibibytes") * 1024
    }
}

/// Zero once the process has ended.
pub fn anonymous_bytes_of(pid: Pid) -> u64 {
    let status = fs::read_to_string(format!("/proc/{pid}/status")).unwrap_or_default();
    let size = status.lines().find_map(|line| line.strip_prefix("RssAnon:")?.strip_suffix("kB"));
    size.map_or(0, |size| size.trim().parse::<u64>().expect("kibibytes") * 1024)
}

impl Drop for Server {
    fn drop(&mut self) {
        for (_, handle) in &self.successors {
            // It fails for a process that has ended.
            _ = pidfd_send_signal(handle, rustix::process::Signal::KILL);
        }
        let ended = self.child.try_wait();
        // Both fail only for a process that has already been reaped.
        let _: io::Result<_> = self.child.kill().and_then(|()| self.child.wait());
        let log = self.log();
        if thread::panicking() {
            let lines: Vec<_> = log.lines().collect();
            let tail = lines[lines.len().saturating_sub(40)..].join("\n");
            eprintln!("the server's exit status was {ended:?}, and its log ends:\n{tail}");
        } else {
            assert!(!log.contains("panicked"), "the server panicked:\n{log}");
        }
    }
}
