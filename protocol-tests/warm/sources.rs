//! How sources are named and reached, and nodes that name each other.

use std::net::{SocketAddr, TcpListener};

use super::{PATIENT, node_of, wait_for_source, wait_until_gone};
use crate::support::certificates::Authority;
use crate::support::{Client, Conversation, Launch, Relay, Server, eventually};

#[test]
fn a_source_may_be_a_unix_socket_with_a_login() {
    let source =
        Launch::exactly("-s {dir}/socket -Y {dir}/users").file("users", "me:secret\n").start();
    let mut old = Client::connect_unix(&source.path("socket"));
    old.set("login", "me secret");
    old.set("key", "x");
    let start = |flags: &str| {
        let flags = format!("--warm-from {} {PATIENT} {flags}", source.path("socket").display());
        Launch::new(&flags)
            .file("right", "# A comment\nme:secret\n")
            .file("wrong", "me:guess\n")
            .start()
    };
    start("--warm-login {dir}/right").connect().expect_value("key", "x");
    for (flags, cause) in
        [("--warm-login {dir}/wrong", "it refused the login"), ("", "it needs a login")]
    {
        let node = start(flags);
        node.connect().expect_miss("key");
        node.wait_for_log(cause);
        assert!(!node.log().contains("guess"));
    }
}

#[test]
fn a_source_that_wants_no_login_does_not_keep_the_password() {
    let mut source = Conversation::start();
    source.set("login", "a client's own");
    let flags =
        format!("--warm-from {} {PATIENT} --warm-login {{dir}}/me", source.server.address());
    let node = Launch::new(&flags).file("me", "me:secret\n").start();
    node.connect().expect_value("login", "a client's own");
    source.expect_miss("ebbcache:login");
}

#[test]
fn a_tls_source_needs_a_certificate_for_its_name_from_the_authority() {
    let (ours, other) = (Authority::new("ours"), Authority::new("other"));
    let source = ours.launch("-o ssl_ca_cert={dir}/ca.pem,ssl_verify_mode=2").start();
    let identity = ours.issue();
    let mut old = Client::connect_tls(source.address(), &ours.client_presenting(&identity));
    old.fill("key", 0..300, 50_000);
    let start = |host: &str, authority: &Authority| {
        let port = source.address().port();
        let flags = "--warm-ca {dir}/ca --warm-cert {dir}/cert --warm-key {dir}/key";
        Launch::new(&format!("--warm-from tls:{host}:{port} {PATIENT} {flags}"))
            .file("ca", authority.pem())
            .file("cert", identity.certificate.pem())
            .file("key", identity.key.serialize_pem())
            .start()
    };
    for node in [start("localhost", &other), start("127.0.0.1", &ours)] {
        node.connect().expect_miss("key0");
        eventually("the certificate is refused", || {
            node.log().contains("invalid peer certificate")
        });
    }
    let server = start("localhost", &ours);
    let mut node = server.connect();
    assert_eq!(node.fetch("key", 0..200), 200);
    node.expect("warm copy 0 force\r\n", "OK\r\n");
    node.wait_for_stat("warm_copy_items", 100);
    node.set("key0", "new");
    wait_until_gone(&mut old, "key0");
}

/// Starts servers whose flags have to name their own ports.
fn start_at_known_ports<const N: usize>(flags: impl Fn(&[SocketAddr; N]) -> String) -> [Server; N] {
    loop {
        let probes = [(); N].map(|()| TcpListener::bind("127.0.0.1:0").unwrap());
        let addresses = probes.map(|probe| probe.local_addr().unwrap());
        let flags = flags(&addresses);
        let mut servers =
            addresses.map(|own| Launch::exactly(&format!("-l {own} {flags}")).spawn());
        // Another test may have taken one of the ports meanwhile.
        if servers.iter_mut().all(Server::becomes_ready) {
            return servers;
        }
    }
}

#[test]
fn nodes_that_name_each_other_and_themselves_do_not_loop() {
    let servers = start_at_known_ports(|[a, b, c]| format!("--warm-from {a},{b},{c} {PATIENT}"));
    let mut nodes = servers.each_ref().map(Server::connect);
    for node in &mut nodes {
        eventually("both others are trusted", || {
            node.stats_of("warm").0.values().filter(|state| *state == "trusted").count() == 2
        });
        assert_eq!(node.stat("warm_sources"), 2);
    }
    let [first, second, third] = &mut nodes;
    first.expect_miss("key");
    first.set("key", "x");
    first.wait_for_stat("warm_deletes", 2);
    second.expect_value("key", "x");
    second.set("key", "y");
    second.wait_for_stat("warm_deletes", 2);
    third.expect_value("key", "y");
    second.expect_value("key", "y");
    assert_eq!(nodes.map(|mut node| node.stat("warm_deletes")), [2, 2, 0]);
}

#[test]
fn a_node_knows_itself_behind_another_address() {
    let relay = std::cell::RefCell::new(None);
    let [server] = start_at_known_ports(|&[own]| {
        format!("--warm-from {} {PATIENT}", relay.borrow_mut().insert(Relay::to(own)).address)
    });
    let mut node = server.connect();
    node.set("key", "x");
    wait_for_source(&mut node, "self");
    node.expect_value("key", "x");
}

#[test]
fn a_change_reaches_the_source_of_a_source() {
    let mut oldest = Conversation::start();
    oldest.set("key", "old");
    let mut middle = node_of(&[&oldest], "");
    wait_for_source(&mut middle, "trusted");
    let mut newest = node_of(&[&middle], "");
    newest.set("key", "new");
    wait_until_gone(&mut oldest, "key");
    middle.expect_miss("key");
}

#[test]
fn flags_that_cannot_work_are_refused() {
    for (flags, cause) in [
        ("--warm-from host:0", "expected HOST:PORT"),
        ("--warm-from 127.0.0.1:1 --warm-until 3600", "expected a time"),
        ("--warm-from 127.0.0.1:1 --warm-ca {dir}/ca", "name the source as tls:"),
        ("--warm-from 127.0.0.1:1 --warm-login {dir}/absent", "password file"),
        ("--warm-from tls:127.0.0.1:1 --warm-ca {dir}/absent --check", "cannot use"),
    ] {
        Launch::new(flags).expect_refusal(cause);
    }
}
