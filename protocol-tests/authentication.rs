//! Text authentication (`-Y`) and SASL PLAIN (`-S`).

use std::fs::{self, Permissions};
use std::os::unix::fs::PermissionsExt;

use nix::sys::signal::Signal;

use crate::support::binary::{NOT_ALLOWED, Packet, opcode};
use crate::support::{Client, Launch, MIB, Server, noise, set_request};

const PASSWORDS: &str = "reader:first-secret\nwriter:second:secret\n";
const REFUSED: &str = "CLIENT_ERROR authentication failure\r\n";
const UNAUTHENTICATED: &str = "CLIENT_ERROR unauthenticated\r\n";

/// Names and passwords that come close to a right pair.
const WRONG_PAIRS: [(&str, &str); 6] = [
    ("reader", "first-secre"),
    ("reader", "first-secrets"),
    ("reader", "second:secret"),
    ("reader", ""),
    ("read", "first-secret"),
    ("stranger", "first-secret"),
];

fn text_launch(passwords: &str) -> Launch {
    Launch::new("-A -Y {dir}/passwords").file("passwords", passwords)
}

fn sasl_launch(passwords: &str) -> Launch {
    Launch::new("-S")
        .variable("MEMCACHED_SASL_PWDB", "{dir}/passwords")
        .file("passwords", passwords)
}

fn text_login(name: &str, password: &str) -> Vec<u8> {
    set_request("login", format!("{name} {password}").as_bytes())
}

fn sasl_login(name: &str, password: &str) -> Packet {
    Packet::keyed(opcode::SASL_AUTH, "PLAIN").value(format!("\0{name}\0{password}"))
}

fn text_user(server: &Server) -> Client {
    let mut client = server.connect();
    client.expect(text_login("reader", "first-secret"), "STORED\r\n");
    client
}

fn sasl_user(server: &Server) -> Client {
    let mut client = server.connect();
    assert_eq!(client.expect_success(sasl_login("reader", "first-secret")).value, b"Authenticated");
    client
}

/// A well-formed request for each way to read or change the item `a`, or to learn about the server.
fn binary_requests() -> Vec<Packet> {
    use opcode::*;
    let keyed = [GET, GETQ, GETK, GETKQ, DELETE, DELETEQ].map(|op| Packet::keyed(op, "a"));
    let stores = [SET, SETQ, ADD, ADDQ, REPLACE, REPLACEQ].map(|op| Packet::store(op, "a", "1"));
    let joins = [APPEND, APPENDQ, PREPEND, PREPENDQ].map(|op| Packet::keyed(op, "a").value("1"));
    let counts =
        [INCREMENT, INCREMENTQ, DECREMENT, DECREMENTQ].map(|op| Packet::count(op, "a", 1, 0, 0));
    let touches = [TOUCH, GAT, GATQ, GATK, GATKQ].map(|op| Packet::keyed(op, "a").extras(&[1]));
    [&keyed[..], &stores, &joins, &counts, &touches, &[FLUSH, FLUSHQ, STAT].map(Packet::new)]
        .concat()
}

/// Sends bytes in the protocol that has no way to log in. Whatever comes back holds no data.
fn expect_no_disclosure(server: &Server, request: &[u8]) {
    let mut stranger = server.connect();
    stranger.send(request);
    stranger.finish_sending();
    let reply = String::from_utf8_lossy(&stranger.read_until_closed()).into_owned();
    assert!(!reply.contains("31337") && !reply.contains("pid"), "{reply:?}");
}

#[test]
fn a_text_login_opens_its_own_connection_and_stores_nothing() {
    let server = text_launch(PASSWORDS).start();
    let mut user = text_user(&server);
    user.expect_miss("login");
    user.expect_service();
    let mut other = server.connect();
    other.expect("get still-serving\r\n", UNAUTHENTICATED);
    let pipeline = [text_login("writer", "second:secret"), b"mg still-serving v\r\n".into()];
    other.expect(pipeline.concat(), "STORED\r\nVA 3\r\nyes\r\n");
}

#[test]
fn a_wrong_text_login_is_refused_and_counted() {
    let server = text_launch(PASSWORDS).start();
    let mut client = server.connect();
    for (name, password) in WRONG_PAIRS {
        client.expect(text_login(name, password), REFUSED);
        client.expect("get a b c d\r\n", UNAUTHENTICATED);
    }
    client.expect(set_request("a", b"reader"), "CLIENT_ERROR bad authentication token format\r\n");
    client.expect(text_login("reader", "first-secret"), "STORED\r\n");
    client.stats().expect(&[("auth_cmds", 7), ("auth_errors", 6)]);
}

#[test]
fn before_a_text_login_no_command_of_any_protocol_works() {
    let server = text_launch(PASSWORDS).start();
    let mut user = text_user(&server);
    user.set("a", "31337");
    let mut stranger = server.connect();
    for command in [
        "get a b c d",
        "gat 1 a b c",
        "append a 0 0 1",
        "cas a 0 0 1 1",
        "incr a 100000",
        "touch a 00001",
        "delete a noreply",
        "mg a v t f s",
        "ms a 1 T1 F1",
        "md a k Oabcd",
        "ma a v D1000",
        "flush_all 00",
        "flush_prefix a",
        "stats settings",
        "watch fetchers",
        "cache_memlimit 8",
        "lru_crawler metadump all",
        "shutdown graceful",
    ] {
        stranger.expect(format!("{command}\r\n"), UNAUTHENTICATED);
    }
    for request in binary_requests() {
        expect_no_disclosure(&server, &request.encode());
    }
    user.expect("mg a v t\r\n", "VA 5 t-1\r\n31337\r\n");
    user.stats().expect(&[("total_items", 1), ("cmd_get", 1), ("limit_maxbytes", 64 * MIB)]);
}

#[test]
fn sasl_offers_plain_and_a_login_opens_the_connection() {
    let server = sasl_launch(PASSWORDS).start();
    let mut client = server.connect();
    assert_eq!(client.expect_success(Packet::new(opcode::VERSION)).value, b"1.6.45");
    assert_eq!(client.expect_success(Packet::new(opcode::SASL_LIST_MECHS)).value, b"PLAIN");
    client.expect_success(sasl_login("writer", "second:secret"));
    client.expect_success(Packet::store(opcode::SET, "a", "x"));
    assert_eq!(sasl_user(&server).expect_success(Packet::keyed(opcode::GET, "a")).value, b"x");
}

#[test]
fn a_wrong_sasl_login_is_refused() {
    let server = sasl_launch(PASSWORDS).start();
    let right = || sasl_login("reader", "first-secret");
    let malformed = [
        Packet { key: "CRAM-MD5".into(), ..right() },
        Packet { opcode: opcode::SASL_STEP, ..right() },
        right().value("reader first-secret"),
        right().value("\0\0"),
    ];
    let wrong = WRONG_PAIRS.map(|(name, password)| sasl_login(name, password));
    for login in wrong.into_iter().chain(malformed) {
        let mut client = server.connect();
        client.expect_failure(login, NOT_ALLOWED);
        client.expect_failure(Packet::keyed(opcode::GET, "a"), NOT_ALLOWED);
    }
}

#[test]
fn before_a_sasl_login_no_command_of_any_protocol_works() {
    let server = sasl_launch(PASSWORDS).start();
    let mut user = sasl_user(&server);
    let cas = user.expect_success(Packet::store(opcode::SET, "a", "31337")).cas;
    for request in binary_requests() {
        let mut stranger = server.connect();
        stranger.expect_failure(request, NOT_ALLOWED);
        stranger.expect_closed();
    }
    for request in ["get a", "mg a v", "set a 0 0 1\r\nx", "md a", "flush_all", "stats"] {
        expect_no_disclosure(&server, format!("{request}\r\n").repeat(8).as_bytes());
    }
    let item = user.expect_success(Packet::keyed(opcode::GET, "a"));
    assert_eq!((&item.value[..], item.cas), (&b"31337"[..], cas));
}

#[test]
fn strangers_can_claim_little_memory() {
    let text = set_request("login", &noise(1_000_000));
    let sasl = Packet::keyed(opcode::SASL_AUTH, "PLAIN").value(noise(1_000_000)).encode();
    for (launch, login) in [(text_launch(PASSWORDS), text), (sasl_launch(PASSWORDS), sasl)] {
        let server = launch.start();
        let before = server.resident_bytes();
        let mut strangers: Vec<_> = (0..30).map(|_| server.connect()).collect();
        for stranger in &mut strangers {
            // Hanging up on such a login is as good as discarding it.
            stranger.try_send(&login[..900_000]).ok();
        }
        for stranger in &mut strangers {
            stranger.socket().shutdown(std::net::Shutdown::Write).ok();
            stranger.read_until_closed();
        }
        let claimed = server.peak_resident_bytes().saturating_sub(before);
        assert!(claimed < 8 * MIB, "{claimed} bytes");
    }
}

#[test]
fn a_password_file_may_have_a_byte_order_mark_crlf_and_blank_lines() {
    let passwords = "\u{feff}reader:first-secret\r\n\r\n\nwriter:last";
    let server = text_launch(passwords).start();
    text_user(&server).expect_service();
    server.connect().expect(text_login("writer", "last"), "STORED\r\n");
    sasl_user(&sasl_launch(passwords).start());
}

#[test]
fn joined_password_files_keep_every_user() {
    let passwords = "\u{feff}writer:one\r\n\u{feff}other:two\u{feff}reader:first-secret\r\n";
    text_user(&text_launch(passwords).start());
    sasl_user(&sasl_launch(passwords).start());
}

#[test]
fn a_sasl_file_may_have_comments() {
    sasl_user(&sasl_launch("# Made by hand\nreader:first-secret:for the web tier \n").start());
}

fn sasl_admits(server: &Server, name: &str, password: &str) -> bool {
    server.connect().call(&sasl_login(name, password)).status == 0
}

#[test]
fn a_change_to_the_sasl_file_counts_from_the_next_login() {
    let server = sasl_launch("ann:one\nbob:two\n").start();
    let (path, draft) = (server.path("passwords"), server.path("draft"));
    let admitted = || {
        [("ann", "one"), ("bob", "two")]
            .map(|(name, password)| sasl_admits(&server, name, password))
    };
    assert_eq!(admitted(), [true, true]);
    for (text, expected) in [
        ("ann:one\nbob:new\n", [true, false]),
        ("broken\nbob:two\n", [false, true]),
        ("", [false, false]),
        ("ann:one\n", [true, false]),
    ] {
        fs::write(&path, text).unwrap();
        assert_eq!(admitted(), expected, "{text:?}");
    }
    fs::remove_file(&path).unwrap();
    assert_eq!(admitted(), [false, false]);
    server.wait_for_log("no one can log in");
    fs::write(&draft, "bob:two\n").unwrap();
    fs::rename(&draft, &path).unwrap();
    assert_eq!(admitted(), [false, true]);
    assert_eq!(server.log().matches("line 1: expected user:password").count(), 1);
}

#[test]
fn a_sasl_file_in_a_folder_that_is_closed_to_the_server_goes_on_serving() {
    // `-u` closes the folder if the tests run as root, and the folder's mode if they do not.
    let server = sasl_launch(PASSWORDS).words(&["-u", "65534"]).start();
    let set_mode = |mode| fs::set_permissions(server.path(""), Permissions::from_mode(mode));
    set_mode(0o600).unwrap();
    let is_admitted = sasl_admits(&server, "reader", "first-secret");
    set_mode(0o700).unwrap();
    assert!(is_admitted);
    server.wait_for_log("cannot follow changes");
}

#[test]
fn a_reload_warns_that_a_systemd_credential_does_not_change() {
    let server = text_launch(PASSWORDS).variable("CREDENTIALS_DIRECTORY", "{dir}").start();
    server.signal(Signal::SIGHUP);
    assert!(server.wait_for_log("systemd credential").contains("restart"));
}

#[test]
fn an_unusable_password_file_stops_start_up_without_showing_its_secrets() {
    for launch in [text_launch, sasl_launch] {
        let message = launch("reader:first-secret\n\nlonely-secret\n").expect_refusal("line 3");
        assert!(!message.contains("-secret"), "{message}");
        launch("").expect_refusal("passwords");
    }
    Launch::new("-Y {dir}/absent").expect_refusal("absent");
    Launch::new("-S").expect_refusal("MEMCACHED_SASL_PWDB");
}

#[test]
fn passwords_never_reach_the_log() {
    let text = text_launch(PASSWORDS).words(&["-vvv"]).start();
    text_user(&text).expect_service();
    text.connect().expect(text_login("reader", "wrong-secret"), REFUSED);
    let sasl = sasl_launch(PASSWORDS).words(&["-vvv"]).start();
    sasl_user(&sasl);
    sasl.connect().expect_failure(sasl_login("reader", "wrong-secret"), NOT_ALLOWED);
    for mut server in [text, sasl] {
        server.signal(Signal::SIGTERM);
        server.wait_for_exit();
        assert!(!server.log().contains("secret"));
    }
}
