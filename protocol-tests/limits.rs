//! Each limit lies above real use, is refused clearly, and bounds what a bad client can hold.

use std::io::{ErrorKind, Write};
use std::thread;
use std::time::Duration;

use crate::support::{
    Client, Conversation, MIB, OVERHEAD_BYTES, Server, eventually, noise, set_request,
    socket_allowance,
};

const LARGE: usize = 1_000_000;
const TOO_LARGE: &str = "SERVER_ERROR object too large for cache\r\n";

/// What `-m 64` and the default transfer budget allow.
const RESIDENT_LIMIT: u64 = 64 * MIB + OVERHEAD_BYTES + 32 * MIB;

/// Clients that have sent all of a large value, and not the line ending after it.
fn stalled_uploaders(server: &Server, count: usize) -> Vec<Client> {
    let value = noise(LARGE);
    let stall = |number| {
        let request = set_request(&format!("upload{number}"), &value);
        let mut client = server.connect();
        // The server may rightly close a client that it finds stalled.
        client.try_send(&request[..request.len() - 2]).ok();
        client
    };
    (0..count).map(stall).collect()
}

/// A client that asks for an item 180 times and reads nothing.
fn stalled_reader(server: &Server, key: &str) -> Client {
    let mut client = Client::connect_narrow(server.address());
    client.send(format!("get{}\r\n", format!(" {key}").repeat(180)));
    client
}

#[test]
fn a_key_may_have_250_bytes_and_no_more() {
    let mut cache = Conversation::start();
    let key = "k".repeat(250);
    cache.set(&key, "x");
    for command in ["get", "delete", "mg"] {
        cache.expect(format!("{command} {key}k\r\n"), "CLIENT_ERROR bad command line format\r\n");
    }
    cache.expect_value(&key, "x");
}

#[test]
fn a_line_over_the_limit_is_refused_without_waiting_for_its_end() {
    let mut cache = Conversation::start();
    cache.expect(format!("delete a{}\r\n", " ".repeat(8000)), "NOT_FOUND\r\n");
    cache.expect(format!("delete a{}", " ".repeat(8200)), "CLIENT_ERROR line too long\r\n");
    cache.expect_closed();
}

#[test]
fn an_endless_key_in_a_retrieval_is_not_buffered() {
    let mut cache = Conversation::start();
    let mut client = cache.server.connect();
    client.send("get ");
    let piece = vec![b'k'; LARGE];
    // The server may refuse by closing, or by discarding the rest of the line.
    (0..50).try_for_each(|_| client.try_send(&piece)).ok();
    assert!(cache.server.peak_resident_bytes() < 24 * MIB);
    cache.expect_service();
}

#[test]
fn a_long_word_anywhere_in_a_wide_get_is_refused_before_the_line_ends() {
    let mut cache = Conversation::start();
    let (word, keys) = ("0".repeat(300), " a".repeat(5000));
    for start in
        [format!("get {word}{keys}"), format!("gat {word}{keys}"), format!("gat x{keys} {word} a")]
    {
        cache.expect(&start, "CLIENT_ERROR bad command line format\r\n");
        cache.expect(" a\r\nmn\r\n", "MN\r\n");
        cache
            .expect(format!("{start}\r\nmn\r\n"), "CLIENT_ERROR bad command line format\r\nMN\r\n");
    }
}

#[test]
fn a_get_may_name_100_000_keys() {
    let mut cache = Conversation::start();
    cache.fill("a-key-of-usual-length:", 0..50_000, 10);
    let keys: Vec<_> = (0..100_000).map(|n| format!("a-key-of-usual-length:{n}")).rev().collect();
    for command in ["get", "gats 0"] {
        // Clients send the whole line before they read any of the reply.
        cache.send(format!("{command} {}\r\n", keys.join(" ")));
        let found: Vec<_> = cache.read_items().into_iter().map(|item| item.key).collect();
        assert!(found == keys[50_000..], "{} keys came back", found.len());
    }
}

#[test]
fn a_wide_get_whose_reply_outgrows_the_socket_buffers_does_not_deadlock() {
    let mut cache = Conversation::start();
    let key = "k".repeat(100);
    cache.set(&key, noise(200));
    cache.send(format!("get{}\r\n", format!(" {key}").repeat(100_000)));
    assert_eq!(cache.read_items().len(), 100_000);
}

#[test]
fn the_value_limit_falls_where_memcacheds_does() {
    const HEADER_KEY_AND_ENDINGS: usize = 48 + 8 + "a".len() + 1 + 2;
    for (flags, limit) in [("", 1 << 20), ("-I 20m -m 128", 20 << 20)] {
        let mut cache = Conversation::with_flags(flags);
        let largest = noise(limit - HEADER_KEY_AND_ENDINGS);
        cache.set("bystander", "x");
        cache.set("a", &largest);
        cache.expect_value("a", &largest);
        cache.expect(set_request("a", &noise(largest.len() + 1)), TOO_LARGE);
        cache.expect_miss("a");
        cache.expect_value("bystander", "x");
    }
}

#[test]
fn an_oversized_value_is_refused_at_once_and_discarded_as_it_arrives() {
    let mut cache = Conversation::start();
    cache.expect(format!("set a 0 0 {}\r\n", 50 * LARGE), TOO_LARGE);
    let piece = noise(LARGE);
    (0..50).for_each(|_| cache.send(&piece));
    cache.expect_silence("\r\n");
    assert!(cache.server.peak_resident_bytes() < 24 * MIB);
}

#[test]
fn an_append_past_the_value_limit_leaves_the_item_alone() {
    let mut cache = Conversation::start();
    cache.set("a", noise(LARGE));
    cache.expect(format!("append a 0 0 100000\r\n{}\r\n", "x".repeat(100_000)), "NOT_STORED\r\n");
    cache.expect_value("a", noise(LARGE));
}

#[test]
fn a_connection_over_the_limit_is_told_so_until_another_leaves() {
    let mut cache = Conversation::with_flags("-c 50");
    cache.expect_service();
    let mut admitted: Vec<_> = (1..50).map(|_| cache.server.connect()).collect();
    admitted.iter_mut().for_each(Client::expect_service);
    let mut surplus = cache.server.connect();
    surplus.expect_reply("ERROR Too many open connections\r\n");
    surplus.expect_closed();
    cache.stats().expect(&[("curr_connections", 50), ("rejected_connections", 1)]);
    admitted.pop();
    cache.wait_for_stat("curr_connections", 49);
    cache.server.connect().expect_service();
}

#[test]
fn stalled_uploaders_give_way_when_the_budget_is_short() {
    let mut cache = Conversation::with_flags("--transfer-budget 4m --stall-timeout 4");
    let _stalled = stalled_uploaders(&cache.server, 12);
    let request = set_request("a", &noise(LARGE));
    eventually("there is room for an upload", || {
        cache.ask(&request) == "STORED" && cache.stat("stalled_kicks") > 0
    });
}

#[test]
fn stalled_transfers_are_closed_and_slow_or_idle_clients_are_not() {
    let mut cache = Conversation::with_flags("--stall-timeout 2");
    let mut idle = cache.server.connect();
    idle.set("big", noise(LARGE));
    let mut reader = stalled_reader(&cache.server, "big");
    let mut uploaders = stalled_uploaders(&cache.server, 1);
    for piece in set_request("slow", &noise(LARGE)).chunks(LARGE / 30) {
        thread::sleep(Duration::from_millis(100));
        cache.send(piece);
    }
    cache.expect_reply("STORED\r\n");

    cache.wait_for_stat("stalled_kicks", 2);
    uploaders[0].expect_closed();
    assert!(reader.read_until_closed().len() < 180 * LARGE);
    cache.wait_for_stat("transfer_bytes", 0);
    idle.expect_miss("upload0");
}

#[test]
fn a_slow_reader_gets_the_value_it_asked_for_though_the_item_is_replaced() {
    let mut cache = Conversation::with_flags("-m 8 --stall-timeout 100");
    cache.set("a", noise(LARGE));
    let mut reader = Client::connect_narrow(cache.server.address());
    reader.expect("get a\r\n", format!("VALUE a 0 {LARGE}\r\n"));
    cache.set("a", "new");
    cache.expect("flush_all\r\n", "OK\r\n");
    cache.fill("other", 0..30, LARGE - 1);
    reader.expect_reply(noise(LARGE));
    reader.expect_reply("\r\nEND\r\n");
}

#[test]
fn five_hundred_stalled_uploaders_leave_memory_bounded_and_others_served() {
    let _turn = socket_allowance();
    let mut cache = Conversation::with_flags("-m 64");
    cache.fill("key", 0..8000, 10_000);
    let stalled = stalled_uploaders(&cache.server, 500);
    cache.server.connect().expect_service();
    assert!(cache.server.peak_resident_bytes() < RESIDENT_LIMIT);
    drop(stalled);
    cache.wait_for_stat("transfer_bytes", 0);
}

#[test]
fn five_hundred_stalled_readers_leave_memory_bounded_and_others_served() {
    let _turn = socket_allowance();
    let mut cache = Conversation::with_flags("-m 64");
    cache.fill("big", 0..55, LARGE);
    let _stalled: Vec<_> =
        (0..500).map(|n| stalled_reader(&cache.server, &format!("big{}", n % 55))).collect();
    cache.server.connect().expect_service();
    cache.fill("key", 0..8000, 10_000);
    // Eviction would rightly go on protecting some of these from a flood of another size.
    (0..55).for_each(|number| _ = cache.ask(format!("delete big{number}\r\n")));
    eventually("the readers let go of the cache's memory", || {
        cache.fill("key", 0..5000, 10_000);
        cache.fetch("key", 0..5000) > 4500
    });
    assert!(cache.server.peak_resident_bytes() < RESIDENT_LIMIT);
}

#[test]
fn a_client_that_sends_without_reading_is_held_back_and_loses_nothing() {
    const REQUEST: &str = "version\r\n";
    let mut cache = Conversation::with_flags("-t 1 --stall-timeout 100");
    let mut greedy = Client::connect_narrow(cache.server.address());
    greedy.socket().set_write_timeout(Some(Duration::from_millis(500))).unwrap();
    let requests = REQUEST.repeat(10_000);
    let mut sent = 0;
    loop {
        match greedy.socket().write(&requests.as_bytes()[sent % requests.len()..]) {
            Ok(length) => sent += length,
            Err(error) if error.kind() == ErrorKind::Interrupted => {}
            Err(error) if error.kind() == ErrorKind::WouldBlock => break,
            Err(error) => panic!("{error}"),
        }
        assert!(sent < 100 * LARGE, "the server never stopped reading");
    }
    cache.expect_service();
    assert!(cache.server.peak_resident_bytes() < 24 * MIB);
    greedy.expect_reply("VERSION 1.6.45\r\n".repeat(sent / REQUEST.len()));
}
