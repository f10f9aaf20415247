//! `--warm-from`, with another ebbcache as the source. clients/check_warming*.py use memcached.

mod copy;
mod faults;
mod marks;
mod sources;

use crate::support::binary::{Packet, opcode};
use crate::support::{Client, Conversation, Relay, Weather, eventually, field, noise, set_request};

/// A timeout that a busy machine does not reach.
const PATIENT: &str = "--warm-timeout 20000";

fn node_of(sources: &[&Conversation], flags: &str) -> Conversation {
    let sources = sources.iter().map(|source| format!("--warm-from {} ", source.server.address()));
    Conversation::with_flags(&format!("{} {PATIENT} {flags}", sources.collect::<String>()))
}

/// A source and a node that warms from it.
fn pair(node_flags: &str) -> (Conversation, Conversation) {
    let source = Conversation::start();
    let node = node_of(&[&source], node_flags);
    (source, node)
}

/// A source, a relay to it, and a node that trusts the relay.
fn relayed(node_flags: &str) -> (Conversation, Relay, Conversation) {
    let source = Conversation::start();
    let relay = Relay::to(source.server.address());
    let mut node = Conversation::with_flags(&format!("--warm-from {} {node_flags}", relay.address));
    wait_for_source(&mut node, "trusted");
    (source, relay, node)
}

#[track_caller]
fn wait_for_source(node: &mut Client, state: &str) {
    eventually(&format!("the source is {state}"), || {
        node.stats_of("warm").text("0:state") == state
    });
}

#[track_caller]
fn wait_until_gone(source: &mut Client, key: &str) {
    eventually(&format!("{key} is gone from the source"), || !source.holds(key));
}

#[test]
fn a_miss_is_fetched_once_with_its_flags_and_its_ttl() {
    let (mut source, mut node) = pair("");
    source.expect("set a 7 100 2\r\nhi\r\nset forever 0 0 1\r\nx\r\n", "STORED\r\nSTORED\r\n");
    node.expect("get a b\r\nget a\r\n", "VALUE a 7 2\r\nhi\r\nEND\r\n".repeat(2));
    node.expect_ttl("a", 100);
    node.expect("mg forever t\r\n", "HD t-1\r\n");
    node.stats().expect(&[
        ("warm_fetches", 3),
        ("warm_hits", 2),
        ("get_misses", 1),
        ("cmd_set", 0),
    ]);
    assert!(source.holds("a"), "an item that has not changed stays, so that going back is warm");
    node.expect_counters_to_add_up();
}

#[test]
fn every_text_command_that_depends_on_an_item_finds_it() {
    let (mut source, mut node) = pair("");
    let cases = [
        ("add K 0 0 1\r\nx\r\n", "NOT_STORED\r\n", false),
        ("replace K 0 0 1\r\nx\r\n", "STORED\r\n", true),
        ("append K 0 0 1\r\n5\r\nincr K 1\r\n", "STORED\r\n416\r\n", true),
        ("prepend K 0 0 1\r\n5\r\nincr K 1\r\n", "STORED\r\n542\r\n", true),
        ("cas K 0 0 1 1\r\nx\r\n", "EXISTS\r\n", false),
        ("incr K 1\r\n", "42\r\n", true),
        ("decr K 1\r\n", "40\r\n", true),
        ("touch K 5\r\n", "TOUCHED\r\n", true),
        ("gat 5 K\r\n", "VALUE K 0 2\r\n41\r\nEND\r\n", true),
        ("delete K\r\n", "DELETED\r\n", true),
        ("set K 0 0 1\r\nx\r\n", "STORED\r\n", true),
        ("mg K s N30\r\n", "HD s2\r\n", false),
        ("mg K T5\r\n", "HD\r\n", true),
        ("ms K 1 ME\r\nx\r\n", "NS\r\n", false),
        ("ma K v N0\r\n", "VA 2\r\n42\r\n", true),
        ("md K I\r\n", "HD\r\n", true),
        ("md K C1\r\n", "EX\r\n", false),
    ];
    for (number, (request, reply, _)) in cases.iter().enumerate() {
        let key = format!("key{number}");
        source.set(&key, "41");
        node.expect(request.replace('K', &key), reply.replace(" K ", &format!(" {key} ")));
    }
    // Deletes arrive in order, so every earlier one has arrived with this one.
    source.set("last", "x");
    node.set("last", "y");
    wait_until_gone(&mut source, "last");
    for (number, (request, _, is_change)) in cases.iter().enumerate() {
        assert_eq!(source.holds(&format!("key{number}")), !is_change, "after {request:?}");
    }
}

#[test]
fn binary_commands_find_the_item_whatever_bytes_its_key_has() {
    let (source, node) = pair("");
    let (mut old, mut new) = (source.server.connect(), node.server.connect());
    let (lock, counter) = ("lock \r\nflush_all\r\n", "counter\0");
    old.expect_success(Packet::store(opcode::SET, lock, "held"));
    old.expect_success(Packet::store(opcode::SET, counter, "41"));
    assert_ne!(new.call(&Packet::store(opcode::ADD, lock, "mine")).status, 0);
    assert_eq!(new.call(&Packet::keyed(opcode::GET, lock)).value, b"held");
    let increment = Packet::count(opcode::INCREMENT, counter, 1, 0, 0);
    assert_eq!(new.call(&increment).value, 42_u64.to_be_bytes());
    eventually("the counter is gone from the source", || {
        old.call(&Packet::keyed(opcode::GET, counter)).status != 0
    });
    assert_eq!(old.call(&Packet::keyed(opcode::GET, lock)).value, b"held");
}

#[test]
fn a_lease_stays_taken_and_a_stale_item_stays_stale() {
    let (mut source, mut node) = pair("");
    source.expect("mg leased N30\r\n", "HD W\r\n");
    source.expect("ms stale 1\r\nx\r\nmd stale I\r\n", "HD\r\nHD\r\n");
    node.expect("mg leased N30\r\nmg stale\r\n", "HD Z\r\nHD X W\r\n");
    // The first node's fetch has won the lease on the source, and will not refresh the item there.
    node_of(&[&source], "").expect("mg stale\r\n", "HD X W\r\n");
}

#[test]
fn no_old_value_comes_back() {
    let (mut source, mut node) = pair("-m 8");
    source.fill("key", 0..6, 10);
    source.fill("user:", 0..2, 10);
    node.expect("delete key0\r\n", "DELETED\r\n");
    node.expect("set key1 0 5 1\r\nx\r\nset key2 0 -1 1\r\nx\r\n", "STORED\r\nSTORED\r\n");
    node.set("key3", noise(1000));
    let refusal = "SERVER_ERROR object too large for cache\r\n";
    node.expect(set_request("key4", &noise(2 << 20)), refusal);
    node.expect("flush_prefix user:\r\n", "OK\r\n");
    node.advance_seconds(6);
    node.churn(16);
    assert!(node.stat("evictions") > 0);
    node.expect("get key0 key1 key2 key3 key4 user:0 user:1\r\n", "END\r\n");
    assert_eq!(node.fetch("key", 5..6), 1);
    node.expect("flush_all\r\n", "OK\r\n");
    node.expect_miss("key5");
    assert!(source.holds("key5") && source.holds("user:0"), "a flush is never passed on");
    assert_eq!(node.stats().text("warm_state"), "flushed");
}

#[test]
fn a_delayed_flush_ends_the_fetches_when_it_falls_due() {
    let (mut source, mut node) = pair("");
    source.fill("key", 0..2, 10);
    node.expect("flush_all 100\r\n", "OK\r\n");
    assert_eq!(node.fetch("key", 0..1), 1);
    node.advance_seconds(101);
    assert_eq!(node.fetch("key", 0..2), 0);
}

#[test]
fn a_change_or_a_flush_wins_against_a_fetch_in_flight() {
    for change in
        ["set key 0 -1 1 noreply\r\nx\r\n", "flush_prefix k noreply\r\n", "flush_all noreply\r\n"]
    {
        let (mut source, relay, mut node) = relayed(PATIENT);
        source.set("key", "old");
        let (mut reader, hits) = (node.server.connect(), source.stat("get_hits"));
        relay.set(Weather::HoldingReplies);
        reader.send("get key\r\n");
        eventually("the source has been asked", || {
            relay.requests().contains("mg key ") && source.stat("get_hits") > hits
        });
        node.expect_silence(change);
        relay.set(Weather::Clear);
        reader.expect_reply("END\r\n");
        node.expect_miss("other");
        node.expect_miss("key");
    }
}

#[test]
fn the_fetches_of_a_pipeline_start_together_and_clients_share_them() {
    let (mut source, relay, mut node) = relayed(&format!("{PATIENT} -t 1"));
    source.fill("key", 0..60, 1);
    relay.set(Weather::HoldingReplies);
    let keys: String = (0..50).map(|number| format!(" key{number}")).collect();
    let pipeline = format!("get{keys}\r\nmg key50\r\nadd key51 0 0 1\r\nx\r\ntouch key52 0\r\n");
    let mut clients = [(); 3].map(|()| node.server.connect());
    clients.iter_mut().for_each(|client| client.send(&pipeline));
    eventually("every key has been asked for", || relay.requests().contains("mg key52 "));
    // The one worker is free meanwhile.
    node.expect_service();
    relay.set(Weather::Clear);
    for client in &mut clients {
        assert_eq!(client.read_items().len(), 50);
        client.expect_reply("HD\r\nNOT_STORED\r\nTOUCHED\r\n");
    }
    assert_eq!(relay.requests().matches("mg key").count(), 53);
}

#[test]
fn sources_that_disagree_give_a_miss() {
    let mut sources = [(); 3].map(|()| Conversation::start());
    let mut node = node_of(&sources.each_ref(), "");
    let [first, second, third] = &mut sources;
    first.expect(
        "set same 0 500 1\r\nx\r\nset value 0 0 1\r\nx\r\nset flags 1 0 1\r\nx\r\n",
        "STORED\r\n".repeat(3),
    );
    second.expect(
        "set same 0 50 1\r\nx\r\nset value 0 0 1\r\ny\r\nset flags 2 0 1\r\nx\r\n",
        "STORED\r\n".repeat(3),
    );
    third.set("one", "z");
    node.expect("get value flags\r\n", "END\r\n");
    node.expect_ttl("same", 50);
    node.expect_value("one", "z");
    assert_eq!(node.stat("warm_conflicts"), 2);
    node.expect("add value 0 0 1\r\nw\r\n", "STORED\r\n");
    [first, second].into_iter().for_each(|source| wait_until_gone(source, "value"));
}

#[test]
fn a_fetch_is_not_a_load_time() {
    let (mut source, mut node) = pair("");
    node.expect_miss("key");
    source.set("key", "x");
    node.advance_seconds(1);
    node.expect_value("key", "x");
    assert_eq!(field(&node.ask("me key\r\n"), "weight"), "0");
}

#[test]
fn large_values_arrive_within_the_budget_and_one_over_the_limit_is_a_miss() {
    let mut sources = [(); 2].map(|()| Conversation::with_flags("-m 128 -I 8m"));
    for source in &mut sources {
        source.fill("large", 0..40, 1_500_000);
        source.fill("huge", 0..1, 5 << 20);
    }
    let mut node = node_of(&sources.each_ref(), "-m 128 -I 2m --transfer-budget 8m");
    node.expect_miss("huge0");
    assert_eq!(node.fetch("large", 0..40), 40);
    node.stats().expect(&[("warm_errors", 0), ("warm_timeouts", 0)]);
    assert!(node.server.peak_resident_bytes() < (60 + 8 + 8) * crate::support::MIB);
}

#[test]
fn it_works_with_flash_and_without_evictions() {
    let (mut source, mut node) = pair("-m 8 --flash {dir}/flash:64m");
    source.fill("key", 0..5000, 4000);
    assert_eq!(node.fetch("key", 0..5000), 5000);
    assert_eq!(node.fetch("key", 0..5000), 5000);
    assert!(node.stat("flash_hits") > 0);

    let mut full = node_of(&[&source], "-m 8 -M");
    let held = full.fetch("key", 0..5000);
    assert!((1000..2100).contains(&held) && full.stat("evictions") == 0, "{held} fit");
    assert_eq!(full.fetch("key", 0..1000), 1000);
}

#[test]
fn a_flood_of_writes_does_not_cost_the_source() {
    let (mut source, mut node) = pair("--transfer-budget 4m");
    source.set("kept", "x");
    let requests: String =
        (0..300_000).map(|key| format!("set key{key} 0 0 1 noreply\r\nx\r\n")).collect();
    node.expect_silence(requests);
    node.expect_value("kept", "x");
    node.wait_for_stat("warm_deletes", 300_000);
}
