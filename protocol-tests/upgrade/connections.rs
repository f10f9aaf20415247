//! Connections pass to the new process whatever they are in the middle of.

use std::fs;
use std::io::{Read, Write};
use std::net::TcpStream;

use super::with_config;
use crate::support::binary::{Packet, opcode};
use crate::support::certificates::Authority;
use crate::support::{Client, Launch, Server, eventually, noise, set_request, socket_allowance};

#[test]
fn a_request_may_be_cut_at_any_point() {
    let mut server = Server::start("");
    let (small, large) = (noise(100), noise(300_000));
    server.connect().fill("key", 0..3000, 1);
    let keys: String = (0..3000).map(|number| format!(" key{number}")).collect();
    let items = (0..3000).map(|number| {
        [format!("VALUE key{number} 0 1\r\n").as_bytes(), &noise(1), b"\r\n"].concat()
    });
    let too_large = b"SERVER_ERROR object too large for cache\r\n";
    let exchanges: [(Vec<u8>, Vec<u8>); 5] = [
        (set_request("small", &small), b"STORED\r\n".into()),
        (set_request("large", &large), b"STORED\r\n".into()),
        (
            [set_request("huge", &noise(2 << 20)), b"mn\r\n".into()].concat(),
            [too_large, &b"MN\r\n"[..]].concat(),
        ),
        (format!("gat 100{keys}\r\n").into(), items.chain([b"END\r\n".into()]).flatten().collect()),
        (Packet::store(opcode::SETQ, "binary", &large).encode(), Vec::new()),
    ];
    let mut clients = Vec::new();
    for (request, reply) in &exchanges {
        for cut in [0, 1, 20, request.len() / 2, request.len() - 2, request.len() - 1] {
            let mut client = server.connect();
            client.send(&request[..cut]);
            clients.push((client, &request[cut..], reply));
        }
    }
    server.upgrade();
    server.upgrade();
    for (client, rest, reply) in &mut clients {
        client.expect(rest, &reply);
        if reply.is_empty() {
            assert_eq!(client.expect_success(Packet::keyed(opcode::GET, "binary")).value, large);
        } else {
            client.expect_service();
        }
    }
    let mut client = server.connect();
    client.expect_value("large", large);
    client.expect_ttl("key2999", 100);
}

#[test]
fn a_client_that_is_not_reading_gets_every_reply_once() {
    for megabytes in [64, 8] {
        let mut server = Server::start(&format!("-m {megabytes} --flash {{dir}}/flash:64m"));
        let mut other = server.connect();
        other.fill_gently("key", 200, 100_000, 0);
        other.set("counter", "0");
        let mut slow = Client::connect_narrow(server.address());
        let keys: String = (0..200).map(|number| format!(" key{number}")).collect();
        slow.send(format!("gets{keys}\r\nincr counter 1\r\n"));
        eventually("its socket is full", || {
            other.stats_of("conns").0.values().any(|state| state == "conn_mwrite")
        });
        server.begin_upgrade();
        other.expect("incr counter 1\r\n", "1\r\n");
        let items = slow.read_items();
        assert!(
            items.len() == 200
                && items.iter().all(|item| item.cas.is_some() && item.value == noise(100_000))
        );
        slow.expect_reply("2\r\n");
        server.finish_upgrade();
    }
}

#[test]
fn half_sent_values_that_fill_the_budget_are_all_stored() {
    let mut server = Server::start("-m 64");
    let request = set_request("key", &noise(300_000));
    let (most, rest) = request.split_at(290_000);
    let mut clients = Vec::from_iter((0..64).map(|_| server.connect()));
    clients.iter_mut().for_each(|client| client.send(most));
    let mut other = server.connect();
    eventually("the values are received", || other.stat("transfer_bytes") > 64 * 280_000);
    server.upgrade();
    clients.iter_mut().for_each(|client| client.send(rest));
    clients.iter_mut().for_each(|client| client.expect("", "STORED\r\n"));
    other.wait_for_stat("transfer_bytes", 0);
    assert_eq!(other.stat("stalled_kicks"), 0);
}

#[test]
fn an_upgrade_does_not_wait_for_a_client_to_read_small_values() {
    let mut server = Server::start("--stall-timeout 600");
    let (mut client, value) = (server.connect(), noise(10_000));
    client.set("key", &value);
    client.send("get key\r\n".repeat(2000));
    let mut other = server.connect();
    eventually("the replies back up", || other.stat("transfer_bytes") > 0);
    server.upgrade();
    server.upgrade();
    let reply = [b"VALUE key 0 10000\r\n", &value[..], b"\r\nEND\r\n"].concat();
    client.expect("", reply.repeat(2000));
    client.expect_service();
}

#[test]
fn a_login_carries_over_and_none_is_made_up() {
    let launch = Launch::exactly("-s {dir}/socket --config {dir}/conf");
    let mut server = launch.file("conf", "").file("users", "me:secret\n").start();
    let mut early = Client::connect_unix(&server.path("socket"));
    early.expect_service();
    fs::write(server.path("conf"), format!("-Y {}", server.path("users").display())).unwrap();
    server.upgrade();
    let mut known = Client::connect_unix(&server.path("socket"));
    known.set("login", "me secret");
    server.upgrade();
    known.expect_value("still-serving", "yes");
    early.expect("get still-serving\r\n", "CLIENT_ERROR unauthenticated\r\n");
}

#[test]
fn a_watcher_goes_on_watching() {
    let mut server = Server::start("");
    let mut watcher = server.connect();
    watcher.expect("watch mutations\r\n", "OK\r\n");
    server.upgrade();
    let mut client = server.connect();
    client.wait_for_stat("log_watchers", 1);
    client.set("key", "x");
    assert!(watcher.read_line().contains("type=item_store key=key"));
}

#[test]
fn a_listing_that_is_cut_short_says_so() {
    let mut server = Server::start("-m 128");
    server.connect().fill("key", 0..200_000, 1);
    let mut client = Client::connect_narrow(server.address());
    client.expect("lru_crawler metadump all\r\n", "OK\r\n");
    server.begin_upgrade();
    let last = std::iter::repeat_with(|| client.read_line()).find(|line| !line.starts_with("key="));
    assert_eq!(last.unwrap(), "SERVER_ERROR interrupted by an upgrade");
    client.expect_service();
}

#[test]
fn a_tls_client_gets_its_answer_and_then_a_clean_close() {
    let authority = Authority::new("ours");
    let mut server = authority.launch("").start();
    let connect = |server: &Server| Client::connect_tls(server.address(), &authority.client());
    let (mut idle, mut busy, mut unshaken) = (connect(&server), connect(&server), connect(&server));
    idle.expect_service();
    let request = set_request("key", &noise(500_000));
    busy.send(&request[..200_000]);
    eventually("all three are accepted", || idle.stat("curr_connections") == 3);
    server.begin_upgrade();
    idle.expect_clean_close();
    busy.expect(&request[200_000..], "STORED\r\n");
    busy.expect_clean_close();
    unshaken.expect_value("key", noise(500_000));
    unshaken.expect_clean_close();
    server.finish_upgrade();
    connect(&server).expect_value("still-serving", "yes");
}

#[test]
fn thousands_of_connections_move() {
    let (_turn, allowance) = socket_allowance();
    let count = 3000;
    assert!(allowance >= count, "the limit on open files is too low for this test");
    let mut server = Server::start("-c 4000");
    let mut clients = Vec::from_iter((0..count).map(|_| server.connect()));
    clients[0].wait_for_stat("curr_connections", count);
    server.upgrade();
    assert!(clients.iter_mut().all(Client::is_answered));
    assert_eq!(clients[0].stat("curr_connections"), count);
}

#[test]
fn listeners_stay_and_may_be_added_or_removed() {
    let mut server = with_config("-l 127.0.0.2:0", "--http 127.0.0.1:0");
    let line = server.wait_for_log("metrics at http://");
    let http = line.split_once("http://").unwrap().1.trim_end_matches('/').to_owned();
    let [removed, kept] = server.addresses()[..] else { panic!("{:?}", server.addresses()) };
    let [removed, kept] =
        if kept.ip().to_string() == "127.0.0.1" { [removed, kept] } else { [kept, removed] };
    fs::write(server.path("conf"), "-l 127.0.0.3:0").unwrap();
    server.upgrade();
    server.wait_for_first_process();
    Client::connect(kept).expect_service();
    assert!(TcpStream::connect(removed).is_err());
    let log = server.log();
    let added = log.split([' ', ',', '\n']).find(|word| word.starts_with("127.0.0.3:")).unwrap();
    Client::connect(added.parse().unwrap()).expect_service();
    let (mut socket, mut response) = (TcpStream::connect(http).unwrap(), String::new());
    socket.write_all(b"GET /metrics HTTP/1.0\r\n\r\n").unwrap();
    socket.read_to_string(&mut response).unwrap();
    assert!(response.contains("\nebbcache_upgrade_pending_items 0\n"), "{response}");
}
