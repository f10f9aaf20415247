//! TTLs, delayed flushes and the memory that they give back.

use std::time::{Duration, Instant};

use crate::support::binary::{Packet, opcode};
use crate::support::{Conversation, Server, eventually, unix_time};

const DAY: u64 = 24 * 60 * 60;

#[test]
fn an_item_is_served_through_its_last_second_and_never_after() {
    let mut cache = Conversation::start();
    for ttl in [1, 2, 63, 64, 65, 256, 3600, 4097, DAY, 30 * DAY] {
        // The clock runs on between jumps, so an attempt that was itself slow proves nothing.
        eventually("an attempt is quick enough to judge", || {
            let started = Instant::now();
            cache.expect(format!("set a 0 {ttl} 1\r\nx\r\n"), "STORED\r\n");
            cache.advance_seconds(ttl - 1);
            let served = cache.get("a").is_some();
            let was_quick = started.elapsed() < Duration::from_millis(900);
            assert!(served || !was_quick, "a TTL of {ttl} s ended early");
            was_quick
        });
        cache.advance_seconds(1);
        cache.expect_miss("a");
    }
}

#[test]
fn a_ttl_runs_on_the_real_clock() {
    let server = Server::start("");
    let mut client = server.connect();
    let started = Instant::now();
    client.expect("set a 0 1 1\r\nx\r\n", "STORED\r\n");
    eventually("the item expires", || client.get("a").is_none());
    assert!(started.elapsed() >= Duration::from_millis(990), "gone in {:?}", started.elapsed());
}

#[test]
fn a_ttl_of_zero_never_ends() {
    let mut cache = Conversation::start();
    cache.set("a", "x");
    cache.advance_seconds(3650 * DAY);
    cache.expect_value("a", "x");
}

#[test]
fn an_expiry_beyond_thirty_days_is_a_unix_time() {
    for seconds_ahead in [100, 400 * DAY] {
        let mut cache = Conversation::start();
        cache.expect(format!("set a 0 {} 1\r\nx\r\n", unix_time() + seconds_ahead), "STORED\r\n");
        cache.advance_seconds(seconds_ahead - 50);
        cache.expect_value("a", "x");
        cache.advance_seconds(52);
        cache.expect_miss("a");
    }
}

#[test]
fn a_negative_or_past_expiry_is_accepted_and_removes_the_old_value() {
    let mut cache = Conversation::start();
    for expiry in [-1, 2_592_001, unix_time().cast_signed() - 100] {
        cache.set("a", "old");
        cache.expect(format!("set a 0 {expiry} 3\r\nnew\r\n"), "STORED\r\n");
        cache.expect_miss("a");
        cache.set("a", "old");
        cache.expect(format!("touch a {expiry}\r\n"), "TOUCHED\r\n");
        cache.expect_miss("a");
    }
}

#[test]
fn a_negative_expiry_that_was_wrapped_to_32_bits_is_past_in_every_command() {
    let mut cache = Conversation::start();
    let mut binary = cache.server.connect();
    for seconds_ago in [1, 60, 30 * DAY, 5 * 365 * DAY] {
        let expiry = u32::try_from((1 << 32) - seconds_ago).unwrap();
        for (request, last_line) in [
            (format!("set a 0 {expiry} 1\r\n1\r\n"), "STORED"),
            (format!("touch a {expiry}\r\n"), "TOUCHED"),
            (format!("gat {expiry} a\r\n"), "END"),
            (format!("ms a 1 T{expiry}\r\n1\r\n"), "HD"),
            (format!("mg a T{expiry}\r\n"), "HD"),
            (format!("ma a T{expiry}\r\n"), "HD"),
            (format!("flush_all {expiry}\r\n"), "OK"),
        ] {
            cache.set("a", "1");
            cache.ask_lines(&request, last_line);
            assert_eq!(cache.get("a"), None, "{request}");
        }
        for request in [
            Packet::keyed(opcode::SET, "a").extras(&[0, expiry]).value("1"),
            Packet::keyed(opcode::TOUCH, "a").extras(&[expiry]),
            Packet::keyed(opcode::GAT, "a").extras(&[expiry]),
        ] {
            cache.set("a", "1");
            binary.expect_success(request);
            cache.expect_miss("a");
        }
    }
}

#[test]
fn dates_beyond_2038_are_still_dates() {
    const IN_2040: u64 = 2_208_988_800;
    let mut cache = Conversation::start();
    let later = [4_102_444_800_u64, 4_133_980_799, 1 << 32, 9_999_999_999];
    for expiry in later.into_iter().chain([IN_2040]) {
        cache.expect(format!("set {expiry} 0 {expiry} 1\r\nx\r\n"), "STORED\r\n");
    }
    cache.advance_seconds(IN_2040 - unix_time() - DAY);
    cache.expect_value(&IN_2040.to_string(), "x");
    cache.advance_seconds(2 * DAY);
    cache.expect_miss(&IN_2040.to_string());
    later.iter().for_each(|expiry| cache.expect_value(&expiry.to_string(), "x"));
}

#[test]
fn add_with_a_past_expiry_tests_for_existence_as_libmemcached_expects() {
    let mut cache = Conversation::start();
    cache.expect("add a 0 2678400 0\r\n\r\n", "STORED\r\n");
    cache.expect("add a 0 2678400 0\r\n\r\n", "STORED\r\n");
    cache.set("a", "x");
    cache.expect("add a 0 2678400 0\r\n\r\n", "NOT_STORED\r\n");
    cache.expect_value("a", "x");
}

#[test]
fn touch_moves_the_deadline_either_way() {
    let mut cache = Conversation::start();
    cache.expect("touch key0 100\r\n", "NOT_FOUND\r\n");
    cache.fill_with_ttl("key", 0..3, 1, 1000);
    cache.expect("touch key0 100\r\ntouch key1 5000\r\ntouch key2 0\r\n", "TOUCHED\r\n".repeat(3));
    for (seconds, gone, left) in [(100, "key0", 2), (4900, "key1", 1)] {
        cache.advance_seconds(seconds - 50);
        assert!(cache.holds(gone));
        cache.advance_seconds(50);
        cache.expect_miss(gone);
        assert_eq!(cache.fetch("key", 0..3), left);
    }
}

#[test]
fn gat_fetches_and_moves_every_deadline() {
    let mut cache = Conversation::start();
    cache.expect("set a 0 100 1\r\n1\r\nset b 0 0 1\r\n2\r\n", "STORED\r\nSTORED\r\n");
    cache.expect("gat 500 a missing b\r\n", "VALUE a 0 1\r\n1\r\nVALUE b 0 1\r\n2\r\nEND\r\n");
    cache.expect_ttl("a", 500);
    cache.advance_seconds(500);
    cache.expect("get a b\r\n", "END\r\n");
}

#[test]
fn an_overwrite_is_not_bound_by_the_old_deadline() {
    let mut cache = Conversation::start();
    cache.fill_with_ttl("key", 0..2, 1, 100);
    cache.set("key0", "new");
    cache.advance_seconds(100);
    cache.wait_for_stat("curr_items", 1);
    cache.expect_value("key0", "new");
}

#[test]
fn every_command_treats_an_expired_item_as_absent() {
    let mut cache = Conversation::start();
    for (request, reply) in [
        ("gat 100 a\r\n", "END\r\n"),
        ("touch a 100\r\n", "NOT_FOUND\r\n"),
        ("incr a 1\r\n", "NOT_FOUND\r\n"),
        ("delete a\r\n", "NOT_FOUND\r\n"),
        ("cas a 0 0 1 1\r\n2\r\n", "NOT_FOUND\r\n"),
        ("replace a 0 0 1\r\n2\r\n", "NOT_STORED\r\n"),
        ("append a 0 0 1\r\n2\r\n", "NOT_STORED\r\n"),
        ("mg a v\r\n", "EN\r\n"),
        ("me a\r\n", "EN\r\n"),
        ("add a 0 0 1\r\n2\r\n", "STORED\r\n"),
    ] {
        // In one packet, so that the request meets the item before the sweeper does.
        cache.expect(
            format!("set a 0 5 1\r\n1\r\ndebugtime 5\r\n{request}"),
            format!("STORED\r\nOK\r\n{reply}"),
        );
    }
}

#[test]
fn a_delayed_flush_takes_all_that_was_stored_before_its_moment() {
    let mut cache = Conversation::start();
    cache.set("early", "1");
    cache.expect("flush_all 100\r\n", "OK\r\n");
    cache.advance_seconds(50);
    cache.expect_value("early", "1");
    cache.set("meanwhile", "2");
    cache.advance_seconds(51);
    cache.set("late", "3");
    cache.expect("get early meanwhile late\r\n", "VALUE late 0 1\r\n3\r\nEND\r\n");
}

#[test]
fn expired_items_leave_the_counts_without_being_asked_for() {
    let mut cache = Conversation::with_flags("--sweep-batch 16");
    cache.fill("lasting", 0..100, 100);
    let lasting_bytes = cache.stat("bytes");
    for (round, ttl) in (1..).zip([100, 5000, 20 * DAY]) {
        cache.fill_with_ttl("brief", 0..2000, 100, ttl);
        cache.advance_seconds(ttl + 1);
        cache.wait_for_stat("curr_items", 100);
        cache.wait_for_stat("expired_items", round * 2000);
    }
    cache.wait_for_stat("bytes", lasting_bytes);
    cache.wait_for_stat("expiry_lag_ms", 0);
    assert!(cache.stat("expired_bytes") >= 6000 * 100);
    assert_eq!(cache.stat("evictions"), 0);
}

#[test]
fn flushed_items_leave_the_counts_without_being_asked_for() {
    let mut cache = Conversation::start();
    cache.fill("key", 0..2000, 100);
    cache.expect("flush_all\r\n", "OK\r\n");
    cache.wait_for_stat("curr_items", 0);
    cache.wait_for_stat("bytes", 0);
    cache.wait_for_stat("flushed_items", 2000);
}

#[test]
fn no_live_item_is_evicted_while_dead_ones_hold_memory() {
    let mut cache = Conversation::with_flags("-m 16");
    cache.fill_with_ttl("lasting", 0..20_000, 200, DAY);
    // Each wave fits only in the memory of the one before, which is of another size class.
    for (wave, value_bytes) in [200, 3000, 500, 150_000, 200, 20_000].into_iter().enumerate() {
        let count = 6_000_000 / (value_bytes + 60);
        cache.fill_with_ttl(&format!("wave{wave}-"), 0..count, value_bytes, 100);
        cache.advance_seconds(101);
    }
    assert_eq!(cache.stat("evictions"), 0);
    assert_eq!(cache.fetch("lasting", 0..20_000), 20_000);
}

#[test]
fn the_clock_cannot_be_moved_without_the_test_clock_flag() {
    Server::start("").connect().expect("debugtime 100\r\n", "ERROR\r\n");
}
