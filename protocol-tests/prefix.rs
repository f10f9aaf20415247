//! `flush_prefix`, and the deletes that stand for it with `--wildcard-delete`.

use std::thread;

use crate::support::binary::{INVALID, NOT_ALLOWED, NOT_FOUND, Packet, opcode};
use crate::support::{Conversation, MIB, field, noise};

const BAD_PREFIX: &str = "CLIENT_ERROR a prefix must have 1 to 250 bytes\r\n";
const NO_ROOM: &str = "SERVER_ERROR too many prefixes are waiting to be flushed";

#[test]
fn it_ends_the_earlier_items_with_that_prefix_and_no_others() {
    let mut cache = Conversation::start();
    let (ended, spared) = (["user:1", "user:1:name", "user:12"], ["user:", "user:2", "a-user:1"]);
    ended.iter().chain(&spared).for_each(|key| cache.set(key, "old"));
    cache.set("user:1:photo", noise(300_000));
    cache.expect("flush_prefix user:1\r\nset user:1:new 0 0 1\r\nx\r\n", "OK\r\nSTORED\r\n");
    let mut other = cache.server.connect();
    for _ in ["while the rule may be pending", "once it is retired"] {
        ended.iter().chain(&["user:1:photo"]).for_each(|key| other.expect_miss(key));
        spared.iter().for_each(|key| other.expect_value(key, "old"));
        other.expect_value("user:1:new", "x");
        cache.wait_for_stat("prefix_rules", 0);
    }
    let stats = cache.stats();
    stats.expect(&[("cmd_flush_prefix", 1), ("invalidated_items", 4), ("curr_items", 4)]);
    stats.expect(&[("prefix_rule_bytes", 0), ("prefix_rule_limit_bytes", 4 * MIB)]);
    cache.expect_counters_to_add_up();
}

#[test]
fn no_command_sees_a_flushed_item() {
    let mut cache = Conversation::start();
    for (request, reply) in [
        ("gets k", "END"),
        ("gat 100 k", "END"),
        ("touch k 100", "NOT_FOUND"),
        ("incr k 1", "NOT_FOUND"),
        ("delete k", "NOT_FOUND"),
        ("add k 0 0 1\r\nx", "STORED"),
        ("replace k 0 0 1\r\nx", "NOT_STORED"),
        ("append k 0 0 1\r\nx", "NOT_STORED"),
        ("cas k 0 0 1 1\r\nx", "NOT_FOUND"),
        ("mg k v", "EN"),
        ("mg k s N30", "HD s0 W"),
        ("md k I", "NF"),
        ("ma k", "NF"),
        ("me k", "EN"),
        ("stats cachedump 1 0", "END"),
        ("lru_crawler metadump all", "OK\r\nEND"),
        ("lru_crawler mgdump all", "OK\r\nEN"),
    ] {
        cache.expect("set k 0 0 1\r\n1\r\nflush_prefix k\r\n", "STORED\r\nOK\r\n");
        cache.expect(format!("{request}\r\n"), format!("{reply}\r\n"));
    }
    cache.set("k", "1");
    cache.expect_silence("flush_prefix k noreply\r\n");
    cache.server.connect().expect_failure(Packet::keyed(opcode::GET, "k"), NOT_FOUND);
}

#[test]
fn the_memory_comes_back_without_a_read() {
    let mut cache = Conversation::with_flags("--trace-keys ^gone:7$");
    cache.fill("kept:", 0..100, 100);
    let before = cache.stats();
    cache.fill("gone:", 0..30_000, 1000);
    cache.expect("flush_prefix gone:\r\n", "OK\r\n");
    cache.wait_for_stat("bytes", before.number("bytes"));
    cache.stats().expect(&[("invalidated_items", 30_000), ("evictions", 0), ("curr_items", 100)]);
    assert!(cache.stat("memory_used_bytes") < before.number("memory_used_bytes") + MIB);
    assert_eq!(field(&cache.server.wait_for_log("event=invalidated"), "key"), "gone%3A7");
}

#[test]
fn among_other_clients_rules_each_ends_exactly_what_came_before_it() {
    let mut cache = Conversation::with_flags("-t 4");
    cache.fill("bystander:", 0..20_000, 10);
    thread::scope(|scope| {
        for owner in 0..4 {
            let (mut writer, mut flusher) = (cache.server.connect(), cache.server.connect());
            scope.spawn(move || {
                let prefix = format!("owner{owner}:");
                for round in 0..300 {
                    writer.fill(&prefix, 0..20, 10);
                    flusher.expect(format!("flush_prefix {prefix}\r\n"), "OK\r\n");
                    writer.fill(&prefix, 0..10, 10);
                    // Each new second starts a walk.
                    flusher.advance_seconds(round % 2);
                    assert_eq!(flusher.fetch(&prefix, 0..10), 10);
                    assert_eq!(writer.fetch(&prefix, 10..20), 0);
                }
            });
        }
    });
    cache.wait_for_stat("curr_items", 20_040);
    cache.expect_counters_to_add_up();
}

#[test]
fn a_bad_prefix_is_refused_and_ends_nothing() {
    let mut cache = Conversation::start();
    let longest = "k".repeat(250);
    cache.set(&longest, "x");
    cache.expect("flush_prefix\r\n", BAD_PREFIX);
    cache.expect(format!("flush_prefix {longest}k\r\n"), BAD_PREFIX);
    cache.expect("flush_prefix k k\r\n", "CLIENT_ERROR bad command line format\r\n");
    cache.expect_value(&longest, "x");
    cache.expect(format!("flush_prefix {longest}\r\n"), "OK\r\n");
    cache.expect_miss(&longest);
}

#[test]
fn a_rule_that_finds_no_room_is_refused_even_with_noreply() {
    // A walk of one bucket a step is far too slow for the rules that follow.
    let mut cache = Conversation::with_flags("-m 8 --sweep-batch 1");
    cache.fill("key:", 0..100_000, 1);
    let rules =
        |first: usize| (first..first + 2000).map(|n| format!("flush_prefix {n:0250} noreply\r\n"));
    let refusals = (0..100).map(|round| {
        cache.send(rules(2000 * round).chain(["mn\r\n".into()]).collect::<String>());
        std::iter::repeat_with(|| cache.read_line())
            .take_while(|line| line != "MN")
            .collect::<Vec<_>>()
    });
    let refusals = { refusals }.find(|lines| !lines.is_empty()).expect("a refusal");
    assert!(refusals.iter().all(|line| line == NO_ROOM));
    assert_eq!(cache.stat("flush_prefix_refused"), refusals.len() as u64);
    cache.wait_for_stat("prefix_rules", 0);
    cache.expect("flush_prefix key:\r\n", "OK\r\n");
}

#[test]
fn what_refuses_flush_all_refuses_it() {
    let mut cache = Conversation::with_flags("-F --wildcard-delete");
    cache.set("key", "x");
    for request in ["flush_prefix k\r\n", "delete k*\r\n", "md k* q\r\n"] {
        cache.expect(request, "CLIENT_ERROR flush_prefix not allowed\r\n");
    }
    cache.server.connect().expect_failure(Packet::keyed(opcode::DELETE, "k*"), NOT_ALLOWED);
    cache.expect_value("key", "x");
}

#[test]
fn without_the_flag_a_star_is_part_of_the_key() {
    let mut cache = Conversation::start();
    ["key", "k*", "*"].iter().for_each(|key| cache.set(key, "x"));
    cache.expect("delete k*\r\nmd k*\r\ndelete *\r\n", "DELETED\r\nNF\r\nDELETED\r\n");
    cache.server.connect().expect_failure(Packet::keyed(opcode::DELETE, "k*"), NOT_FOUND);
    cache.expect_value("key", "x");
}

#[test]
fn a_wildcard_delete_flushes_in_every_protocol() {
    let mut cache = Conversation::with_flags("--wildcard-delete");
    let mut binary = cache.server.connect();
    (1..=8).for_each(|group| cache.fill(&format!("{group}:"), 0..10, 1));
    cache.expect("delete 1:*\r\nmd 2:* k Oab\r\n", "DELETED\r\nHD k2:* Oab\r\n");
    cache.expect_silence("delete 3:* noreply\r\nmd 4:* q\r\nmd NToq b q\r\n");
    binary.expect_success(Packet::keyed(opcode::DELETE, "6:*"));
    binary.expect_quiet(Packet::keyed(opcode::DELETEQ, "7:*"));
    cache.expect("delete 8*:\r\n", "NOT_FOUND\r\n");
    let held = (1..=8).map(|group| cache.count_held(&format!("{group}:"), 0..10));
    assert_eq!(held.collect::<Vec<_>>(), [0, 0, 0, 0, 0, 0, 0, 10]);
    assert_eq!(cache.stat("cmd_flush_prefix"), 7);
}

#[test]
fn a_bare_star_and_a_conditional_wildcard_are_refused() {
    let mut cache = Conversation::with_flags("--wildcard-delete");
    let mut binary = cache.server.connect();
    cache.set("key", "x");
    cache.expect("delete *\r\nmd * q\r\n", BAD_PREFIX.repeat(2));
    for flag in ["C1", "I", "x"] {
        let refusal = "CLIENT_ERROR a wildcard delete takes no C, I or x flag\r\n";
        cache.expect(format!("md k* {flag}\r\n"), refusal);
    }
    binary.expect_failure(Packet::keyed(opcode::DELETE, "*"), INVALID);
    binary.expect_failure(Packet::keyed(opcode::DELETE, "k*").cas(1), INVALID);
    assert_eq!(binary.expect_success(Packet::keyed(opcode::GET, "key")).value, b"x");
}
