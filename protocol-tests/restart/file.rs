//! The file itself: who may read it, how often it loads, and what happens when things go wrong.

use std::fs::{self, Permissions};
use std::net::TcpListener;
use std::os::unix::fs::{MetadataExt, PermissionsExt, chown, symlink};
use std::os::unix::net::UnixDatagram;
use std::thread;
use std::time::Duration;

use nix::sys::signal::Signal;
use nix::sys::stat::Mode;
use nix::unistd::mkfifo;

use super::{HEADER_BYTES, Home, VERSION_AT};
use crate::support::{Launch, PATIENCE, is_root_for};

const FOREIGN: &str = "someone else's notes";
const SERVER_USER: u32 = 65534;
const OTHER_USER: u32 = 4242;

/// Several blocks long.
fn saved_bytes(home: &Home) -> Vec<u8> {
    home.run("", |client| {
        client.fill("item", 0..1000, 1000);
        client.expect("flush_all 1000\r\n", "OK\r\n");
    });
    fs::read(home.file()).unwrap()
}

#[track_caller]
fn expect_set_aside(home: &Home, bytes: &[u8], flags: &str, cause: &str) {
    fs::write(home.file(), bytes).unwrap();
    let (server, mut client) = home.start(flags);
    let line = server.wait_for_log("set aside");
    assert!(line.contains(cause) && line.contains("items.rejected"), "{line}");
    let nothing = ["curr_items", "total_items", "bytes", "flushed_items", "cmd_flush", "evictions"];
    client.stats().expect(&nothing.map(|name| (name, 0)));
    client.expect_miss("item0");
    client.set("new", "x");
    client.advance_seconds(2000);
    client.expect_value("new", "x");
    assert_eq!(home.names(), ["items.rejected", "items.saving"]);
    assert!(fs::read(home.path("items.rejected")).unwrap() == bytes);
}

#[test]
fn the_file_is_private_and_alone() {
    let home = Home::new();
    fs::write(home.path("items.saving"), "").unwrap();
    fs::set_permissions(home.path("items.saving"), Permissions::from_mode(0o666)).unwrap();
    for _ in 0..2 {
        home.run("", |client| client.set("a", "x"));
        assert_eq!(fs::metadata(home.file()).unwrap().permissions().mode() & 0o777, 0o600);
        assert_eq!(home.names(), ["items"]);
    }
}

#[test]
fn a_crash_brings_back_nothing() {
    let home = Home::new();
    home.run("", |client| client.set("a", "x"));
    let (mut server, mut client) = home.start("");
    assert!(!home.file().exists());
    client.expect("delete a\r\n", "DELETED\r\n");
    server.signal(Signal::SIGKILL);
    server.wait_for_exit();
    home.run("", |client| client.expect_miss("a"));
}

#[test]
fn a_truncated_file_is_set_aside() {
    let home = Home::new();
    let bytes = saved_bytes(&home);
    for length in [0, 5, 50, HEADER_BYTES, bytes.len() / 2, bytes.len() - 1] {
        expect_set_aside(&home, &bytes[..length], "", "is truncated");
    }
}

#[test]
fn a_damaged_file_is_set_aside_wherever_the_damage_is() {
    let home = Home::new();
    let bytes = saved_bytes(&home);
    for at in [0, 20, HEADER_BYTES + 3, HEADER_BYTES + 22, bytes.len() / 2, bytes.len() - 1] {
        let mut damaged = bytes.clone();
        damaged[at] ^= 0x80;
        for flags in ["", "--max-items 500"] {
            expect_set_aside(&home, &damaged, flags, "is damaged");
        }
    }
    expect_set_aside(&home, &[&bytes[..], b"more"].concat(), "", "is damaged");
}

#[test]
fn a_newer_file_is_set_aside() {
    let home = Home::new();
    let mut bytes = saved_bytes(&home);
    bytes[VERSION_AT] = 200;
    expect_set_aside(&home, &bytes, "", "newer format (version 200)");
}

#[test]
fn setting_aside_overwrites_no_foreign_file() {
    let home = Home::new();
    fs::write(home.file(), &saved_bytes(&home)[..200]).unwrap();
    fs::write(home.path("items.rejected"), FOREIGN).unwrap();
    home.run("", |client| client.expect_service());
    assert_eq!(home.names(), ["items", "items.rejected", "items.rejected.2"]);
    assert_eq!(fs::read_to_string(home.path("items.rejected")).unwrap(), FOREIGN);
}

#[test]
fn a_foreign_file_stops_the_start_and_is_left_alone() {
    // memcached's file is its slabs as they are, and all zeros until it has items.
    for contents in [FOREIGN.as_bytes(), b"x", &[0; 1 << 16]] {
        for name in ["items", "items.saving"] {
            let home = Home::new();
            fs::write(home.path(name), contents).unwrap();
            home.launch("").expect_refusal("not an ebbcache restart file");
            assert!(fs::read(home.path(name)).unwrap() == contents);
            assert_eq!(home.names(), [name]);
        }
    }
}

#[test]
fn another_users_file_stops_the_start_and_is_left_alone() {
    if !is_root_for("a restart file that belongs to another user") {
        return;
    }
    let bytes = saved_bytes(&Home::new());
    for flags in ["", &format!("-u {SERVER_USER}")] {
        for (name, mode) in
            [("items", 0o600), ("items", 0o666), ("items.saving", 0o600), ("items.saving", 0o666)]
        {
            let home = Home::new();
            let path = home.path(name);
            fs::write(&path, &bytes).unwrap();
            fs::set_permissions(&path, Permissions::from_mode(mode)).unwrap();
            chown(&path, Some(OTHER_USER), None).unwrap();
            chown(home.path(""), Some(SERVER_USER), None).unwrap();
            home.launch(flags).expect_refusal(&format!("belongs to another user ({OTHER_USER})"));
            let left = fs::metadata(&path).unwrap();
            assert_eq!((left.uid(), left.mode() & 0o777), (OTHER_USER, mode));
            assert!(fs::read(&path).unwrap() == bytes);
            assert_eq!(home.names(), [name]);
        }
    }
}

#[test]
fn another_users_file_is_replaced_neither_by_a_save_nor_by_one_set_aside() {
    if !is_root_for("another user's file in the way of a save") {
        return;
    }
    let (home, bytes) = (Home::new(), saved_bytes(&Home::new()));
    let plant = |name| {
        fs::write(home.path(name), &bytes).unwrap();
        chown(home.path(name), Some(OTHER_USER), None).unwrap();
    };
    plant("items.rejected");
    fs::write(home.file(), &bytes[..200]).unwrap();
    let (mut server, _) = home.start("");
    plant("items");
    server.signal(Signal::SIGTERM);
    assert_eq!(server.wait_for_exit().code(), Some(1));
    assert!(server.wait_for_log("cannot save").contains("belongs to another user"));
    assert_eq!(home.names(), ["items", "items.rejected", "items.rejected.2"]);
    for name in ["items", "items.rejected"] {
        assert!(fs::read(home.path(name)).unwrap() == bytes, "{name}");
    }
}

#[test]
fn a_readable_file_of_roots_loads_for_any_user() {
    if !is_root_for("a restart file that belongs to root") {
        return;
    }
    let home = Home::new();
    saved_bytes(&home);
    fs::set_permissions(home.file(), Permissions::from_mode(0o644)).unwrap();
    chown(home.path(""), Some(SERVER_USER), None).unwrap();
    let hits = home.run(&format!("-u {SERVER_USER}"), |client| client.fetch("item", 0..1000));
    assert_eq!((hits, fs::metadata(home.file()).unwrap().uid()), (1000, SERVER_USER));
}

#[test]
fn only_a_regular_file_will_do() {
    let home = Home::new();
    fs::create_dir(home.file()).unwrap();
    home.launch("").expect_refusal("is a directory");
    fs::remove_dir(home.file()).unwrap();
    mkfifo(&home.file(), Mode::S_IRWXU).unwrap();
    home.launch("").expect_refusal("not a regular file");
    fs::remove_file(home.file()).unwrap();
    symlink(home.path("target"), home.file()).unwrap();
    home.launch("").expect_refusal("symbolic link");
    fs::rename(home.file(), home.path("items.saving")).unwrap();
    home.launch("").expect_refusal("cannot create");
    assert_eq!(home.names(), ["items.saving"]);
}

#[test]
fn a_folder_that_cannot_be_written_to_stops_the_start() {
    Launch::new("-e {dir}/missing/items").expect_refusal("cannot create");
    Launch::new("-e {dir}/missing/").expect_refusal("does not name a file");
    let home = Home::new();
    fs::set_permissions(home.path(""), Permissions::from_mode(0o555)).unwrap();
    // Root can write anywhere, and for anyone else -u means nothing.
    home.launch("-u 65534").expect_refusal("permission denied");
}

#[test]
fn a_foreign_file_that_appears_later_fails_the_save() {
    let home = Home::new();
    let (mut server, _) = home.start("");
    fs::write(home.file(), FOREIGN).unwrap();
    server.signal(Signal::SIGTERM);
    assert_eq!(server.wait_for_exit().code(), Some(1));
    assert!(server.wait_for_log("cannot save").contains("will not be overwritten"));
    assert_eq!(fs::read_to_string(home.file()).unwrap(), FOREIGN);
    assert_eq!(home.names(), ["items"]);
}

#[test]
fn two_servers_cannot_share_a_file() {
    let home = Home::new();
    home.run("", |client| {
        client.set("a", "x");
        home.launch("").expect_refusal("another server is using it");
        assert_eq!(home.names(), ["items.saving"]);
    });
    home.run("", |client| client.expect_value("a", "x"));
}

#[test]
fn a_folder_that_was_emptied_meanwhile_still_takes_the_save() {
    let home = Home::new();
    home.run("", |client| {
        client.set("a", "x");
        fs::remove_file(home.path("items.saving")).unwrap();
    });
    home.run("", |client| client.expect_value("a", "x"));
}

#[test]
fn a_save_that_runs_out_of_space_fails_and_leaves_nothing() {
    let home = Home::new();
    let mut server = home.launch("").ulimit("-f 1000").start();
    server.connect().fill("item", 0..5000, 1000);
    server.signal(Signal::SIGTERM);
    assert_eq!(server.wait_for_exit().code(), Some(1));
    assert!(server.wait_for_log("cannot save").contains("too large"));
    assert_eq!(home.names(), [""; 0]);
}

#[test]
fn a_kill_during_the_save_leaves_all_or_nothing() {
    let home = Home::new();
    let (mut server, mut client) = home.start("");
    client.fill("item", 0..400, 100_000);
    server.signal(Signal::SIGTERM);
    server.wait_for_log("saving to");
    server.signal(Signal::SIGKILL);
    server.wait_for_exit();
    let expected = if home.file().exists() { 400 } else { 0 };
    assert_eq!(home.run("", |client| client.fetch("item", 0..400)), expected);
    assert_eq!(home.names(), ["items"]);
}

#[test]
fn what_a_killed_save_left_is_discarded() {
    let home = Home::new();
    saved_bytes(&home);
    fs::rename(home.file(), home.path("items.saving")).unwrap();
    home.run("", |client| {
        client.expect_miss("item0");
        client.set("a", "x");
    });
    assert_eq!(home.run("", |client| client.stat("curr_items")), 1);
}

#[test]
fn a_stop_during_the_load_loses_nothing() {
    let home = Home::new();
    home.run("", |client| client.fill("item", 0..200_000, 10));
    let mut server = home.launch("").spawn();
    server.wait_for_log("loading ");
    server.signal(Signal::SIGTERM);
    assert!(server.wait_for_exit().success());
    assert_eq!(home.run("", |client| client.stat("curr_items")), 200_000);
}

#[test]
fn the_service_manager_is_asked_for_more_time_while_a_load_or_a_save_advances() {
    const EXTENSION: &str = "EXTEND_TIMEOUT_USEC=600000000";
    let home = Home::new();
    home.run("-m 128", |client| client.fill("item", 0..600_000, 10));
    let manager = UnixDatagram::bind(home.path("notify")).unwrap();
    manager.set_read_timeout(Some(PATIENCE)).unwrap();
    let hear = || {
        let mut message = [0; 64];
        let length = manager.recv(&mut message).unwrap();
        String::from_utf8_lossy(&message[..length]).into_owned()
    };
    let launch = home.launch("-m 128");
    let mut server =
        launch.variable("NOTIFY_SOCKET", home.path("notify").to_str().unwrap()).spawn();
    // A pause makes the load or the save last for more than the second between two requests.
    let expect_two_extensions = || {
        assert_eq!(hear(), EXTENSION);
        server.signal(Signal::SIGSTOP);
        thread::sleep(Duration::from_millis(1100));
        server.signal(Signal::SIGCONT);
        assert_eq!(hear(), EXTENSION);
    };
    expect_two_extensions();
    assert_eq!(std::iter::repeat_with(hear).find(|state| state != EXTENSION).unwrap(), "READY=1");
    server.signal(Signal::SIGTERM);
    assert_eq!(hear(), "STOPPING=1");
    expect_two_extensions();
    assert!(server.wait_for_exit().success());
}

#[test]
fn a_start_that_fails_leaves_the_file() {
    let home = Home::new();
    let bytes = saved_bytes(&home);
    let taken = TcpListener::bind("127.0.0.1:0").unwrap();
    home.launch(&format!("-l {}", taken.local_addr().unwrap())).expect_refusal("in use");
    assert!(fs::read(home.file()).unwrap() == bytes);
}
