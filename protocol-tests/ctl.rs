//! `ebbctl`: reaching the nodes, and what it says when it cannot. `clients/check_ebbctl.py` has the
//! tests that need a real memcached or a terminal.

mod fake_server;
mod flush_prefix;
mod top;
mod warm;

use std::net::TcpListener;
use std::process::Command;
use std::time::{Duration, Instant};
use std::{env, fs};

use serde_json::Value;
use socket2::{Domain, Socket, Type};

use crate::support::certificates::Authority;
use crate::support::{Launch, Server};

struct Outcome {
    status: Option<i32>,
    output: String,
    errors: String,
}

impl Outcome {
    #[track_caller]
    fn expect_success(self) -> String {
        assert_eq!((self.status, &*self.errors), (Some(0), ""), "{}", self.output);
        self.output
    }

    /// Expects a failing status, and a line of standard error with each of these texts.
    #[track_caller]
    fn expect_failure(self, lines: &[&str]) -> String {
        assert_eq!(self.status, Some(1), "{}{}", self.output, self.errors);
        assert_eq!(self.errors.lines().count(), lines.len(), "{}", self.errors);
        lines.iter().for_each(|line| assert!(self.errors.contains(line), "{}", self.errors));
        self.output
    }
}

fn run(arguments: &[&str]) -> Outcome {
    let beside_server = env::var("EBBCACHE_TEST_BINARY")
        .map(|server| std::path::Path::new(&server).with_file_name("ebbctl"));
    let mut command = Command::new(beside_server.unwrap_or(env!("CARGO_BIN_EXE_ebbctl").into()));
    command.env_remove("EBBCTL_SERVERS").env_remove("EBBCTL_LOGIN");
    let done = command.args(arguments).output().expect("ebbctl runs");
    let text = |bytes| String::from_utf8(bytes).expect("text");
    Outcome { status: done.status.code(), output: text(done.stdout), errors: text(done.stderr) }
}

/// `command` is split at its spaces.
fn ebbctl(servers: &str, command: &str) -> Outcome {
    run(&[&["--servers", servers], &command.split(' ').collect::<Vec<_>>()[..]].concat())
}

fn names<'a>(servers: impl IntoIterator<Item = &'a Server>) -> String {
    servers.into_iter().map(|server| server.address().to_string()).collect::<Vec<_>>().join(",")
}

#[track_caller]
fn json(output: &str) -> Value {
    serde_json::from_str(output).expect("one JSON object")
}

/// A port that refuses connections, and that no other test gets while the socket exists.
fn closed_port() -> (Socket, String) {
    let socket = Socket::new(Domain::IPV4, Type::STREAM, None).unwrap();
    socket.bind(&"127.0.0.1:0".parse::<std::net::SocketAddr>().unwrap().into()).unwrap();
    let name = socket.local_addr().unwrap().as_socket().unwrap().to_string();
    (socket, name)
}

#[test]
fn each_node_that_fails_is_named_and_the_others_are_served() {
    let (server, (_socket, closed)) = (Server::start(""), closed_port());
    let silent = [(); 4].map(|()| TcpListener::bind("127.0.0.1:0").unwrap());
    let silent = silent.each_ref().map(|listener| listener.local_addr().unwrap().to_string());
    server.connect().set("a:1", "x");
    let (pool, start) =
        (format!("{closed},{},{}", silent.join(","), names([&server])), Instant::now());
    let outcome = ebbctl(&pool, "flush-prefix a: --timeout 2 --json");
    // One after the other, the silent nodes would take eight seconds.
    assert!(start.elapsed() < Duration::from_secs(7));
    let refused = format!("ebbctl: {closed}: cannot connect: Connection refused");
    let lines = [&refused].into_iter().chain(&silent).map(String::as_str).collect::<Vec<_>>();
    let report = json(&outcome.expect_failure(&lines));
    assert_eq!(report["nodes"][0]["node"], names([&server]));
    assert_eq!(report["failures"][1]["node"], silent[0]);
    assert!(report["failures"][1]["error"].as_str().unwrap().ends_with("timed out"));
    server.connect().expect_miss("a:1");
}

#[test]
fn a_server_with_several_names_is_one_node() {
    let server = Server::start("");
    let pool = format!("localhost:{0},127.0.0.1:{0},localhost:{0}", server.address().port());
    assert_eq!(ebbctl(&pool, "flush-prefix a:").expect_success(), "Flushed a: on 1 of 1 nodes.\n");
    assert_eq!(server.connect().stat("cmd_flush_prefix"), 1);
}

#[test]
fn a_unix_socket_is_named_by_its_path() {
    let server = Launch::exactly("-s {dir}/socket").start();
    ebbctl(server.path("socket").to_str().unwrap(), "flush-prefix a:").expect_success();
}

#[test]
fn it_logs_in_and_never_shows_the_password() {
    let launch = Launch::new("-Y {dir}/logins").file("logins", "ann:secret\n");
    let server = launch.file("wrong", "ann:hunter2\n").start();
    let pool = names([&server]);
    let login = |file| format!("flush-prefix a: --login {}", server.path(file).display());
    ebbctl(&pool, &login("logins")).expect_success();
    let refused = ebbctl(&pool, &login("wrong"));
    assert!(!refused.errors.contains("hunter2"));
    refused.expect_failure(&["the login was refused"]);
    ebbctl(&pool, "flush-prefix a:").expect_failure(&["unauthenticated"]);
    ebbctl(&pool, &login("absent")).expect_failure(&["absent"]);
}

#[test]
fn with_tls_it_checks_the_server_and_shows_its_own_certificate() {
    let authority = Authority::new("ours");
    let server = authority.launch("-o ssl_verify_mode=2,ssl_ca_cert={dir}/ca.pem").start();
    let identity = authority.issue();
    let own = identity.certificate.pem() + &identity.key.serialize_pem();
    fs::write(server.path("own.pem"), own).unwrap();
    fs::write(server.path("other.pem"), Authority::new("other").pem()).unwrap();
    let [ca, own, other] =
        ["ca.pem", "own.pem", "other.pem"].map(|name| server.path(name).display().to_string());
    let pool = format!("tls:localhost:{}", server.address().port());
    ebbctl(&pool, &format!("flush-prefix a: --ca {ca} --cert {own}")).expect_success();
    ebbctl(&pool, &format!("flush-prefix a: --ca {ca}")).expect_failure(&[&pool]);
    ebbctl(&pool, &format!("flush-prefix a: --ca {other} --cert {own}"))
        .expect_failure(&["certificate"]);
}

#[test]
fn a_wrong_command_line_reaches_no_server() {
    let server = Server::start("");
    let (pool, mut client) = (names([&server]), server.connect());
    let (connections, long) = (client.stat("total_connections"), "a".repeat(251));
    let cases: [(&[&str], &str); 9] = [
        (&["top"], "name the servers"),
        (&["-s", &pool], "name a command"),
        (&["-s", &format!("{pool},"), "top"], "expected HOST:PORT"),
        (&["-s", &pool, "top", "--timeout", "NaN"], "0.01 to 3600 seconds"),
        (&["-s", &pool, "top", "--ca", "ca.pem"], "name the servers as tls:"),
        (&["-s", &pool, "flush-prefix", ""], "1 to 250 bytes"),
        (&["-s", &pool, "flush-prefix", &long], "1 to 250 bytes"),
        (&["-s", &pool, "flush-prefix", "a\r\nflush_all"], "a space or a line break"),
        (&["-s", &pool, "flush-prefix", "noreply"], "the option noreply"),
    ];
    for (arguments, cause) in cases {
        let outcome = run(arguments);
        assert!(outcome.status == Some(2) && outcome.errors.contains(cause), "{}", outcome.errors);
    }
    assert_eq!(client.stat("total_connections"), connections);
}

#[test]
fn the_man_page_the_completions_and_the_manual_have_every_option() {
    let commands = ["", "assess", "top", "flush-prefix", "warm status", "warm copy", "warm stop"];
    let mut documents = ["man", "bash", "zsh", "fish"]
        .map(|what| run(&["--generate", what]).expect_success().replace("\\-", "-"))
        .to_vec();
    // fish gives a long option as `-l NAME`.
    documents[3] = documents[3].replace("-l ", "--");
    documents.push(include_str!("../docs/ebbctl.md").into());
    for command in commands {
        let help = run(&format!("{command} --help").split_whitespace().collect::<Vec<_>>());
        let help = help.expect_success();
        let options = help.split([' ', '\n']).filter(|word| word.starts_with("--"));
        for option in options.map(|word| word.trim_end_matches([',', ';'])) {
            let is_of_server = option == "--warm-from";
            assert!(is_of_server || documents.iter().all(|it| it.contains(option)), "{option}");
        }
        assert!(documents[0].contains(format!("ebbctl {command}").trim_end()));
    }
}
