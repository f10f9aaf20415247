//! Warm restart: what comes back after a stop with `-e`.

mod compression;
mod file;
mod flash;
mod ram_disk;
mod room;

use std::path::PathBuf;
use std::time::Duration;
use std::{fs, thread};

use nix::sys::signal::Signal;
use tempfile::TempDir;

use crate::support::{Client, Launch, Server, field, noise, unix_time};

/// Where docs/restart.md puts the header's fields.
const VERSION_AT: usize = 12;
const SAVED_AT: usize = 16;
const BOOT_ID_AT: usize = 24;
const UPTIME_AT: usize = 40;
const LATEST_CAS_AT: usize = 48;
const MEMORY_AT: usize = 72;
const HEADER_CHECKSUM_AT: usize = 92;
const HEADER_BYTES: usize = 96;

/// A folder that outlasts the servers that keep their file in it.
struct Home(TempDir);

impl Home {
    fn new() -> Self {
        Self(tempfile::tempdir().unwrap())
    }

    fn in_memory() -> Self {
        Self(tempfile::tempdir_in("/dev/shm").expect("a folder on a RAM disk"))
    }

    /// A file on a RAM disk is saved and loaded in ways of its own.
    fn of_each_kind() -> [Self; 2] {
        [Self::new(), Self::in_memory()]
    }

    fn path(&self, name: &str) -> PathBuf {
        self.0.path().join(name)
    }

    fn file(&self) -> PathBuf {
        self.path("items")
    }

    fn names(&self) -> Vec<String> {
        let entries = fs::read_dir(&self.0).unwrap().map(|entry| entry.unwrap().file_name());
        let mut names: Vec<_> = entries.map(|name| name.into_string().unwrap()).collect();
        names.sort();
        names
    }

    fn launch(&self, flags: &str) -> Launch {
        Launch::new(&format!("--test-clock {flags}")).words(&["-e", self.file().to_str().unwrap()])
    }

    #[track_caller]
    fn start(&self, flags: &str) -> (Server, Client) {
        let server = self.launch(flags).start();
        let client = server.connect();
        (server, client)
    }

    /// Runs a server for one conversation, and has it save.
    #[track_caller]
    fn run<R>(&self, flags: &str, talk: impl FnOnce(&mut Client) -> R) -> R {
        let (mut server, mut client) = self.start(flags);
        let outcome = talk(&mut client);
        server.signal(Signal::SIGTERM);
        assert!(server.wait_for_exit().success());
        outcome
    }

    /// Changes one of the header's eight-byte numbers, and keeps the header valid.
    fn edit_header(&self, at: usize, edit: impl FnOnce(u64) -> u64) {
        let mut bytes = fs::read(self.file()).unwrap();
        let number = edit(u64::from_le_bytes(*bytes[at..].first_chunk().unwrap()));
        bytes[at..at + 8].copy_from_slice(&number.to_le_bytes());
        let checksum = crc32fast::hash(&bytes[VERSION_AT..HEADER_CHECKSUM_AT]);
        bytes[HEADER_CHECKSUM_AT..HEADER_BYTES].copy_from_slice(&checksum.to_le_bytes());
        fs::write(self.file(), bytes).unwrap();
    }
}

fn weight_of(client: &mut Client, key: &str) -> u64 {
    field(&client.ask(format!("me {key}\r\n")), "weight").parse().unwrap()
}

#[test]
fn each_stop_signal_saves() {
    let home = Home::new();
    for (earlier, signal) in (0..).zip([Signal::SIGUSR1, Signal::SIGTERM, Signal::SIGINT]) {
        let (mut server, mut client) = home.start("");
        assert_eq!(client.stat("curr_items"), earlier);
        client.set(signal.as_str(), "x");
        server.signal(signal);
        assert!(server.wait_for_exit().success());
        assert!(server.log().contains("saving to"));
        assert!(server.wait_for_log("saved ").ends_with(&format!("{} items", earlier + 1)));
    }
    let (server, mut client) = home.start("");
    assert!(server.wait_for_log("loaded ").ends_with("3 of 3 items"));
    client.expect_value("SIGUSR1", "x");
}

#[test]
fn a_flushed_prefix_stays_flushed() {
    for home in Home::of_each_kind() {
        home.run("", |client| {
            client.fill("gone:", 0..2000, 100);
            client.fill("kept:", 0..2000, 100);
            // Only one walk starts in a second, so the next rule is likely to be pending at the stop.
            client.expect("flush_prefix other:\r\n", "OK\r\n");
            client.wait_for_stat("prefix_rules", 0);
            client.expect("flush_prefix gone:\r\n", "OK\r\n");
            client.set("gone:0", "new");
        });
        let (_server, mut client) = home.start("");
        assert_eq!(client.stat("curr_items"), 2001);
        client.expect_value("gone:0", "new");
        assert_eq!(client.fetch("kept:", 0..2000), 2000);
    }
}

#[test]
fn shutdown_saves_only_when_graceful() {
    let home = Home::new();
    for (command, names) in [("shutdown graceful\r\n", &["items"][..]), ("shutdown\r\n", &[])] {
        let (mut server, mut client) = home.start("-A");
        client.set("a", "x");
        client.send(command);
        assert!(server.wait_for_exit().success());
        assert_eq!(home.names(), names);
    }
}

#[test]
fn every_acknowledged_write_is_saved() {
    let home = Home::new();
    let (mut server, mut client) = home.start("");
    client.set("count", "0");
    let mut acknowledged = 0;
    while client.try_send("incr count 1\r\n").is_ok() && client.try_read_line().is_some() {
        acknowledged += 1;
        if acknowledged == 100 {
            server.signal(Signal::SIGTERM);
        }
    }
    assert!(server.wait_for_exit().success());
    let saved = home.run("", |client| client.get("count")).unwrap();
    let saved: u64 = String::from_utf8(saved).unwrap().parse().unwrap();
    assert!((acknowledged..=acknowledged + 1).contains(&saved), "{saved} after {acknowledged}");
}

#[test]
fn values_of_every_size_come_back_under_other_flags() {
    let sizes = [0, 1, 980, 1024, 5000, 16_383, 16_384, 16_385, 32_768, 262_144, 1_000_000];
    for home in Home::of_each_kind() {
        home.run("-m 64 -t 1", |client| {
            sizes.iter().for_each(|&size| client.fill(&format!("{size}-"), 0..5, size));
            client.fill("small", 0..20_000, 30);
            client.set(&"k".repeat(250), "longest key");
        });
        for flags in ["-m 512 -t 8 -I 2m", "-m 16 -t 2"] {
            home.run(flags, |client| {
                client.stats().expect(&[("curr_items", 20_056), ("cmd_set", 0), ("evictions", 0)]);
                for size in sizes {
                    (0..5)
                        .for_each(|nth| client.expect_value(&format!("{size}-{nth}"), noise(size)));
                }
                assert_eq!(client.fetch("small", 0..20_000), 20_000);
                client.expect_value(&"k".repeat(250), "longest key");
                client.expect_counters_to_add_up();
            });
        }
    }
}

#[test]
fn flags_deadlines_weights_and_marks_come_back() {
    for home in Home::of_each_kind() {
        let weight = home.run("", |client| {
            client.expect("get slow\r\ndebugtime 2\r\n", "END\r\nOK\r\n");
            client.expect("set slow 77 500 1\r\nx\r\n", "STORED\r\n");
            client
                .expect("ms stale 1\r\nx\r\nmd stale I\r\nmg stale\r\n", "HD\r\nHD\r\nHD X W\r\n");
            weight_of(client, "slow")
        });
        let (_server, mut client) = home.start("");
        assert!(weight > 1_000_000 && weight_of(&mut client, "slow") == weight);
        client.expect("mg slow f h v\r\n", "VA 1 f77 h0\r\nx\r\n");
        client.expect_ttl("slow", 500);
        // The client that was to recompute it has been cut off, so another must.
        client.expect("mg stale t h\r\n", "HD t-1 h1 X W\r\n");
        client.advance_seconds(500);
        client.expect_miss("slow");
    }
}

#[test]
fn threads_that_take_turns_at_the_file_keep_each_record_whole() {
    // Some values are longer than a block, and some only straddle two.
    let sizes = [(600_000, 20), (100_000, 100), (17_000, 300), (200, 20_000)];
    for home in Home::of_each_kind() {
        home.run("-m 1024 -t 4", |client| {
            sizes
                .iter()
                .for_each(|&(size, count)| client.fill(&format!("{size}-"), 0..count, size));
        });
        let (_server, mut client) = home.start("-m 1024 -t 4");
        for (size, count) in sizes {
            (0..count).for_each(|nth| client.expect_value(&format!("{size}-{nth}"), noise(size)));
        }
        client.expect_counters_to_add_up();
    }
}

#[test]
fn items_in_spare_memory_come_back_there_and_take_no_pages_from_the_guaranteed() {
    const FLAGS: &str = "-m 64 --guarantee 30";
    let spare_by_band = |client: &mut Client| {
        let lines = client.ask_lines("stats eviction\r\n", "END");
        lines.into_iter().filter(|line| line.contains(":spare_bytes ")).collect::<Vec<_>>()
    };
    for home in Home::of_each_kind() {
        // The large items take most of the pages first, so most of the small ones are spare.
        let before = home.run(FLAGS, |client| {
            client.fill("large", 0..3000, 5000);
            client.fill("small", 0..200_000, 50);
            assert!(client.stat("spare_bytes") > 10 << 20);
            spare_by_band(client)
        });
        let after = home.run(FLAGS, spare_by_band);
        let bytes = |line: &str| line.split_whitespace().nth(2).unwrap().parse::<u64>().unwrap();
        assert_eq!((before.len(), after.len()), (2, 2));
        for (before, after) in before.iter().zip(&after) {
            assert!(bytes(before).abs_diff(bytes(after)) <= bytes(before) / 50, "{before} {after}");
        }
    }
}

#[test]
fn the_index_keeps_no_room_for_items_that_expired_during_the_downtime() {
    let home = Home::new();
    let [few, many] = [0, 200_000].map(|brief| {
        home.run("", |client| {
            client.fill("lasting", 0..20_000, 10);
            client.fill_with_ttl("brief", 0..brief, 10, 100);
        });
        home.edit_header(SAVED_AT, |micros| micros + 100_000_000);
        home.run("", |client| {
            assert_eq!(client.fetch("lasting", 0..20_000), 20_000);
            client.stat("hash_bytes")
        })
    });
    assert!(many <= few * 3 / 2, "{many} bytes against {few}");
}

#[test]
fn what_was_gone_stays_gone() {
    for home in Home::of_each_kind() {
        home.run("", |client| {
            client.set("flushed", "x");
            client.expect("flush_all\r\n", "OK\r\n");
            client.set("deleted", "x");
            client.expect("delete deleted\r\n", "DELETED\r\n");
            client.expect("set expired 0 5 1\r\nx\r\ndebugtime 5\r\n", "STORED\r\nOK\r\n");
            client.expect("mg placeholder N60\r\n", "HD W\r\n");
        });
        assert_eq!(home.run("", |client| client.stat("total_items")), 0);
    }
}

#[test]
fn no_token_is_issued_again() {
    let home = Home::new();
    home.run("-m 1024 -t 8", |client| {
        client.set("a", "x");
        client.expect("ms chosen 1 E42\r\nx\r\n", "HD\r\n");
    });
    // Far above the clock, from which a server with no file starts.
    home.edit_header(LATEST_CAS_AT, |_| 1 << 60);
    let mut highest = 1 << 60;
    for flags in ["-m 1024 -t 8", "-m 8 -t 1", "-m 256 -t 2"] {
        highest = home.run(flags, |client| {
            assert_eq!(client.cas_of("chosen"), 42);
            client.expect(format!("cas a 0 0 1 {highest}\r\ny\r\n"), "EXISTS\r\n");
            client.set("deleted", "x");
            let tokens = ["a", "deleted"].map(|key| client.cas_of(key));
            assert!(tokens.iter().all(|&token| token > highest), "{tokens:?} after {highest}");
            client.expect("delete deleted\r\n", "DELETED\r\n");
            tokens[0].max(tokens[1])
        });
    }
}

#[test]
fn an_item_that_expires_during_the_downtime_stays_dead() {
    let home = Home::new();
    home.run("", |client| {
        client.set("lasting", "x");
        client.expect("set brief 0 1 1\r\nx\r\n", "STORED\r\n");
    });
    thread::sleep(Duration::from_secs(1));
    let (_server, mut client) = home.start("");
    client.stats().expect(&[("curr_items", 1), ("total_items", 1)]);
    client.expect_miss("brief");
}

#[test]
fn a_delayed_flush_still_happens() {
    for home in Home::of_each_kind() {
        home.run("", |client| {
            client.expect("set a 0 0 1\r\nx\r\nflush_all 100\r\n", "STORED\r\nOK\r\n");
        });
        home.run("", |client| client.expect_value("a", "x"));
        let (_server, mut client) = home.start("");
        client.set("b", "x");
        client.advance_seconds(60);
        client.expect_value("a", "x");
        client.advance_seconds(40);
        client.expect("get a b\r\n", "END\r\n");
    }
}

#[test]
fn a_flush_that_falls_due_during_the_downtime_happens_once() {
    let home = Home::new();
    home.run("", |client| {
        client.expect("set a 0 0 1\r\nx\r\nflush_all 100\r\n", "STORED\r\nOK\r\n");
    });
    home.edit_header(SAVED_AT, |micros| micros + 100_000_000);
    let (server, mut client) = home.start("");
    assert!(server.wait_for_log("loaded ").ends_with("0 of 1 items, 1 expired"));
    client.expect_miss("a");
    client.set("b", "x");
    client.advance_seconds(200);
    client.expect_value("b", "x");
}

/// To the next server, the wall clock seems to have gone back by a day.
fn save_a_day_ahead(home: &Home) {
    home.run("", |client| {
        client.advance_seconds(86_400);
        client.expect("set dated 0 100 1\r\nx\r\n", "STORED\r\n");
        client.set("lasting", "x");
    });
}

#[test]
fn a_clock_that_goes_back_lengthens_no_ttl() {
    let home = Home::new();
    save_a_day_ahead(&home);
    home.edit_header(UPTIME_AT, |micros| micros - 5_000_000);
    home.run("", |client| client.expect_ttl("dated", 95));
}

#[test]
fn a_clock_that_goes_back_across_a_reboot_ends_every_ttl() {
    let home = Home::new();
    save_a_day_ahead(&home);
    home.edit_header(BOOT_ID_AT, |id| !id);
    let (server, mut client) = home.start("");
    server.wait_for_log("the clock has gone back");
    client.expect_miss("dated");
    client.expect_value("lasting", "x");
}

/// The fixture must never be changed. It was saved in 2020 by its own account, with deadlines in
/// 2021 and 2080 and a flush in 2081.
#[test]
fn the_version_1_file_loads() {
    const YEAR_2080: u64 = 3_471_292_800;
    for home in Home::of_each_kind() {
        fs::write(home.file(), include_bytes!("fixtures/restart-version-1")).unwrap();
        let (server, mut client) = home.start("");
        assert!(server.wait_for_log("loaded ").ends_with("9 of 10 items, 1 expired"));
        client.expect("mg plain f t h v\r\n", "VA 5 f0 t-1 h1\r\nhello\r\n");
        client.expect("mg flagged f h v\r\n", b"VA 4 f4294967295 h0\r\n\0\r\n\xff\r\n");
        client.expect("mg chosen c v\r\n", "VA 3 c12345\r\ncas\r\n");
        client.expect("mg stale v\r\n", "VA 3 X W\r\nold\r\n");
        assert!(client.ask("me AAEgAg== b\r\n").starts_with("ME AAEgAg== "));
        client.expect_value("empty", "");
        client.expect_value("large", (0..3400).map(|nth| format!("{nth:05}")).collect::<String>());
        client.expect_miss("expired");
        assert!((1_800_000..2_300_000).contains(&weight_of(&mut client, "costly")));
        assert!(client.cas_of("plain") > 1 << 62);
        client.expect_ttl("dated", YEAR_2080 - unix_time() + 1);
    }
}
