//! The process among others: listeners, users, pid files, daemons and signals.

use std::fs::{self, Permissions};
use std::net::{SocketAddr, TcpListener};
use std::os::unix::fs::PermissionsExt;
use std::os::unix::net::UnixStream;
use std::os::unix::process::CommandExt;
use std::path::Path;
use std::process::Command;

use nix::sys::signal::{Signal, kill};
use nix::unistd::{Pid, User, geteuid};

use crate::support::{Client, Conversation, Launch, Server, eventually};

/// Starts a server whose flags must name a port. Another process may take a free one first.
fn start_on_free_port(launch: impl Fn(u16) -> Launch) -> (Server, u16) {
    for _ in 0..5 {
        let port = TcpListener::bind("127.0.0.1:0").unwrap().local_addr().unwrap().port();
        let mut server = launch(port).spawn();
        if server.becomes_ready() {
            return (server, port);
        }
        assert!(server.log().contains("in use"), "the server did not start");
    }
    panic!("every free port was taken");
}

fn read_pid(path: &Path) -> Pid {
    let read = || fs::read_to_string(path).ok()?.strip_suffix('\n')?.parse().ok();
    eventually("the pid file is written", || read().is_some());
    Pid::from_raw(read().unwrap())
}

fn user_id(server: &Server) -> u32 {
    let ids = server.proc_entry("status", "Uid:");
    assert!(ids.iter().all(|id| *id == ids[0]), "privileges can be regained: {ids:?}");
    ids[0].parse().unwrap()
}

/// The user that `-u nobody` leads to: the flag counts only for root.
fn nobody_or_this_user() -> u32 {
    let nobody = || User::from_name("nobody").unwrap().expect("a user called nobody").uid;
    if geteuid().is_root() { nobody() } else { geteuid() }.as_raw()
}

#[test]
fn the_default_listener_is_loopback() {
    let (server, port) = start_on_free_port(|port| Launch::exactly(&format!("-p {port}")));
    assert_eq!(server.addresses(), [SocketAddr::from(([127, 0, 0, 1], port))]);
    server.connect().stats_of("settings").expect(&[("tcpport", port.into())]);
}

#[test]
fn several_listeners_serve_one_cache() {
    let server = Server::start("-l 127.0.0.1:0,127.0.0.1:0");
    assert_eq!(server.addresses().len(), 3);
    server.connect().set("a", "x");
    for address in server.addresses() {
        Client::connect(address).expect_value("a", "x");
    }
}

#[test]
fn a_listener_may_be_a_host_name() {
    let server = Launch::exactly("-l localhost:0").start();
    assert!(server.address().ip().is_loopback());
    server.connect().expect_service();
}

#[test]
fn an_ipv6_listener_is_served_or_else_refused_on_a_machine_without_ipv6() {
    let launch = Launch::exactly("-l [::1]:0");
    if TcpListener::bind("[::1]:0").is_ok() {
        let server = launch.start();
        assert!(server.address().is_ipv6());
        server.connect().expect_service();
    } else {
        launch.expect_refusal("::1");
    }
}

#[test]
fn the_environment_gives_the_default_listener_and_a_flag_replaces_it() {
    for (flags, address) in [("", "127.0.0.2"), ("-l 127.0.0.1:0", "127.0.0.1")] {
        let server = Launch::exactly(flags).variable("EBBCACHE_LISTEN", "127.0.0.2:0").start();
        assert_eq!(server.addresses().len(), 1);
        assert_eq!(server.address().ip().to_string(), address);
    }
}

#[test]
fn under_the_name_memcached_the_default_listener_draws_a_warning() {
    let warnings = |name: &str, flags: &str, listen: &str| {
        let mut command = Command::new(env!("CARGO_BIN_EXE_ebbcache"));
        command.arg0(name).arg("--check").args(flags.split_whitespace());
        let output =
            command.env("EBBCACHE_LISTEN", listen).env_remove("RUST_LOG").output().unwrap();
        assert!(output.status.success(), "{output:?}");
        String::from_utf8_lossy(&output.stderr).matches("other machines cannot connect").count()
    };
    assert_eq!(warnings("/usr/bin/memcached", "", ""), 1);
    assert_eq!(warnings("/usr/bin/memcached", "-l 127.0.0.1", ""), 0);
    assert_eq!(warnings("/usr/bin/memcached", "-s /tmp/ebbcache-never-bound", ""), 0);
    assert_eq!(warnings("/usr/bin/memcached", "", "*"), 0);
    assert_eq!(warnings("/usr/bin/ebbcache", "", ""), 0);
}

#[test]
fn a_port_in_use_is_refused_with_its_address() {
    let holder = TcpListener::bind("127.0.0.1:0").unwrap();
    let address = holder.local_addr().unwrap().to_string();
    let message = Launch::exactly(&format!("-l {address}")).expect_refusal("in use");
    assert!(message.contains(&address), "{message}");
}

#[test]
fn a_unix_socket_has_the_mask_and_replaces_tcp() {
    for (flags, mode) in [("", 0o700), ("-a 0766", 0o766)] {
        let server = Launch::exactly(&format!("-s {{dir}}/socket {flags}")).start();
        let path = server.path("socket");
        assert_eq!(fs::metadata(&path).unwrap().permissions().mode() & 0o777, mode);
        assert_eq!(server.addresses(), []);
        Client::connect_unix(&path).expect_service();
    }
}

#[test]
fn a_unix_socket_left_by_a_crash_is_replaced() {
    let mut crashed = Launch::exactly("-s {dir}/socket").start();
    crashed.signal(Signal::SIGKILL);
    crashed.wait_for_exit();
    let path = crashed.path("socket");
    let _successor = Launch::exactly("-s").words(&[path.to_str().unwrap()]).start();
    Client::connect_unix(&path).expect_service();
}

#[test]
fn a_unix_socket_never_replaces_an_ordinary_file() {
    let mut server = Launch::exactly("-s {dir}/notes").file("notes", "precious").spawn();
    assert!(!server.wait_for_exit().success());
    assert_eq!(fs::read(server.path("notes")).unwrap(), b"precious");
}

#[test]
fn debians_launch_line_drops_privileges_and_writes_the_pid_file() {
    let run = tempfile::tempdir().unwrap();
    fs::set_permissions(&run, Permissions::from_mode(0o777)).unwrap();
    let pid_file = run.path().join("memcached.pid");
    let (mut server, _) = start_on_free_port(|port| {
        Launch::exactly(&format!("-m 64 -p {port} -u nobody -l 127.0.0.1 -P"))
            .words(&[pid_file.to_str().unwrap()])
    });
    server.connect().expect_service();
    assert_eq!(user_id(&server), nobody_or_this_user());
    assert_eq!(read_pid(&pid_file), server.pid());
    server.signal(Signal::SIGTERM);
    assert!(server.wait_for_exit().success());
    assert!(!pid_file.exists());
}

#[test]
fn a_later_user_replaces_an_earlier_one() {
    let server = Launch::new("").words(&["-u 11211", "-u", "nobody", "-u", ""]).start();
    server.connect().expect_service();
    assert_eq!(user_id(&server), nobody_or_this_user());
}

#[test]
fn only_root_is_warned_about_running_without_a_user() {
    let mut cache = Conversation::start();
    cache.expect_service();
    cache.server.signal(Signal::SIGTERM);
    cache.server.wait_for_exit();
    assert_eq!(cache.server.log().contains("root"), geteuid().is_root());
}

#[test]
fn a_daemon_outlives_the_command_that_started_it() {
    /// Ends the daemon even if the test fails.
    struct Daemon(Pid);
    impl Drop for Daemon {
        fn drop(&mut self) {
            kill(self.0, Signal::SIGTERM).expect("the daemon is running");
        }
    }

    let mut starter = Launch::exactly("-d -s {dir}/socket -P {dir}/pid").spawn();
    let daemon = Daemon(read_pid(&starter.path("pid")));
    assert!(starter.wait_for_exit().success());
    assert_ne!(daemon.0, starter.pid());
    let socket = starter.path("socket");
    eventually("the daemon listens", || UnixStream::connect(&socket).is_ok());
    let mut client = Client::connect_unix(&socket);
    assert_eq!(client.stat("pid"), daemon.0.as_raw() as u64);
    drop(daemon);
    client.expect_closed();
    eventually("the pid file is removed", || !starter.path("pid").exists());
}

#[test]
fn the_connection_limit_raises_the_open_file_limit() {
    let server = Launch::new("-c 800").ulimit("-S -n 100").start();
    let soft_limit: u64 = server.proc_entry("limits", "Max open files")[0].parse().unwrap();
    assert!(soft_limit >= 800, "{soft_limit}");
}

#[test]
fn a_stop_signal_ends_the_server_cleanly_even_in_the_middle_of_an_upload() {
    for signal in [Signal::SIGINT, Signal::SIGTERM, Signal::SIGUSR1] {
        let mut cache = Conversation::start();
        cache.expect("mn\r\nset a 0 0 500000\r\nunfinished", "MN\r\n");
        cache.server.signal(signal);
        assert!(cache.server.wait_for_exit().success(), "{signal}");
        cache.expect_closed();
    }
}

#[test]
fn a_hangup_signal_does_not_end_the_server() {
    let mut cache = Conversation::start();
    cache.expect_service();
    cache.server.signal(Signal::SIGHUP);
    cache.expect_service();
    cache.server.signal(Signal::SIGTERM);
    assert!(cache.server.wait_for_exit().success());
}
