//! Upgrades that fail, are refused or are interrupted.

use std::fs;
use std::net::TcpListener;
use std::os::unix::fs::{PermissionsExt, symlink};

use nix::sys::signal::{Signal, kill};

use super::{MANY, interrupt_upgrade, with_config};
use crate::support::{Launch, Server, eventually};

#[track_caller]
fn expect_failure(server: &Server, cause: &str) {
    let failures = || {
        Vec::from_iter(
            server
                .log()
                .lines()
                .filter(|line| line.contains("the upgrade has failed"))
                .map(String::from),
        )
    };
    let earlier = failures().len();
    server.signal(Signal::SIGUSR2);
    eventually("the upgrade fails", || failures().len() > earlier);
    assert!(failures()[earlier].contains(cause), "{}", failures()[earlier]);
}

#[test]
fn a_missing_or_broken_program_changes_nothing() {
    let launch = Launch::new("-m 8 --flash {dir}/flash:32m").variable("LINK", "{dir}/program");
    let mut server = launch.after(r#"ln -s "$0" "$LINK" && exec "$LINK" "$@""#).start();
    let (mut client, link) = (server.connect(), server.path("program"));
    client.fill_gently("key", 3000, 4000, 0);
    let program = fs::read_link(&link).unwrap();
    fs::remove_file(&link).unwrap();
    expect_failure(&server, "No such file");
    for (text, cause) in [
        ("\x7fELF and no more", "the upgrade has failed"),
        ("#!/bin/sh\necho no such library >&2\nexit 127", "127; it said: no such library"),
        ("#!/bin/sh\nkill -SEGV $$", "SIGSEGV"),
        (
            "#!/bin/sh\nprintf '\\1\\0\\0\\0\\0\\0\\0\\0\\0\\0\\0\\0?' >&0\nexec sleep 60",
            "does not speak",
        ),
    ] {
        // A shell writes it, since a file that another test's child has inherited open cannot be run.
        let write = ["-c", r#"printf %s "$0" >"$1""#, text, link.to_str().unwrap()];
        assert!(std::process::Command::new("sh").args(write).status().unwrap().success());
        fs::set_permissions(&link, fs::Permissions::from_mode(0o755)).unwrap();
        expect_failure(&server, cause);
    }
    client.fill_gently("more", 2000, 4000, 0);
    fs::remove_file(&link).unwrap();
    symlink(program, &link).unwrap();
    server.upgrade();
    assert_eq!(client.fetch("key", 0..3000) + client.fetch("more", 0..2000), 5000);
}

#[test]
fn a_bad_configuration_changes_nothing() {
    let mut server = with_config("", "-P {dir}/pid -e {dir}/items");
    let (mut client, taken) = (server.connect(), TcpListener::bind("127.0.0.1:0").unwrap());
    client.set("key", "x");
    for (text, cause) in [
        ("-m lots".into(), "line 1"),
        ("-Y /no/such/file".into(), "password file"),
        ("-Z -o ssl_chain_cert=/no/such/file".into(), "ssl_chain_cert"),
        ("--flash /no/such/file:64m".into(), "--flash"),
        (format!("-l {}", taken.local_addr().unwrap()), "cannot listen on"),
    ] {
        fs::write(server.path("conf"), text).unwrap();
        expect_failure(&server, cause);
        assert_eq!(fs::read_to_string(server.path("pid")).unwrap(), format!("{}\n", server.pid()));
        client.expect_value("key", "x");
    }
    server.signal(Signal::SIGTERM);
    assert!(server.wait_for_exit().success() && server.path("items").exists());
}

#[test]
fn a_second_signal_is_refused_by_both_processes() {
    let mut server = Server::start("-m 128");
    server.connect().fill("key", 0..MANY, 1);
    let old = interrupt_upgrade(&mut server);
    server.signal(Signal::SIGUSR2);
    server.wait_for_log("ignoring SIGUSR2");
    [Signal::SIGUSR2, Signal::SIGCONT].into_iter().for_each(|signal| kill(old, signal).unwrap());
    server.finish_upgrade();
    assert_eq!(server.log().matches("ignoring SIGUSR2").count(), 2);
    assert_eq!(server.log().matches("upgrading to").count(), 1);
}

#[test]
fn a_stop_signal_to_either_process_saves_everything() {
    for (stops_old, stops_new) in [(true, false), (false, true), (true, true)] {
        let folder = tempfile::tempdir().unwrap();
        let flags = format!("-m 64 -e {0}/items --flash {0}/flash:128m", folder.path().display());
        let mut server = Server::start(&flags);
        let mut client = server.connect();
        client.fill_gently("large", 4000, 20_000, 0);
        client.fill("key", 0..MANY, 1);
        let old = interrupt_upgrade(&mut server);
        for (pid, is_stopped) in [(old, stops_old), (server.pid(), stops_new)] {
            is_stopped.then(|| kill(pid, Signal::SIGTERM).unwrap());
        }
        kill(old, Signal::SIGCONT).unwrap();
        assert!(server.wait_for_exit().success());
        let again = Server::start(&flags);
        let mut client = again.connect();
        assert_eq!(client.fetch("key", 0..MANY) + client.fetch("large", 0..4000), MANY + 4000);
    }
}

#[test]
fn if_the_old_process_dies_or_hangs_the_rest_are_misses() {
    for signal in [Signal::SIGKILL, Signal::SIGSTOP] {
        let mut server = Server::start("-m 128");
        server.connect().fill("key", 0..MANY, 1);
        let old = interrupt_upgrade(&mut server);
        kill(old, signal).unwrap();
        let mut client = server.connect();
        let held = client.fetch("key", 0..MANY);
        server.wait_for_log("items are lost");
        client.fill("key", 0..1000, 2);
        kill(old, Signal::SIGCONT).unwrap();
        server.wait_for_first_process();
        assert!(held < MANY && client.stat("upgrade_lost_items") > 0);
        (0..20).for_each(|_| server.connect().expect_value("key0", crate::support::noise(2)));
    }
}

#[test]
fn if_the_new_process_dies_the_old_one_serves_again_and_has_no_old_value() {
    let mut server = Server::start("-m 64 -P {dir}/pid --flash {dir}/flash:64m");
    server.connect().fill("key", 0..MANY, 1);
    let old = interrupt_upgrade(&mut server);
    server.signal(Signal::SIGKILL);
    kill(old, Signal::SIGCONT).unwrap();
    server.wait_for_log("this one goes on, with an empty cache");
    server.forget_successor();
    let mut client = server.connect();
    assert_eq!(client.fetch("key", 0..MANY), 0);
    client.fill("large", 0..5000, 20_000);
    assert!(client.stat("extstore_objects_used") > 0);
    assert_eq!(fs::read_to_string(server.path("pid")).unwrap(), format!("{old}\n"));
    client.set("key", "x");
    server.upgrade();
    client.expect_value("key", "x");
}

#[test]
fn a_new_process_that_hangs_is_ended_and_a_pending_flush_still_comes() {
    let mut server = Server::start("-m 128 --test-clock");
    server.connect().fill("key", 0..MANY, 1);
    server.connect().expect("flush_all 1000\r\n", "OK\r\n");
    let old = interrupt_upgrade(&mut server);
    server.signal(Signal::SIGSTOP);
    kill(old, Signal::SIGCONT).unwrap();
    server.wait_for_log("the new process has stopped answering");
    server.wait_for_log("this one goes on, with an empty cache");
    server.forget_successor();
    let mut client = server.connect();
    client.set("key", "x");
    client.expect_value("key", "x");
    client.advance_seconds(1001);
    client.expect_miss("key");
}
