//! An upgrade as a daemon, under a service manager, without root and as process 1.

use std::fs;
use std::os::unix::net::UnixDatagram;

use nix::sys::signal::{Signal, kill};
use nix::unistd::Pid;

use crate::support::certificates::Authority;
use crate::support::{Client, Launch, PATIENCE, eventually, is_root_for};

#[test]
fn the_pid_file_and_the_service_manager_follow() {
    let folder = tempfile::tempdir().unwrap();
    let path = folder.path().join("notify");
    let manager = UnixDatagram::bind(&path).unwrap();
    manager.set_read_timeout(Some(PATIENCE)).unwrap();
    let mut server =
        Launch::new("-P {dir}/pid").variable("NOTIFY_SOCKET", path.to_str().unwrap()).start();
    server.upgrade();
    assert!(server.wait_for_first_process().success());
    assert_eq!(fs::read_to_string(server.path("pid")).unwrap(), format!("{}\n", server.pid()));
    let mut buffer = [0; 100];
    let mut next = || {
        String::from_utf8_lossy(
            &manager.recv(&mut buffer).map(|bytes| buffer[..bytes].to_vec()).unwrap(),
        )
        .into_owned()
    };
    let mut states = [next(), next(), next()];
    states.sort();
    assert!(states[0].starts_with("MAINPID=") && states[1..] == ["READY=1"; 2], "{states:?}");
    // The server is named only by a go-between, once its parent has gone.
    assert_ne!(states[0], format!("MAINPID={}", server.pid()));
    assert_eq!(next(), format!("MAINPID={}\n", server.pid()));
    server.signal(Signal::SIGTERM);
    server.wait_for_exit();
    assert!(!server.path("pid").exists());
}

#[test]
fn a_daemon_stays_one() {
    let mut server = Launch::new("-d -v -P {dir}/pid").start();
    let pid =
        || Pid::from_raw(fs::read_to_string(server.path("pid")).unwrap().trim().parse().unwrap());
    let (mut client, daemon) = (server.connect(), pid());
    client.set("key", "x");
    kill(daemon, Signal::SIGUSR2).unwrap();
    server.wait_for_log("the upgrade is complete");
    let successor = pid();
    let outcome = (client.get("key"), client.stat("pid"));
    kill(successor, Signal::SIGTERM).unwrap();
    assert!(successor != daemon && outcome == (Some(b"x".into()), successor.as_raw() as u64));
    server.wait_for_exit();
}

#[test]
fn files_that_only_root_may_read_are_passed_on() {
    if !is_root_for("an upgrade after -u") {
        return;
    }
    let authority = Authority::new("ours");
    let launch =
        authority.launch("-u nobody --config {dir}/conf -Y {dir}/users").variable("DIR", "{dir}");
    let prepare = r#"cp "$0" "$DIR/program" && chmod 755 "$DIR" && chmod 600 "$DIR"/*.pem "$DIR/conf" "$DIR/users""#;
    let launch = launch.file("conf", "-m 32").file("users", "me:secret\n");
    let mut server = launch.after(&format!(r#"{prepare} && exec "$DIR/program" "$@""#)).start();
    let address = server.address();
    let connect = || {
        let mut client = Client::connect_tls(address, &authority.client());
        client.set("login", "me secret");
        client
    };
    connect().set("key", "x");
    server.upgrade();
    fs::write(server.path("conf"), "-m 48").unwrap();
    server.upgrade();
    connect().expect_value("key", "x");
    assert_eq!(connect().stat("limit_maxbytes"), 48 << 20);
    assert_ne!(server.proc_entry("status", "Uid:")[0], "0");

    // A file that has been replaced cannot be read, and the old one must not be taken for it.
    fs::copy(server.path("key.pem"), server.path("new")).unwrap();
    fs::rename(server.path("new"), server.path("key.pem")).unwrap();
    server.signal(Signal::SIGUSR2);
    assert!(server.wait_for_log("the upgrade has failed").contains("only root may read it"));
}

#[test]
fn a_container_lives_on_and_its_first_process_passes_signals_on() {
    if !is_root_for("an upgrade of process 1") {
        return;
    }
    // As process 1, and as the child of a shell that is process 1.
    for (inner, depth) in [(r#""$0" "$@""#, 1), (r#"sh -c '"$0" "$@"; exit $?' "$0" "$@""#, 2)] {
        let command = format!("exec unshare --pid --fork --kill-child --mount-proc {inner}");
        let mut server = Launch::new("-e {dir}/items -m 128").after(&command).start();
        let child_of = |pid| {
            Pid::from_raw(
                fs::read_to_string(format!("/proc/{pid}/task/{pid}/children"))
                    .unwrap()
                    .trim()
                    .parse()
                    .unwrap(),
            )
        };
        let first = (0..depth).fold(server.pid(), |pid, _| child_of(pid));
        let mut client = server.connect();
        client.fill("key", 0..50_000, 1000);
        for upgrades in 1..=3 {
            kill(first, Signal::SIGUSR2).unwrap();
            eventually("the upgrade is complete", || {
                server.log().matches("the upgrade is complete").count() == upgrades
            });
            eventually("the first process only stands in", || {
                crate::support::anonymous_bytes_of(first) < crate::support::OVERHEAD_BYTES
            });
            assert_eq!(client.fetch("key", 0..100), 100);
        }
        kill(first, Signal::SIGTERM).unwrap();
        assert!(server.wait_for_exit().success());
        server.wait_for_log("50000 items");
    }
}
