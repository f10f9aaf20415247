//! A file on a RAM disk and the cache take turns with the same memory.

use std::fs::{self, File};
use std::os::unix::fs::MetadataExt;
use std::thread;
use std::time::Duration;

use nix::sys::signal::Signal;

use super::{HEADER_BYTES, Home};
use crate::support::{Client, MIB, Server, eventually, noise, seeded_random};

/// Beside `-m` and a tenth. At a realistic `-m` the tenth covers it.
const PROGRAM_BYTES: u64 = 3 * MIB;

/// The most that the server and the file take together, until the log says `end`.
fn peak_bytes(server: &Server, file: &File, end: &str) -> u64 {
    let file_bytes = || file.metadata().unwrap().blocks() * 512;
    let mut peak = 0;
    eventually(end, || {
        for _ in 0..50 {
            // The lesser of two looks, in case this thread is held up between them.
            let (before, server_bytes) = (file_bytes(), server.anonymous_bytes());
            peak = peak.max(server_bytes + before.min(file_bytes()));
            thread::sleep(Duration::from_micros(200));
        }
        server.log().contains(end)
    });
    peak
}

/// Fills a server of `-m 64`, restarts it, and returns a client of the next.
fn restart_within_the_memory(flags: &str, fill: impl FnOnce(&mut Client)) -> (Server, Client) {
    let (home, most_bytes) = (Home::in_memory(), 64 * MIB * 11 / 10 + PROGRAM_BYTES);
    let (mut server, mut client) = home.start(flags);
    fill(&mut client);
    let items = client.stat("curr_items");
    let file = File::open(home.path("items.saving")).unwrap();
    server.signal(Signal::SIGTERM);
    let saving = peak_bytes(&server, &file, "saved ");
    assert!(server.wait_for_exit().success());
    assert!(file.metadata().unwrap().len() > 40 * MIB);

    let mut server = home.launch(flags).spawn();
    let loading = peak_bytes(&server, &file, "loaded ");
    assert!(saving.max(loading) < most_bytes, "{saving} to save and {loading} to load");
    assert!(server.becomes_ready());
    let mut client = server.connect();
    let restored = client.stat("curr_items");
    assert!(restored >= items * 99 / 100, "{restored} of {items}");
    client.expect_counters_to_add_up();
    (server, client)
}

#[test]
fn a_churned_cache_is_saved_and_loaded_within_its_memory() {
    let mut random = seeded_random();
    let (_server, mut client) = restart_within_the_memory("-m 64 -t 1", |client| {
        client.fill("small", 0..50_000, 100);
        // Rewrites in no order scatter the chunks.
        for _ in 0..20_000 {
            client.set(&format!("key{}", random.usize(..8000)), noise(random.usize(1..20_000)));
        }
    });
    assert!(client.fetch("key", 0..8000) > 4000);
}

#[test]
fn the_largest_values_are_saved_and_loaded_within_the_memory() {
    let (_server, mut client) =
        restart_within_the_memory("-m 64 -I 31m", |client| client.fill("key", 0..2, 30_000_000));
    assert_eq!(client.fetch("key", 0..2), 2);
}

#[test]
fn a_damaged_file_is_set_aside_whole() {
    let home = Home::in_memory();
    home.run("", |client| client.fill("key", 0..2000, 1000));
    let mut bytes = fs::read(home.file()).unwrap();
    bytes[HEADER_BYTES + 1_500_000] ^= 1;
    fs::write(home.file(), &bytes).unwrap();
    assert_eq!(home.start("").1.stat("curr_items"), 0);
    assert!(fs::read(home.path("items.rejected")).unwrap() == bytes);
}

#[test]
fn a_second_name_of_the_file_keeps_its_contents() {
    let home = Home::in_memory();
    home.run("", |client| client.fill("key", 0..2000, 1000));
    let bytes = fs::read(home.file()).unwrap();
    fs::hard_link(home.file(), home.path("backup")).unwrap();
    assert_eq!(home.start("").1.stat("curr_items"), 2000);
    assert!(fs::read(home.path("backup")).unwrap() == bytes);
}

#[test]
fn a_stop_after_the_file_has_begun_to_go_loses_nothing() {
    let home = Home::in_memory();
    home.run("", |client| client.fill("key", 0..300_000, 10));
    let mut server = home.launch("").spawn();
    eventually("the file is being used up", || !home.file().exists());
    server.signal(Signal::SIGTERM);
    assert!(server.wait_for_exit().success());
    assert_eq!(home.start("").1.stat("curr_items"), 300_000);
}
