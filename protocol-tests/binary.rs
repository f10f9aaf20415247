//! The binary protocol. The harness checks that every response echoes its opcode and opaque.

use std::collections::BTreeMap;

use crate::support::binary::opcode::{
    ADD, ADDQ, APPEND, APPENDQ, DECREMENT, DECREMENTQ, DELETE, DELETEQ, FLUSH, FLUSHQ, GAT, GATK,
    GATKQ, GATQ, GET, GETK, GETKQ, GETQ, INCREMENT, INCREMENTQ, NOOP, PREPEND, PREPENDQ, QUIT,
    QUITQ, REPLACE, REPLACEQ, SASL_AUTH, SASL_LIST_MECHS, SASL_STEP, SET, SETQ, STAT, TOUCH,
    VERSION,
};
use crate::support::binary::{
    EXISTS, INVALID, NOT_A_NUMBER, NOT_FOUND, NOT_STORED, Packet, TOO_LARGE, UNKNOWN_COMMAND,
};
use crate::support::{Client, Conversation, Server, Stats, noise};

const DO_NOT_CREATE: u32 = u32::MAX;

#[track_caller]
fn value_of(client: &mut Client, key: &str) -> Vec<u8> {
    client.expect_success(Packet::keyed(GET, key)).value
}

#[track_caller]
fn count(client: &mut Client, request: Packet) -> u64 {
    u64::from_be_bytes(client.expect_success(request).value.try_into().expect("eight bytes"))
}

fn stats(client: &mut Client, group: &str) -> Stats {
    let request = Packet::keyed(STAT, group);
    client.send(request.encode());
    let mut stats = BTreeMap::new();
    loop {
        let Packet { status, key, value, .. } = client.read_response_to(&request);
        assert_eq!(status, 0);
        if key.is_empty() {
            return Stats(stats);
        }
        stats.insert(String::from_utf8(key).unwrap(), String::from_utf8(value).unwrap());
    }
}

#[test]
fn get_returns_the_value_flags_and_cas_of_a_set() {
    let mut cache = Conversation::start();
    cache.expect_failure(Packet::keyed(GET, "a"), NOT_FOUND);
    let stored = cache.expect_success(Packet::store(SET, "a", "hello").extras(&[0xdead_beef, 0]));
    assert!(stored.cas != 0 && stored.extras.is_empty() && stored.value.is_empty());
    for (opcode, key) in [(GET, ""), (GETQ, ""), (GETK, "a"), (GETKQ, "a")] {
        let found = cache.expect_success(Packet::keyed(opcode, "a"));
        assert_eq!(found.extras, [0xde, 0xad, 0xbe, 0xef]);
        assert_eq!((found.cas, &*found.key), (stored.cas, key.as_bytes()));
        assert_eq!(found.value, b"hello");
    }
}

#[test]
fn a_getk_miss_returns_the_key() {
    let missed = Conversation::start().call(&Packet::keyed(GETK, "a"));
    assert_eq!((missed.status, missed.key, missed.value), (NOT_FOUND.0, b"a".into(), vec![]));
}

#[test]
fn a_multi_get_answers_its_hits_and_then_the_noop() {
    let mut cache = Conversation::start();
    cache.expect_quiet(Packet::store(SETQ, "b", "2"));
    let requests = [
        Packet::keyed(GETQ, "a"),
        Packet::keyed(GETKQ, "b"),
        Packet::keyed(GETKQ, "c"),
        Packet::new(NOOP),
    ];
    cache.send(requests.iter().flat_map(Packet::encode).collect::<Vec<_>>());
    assert_eq!(cache.read_response_to(&requests[1]).value, b"2");
    assert_eq!(cache.read_response_to(&requests[3]).status, 0);
}

#[test]
fn binary_and_text_connections_share_items() {
    let mut cache = Conversation::start();
    let mut binary = cache.server.connect();
    for size in [0, 100, 700_000] {
        let stored = binary.expect_success(Packet::store(SET, "a", noise(size)));
        cache.expect_value("a", noise(size));
        assert_eq!(cache.cas_of("a"), stored.cas);
        cache.set("b", noise(size));
        assert!(value_of(&mut binary, "b") == noise(size));
    }
}

#[test]
fn a_key_may_hold_any_bytes() {
    let mut cache = Conversation::start();
    cache.expect_success(Packet::store(SET, b" \r\n\0\xff", "x"));
    assert_eq!(cache.expect_success(Packet::keyed(GETK, b" \r\n\0\xff")).key, b" \r\n\0\xff");
}

#[test]
fn add_needs_a_new_key_and_replace_an_old_one() {
    let mut cache = Conversation::start();
    cache.expect_failure(Packet::store(REPLACE, "a", "0"), NOT_FOUND);
    cache.expect_success(Packet::store(ADD, "a", "1"));
    cache.expect_failure(Packet::store(ADD, "a", "2"), EXISTS);
    cache.expect_success(Packet::store(REPLACE, "a", "3"));
    assert_eq!(value_of(&mut cache, "a"), b"3");
}

#[test]
fn append_and_prepend_extend_an_existing_value() {
    let mut cache = Conversation::start();
    cache.expect_failure(Packet::keyed(APPEND, "a").value("c"), NOT_STORED);
    cache.expect_failure(Packet::keyed(PREPEND, "a").value("a"), NOT_STORED);
    cache.expect_success(Packet::store(SET, "a", "b"));
    cache.expect_success(Packet::keyed(APPEND, "a").value("c"));
    cache.expect_success(Packet::keyed(PREPEND, "a").value("a"));
    assert_eq!(value_of(&mut cache, "a"), b"abc");
}

#[test]
fn a_cas_token_makes_any_change_conditional() {
    let mut cache = Conversation::start();
    cache.expect_failure(Packet::store(SET, "a", "1").cas(1), NOT_FOUND);
    let mut token = cache.expect_success(Packet::store(SET, "a", "1")).cas;
    for change in [
        Packet::store(SET, "a", "2"),
        Packet::store(REPLACE, "a", "3"),
        Packet::keyed(APPEND, "a").value("4"),
        Packet::count(INCREMENT, "a", 1, 0, 0),
        Packet::keyed(DELETE, "a"),
    ] {
        cache.expect_failure(change.clone().cas(token + 1), EXISTS);
        token = cache.expect_success(change.cas(token)).cas;
    }
    cache.expect_failure(Packet::keyed(DELETE, "a"), NOT_FOUND);
}

#[test]
fn a_counter_is_created_at_its_initial_value_unless_that_is_forbidden() {
    let mut cache = Conversation::start();
    cache.expect_failure(Packet::count(INCREMENT, "n", 1, 0, DO_NOT_CREATE), NOT_FOUND);
    assert_eq!(count(&mut cache, Packet::count(INCREMENT, "n", 2, 40, 100)), 40);
    assert_eq!(count(&mut cache, Packet::count(INCREMENT, "n", 2, 40, 900)), 42);
    assert_eq!(value_of(&mut cache, "n"), b"42");
    assert_eq!(count(&mut cache, Packet::count(DECREMENT, "n", 50, 0, DO_NOT_CREATE)), 0);
    cache.server.connect().expect_ttl("n", 100);
    cache.expect_success(Packet::store(SET, "word", "x"));
    cache.expect_failure(Packet::count(INCREMENT, "word", 1, 0, 0), NOT_A_NUMBER);
}

#[test]
fn set_touch_and_gat_set_the_ttl() {
    let mut cache = Conversation::start();
    let mut binary = cache.server.connect();
    binary.expect_success(Packet::store(SET, "a", "x").extras(&[7, 100]));
    cache.expect_ttl("a", 100);
    for (opcode, ttl, key, value) in [
        (TOUCH, 200, "", ""),
        (GAT, 300, "", "x"),
        (GATQ, 400, "", "x"),
        (GATK, 500, "a", "x"),
        (GATKQ, 600, "a", "x"),
    ] {
        let found = binary.expect_success(Packet::keyed(opcode, "a").extras(&[ttl]));
        assert_eq!(found.extras, [0, 0, 0, 7]);
        assert_eq!((&*found.key, &*found.value), (key.as_bytes(), value.as_bytes()));
        cache.expect_ttl("a", ttl.into());
    }
    cache.advance_seconds(600);
    binary.expect_failure(Packet::keyed(TOUCH, "a").extras(&[1]), NOT_FOUND);
    binary.expect_failure(Packet::keyed(GAT, "a").extras(&[1]), NOT_FOUND);
    binary.expect_quiet(Packet::keyed(GATQ, "a").extras(&[1]));
    binary.expect_quiet(Packet::keyed(GATKQ, "a").extras(&[1]));
}

#[test]
fn quiet_changes_say_nothing_when_they_succeed() {
    let mut cache = Conversation::start();
    cache.expect_quiet(Packet::store(ADDQ, "a", "0"));
    cache.expect_quiet(Packet::store(REPLACEQ, "a", "2"));
    cache.expect_quiet(Packet::keyed(APPENDQ, "a").value("3"));
    cache.expect_quiet(Packet::keyed(PREPENDQ, "a").value("1"));
    cache.expect_quiet(Packet::count(INCREMENTQ, "a", 10, 0, 0));
    cache.expect_quiet(Packet::count(DECREMENTQ, "a", 1, 0, 0));
    assert_eq!(value_of(&mut cache, "a"), b"132");
    cache.expect_quiet(Packet::keyed(DELETEQ, "a"));
    cache.expect_quiet(Packet::store(ADDQ, "a", "again"));
    cache.expect_quiet(Packet::new(FLUSHQ));
    cache.expect_failure(Packet::keyed(GET, "a"), NOT_FOUND);
}

#[test]
fn quiet_changes_report_their_failures() {
    let mut cache = Conversation::start();
    cache.expect_quiet(Packet::store(SETQ, "word", "x"));
    cache.expect_failure(Packet::store(ADDQ, "word", "y"), EXISTS);
    cache.expect_failure(Packet::store(REPLACEQ, "missing", "y"), NOT_FOUND);
    cache.expect_failure(Packet::keyed(APPENDQ, "missing").value("y"), NOT_STORED);
    cache.expect_failure(Packet::keyed(DELETEQ, "missing"), NOT_FOUND);
    cache.expect_failure(Packet::count(INCREMENTQ, "word", 1, 0, 0), NOT_A_NUMBER);
}

#[test]
fn flush_empties_the_cache_now_or_after_a_delay() {
    let mut cache = Conversation::start();
    let mut binary = cache.server.connect();
    cache.set("a", "x");
    binary.expect_success(Packet::new(FLUSH));
    cache.expect_miss("a");
    cache.set("a", "x");
    binary.expect_success(Packet::new(FLUSH).extras(&[100]));
    cache.expect_value("a", "x");
    cache.advance_seconds(101);
    cache.expect_miss("a");
}

#[test]
fn version_is_the_bare_protocol_level() {
    assert_eq!(Conversation::start().expect_success(Packet::new(VERSION)).value, b"1.6.45");
}

#[test]
fn stat_serves_the_same_groups_as_text() {
    let mut cache = Conversation::start();
    let mut binary = cache.server.connect();
    cache.set("a", "x");
    for group in ["", "settings", "items", "slabs"] {
        let (binary, text) = (stats(&mut binary, group), cache.stats_of(group));
        assert!(binary.0.keys().eq(text.0.keys()), "{binary:?} differs from {text:?}");
    }
    stats(&mut binary, "").expect(&[("curr_items", 1), ("cmd_set", 1)]);
    assert!(stats(&mut binary, "reset").0.is_empty());
    stats(&mut binary, "").expect(&[("curr_items", 1), ("cmd_set", 0)]);
    binary.expect_failure(Packet::keyed(STAT, "bogus"), NOT_FOUND);
}

#[test]
fn quit_closes_with_a_response_and_quitq_without() {
    let mut cache = Conversation::start();
    cache.expect_success(Packet::new(QUIT));
    cache.expect_closed();
    let mut client = cache.server.connect();
    client.send(Packet::new(QUITQ).encode());
    client.expect_closed();
}

#[test]
fn an_unknown_opcode_is_refused_and_the_connection_stays_in_step() {
    let mut cache = Conversation::start();
    cache.expect_failure(Packet::new(0x7f).value("body"), UNKNOWN_COMMAND);
    cache.expect_failure(Packet::new(SASL_LIST_MECHS), UNKNOWN_COMMAND);
    for opcode in [SASL_AUTH, SASL_STEP] {
        cache.expect_failure(Packet::keyed(opcode, "PLAIN").value("\0a\0b"), UNKNOWN_COMMAND);
    }
    cache.expect_success(Packet::new(NOOP));
}

#[test]
fn an_oversized_set_is_swallowed_and_removes_the_old_value() {
    let mut cache = Conversation::start();
    cache.expect_success(Packet::store(SET, "a", "old"));
    cache.expect_failure(Packet::store(SET, "a", noise(2_000_000)), TOO_LARGE);
    cache.expect_failure(Packet::keyed(GET, "a"), NOT_FOUND);
}

#[test]
fn a_malformed_request_is_refused_and_ends_the_connection() {
    let server = Server::start("");
    for request in [
        Packet::new(GET),
        Packet::keyed(GET, "k".repeat(251)),
        Packet::keyed(GET, "a").extras(&[0]),
        Packet::keyed(SET, "a").value("no extras"),
        Packet::keyed(INCREMENT, "a").extras(&[1]),
        Packet::keyed(TOUCH, "a"),
        Packet::keyed(NOOP, "a"),
    ] {
        let mut client = server.connect();
        client.expect_failure(request, INVALID);
        client.expect_closed();
    }
}

#[test]
fn a_key_longer_than_its_body_ends_the_connection() {
    let mut cache = Conversation::start();
    let request = Packet::keyed(GET, "key");
    let mut bytes = request.encode();
    let low_byte_of_body_length = 11;
    bytes[low_byte_of_body_length] = 1;
    cache.send(bytes);
    assert_eq!(cache.read_response_to(&request).status, UNKNOWN_COMMAND.0);
    cache.expect_closed();
}

#[test]
fn text_on_a_binary_connection_ends_it() {
    let mut cache = Conversation::start();
    cache.expect_success(Packet::new(NOOP));
    cache.send("get a-key-long-enough-to-fill-a-header\r\n");
    cache.expect_closed();
}

#[test]
fn a_key_with_line_breaks_forges_no_meta_reply() {
    let mut cache = Conversation::start();
    cache.server.connect().expect_success(Packet::store(SET, "a\r\nEN\r\nb", "x"));
    cache.expect("mg YQ0KRU4NCmI= b k\r\n", "HD kYQ0KRU4NCmI= b\r\n");
}
