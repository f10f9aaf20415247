//! Load times, learned from a miss and the store that follows, and their part in eviction.

use std::ops::Range;

use crate::support::binary::{Packet, opcode};
use crate::support::{Client, Conversation, eventually, field, noise, seeded_random};

/// What two seconds may be recorded as: the scale is coarse, and the real clock runs meanwhile.
const TWO_SECONDS_US: Range<u64> = 1_400_000..5_000_000;

fn weight_of(client: &mut Client, key: &str) -> u64 {
    field(&client.ask(format!("me {key}\r\n")), "weight").parse().unwrap()
}

#[track_caller]
fn expect_two_seconds(client: &mut Client, key: &str) {
    let weight = weight_of(client, key);
    assert!(TWO_SECONDS_US.contains(&weight), "{key} weighs {weight}");
}

/// Acts as an application whose database takes `seconds` to produce the value.
fn load(client: &mut Client, key: &str, seconds: u64, value: impl AsRef<[u8]>) {
    client.expect_miss(key);
    client.advance_seconds(seconds);
    client.set(key, value);
}

#[test]
fn the_gap_between_a_miss_and_its_store_is_the_weight() {
    let mut cache = Conversation::start();
    load(&mut cache, "slow", 2, "x");
    expect_two_seconds(&mut cache, "slow");
    load(&mut cache, "slower", 8, "x");
    assert!(weight_of(&mut cache, "slower") > weight_of(&mut cache, "slow"));
    cache.expect("get quick\r\nset quick 0 0 1\r\nx\r\n", "END\r\nSTORED\r\n");
    assert!(weight_of(&mut cache, "quick") < 1_000_000);
}

#[test]
fn a_store_with_no_recent_miss_has_no_weight() {
    let mut cache = Conversation::start();
    cache.set("unasked", "x");
    load(&mut cache, "unrelated", 60, "x");
    assert_eq!(["unasked", "unrelated"].map(|key| weight_of(&mut cache, key)), [0, 0]);
    assert_eq!(cache.stat("weighted_items"), 0);
}

#[test]
fn the_first_miss_starts_the_clock() {
    let mut cache = Conversation::start();
    cache.expect_miss("a");
    cache.advance_seconds(2);
    load(&mut cache, "a", 0, "x");
    expect_two_seconds(&mut cache, "a");
}

#[test]
fn a_weight_is_learned_in_any_protocol_and_across_connections() {
    let mut cache = Conversation::start();
    for (key, miss, reply, store, stored) in [
        ("meta", "mg meta v\r\n", "EN\r\n", "ms meta 1\r\nx\r\n", "HD\r\n"),
        ("lease", "mg lease N30\r\n", "HD W\r\n", "ms lease 1\r\nx\r\n", "HD\r\n"),
        ("added", "gets added\r\n", "END\r\n", "add added 0 0 1\r\nx\r\n", "STORED\r\n"),
    ] {
        cache.expect(miss, reply);
        cache.advance_seconds(2);
        cache.server.connect().expect(store, stored);
        expect_two_seconds(&mut cache, key);
    }
    let mut binary = cache.server.connect();
    binary.expect_quiet(Packet::keyed(opcode::GETQ, "binary"));
    cache.advance_seconds(2);
    binary.expect_success(Packet::store(opcode::SET, "binary", "x"));
    expect_two_seconds(&mut cache, "binary");
}

#[test]
fn changing_an_item_keeps_its_weight() {
    let mut cache = Conversation::start();
    load(&mut cache, "a", 2, "1");
    let weight = weight_of(&mut cache, "a");
    for (request, reply) in [
        ("set a 0 0 1\r\n9\r\n", "STORED\r\n"),
        ("incr a 1\r\n", "10\r\n"),
        ("append a 0 0 1\r\n0\r\n", "STORED\r\n"),
        ("prepend a 0 0 1\r\n1\r\n", "STORED\r\n"),
        ("touch a 1000\r\n", "TOUCHED\r\n"),
        (&format!("replace a 0 0 500000\r\n{}\r\n", "x".repeat(500_000)), "STORED\r\n"),
    ] {
        cache.advance_seconds(3);
        cache.expect(request, reply);
        assert_eq!(weight_of(&mut cache, "a"), weight, "after {request:.20}");
    }
}

#[test]
fn stats_count_weighted_items_and_the_time_that_hits_saved() {
    let mut cache = Conversation::start();
    load(&mut cache, "a", 2, "x");
    cache.set("unweighted", "x");
    for _ in 0..10 {
        cache.expect_value("a", "x");
        cache.expect_value("unweighted", "x");
    }
    let saved = 10 * weight_of(&mut cache, "a");
    cache.stats().expect(&[("weighted_items", 1), ("load_time_saved_us", saved)]);
    assert!(TWO_SECONDS_US.contains(&cache.stat("load_time_avg_us")));
    cache.expect("delete a\r\n", "DELETED\r\n");
    assert_eq!(cache.stat("weighted_items"), 0);
}

/// Runs look-aside traffic in which costly and cheap keys are equally popular and do not all fit.
/// Returns the costly keys' misses as a multiple of the cheap keys'.
fn costly_misses_per_cheap_miss(flags: &str) -> f64 {
    const KEYS_OF_EACH_KIND: usize = 3000;
    let mut random = seeded_random();
    let mut cache = Conversation::with_flags(&format!("-m 4 --guarantee 20 --preserve 0 {flags}"));
    let value = "x".repeat(1000);
    let mut misses = [0, 0];
    for round in 0..600 {
        for (kind, (prefix, load_seconds)) in [("slow", 1), ("fast", 0)].into_iter().enumerate() {
            let mut keys: Vec<_> =
                (0..50).map(|_| format!("{prefix}{}", random.usize(..KEYS_OF_EACH_KIND))).collect();
            cache.send(format!("get {}\r\n", keys.join(" ")));
            let hits = cache.read_items();
            keys.retain(|key| hits.iter().all(|hit| hit.key != *key));
            let stores: String = keys
                .iter()
                .map(|key| format!("set {key} 0 0 1000 noreply\r\n{value}\r\n"))
                .collect();
            cache.expect(format!("debugtime {load_seconds}\r\n{stores}mn\r\n"), "OK\r\nMN\r\n");
            if round >= 300 {
                misses[kind] += keys.len();
            }
        }
    }
    misses[0] as f64 / misses[1] as f64
}

#[test]
fn costly_items_miss_less_often_than_cheap_ones() {
    let ratio = costly_misses_per_cheap_miss("");
    assert!(ratio < 0.7, "{ratio}");
}

#[test]
fn eviction_by_hits_ignores_cost() {
    let ratio = costly_misses_per_cheap_miss("--eviction hits");
    assert!((0.85..1.15).contains(&ratio), "{ratio}");
}

#[test]
fn costly_items_that_no_one_reads_age_out_except_the_preserved() {
    let mut cache = Conversation::with_flags("-m 4 --preserve 2");
    for (key, seconds) in [("light0", 1), ("heavy0", 8), ("light1", 1), ("heavy1", 5)] {
        load(&mut cache, key, seconds, noise(1000));
    }
    let mut megabytes = 0;
    eventually("the lighter items age out", || {
        cache.churn(4);
        megabytes += 4;
        cache.count_held("light", 0..2) == 0
    });
    cache.churn(megabytes);
    assert_eq!(cache.count_held("heavy", 0..2), 2);
}

#[test]
fn preserved_items_make_room_when_nothing_else_is_left_lightest_first() {
    let mut cache = Conversation::with_flags("-m 8 --preserve 100");
    let value = noise(500_000);
    load(&mut cache, "heavy", 8, &value);
    load(&mut cache, "light", 1, &value);
    for number in 0..30 {
        load(&mut cache, &format!("middling{number}"), 3, &value);
        let has_evicted = cache.stat("evictions") > 0;
        assert!(!has_evicted || !cache.holds("light"), "a heavier item went first");
    }
    assert!(cache.holds("heavy") && !cache.holds("light"));
}

#[test]
fn a_preserved_item_obeys_ttls_and_deletes() {
    let mut cache = Conversation::start();
    load(&mut cache, "expiring", 5, "x");
    load(&mut cache, "deleted", 5, "x");
    cache.expect("touch expiring 100\r\ndelete deleted\r\n", "TOUCHED\r\nDELETED\r\n");
    cache.advance_seconds(100);
    cache.expect("get expiring deleted\r\n", "END\r\n");
    cache.wait_for_stat("curr_items", 0);
}
