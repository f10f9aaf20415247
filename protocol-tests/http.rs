//! `--http`: the paths, and what becomes of bad and slow clients.

use std::collections::{BTreeMap, BTreeSet};
use std::io::{ErrorKind, Read, Write};
use std::net::{SocketAddr, TcpListener, TcpStream};
use std::time::{Duration, SystemTime};

use nix::sys::signal::Signal;

use crate::support::{
    Client, Conversation, Launch, PATIENCE, Server, eventually, noise, socket_allowance,
};

const HTTP: &str = "--http 127.0.0.1:0";

struct Response {
    status: u16,
    headers: BTreeMap<String, String>,
    body: String,
}

impl Response {
    #[track_caller]
    fn read(client: &mut Client) -> Self {
        let text = String::from_utf8(client.read_until_closed()).unwrap();
        let (head, body) = text.split_once("\r\n\r\n").expect("a whole response");
        let headers = head.lines().skip(1).map(|line| line.split_once(": ").unwrap());
        Self {
            status: head.split(' ').nth(1).unwrap().parse().unwrap(),
            headers: headers.map(|(name, value)| (name.to_lowercase(), value.into())).collect(),
            body: body.into(),
        }
    }
}

fn http_address(server: &Server) -> SocketAddr {
    let line = server.wait_for_log("http://");
    line.split("http://").nth(1).unwrap().trim_end_matches('/').parse().unwrap()
}

#[track_caller]
fn send(server: &Server, request: impl AsRef<[u8]>) -> Response {
    let mut client = Client::connect(http_address(server));
    client.send(request);
    Response::read(&mut client)
}

#[track_caller]
fn get(server: &Server, path: &str) -> Response {
    let response = send(server, format!("GET {path} HTTP/1.1\r\nHost: cache\r\n\r\n"));
    assert_eq!(response.headers["content-length"], response.body.len().to_string());
    response
}

#[track_caller]
fn metrics(server: &Server) -> BTreeMap<String, f64> {
    let mut metrics = BTreeMap::new();
    for line in get(server, "/metrics").body.lines().filter(|line| !line.starts_with('#')) {
        let (series, value) = line.split_once(' ').unwrap();
        assert!(metrics.insert(series.into(), value.parse().unwrap()).is_none(), "{series} twice");
    }
    metrics
}

#[test]
fn http_is_off_unless_asked_for() {
    assert!(!Server::start("").log().contains("http://"));
}

#[test]
fn a_port_in_use_is_refused_with_the_cause() {
    let taken = TcpListener::bind("127.0.0.1:0").unwrap();
    let address = taken.local_addr().unwrap().to_string();
    let message = Launch::new(&format!("--http {address}")).expect_refusal("in use");
    assert!(message.contains("--http") && message.contains(&address), "{message}");
}

#[test]
fn each_path_has_its_type_and_head_leaves_out_the_body() {
    let server = Server::start(HTTP);
    assert_eq!(get(&server, "/healthz?from=probe").body, "ok\n");
    for (path, content_type) in [
        ("/", "text/html"),
        ("/healthz", "text/plain"),
        ("/readyz", "text/plain"),
        ("/metrics", "text/plain; version=0.0.4"),
        ("/stats.json", "application/json"),
    ] {
        let head = send(&server, format!("HEAD {path} HTTP/1.0\r\n\r\n"));
        assert!(head.body.is_empty() && head.headers["content-length"] != "0", "{path}");
        for response in [head, get(&server, path)] {
            assert_eq!(response.status, 200, "{path}");
            assert!(response.headers["content-type"].starts_with(content_type), "{path}");
        }
    }
}

#[test]
fn the_json_has_the_figures_of_stats_in_their_order_and_escapes_keys() {
    const KEY: &str = r#"a"b\c"#;
    let mut cache = Conversation::with_flags(&format!("{HTTP} --page-keys"));
    cache.set(KEY, "x");
    let body = get(&cache.server, "/stats.json").body;
    assert!(body.starts_with(r#"{"general":{"pid":"#), "{body}");
    let json: serde_json::Value = serde_json::from_str(&body).unwrap();
    assert_eq!(json["general"]["curr_items"], 1);
    assert_eq!(json["general"]["version"], "1.6.45");
    assert!(json["general"]["rusage_user"].is_f64());
    assert_eq!(json["hotkeys"]["writes:1:key"], KEY);
}

type Probe = (&'static str, u16, &'static str);

const STOPPING: [Probe; 2] = [("/healthz", 503, "stopping"), ("/readyz", 503, "stopping")];
const STARTING: [Probe; 2] = [("/healthz", 200, "ok"), ("/readyz", 503, "starting")];

/// Whether each path has that status and body, just after the server logs `line`.
fn answers(probes: [Probe; 2], server: &Server, line: &str) -> bool {
    server.wait_for_log(line);
    probes.iter().all(|(path, status, body)| {
        let mut text = String::new();
        let outcome = TcpStream::connect(http_address(server)).and_then(|mut probe| {
            probe.write_all(format!("GET {path} HTTP/1.1\r\n\r\n").as_bytes())?;
            probe.read_to_string(&mut text)
        });
        outcome.is_ok()
            && text.starts_with(&format!("HTTP/1.1 {status} "))
            && text.ends_with(&format!("\r\n{body}\n"))
    })
}

#[test]
fn a_server_that_loads_is_only_alive_and_one_that_saves_fails_both_probes() {
    const ITEMS: usize = 400_000;
    let folder = tempfile::tempdir().unwrap();
    let flags = format!("{HTTP} -e {}", folder.path().join("items").display());
    let mut server = Server::start(&flags);
    server.connect().fill("item", 0..ITEMS, 10);
    // On a busy machine the probes may come too late, which proves nothing.
    let (mut is_seen_saving, mut is_seen_loading) = (false, false);
    eventually("probes are answered during a save and during a load", || {
        server.signal(Signal::SIGTERM);
        is_seen_saving |= answers(STOPPING, &server, "saving ");
        server.wait_for_exit();
        server = Launch::new(&flags).spawn();
        is_seen_loading |= answers(STARTING, &server, "loading ");
        assert!(server.becomes_ready());
        assert_eq!(get(&server, "/readyz").status, 200);
        is_seen_saving && is_seen_loading
    });
    assert_eq!(metrics(&server)["memcached_current_items"], ITEMS as f64);
}

#[test]
fn a_target_may_be_a_whole_url() {
    let server = Server::start(HTTP);
    for (target, same_as) in [
        ("http://cache:9150/healthz", "/healthz"),
        ("HTTPS://[::1]/readyz?from=http://probe/", "/readyz"),
        ("http://cache", "/"),
        ("http://cache?next=/healthz", "/"),
        ("ftp://cache/healthz", "/absent"),
        ("/absent/http://cache/healthz", "/absent"),
    ] {
        assert!(get(&server, target).body == get(&server, same_as).body, "{target}");
    }
}

#[test]
fn every_response_is_dated() {
    let server = Server::start(HTTP);
    for response in [get(&server, "/healthz"), get(&server, "/absent"), send(&server, "?\r\n")] {
        let date = httpdate::parse_http_date(&response.headers["date"]).unwrap();
        assert!(SystemTime::now().duration_since(date).unwrap() < PATIENCE);
    }
}

#[test]
fn metrics_agree_with_stats() {
    let mut cache = Conversation::with_flags(&format!("{HTTP} -m 32"));
    cache.fill_with_ttl("key", 0..10, 100, 300);
    cache.fetch("key", 0..13);
    let class = cache.stats_of("slabs").classes()[0];
    let metrics = metrics(&cache.server);
    for (series, expected) in [
        ("memcached_up", 1),
        (r#"memcached_version{version="1.6.45"}"#, 1),
        ("memcached_limit_bytes", 32 << 20),
        ("memcached_current_items", 10),
        ("memcached_current_bytes", cache.stat("bytes")),
        ("memcached_current_connections", 1),
        (r#"memcached_commands_total{command="get",status="hit"}"#, 10),
        (r#"memcached_commands_total{command="get",status="miss"}"#, 3),
        (
            &format!(
                r#"memcached_slab_commands_total{{command="set",status="hit",slab="{class}"}}"#
            ),
            10,
        ),
        (r#"ebbcache_expiring_items{within="10m"}"#, 10),
    ] {
        assert_eq!(metrics.get(series), Some(&(expected as f64)), "{series}");
    }
}

#[test]
fn times_are_in_seconds_as_metrics() {
    let mut cache = Conversation::with_flags(HTTP);
    cache.expect_miss("slow");
    cache.advance_seconds(1);
    cache.set("slow", "value");
    let micros = cache.stat("load_time_avg_us");
    assert!(micros > 500_000, "{micros}");
    let seconds = metrics(&cache.server)["ebbcache_load_time_average_seconds"];
    assert_eq!((seconds * 1e6).round() as u64, micros);
}

#[test]
fn a_family_is_introduced_once_and_stands_together() {
    let mut cache = Conversation::with_flags(HTTP);
    cache.fill("small", 0..1, 10);
    cache.fill("large", 0..1, 5000);
    let body = get(&cache.server, "/metrics").body;
    let mut seen = BTreeSet::new();
    for family in body.split("# HELP ").skip(1) {
        let name = family.split(' ').next().unwrap();
        assert!(seen.insert(name), "{name} is introduced twice");
        let (kind, endings): (_, &[_]) = match name {
            "ebbcache_request_duration_seconds" => ("histogram", &["_bucket", "_count", "_sum"]),
            _ if name.ends_with("_total") => ("counter", &[""]),
            _ => ("gauge", &[""]),
        };
        assert_eq!(family.lines().nth(1).unwrap(), format!("# TYPE {name} {kind}"));
        let named: BTreeSet<_> =
            family.lines().skip(2).filter_map(|line| line.split([' ', '{']).next()).collect();
        assert!(
            named.into_iter().eq(endings.iter().map(|ending| [name, ending].concat())),
            "{name}"
        );
    }
    assert!(seen.contains("memcached_slab_commands_total"));
}

#[test]
fn no_path_shows_a_key_or_a_value() {
    let mut cache = Conversation::with_flags(&format!("{HTTP} -D :"));
    cache.set("secret:key", "secret-value");
    cache.expect_value("secret:key", "secret-value");
    for path in ["/", "/metrics", "/stats.json", "/secret:key"] {
        assert!(!get(&cache.server, path).body.contains("secret"), "{path}");
    }
}

#[test]
fn the_page_names_no_other_address_and_its_policy_allows_none() {
    let page = get(&Server::start(HTTP), "/");
    assert!(!page.body.contains("://") && !page.body.contains(" src="));
    let policy = &page.headers["content-security-policy"];
    assert!(policy.starts_with("default-src 'none';") && !policy.contains("unsafe"), "{policy}");
}

#[test]
fn bad_requests_are_refused_and_change_nothing() {
    let mut cache = Conversation::with_flags(HTTP);
    cache.set("a", "kept");
    let body = "x".repeat(50_000);
    for (request, status) in [
        ("GET /absent HTTP/1.1\r\n\r\n".into(), 404),
        ("DELETE /metrics HTTP/1.1\r\n\r\n".into(), 405),
        (format!("POST / HTTP/1.1\r\nContent-Length: 50000\r\n\r\n{body}"), 405),
        ("flush_all\r\n".into(), 400),
        ("\x16\x03\x01\0".into(), 400),
        (format!("GET / HTTP/1.1\r\nCookie: {body}"), 431),
        (format!("GET / HTTP/1.1\r\n{}\r\n", "A: b\r\n".repeat(200)), 431),
    ] {
        assert_eq!(send(&cache.server, &request).status, status, "{request:.40}");
    }
    assert_eq!(get(&cache.server, "/healthz").status, 200);
    cache.expect_value("a", "kept");
}

#[test]
fn a_request_may_arrive_in_pieces_and_end_the_stream() {
    let server = Server::start(HTTP);
    let mut client = Client::connect(http_address(&server));
    for piece in ["GE", "T /healthz HTTP/1.1\r", "\n\r"] {
        client.send(piece);
        // The one thread has had its turn at the piece by the time it answers another client.
        get(&server, "/healthz");
    }
    client.send("\n");
    client.finish_sending();
    assert_eq!(Response::read(&mut client).body, "ok\n");
}

#[test]
fn stalled_clients_are_bounded_and_do_not_shut_out_the_health_check() {
    let _turn = socket_allowance();
    let mut cache = Conversation::with_flags(HTTP);
    // Once a client has been served, every thread has started.
    cache.expect_service();
    let server = &cache.server;
    let open_files = || std::fs::read_dir(format!("/proc/{}/fd", server.pid())).unwrap().count();
    let (files, threads) = (open_files(), server.proc_entry("status", "Threads:"));
    let stall = |request: &str| {
        let mut client = Client::connect_narrow(http_address(server));
        client.send(request);
        client
    };
    let requests = ["", "GET / HTTP/1.1\r\nHost:", "GET /metrics HTTP/1.1\r\n\r\n"];
    let _stalled: Vec<_> = requests.into_iter().cycle().take(120).map(stall).collect();
    assert_eq!(get(server, "/healthz").status, 200);
    assert!(open_files() <= files + 32);
    assert_eq!(server.proc_entry("status", "Threads:"), threads);
}

/// A server whose metrics, with a set for each size class, are more than a narrow socket takes.
fn server_with_long_metrics() -> Conversation {
    let mut cache = Conversation::with_flags(HTTP);
    for bytes in (0..16_000).step_by(16) {
        cache.set(&format!("key{bytes}"), noise(bytes));
    }
    cache
}

/// Returns once the response has begun.
fn deaf_client(server: &Server, path: &str) -> Client {
    let mut client = Client::connect_narrow(http_address(server));
    client.send(format!("GET {path} HTTP/1.1\r\n\r\n"));
    client.expect_reply("HTTP/1.1 200 ");
    client
}

/// After an orderly close, the kernel would keep the unsent bytes for as long as the client liked.
fn was_reset(client: &Client) -> bool {
    let error = client.socket().take_error().unwrap();
    error.is_some_and(|error| error.kind() == ErrorKind::ConnectionReset)
}

#[test]
fn a_client_that_never_reads_holds_up_no_other_and_is_cut_off() {
    let cache = server_with_long_metrics();
    let server = &cache.server;
    let open_files = || std::fs::read_dir(format!("/proc/{}/fd", server.pid())).unwrap().count();
    let files = open_files();
    let [long, _short] = ["/metrics", "/healthz"].map(|path| deaf_client(server, path));
    assert_eq!(metrics(server)["memcached_current_items"], 1000.0);
    let period = Duration::from_millis(500);
    assert!(server.processor_time_during(period) < period / 4);
    eventually("both are closed", || open_files() == files);
    eventually("what was not sent is thrown away", || was_reset(&long));
}

#[test]
fn unread_responses_are_bounded_and_the_newest_arrives_whole() {
    let cache = server_with_long_metrics();
    let response_bytes = get(&cache.server, "/metrics").body.len();
    let count = (1 << 20) / response_bytes + 2;
    assert!(count < 32, "{response_bytes} bytes would meet the bound on clients first");
    let mut elder = Client::connect(http_address(&cache.server));
    let mut deaf: Vec<_> = (0..count).map(|_| deaf_client(&cache.server, "/metrics")).collect();
    eventually("the oldest gives way", || was_reset(&deaf[0]));
    // Had it merely run out of time, so would one that came before it.
    elder.expect("GET /healthz HTTP/1.1\r\n\r\n", "HTTP/1.1 200 ");
    let rest = String::from_utf8(deaf[count - 1].read_until_closed()).unwrap();
    let (head, body) = rest.split_once("\r\n\r\n").unwrap();
    assert!(head.contains(&format!("Content-Length: {}\r\n", body.len())), "{head}");
}

#[test]
fn a_trickling_client_is_cut_off() {
    let server = Server::start(HTTP);
    let mut client = Client::connect(http_address(&server));
    client.send("GET /");
    // At this pace the time runs out long before the room for the request does.
    eventually("the connection is closed", || client.try_send("x").is_err());
}

#[test]
fn running_out_of_files_neither_spins_nor_lasts() {
    let _turn = socket_allowance();
    let server = Launch::new(&format!("{HTTP} -t 1")).ulimit("-n 40").start();
    let crowd: Vec<_> = (0..50).map(|_| server.connect()).collect();
    server.wait_for_log("cannot accept");
    let mut waiting = Client::connect(http_address(&server));
    waiting.send("GET /healthz HTTP/1.1\r\n\r\n");
    let period = Duration::from_millis(500);
    assert!(server.processor_time_during(period) < period / 4);
    drop(crowd);
    assert_eq!(Response::read(&mut waiting).status, 200);
}
