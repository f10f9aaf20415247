//! `-m auto` and `-m PERCENT%`, under a real cgroup limit.

use std::io::{self, Write};
use std::path::{Path, PathBuf};
use std::{fs, thread};

use nix::sys::signal::Signal;

use crate::support::certificates::Authority;
use crate::support::{Client, Launch, MIB, Server, is_root_for, set_request};

/// A memory cgroup below that of the tests. Drop its servers before dropping it.
struct Cgroup {
    folder: PathBuf,
    peak_file: &'static str,
}

impl Cgroup {
    /// Returns `None`, and says so, where no cgroup can be made.
    fn with_limit(limit_mib: u64) -> Option<Self> {
        const WHAT: &str = "a memory limit from a cgroup";
        if !is_root_for(WHAT) {
            return None;
        }
        // The harness would capture `eprintln!`.
        let report = |error: &io::Error| {
            writeln!(io::stderr(), "SKIPPED, since no cgroup can be made ({error}): {WHAT}")
                .expect("standard error")
        };
        Self::create(limit_mib).inspect_err(report).ok()
    }

    fn create(limit_mib: u64) -> io::Result<Self> {
        let memberships = fs::read_to_string("/proc/self/cgroup")?;
        let group_after =
            |label| memberships.lines().find_map(|line| Some(line.split_once(label)?.1));
        let (parent, limit_file, peak_file) = match group_after(":memory:/") {
            Some(v1) => {
                (Path::new("memory").join(v1), "memory.limit_in_bytes", "memory.max_usage_in_bytes")
            }
            None => (group_after("0::/").unwrap_or("").into(), "memory.max", "memory.peak"),
        };
        let name = format!("ebbcache-test-{}", fastrand::u64(..));
        let cgroup =
            Self { folder: Path::new("/sys/fs/cgroup").join(parent).join(name), peak_file };
        fs::create_dir(&cgroup.folder)?;
        fs::write(cgroup.folder.join(limit_file), (limit_mib * MIB).to_string())?;
        Ok(cgroup)
    }

    fn confine(&self, launch: Launch) -> Launch {
        launch.after(&format!("echo $$ >'{}/cgroup.procs'", self.folder.display()))
    }

    fn peak_bytes(&self) -> u64 {
        fs::read_to_string(self.folder.join(self.peak_file)).unwrap().trim().parse().unwrap()
    }
}

impl Drop for Cgroup {
    fn drop(&mut self) {
        // It is not there if making it failed.
        let _: io::Result<_> = fs::remove_dir(&self.folder);
    }
}

/// 32 clients write and read back 384 MB in all, in values of up to `largest_bytes`.
fn overfill(connect: impl Fn() -> Client + Sync, largest_bytes: usize) {
    thread::scope(|scope| {
        for number in 0..32 {
            let connect = &connect;
            scope.spawn(move || {
                let mut client = connect();
                for value_bytes in [1000, 30_000, largest_bytes] {
                    let (prefix, count) =
                        (format!("{number}-{value_bytes}-"), 4_000_000 / value_bytes);
                    client.fill(&prefix, 0..count, value_bytes);
                    client.fetch(&prefix, 0..count);
                }
            });
        }
    });
}

#[track_caller]
fn expect_clean_stop(mut server: Server) {
    server.signal(Signal::SIGTERM);
    assert!(server.wait_for_exit().success());
}

#[test]
fn a_share_is_of_the_cgroups_limit_and_covers_the_whole_process() {
    let Some(cgroup) = Cgroup::with_limit(160) else { return };
    let server = cgroup.confine(Launch::new("-m 75%")).start();
    server.wait_for_log("-m 75% of the cgroup's limit of 160 MiB is 120 MiB: 97 for the cache");
    overfill(|| server.connect(), 1_000_000);
    let stats = server.connect().stats();
    assert_eq!(stats.number("limit_maxbytes"), 97 * MIB);
    assert!(stats.number("evictions") > 0);
    let peak_bytes = server.peak_resident_bytes();
    assert!((97 * MIB..=120 * MIB).contains(&peak_bytes), "{peak_bytes}");
}

#[test]
fn with_auto_a_full_cache_with_busy_clients_is_not_killed() {
    let Some(cgroup) = Cgroup::with_limit(160) else { return };
    let server = cgroup.confine(Launch::new("-m auto")).start();
    overfill(|| server.connect(), 1_000_000);
    let stats = server.connect().stats();
    assert!(stats.number("evictions") > 0 && stats.number("limit_maxbytes") > 100 * MIB);
    println!("the cgroup peaked at {} of 160 MiB", cgroup.peak_bytes() / MIB);
    expect_clean_stop(server);
}

#[test]
fn nor_is_it_killed_in_an_upgrade() {
    let Some(cgroup) = Cgroup::with_limit(160) else { return };
    let mut server = cgroup.confine(Launch::new("-m auto")).start();
    overfill(|| server.connect(), 1_000_000);
    server.begin_upgrade();
    overfill(|| server.connect(), 1_000_000);
    server.finish_upgrade();
    println!("the cgroup peaked at {} of 160 MiB", cgroup.peak_bytes() / MIB);
    assert!(server.connect().stat("bytes") > 80 * MIB);
}

#[test]
fn auto_allows_for_tls_large_values_flash_and_a_save() {
    let Some(cgroup) = Cgroup::with_limit(160) else { return };
    let authority = Authority::new("ours");
    let flags = "-m auto -I 8m -o ext_path={dir}/flash:128m -e {dir}/items";
    let server = cgroup.confine(authority.launch(flags)).start();
    let (address, settings) = (server.address(), authority.client());
    overfill(|| Client::connect_tls(address, &settings), 4_000_000);
    assert!(Client::connect_tls(address, &settings).stat("extstore_objects_written") > 0);
    expect_clean_stop(server);
}

/// Shows that the limit in the tests above is real.
#[test]
fn a_size_as_large_as_the_limit_draws_a_warning_and_does_not_fit() {
    let Some(cgroup) = Cgroup::with_limit(64) else { return };
    let server = cgroup.confine(Launch::new("-m 64")).start();
    server.wait_for_log("exceeds the cgroup's memory limit of 64 MiB");
    let (mut client, value) = (server.connect(), vec![b'x'; 100_000]);
    let mut store = |number| client.try_send(set_request(&format!("{number}"), &value));
    let was_killed = (0..2000).any(|number| store(number).is_err());
    // Where there is swap, the process is swapped out instead.
    assert!(was_killed || server.status_bytes("VmSwap") > 0);
}

#[test]
fn a_limit_that_leaves_no_room_for_a_cache_stops_the_start() {
    let Some(cgroup) = Cgroup::with_limit(40) else { return };
    cgroup.confine(Launch::new("-m auto")).expect_refusal("allow more memory");
}
