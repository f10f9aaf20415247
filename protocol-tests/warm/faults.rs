//! Sources that are slow, dead, too old or talk nonsense.

use std::io::{BufRead, BufReader, Write};
use std::net::TcpListener;
use std::thread;
use std::time::Duration;

use super::{PATIENT, relayed, wait_for_source, wait_until_gone};
use crate::support::{Conversation, Weather, eventually, seeded_random};

#[test]
fn a_slow_source_costs_one_timeout_and_is_then_avoided() {
    let (mut source, relay, mut node) = relayed("--warm-timeout 300");
    source.fill("key", 0..3, 10);
    relay.set(Weather::Slow(Duration::from_millis(900)));
    assert_eq!(node.fetch("key", 0..1), 0);
    assert_eq!(node.fetch("key", 1..2), 0);
    assert!(!relay.requests().contains("mg key1"));
    node.server.wait_for_log("did not answer within 300 ms");
    // The client meant to change an item that the node could not see.
    node.expect("incr key2 1\r\n", "NOT_FOUND\r\n");
    wait_until_gone(&mut source, "key2");
    relay.set(Weather::Clear);
    wait_for_source(&mut node, "trusted");
    assert_eq!(node.fetch("key", 0..3), 2);
}

#[test]
fn a_source_that_missed_deletes_gets_them_before_it_is_trusted() {
    let (mut source, relay, mut node) = relayed(PATIENT);
    source.fill("key", 0..2000, 10);
    relay.set(Weather::Down);
    wait_for_source(&mut node, "avoided");
    (0..1000).for_each(|key| node.expect(format!("delete key{key}\r\n"), "NOT_FOUND\r\n"));
    node.wait_for_stat("warm_pending_deletes", 1000);
    relay.set(Weather::Clear);
    wait_for_source(&mut node, "trusted");
    assert_eq!(source.count_held("key", 0..1000), 0);
    assert_eq!(node.fetch("key", 0..2000), 1000);
}

#[test]
fn a_source_that_missed_too_many_deletes_is_never_trusted_again() {
    let (mut source, relay, mut node) = relayed("--warm-timeout 1000");
    source.set("key0", "old");
    relay.set(Weather::Down);
    node.fill(&"long".repeat(50), 0..60_000, 1);
    node.fill_with_ttl("key", 0..1, 1, 5);
    node.server.wait_for_log("no more can be kept");
    relay.set(Weather::Clear);
    node.advance_seconds(6);
    node.expect_miss("key0");
    assert_eq!(node.stats_of("warm").text("0:state"), "refused");
    node.wait_for_stat("transfer_bytes", 0);
}

#[test]
fn a_source_that_takes_deletes_and_never_confirms_them_does_not_stop_writers() {
    let (_source, relay, mut node) = relayed("--warm-timeout 500");
    relay.set(Weather::HoldingReplies);
    node.fill("key", 0..30_000, 1);
    assert_eq!(node.stats_of("warm").text("0:state"), "avoided");
}

#[test]
fn garbage_is_an_error_and_never_a_value() {
    let mut random = seeded_random();
    let noise: Vec<u8> = (0..5000).map(|_| random.u8(..)).collect();
    let garbage: [&[u8]; 8] = [
        b"VA 3 f0 t-1 O999\r\nbad\r\n",
        b"VA 3 f0 t-1 O0\r\nlonger\r\n",
        b"VA 3 O0\r\nbad\r\n",
        b"VA 99999999999999999999 f0 t-1 O0\r\n",
        b"VALUE key 0 3\r\nbad\r\nEND\r\n",
        b"SERVER_ERROR \x1b[2Jout of memory\r\n",
        &[b'x'; 100_000],
        &noise,
    ];
    for garbage in garbage {
        let (mut source, relay, mut node) = relayed(PATIENT);
        source.set("key", "old");
        relay.set(Weather::Garbling(garbage.into()));
        node.expect_miss("key");
        assert!(!node.server.wait_for_log("avoiding the source").contains('\x1b'));
        assert!(node.stat("warm_errors") > 0);
        relay.set(Weather::Clear);
        eventually("the item is fetched", || node.get("key").is_some());
        node.expect_value("key", "old");
    }
}

#[test]
fn a_source_without_the_meta_commands_is_refused_by_name() {
    let listener = TcpListener::bind("127.0.0.1:0").unwrap();
    let address = listener.local_addr().unwrap();
    let old_memcached = thread::spawn(move || {
        let (mut socket, _) = listener.accept().unwrap();
        let lines = BufReader::new(socket.try_clone().unwrap()).lines().map_while(Result::ok);
        lines.for_each(|_| _ = socket.write_all(b"ERROR\r\n"));
    });
    let mut node = Conversation::with_flags(&format!("--warm-from {address} {PATIENT}"));
    node.server.wait_for_log(&format!("not warming from {address}: it lacks the meta commands"));
    node.expect_miss("key");
    node.expect_service();
    old_memcached.join().unwrap();
}
