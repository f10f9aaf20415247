//! Commands for operators: shutdown, dumps and tuning.

use std::collections::BTreeSet;

use crate::support::{Client, Conversation, MIB, field, unix_time};

fn dump(client: &mut Client, arguments: &str, terminator: &str) -> Vec<String> {
    client.expect(format!("lru_crawler {arguments}\r\n"), "OK\r\n");
    client.ask_lines("", terminator)
}

fn dumped_keys(client: &mut Client, classes: &str) -> BTreeSet<String> {
    let lines = dump(client, &format!("metadump {classes}"), "END");
    lines.iter().map(|line| field(line, "key").into()).collect()
}

fn keys(prefix: &str, count: usize) -> BTreeSet<String> {
    (0..count).map(|number| format!("{prefix}{number}")).collect()
}

fn class_of(client: &mut Client, key: &str) -> String {
    field(&client.ask(format!("me {key}\r\n")), "cls").into()
}

#[test]
fn shutdown_is_refused_unless_it_was_enabled() {
    let mut cache = Conversation::start();
    cache.expect("shutdown\r\n", "SERVER_ERROR: shutdown not enabled\r\n");
    cache.expect_service();
}

#[test]
fn shutdown_stops_the_server_cleanly() {
    for request in ["shutdown\r\n", "shutdown graceful\r\n"] {
        let mut cache = Conversation::with_flags("-A");
        cache.expect("shutdown abruptly\r\n", "CLIENT_ERROR invalid shutdown mode\r\n");
        cache.send(request);
        cache.expect_closed();
        assert!(cache.server.wait_for_exit().success());
    }
}

#[test]
fn metadump_describes_each_item() {
    let mut cache = Conversation::start();
    cache.expect("set a:b/c 7 1000 5\r\nhello\r\n", "STORED\r\n");
    cache.set("lasting", "x");
    cache.expect_value("lasting", "x");
    let mut lines = dump(&mut cache, "metadump all", "END");
    lines.sort();
    let [brief, lasting] = &lines[..] else { panic!("{lines:?}") };
    let number = |name| field(brief, name).parse::<u64>().unwrap();

    assert_eq!(["key", "fetch", "flags"].map(|name| field(brief, name)), ["a%3Ab%2Fc", "no", "7"]);
    assert!(number("exp").abs_diff(unix_time() + 1000) < 30);
    assert!(number("la").abs_diff(unix_time()) < 120);
    assert!(number("size") > 10);
    assert_eq!(number("cas"), cache.cas_of("a:b/c"));
    assert_eq!(["key", "exp", "fetch"].map(|name| field(lasting, name)), ["lasting", "-1", "yes"]);
}

#[test]
fn mgdump_writes_a_request_for_each_item() {
    let mut cache = Conversation::start();
    cache.set("plain", "x");
    cache.expect("ms dHdvIHdvcmRz 1 b\r\nx\r\n", "HD\r\n");
    let mut lines = dump(&mut cache, "mgdump all", "EN");
    lines.sort();
    assert_eq!(lines, ["mg dHdvIHdvcmRz b", "mg plain"]);
}

#[test]
fn dumps_list_only_live_items() {
    let mut cache = Conversation::start();
    cache.fill("flushed", 0..500, 10);
    cache.expect("flush_all\r\n", "OK\r\n");
    cache.advance_seconds(2);
    cache.fill("live", 0..501, 10);
    cache.expect("delete live500\r\n", "DELETED\r\n");
    cache.fill_with_ttl("expired", 0..500, 10, 100);
    cache.advance_seconds(101);
    assert_eq!(dumped_keys(&mut cache, "all"), keys("live", 500));
    assert_eq!(dumped_keys(&mut cache, "hash"), keys("live", 500));
    assert_eq!(dump(&mut cache, "mgdump all", "EN").len(), 500);
}

#[test]
fn a_dump_can_be_limited_to_classes() {
    let mut cache = Conversation::start();
    cache.fill("small", 0..3, 10);
    cache.fill("medium", 0..3, 300);
    cache.fill("large", 0..3, 10_000);
    let (small, large) = (class_of(&mut cache, "small0"), class_of(&mut cache, "large0"));
    assert_eq!(dumped_keys(&mut cache, &small), keys("small", 3));
    let both = &keys("small", 3) | &keys("large", 3);
    assert_eq!(dumped_keys(&mut cache, &format!("{small},{large}")), both);
    cache.expect("lru_crawler metadump 999\r\n", "BADCLASS invalid class id\r\n");
}

#[test]
fn a_dump_that_is_not_read_delays_no_one_and_misses_no_item_that_stays() {
    let mut cache = Conversation::with_flags("-t 1");
    cache.fill("stays", 0..30_000, 10);
    let mut dumper = Client::connect_narrow(cache.server.address());
    dumper.expect("lru_crawler metadump hash\r\n", "OK\r\n");
    // Enough new keys to make the index grow under the dump.
    cache.fill("arrives", 0..60_000, 10);
    let lines = dumper.ask_lines("", "END");
    let dumped: BTreeSet<String> = lines.iter().map(|line| field(line, "key").into()).collect();
    assert_eq!(keys("stays", 30_000).difference(&dumped).count(), 0);
    dumper.expect_service();
}

#[test]
fn cachedump_lists_a_class_up_to_a_limit() {
    let mut cache = Conversation::start();
    cache.fill("key", 0..5, 10);
    cache.fill("other", 0..5, 1000);
    let class = class_of(&mut cache, "key0");
    let mut lines = cache.ask_lines(&format!("stats cachedump {class} 0\r\n"), "END");
    lines.sort();
    assert_eq!(lines, (0..5).map(|n| format!("ITEM key{n} [10 b; 0 s]")).collect::<Vec<_>>());
    assert_eq!(cache.ask_lines(&format!("stats cachedump {class} 2\r\n"), "END").len(), 2);
}

#[test]
fn cachedump_checks_its_arguments() {
    let mut cache = Conversation::start();
    cache.expect("stats cachedump 63 0\r\n", "END\r\n");
    cache.expect("stats cachedump 64 0\r\n", "CLIENT_ERROR Illegal slab id\r\n");
    cache.expect("stats cachedump 1\r\n", "CLIENT_ERROR bad command line\r\n");
    cache.expect("stats cachedump x 0\r\n", "CLIENT_ERROR bad command line format\r\n");
}

#[test]
fn cache_memlimit_sets_the_limit_in_megabytes_or_says_why_not() {
    let mut cache = Conversation::start();
    cache.expect("cache_memlimit 128\r\n", "OK\r\n");
    assert_eq!(cache.stat("limit_maxbytes"), 128 * MIB);
    cache.expect_silence("cache_memlimit 32 noreply\r\n");
    for (argument, reply) in [
        ("1", "MEMLIMIT_TOO_SMALL cannot set maxbytes to less than 8m\r\n"),
        ("2000000000", "MEMLIMIT_ADJUST_FAILED input value is megabytes not bytes\r\n"),
        ("lots", "ERROR\r\n"),
    ] {
        cache.expect(format!("cache_memlimit {argument}\r\n"), reply);
    }
    cache.stats_of("settings").expect(&[("maxbytes", 32 * MIB)]);
}

#[test]
fn verbosity_sets_the_level() {
    let mut cache = Conversation::start();
    cache.expect("verbosity 1\r\n", "OK\r\n");
    cache.stats_of("settings").expect(&[("verbosity", 1)]);
    cache.expect_silence("verbosity 0 noreply\r\n");
    cache.expect("verbosity loud\r\n", "CLIENT_ERROR bad command line format\r\n");
    cache.stats_of("settings").expect(&[("verbosity", 0)]);
}

#[test]
fn commands_that_tune_memcacheds_internals_are_accepted() {
    let mut cache = Conversation::start();
    cache.set("a", "x");
    for command in [
        "slabs automove 1",
        "lru tune 10 25 0.1 2.0",
        "lru mode flat",
        "lru temp_ttl 30",
        "lru_crawler sleep 100",
        "lru_crawler tocrawl 1000",
        "lru_crawler crawl all",
        "lru_crawler disable",
    ] {
        cache.expect(format!("{command}\r\n"), "OK\r\n");
    }
    cache.expect("lru_crawler bogus\r\n", "ERROR\r\n");
    cache.expect_value("a", "x");
}
