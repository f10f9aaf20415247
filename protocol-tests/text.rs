//! The text protocol's commands and errors.

use crate::support::{Conversation, noise};

const BAD_FORMAT: &str = "CLIENT_ERROR bad command line format\r\n";
const NOT_A_NUMBER: &str = "CLIENT_ERROR cannot increment or decrement non-numeric value\r\n";

#[test]
fn get_returns_the_last_value_and_flags_that_were_set() {
    let mut cache = Conversation::start();
    cache.expect("get a\r\n", "END\r\n");
    cache.expect("set a 4294967295 0 5\r\nfirst\r\n", "STORED\r\n");
    cache.expect("get a\r\n", "VALUE a 4294967295 5\r\nfirst\r\nEND\r\n");
    cache.expect("set a 0 0 0\r\n\r\n", "STORED\r\n");
    cache.expect("get a\r\n", "VALUE a 0 0\r\n\r\nEND\r\n");
}

#[test]
fn a_value_may_hold_any_bytes() {
    let mut cache = Conversation::start();
    for value in [b"\r\nEND\r\nflush_all\r\n".to_vec(), (0..=255).collect()] {
        cache.set("a", &value);
        cache.expect_value("a", &value);
    }
}

#[test]
fn values_of_every_size_come_back_whole() {
    let mut cache = Conversation::start();
    let around_powers_of_two = (10..20).flat_map(|power| (1 << power) - 1..=(1 << power) + 1);
    let sizes: Vec<usize> = (0..600).chain(around_powers_of_two).chain([1_000_000]).collect();
    for &size in &sizes {
        cache.set(&format!("size-{size}"), noise(size));
    }
    for &size in &sizes {
        cache.expect_value(&format!("size-{size}"), noise(size));
    }
}

#[test]
fn keys_are_case_sensitive_and_need_not_be_ascii() {
    let mut cache = Conversation::start();
    cache.set("ключ", "1");
    cache.set("key", "2");
    cache.expect_value("ключ", "1");
    cache.expect_miss("KEY");
}

#[test]
fn a_multi_get_answers_in_order_repeats_duplicates_and_omits_misses() {
    let mut cache = Conversation::start();
    cache.set("a", "1");
    cache.set("b", "2");
    cache.expect(
        "get b missing a b\r\n",
        "VALUE b 0 1\r\n2\r\nVALUE a 0 1\r\n1\r\nVALUE b 0 1\r\n2\r\nEND\r\n",
    );
}

#[test]
fn add_stores_only_a_new_key() {
    let mut cache = Conversation::start();
    cache.expect("add a 0 0 1\r\n1\r\n", "STORED\r\n");
    cache.expect("add a 0 0 1\r\n2\r\n", "NOT_STORED\r\n");
    cache.expect_value("a", "1");
}

#[test]
fn replace_append_and_prepend_need_the_key_to_exist() {
    let mut cache = Conversation::start();
    for command in ["replace", "append", "prepend"] {
        cache.expect(format!("{command} a 0 0 1\r\nx\r\n"), "NOT_STORED\r\n");
    }
    cache.expect_miss("a");
    cache.set("a", "old");
    cache.expect("replace a 3 0 3\r\nnew\r\n", "STORED\r\n");
    cache.expect("get a\r\n", "VALUE a 3 3\r\nnew\r\nEND\r\n");
}

#[test]
fn append_and_prepend_keep_the_flags_and_ttl() {
    let mut cache = Conversation::start();
    cache.expect("set a 7 1000 1\r\nb\r\n", "STORED\r\n");
    cache.expect("append a 8 5 1\r\nc\r\n", "STORED\r\n");
    cache.expect("prepend a 9 0 1\r\na\r\n", "STORED\r\n");
    cache.expect("get a\r\n", "VALUE a 7 3\r\nabc\r\nEND\r\n");
    cache.expect_ttl("a", 1000);
}

#[test]
fn a_value_grows_from_small_to_large_at_both_ends() {
    let mut cache = Conversation::start();
    let mut whole = Vec::new();
    cache.set("a", &whole);
    for (step, size) in (0..12).map(|step| (step, 3_usize.pow(step))) {
        let piece = noise(size);
        let (command, at) = if step % 2 == 0 { ("append", whole.len()) } else { ("prepend", 0) };
        cache.send(format!("{command} a 0 0 {size}\r\n"));
        cache.expect([&piece[..], b"\r\n"].concat(), "STORED\r\n");
        whole.splice(at..at, piece);
        cache.expect_value("a", &whole);
    }
}

#[test]
fn cas_stores_once_for_each_token() {
    let mut cache = Conversation::start();
    cache.expect("cas a 0 0 1 1\r\nx\r\n", "NOT_FOUND\r\n");
    cache.set("a", "1");
    let [token] = cache.expect_numbers("gets a\r\n", "VALUE a 0 1 #");
    cache.expect_reply("1\r\nEND\r\n");
    cache.expect("cas a 0 0 1 0\r\nx\r\n", "EXISTS\r\n");
    cache.expect(format!("cas a 0 0 1 {token}\r\n2\r\n"), "STORED\r\n");
    cache.expect(format!("cas a 0 0 1 {token}\r\n3\r\n"), "EXISTS\r\n");
    cache.expect_value("a", "2");
}

#[test]
fn every_change_of_value_raises_the_cas_token() {
    let mut cache = Conversation::start();
    cache.set("a", "1");
    for change in [
        "set a 0 0 1 noreply\r\n1\r\n",
        "replace a 0 0 1 noreply\r\n1\r\n",
        "append a 0 0 1 noreply\r\n1\r\n",
        "prepend a 0 0 1 noreply\r\n1\r\n",
        "incr a 1 noreply\r\n",
        "decr a 1 noreply\r\n",
        "delete a noreply\r\nadd a 0 0 1 noreply\r\n1\r\n",
    ] {
        let before = cache.cas_of("a");
        cache.expect_silence(change);
        assert!(cache.cas_of("a") > before, "{change:?}");
    }
}

#[test]
fn touch_and_gats_leave_the_cas_token_alone() {
    let mut cache = Conversation::start();
    cache.set("a", "1");
    let token = cache.cas_of("a");
    cache.expect("touch a 100\r\n", "TOUCHED\r\n");
    cache.expect("gats 200 a missing\r\n", format!("VALUE a 0 1 {token}\r\n1\r\nEND\r\n"));
}

#[test]
fn delete_removes_one_key() {
    let mut cache = Conversation::start();
    cache.set("a", "1");
    cache.set("b", "2");
    cache.expect("delete a\r\n", "DELETED\r\n");
    cache.expect("delete a\r\n", "NOT_FOUND\r\n");
    cache.expect("get a b\r\n", "VALUE b 0 1\r\n2\r\nEND\r\n");
    cache.expect("delete b 0\r\n", "DELETED\r\n");
}

#[test]
fn incr_and_decr_count_in_decimal_and_keep_the_flags_and_ttl() {
    let mut cache = Conversation::start();
    cache.expect("incr n 1\r\n", "NOT_FOUND\r\n");
    cache.expect("decr n 1\r\n", "NOT_FOUND\r\n");
    cache.expect("set n 5 1000 1\r\n9\r\n", "STORED\r\n");
    cache.expect("incr n 991\r\n", "1000\r\n");
    cache.expect("get n\r\n", "VALUE n 5 4\r\n1000\r\nEND\r\n");
    cache.expect("decr n 1\r\n", "999\r\n");
    cache.expect_ttl("n", 1000);
}

#[test]
fn incr_wraps_at_64_bits_and_decr_stops_at_zero() {
    let mut cache = Conversation::start();
    cache.set("n", "18446744073709551615");
    cache.expect("incr n 3\r\n", "2\r\n");
    cache.expect("decr n 18446744073709551615\r\n", "0\r\n");
}

#[test]
fn incr_refuses_a_value_that_is_not_a_number_and_leaves_it_alone() {
    let mut cache = Conversation::start();
    for value in ["", "abc", "12x", "-1", "18446744073709551616"] {
        cache.set("n", value);
        cache.expect("incr n 1\r\n", NOT_A_NUMBER);
        cache.expect("decr n 1\r\n", NOT_A_NUMBER);
        cache.expect_value("n", value);
    }
}

#[test]
fn flush_all_removes_what_came_before_and_nothing_after() {
    let mut cache = Conversation::start();
    cache.set("before", "1");
    cache.expect("flush_all\r\nset after 0 0 1\r\n2\r\n", "OK\r\nSTORED\r\n");
    cache.expect("get before after\r\n", "VALUE after 0 1\r\n2\r\nEND\r\n");
    cache.expect("add before 0 0 1\r\n3\r\n", "STORED\r\n");
}

#[test]
fn noreply_carries_out_the_command_in_silence() {
    let mut cache = Conversation::start();
    cache.expect_silence("add a 0 0 1 noreply\r\n0\r\nreplace a 0 0 1 noreply\r\n2\r\n");
    cache.expect_silence("append a 0 0 1 noreply\r\n3\r\nprepend a 0 0 1 noreply\r\n1\r\n");
    cache.expect_silence("incr a 10 noreply\r\ndecr a 1 noreply\r\ntouch a 100 noreply\r\n");
    cache.expect_value("a", "132");
    cache.expect_ttl("a", 100);
    let token = cache.cas_of("a");
    cache.expect_silence(format!("cas a 0 0 1 {token} noreply\r\nx\r\n"));
    cache.expect_value("a", "x");
    cache.expect_silence("delete a noreply\r\nset b 0 0 1 noreply\r\nx\r\n");
    cache.expect("get a b\r\n", "VALUE b 0 1\r\nx\r\nEND\r\n");
    cache.expect_silence("verbosity 0 noreply\r\nflush_all noreply\r\nflush_all 0 noreply\r\n");
    cache.expect_miss("b");
}

#[test]
fn noreply_silences_failures_too() {
    let mut cache = Conversation::start();
    cache.set("word", "x");
    cache.expect_silence("add word 0 0 1 noreply\r\ny\r\ncas word 0 0 1 0 noreply\r\ny\r\n");
    cache.expect_silence("delete missing noreply\r\ntouch missing 1 noreply\r\n");
    cache.expect_silence("incr word 1 noreply\r\nincr word many noreply\r\n");
    cache.expect_silence(format!("set {} 0 0 1 noreply\r\nx\r\n", "k".repeat(251)));
    cache.expect_silence(format!("set big 0 0 2000000 noreply\r\n{}\r\n", "x".repeat(2_000_000)));
    cache.expect_value("word", "x");
}

#[test]
fn version_is_the_bare_protocol_level() {
    Conversation::start().expect("version\r\n", "VERSION 1.6.45\r\n");
}

#[test]
fn quit_closes_after_earlier_replies_and_ignores_what_follows() {
    let mut cache = Conversation::start();
    cache.expect("set a 0 0 1\r\n1\r\nquit\r\ndelete a\r\n", "STORED\r\n");
    cache.expect_closed();
    cache.server.connect().expect_value("a", "1");
}

#[test]
fn extra_spaces_between_words_are_ignored() {
    let mut cache = Conversation::start();
    cache.expect("set  a   1 0  1 \r\nx\r\n", "STORED\r\n");
    cache.expect("get   a  missing \r\n", "VALUE a 1 1\r\nx\r\nEND\r\n");
}

/// The plainest lines take a fast path, and the others do not.
#[test]
fn a_set_means_the_same_however_its_line_is_written() {
    let mut cache = Conversation::start();
    for flags in ["0", "999999999", "1000000000", "4294967295", "000000007", "0000000007"] {
        for rest in ["0 2\r\n", "0 0000000002\r\n", "2100000000 2 \r\n", "+60 2\n", "60  2\r\n"] {
            let reply = format!("VALUE k {} 2\r\nab\r\nEND\r\n", flags.parse::<u32>().unwrap());
            cache.expect(format!("set k {flags} {rest}ab\r\n"), "STORED\r\n");
            cache.expect("get k\r\ndelete k noreply\r\n", reply);
        }
    }
}

#[test]
fn an_unknown_or_incomplete_command_is_an_error_that_keeps_the_connection() {
    let mut cache = Conversation::start();
    for line in ["bogus", "GET a", " get a", "bogus noreply\r\nbogus"] {
        cache.expect(format!("{line}\r\n"), "ERROR\r\n");
    }
    for line in ["", "x", "get", "gat 1", "set a 0 0", "incr a", "touch a", "delete", "verbosity"] {
        cache.expect(format!("{line}\r\n"), BAD_FORMAT);
    }
    cache.expect("delete a b c d\r\n", BAD_FORMAT);
    cache.expect("stats noreply\r\n", "ERROR\r\n");
    cache.expect_service();
}

#[test]
fn a_bad_number_is_named_and_changes_nothing() {
    let mut cache = Conversation::start();
    cache.set("a", "1");
    for line in ["incr a x", "incr a -1", "decr a 18446744073709551616"] {
        cache.expect(format!("{line}\r\n"), "CLIENT_ERROR invalid numeric delta argument\r\n");
    }
    for line in ["touch a soon", "gat soon a", "flush_all soon"] {
        cache.expect(format!("{line}\r\n"), "CLIENT_ERROR invalid exptime argument\r\n");
    }
    cache.expect("verbosity loud\r\n", BAD_FORMAT);
    cache.expect_value("a", "1");
}

#[test]
fn a_bad_store_with_a_readable_length_swallows_its_value() {
    let mut cache = Conversation::start();
    cache.set("a", "1");
    for line in ["set a x 0 9", "set a -1 0 9", "set a 0 x 9", "cas a 0 0 9 x"] {
        cache.expect(format!("{line}\r\nflush_all\r\n"), BAD_FORMAT);
        cache.expect_value("a", "1");
    }
}

#[test]
fn a_store_with_an_unreadable_length_expects_no_value() {
    let mut cache = Conversation::start();
    for length in ["-1", "x", "2147483647", "99999999999999999999"] {
        cache.expect(format!("set a 0 0 {length}\r\n"), BAD_FORMAT);
        cache.expect_miss("a");
    }
}

#[test]
fn a_value_longer_than_announced_is_refused_and_the_old_one_stays() {
    let mut cache = Conversation::start();
    cache.set("a", "1");
    cache.expect("set a 0 0 2\r\nabcd\r\n", format!("CLIENT_ERROR bad data chunk\r\n{BAD_FORMAT}"));
    cache.expect_value("a", "1");
}

#[test]
fn an_http_request_is_cut_off_before_its_body_can_act() {
    let mut cache = Conversation::start();
    cache.set("a", "1");
    cache.send("POST / HTTP/1.1\r\n\r\nflush_all\r\n");
    cache.expect_closed();
    cache.server.connect().expect_value("a", "1");
}
