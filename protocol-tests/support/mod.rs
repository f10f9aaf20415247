//! The harness: starts servers, talks to them and waits for what they do in the background.

pub mod binary;
pub mod certificates;
mod client;
mod commands;
#[path = "../../src/cache/compression/records.rs"]
mod records;
mod relay;
mod server;
mod stats;

use std::io::Write;
use std::ops::{Deref, DerefMut};
use std::time::{Duration, Instant, SystemTime};
use std::{env, io, thread};

use nix::sys::resource::{Resource, getrlimit, setrlimit};
use nix::unistd::geteuid;
use parking_lot::{Mutex, MutexGuard};

pub use client::Client;
pub use commands::{Item, set_request};
pub use records::record;
pub use relay::{Relay, Weather};
pub use server::{Launch, LogPipe, Server, anonymous_bytes_of};
pub use stats::{Stats, field};

pub const MIB: u64 = 1 << 20;

/// How far resident memory may exceed `-m` while no transfer is in progress. An emulator and its
/// translated code are part of the server's process, so they get 48 MiB more.
pub const OVERHEAD_BYTES: u64 =
    if option_env!("EBBCACHE_EMULATED").is_some() { 56 } else { 8 } * MIB;

/// How long a test waits before it fails. Long, because only a failing test ever waits it out.
pub const PATIENCE: Duration = Duration::from_secs(30);

/// A server and one client of it, which is all that most tests need.
pub struct Conversation {
    client: Client,
    pub server: Server,
}

impl Conversation {
    pub fn start() -> Self {
        Self::with_flags("")
    }

    pub fn with_flags(flags: &str) -> Self {
        let server = Server::start(&format!("--test-clock {flags}"));
        Self { client: server.connect(), server }
    }
}

impl Deref for Conversation {
    type Target = Client;

    fn deref(&self) -> &Client {
        &self.client
    }
}

impl DerefMut for Conversation {
    fn deref_mut(&mut self) -> &mut Client {
        &mut self.client
    }
}

/// Polls until `holds` returns true.
#[track_caller]
pub fn eventually(what: &str, mut holds: impl FnMut() -> bool) {
    let deadline = Instant::now() + PATIENCE;
    while !holds() {
        assert!(Instant::now() < deadline, "gave up waiting until {what}");
        thread::sleep(Duration::from_millis(10));
    }
}

pub fn number_from_environment(name: &str) -> Option<u64> {
    let text = env::var(name).ok()?;
    Some(text.parse().unwrap_or_else(|_| panic!("{name} must be a whole number, not {text:?}")))
}

/// A generator whose seed is printed, so that a failure can be replayed.
pub fn seeded_random() -> fastrand::Rng {
    let seed = number_from_environment("EBBCACHE_SEED").unwrap_or_else(|| fastrand::u64(..));
    println!("EBBCACHE_SEED={seed}");
    fastrand::Rng::with_seed(seed)
}

/// Bytes without a period, so that a misplaced chunk shows. A length always gives the same bytes.
pub fn noise(length: usize) -> Vec<u8> {
    let mut bytes = vec![0; length];
    fastrand::Rng::with_seed(length as u64).fill(&mut bytes);
    bytes
}

/// If not, says what goes untested, in a way that the harness does not capture.
pub fn is_root_for(what: &str) -> bool {
    let is_root = geteuid().is_root();
    if !is_root {
        writeln!(io::stderr(), "SKIPPED, since it needs root: {what}").expect("standard error");
    }
    is_root
}

pub fn unix_time() -> u64 {
    SystemTime::UNIX_EPOCH.elapsed().expect("the clock is past 1970").as_secs()
}

/// Lets one test at a time open hundreds of sockets, and says how many it may open. Raises the
/// soft limit on open files to the hard limit first.
pub fn socket_allowance() -> (MutexGuard<'static, ()>, u64) {
    const LEFT_FOR_OTHER_TESTS: u64 = 400;
    static TURN: Mutex<()> = Mutex::new(());
    let (_, hard) = getrlimit(Resource::RLIMIT_NOFILE).expect("the open-file limit");
    setrlimit(Resource::RLIMIT_NOFILE, hard, hard).expect("the soft limit can reach the hard");
    (TURN.lock(), hard - LEFT_FOR_OTHER_TESTS)
}
