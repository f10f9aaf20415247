//! `stats hotkeys` and `stats keyspace`.

use crate::support::binary::{NOT_ALLOWED, Packet, opcode};
use crate::support::{Conversation, Launch, MIB, OVERHEAD_BYTES, Stats};

impl Stats {
    /// A figure of the row whose `column` is `name`.
    #[track_caller]
    fn of_row(&self, column: &str, name: &str, figure: &str) -> f64 {
        let (start, last) = column.split_once('*').expect("a star for the rank");
        let row = self.0.iter().filter(|(stat, value)| stat.starts_with(start) && *value == name);
        let row = row.filter_map(|(stat, _)| stat.strip_suffix(last)).next();
        let row = row.unwrap_or_else(|| panic!("{name} is not listed in {self:?}"));
        self.text(&format!("{row}:{figure}")).parse().unwrap()
    }

    #[track_caller]
    fn count_of_key(&self, measure: &str, key: &str) -> f64 {
        let seconds: f64 = self.text("seconds").parse().unwrap();
        self.of_row(&format!("{measure}:*:key"), key, "per_second") * seconds
    }

    #[track_caller]
    fn of_prefix(&self, prefix: &str, figure: &str) -> f64 {
        self.of_row("*:prefix", prefix, figure)
    }
}

#[track_caller]
fn expect_near(value: f64, expected: f64, tolerance: f64) {
    assert!((value - expected).abs() <= tolerance, "{value} is not near {expected}");
}

#[test]
fn hot_keys_are_listed_by_reads_writes_and_bytes_and_then_forgotten() {
    let mut cache = Conversation::start();
    cache.fill("large", 0..1, 50_000);
    for round in 0..100 {
        cache.fetch("other", round * 100..round * 100 + 97);
        cache.expect_miss("absent");
        cache.expect("incr counter 1\r\n", "NOT_FOUND\r\n");
        cache.fetch("large", 0..1);
    }
    cache.advance_seconds(20);
    let hot = cache.stats_of("hotkeys");
    expect_near(hot.count_of_key("reads", "absent"), 100.0, 10.0);
    expect_near(hot.count_of_key("writes", "counter"), 100.0, 10.0);
    expect_near(hot.count_of_key("bytes", "large0"), 5e6, 5e5);
    assert!(hot.0.values().all(|key| !key.starts_with("other")));

    cache.advance_seconds(61);
    assert!(cache.stats_of("hotkeys").0.keys().all(|name| !name.ends_with(":key")));
}

#[test]
fn any_key_is_one_word_that_can_be_decoded() {
    let mut cache = Conversation::start();
    cache.server.connect().expect_success(Packet::store(opcode::SET, b"a b\r\n%\xff:c", "x"));
    assert_eq!(cache.stats_of("hotkeys").text("writes:1:key"), "a%20b%0D%0A%25%FF:c");
    assert_eq!(cache.stats_of("keyspace").text("1:prefix"), "a%20b%0D%0A%25%FF:");
    assert_eq!(cache.stats_of("keyspace a%20b%0D%0A%25%FF:").number("total:items"), 1);
}

/// Keys as Django makes them, and one that is not.
fn django() -> Conversation {
    let mut cache = Conversation::start();
    cache.fill_with_ttl(":1:user:", 0..300, 1000, 600);
    cache.fill_with_ttl(":1:page:", 0..200, 1000, 60);
    cache.fill(":1:plain", 0..100, 1000);
    cache.fill("lock:", 0..1, 10);
    cache
}

#[test]
fn the_prefixes_below_a_prefix_are_listed_with_their_own_figures() {
    let mut cache = django();
    cache.fetch(":1:page:", 100..300);
    cache.fetch(":1:plain", 0..10);
    let top = cache.stats_of("keyspace");
    assert_eq!([top.text("1:prefix"), top.text("2:prefix")], [":", "lock:"]);
    top.expect(&[("total:items", 601), ("total:bytes", cache.stat("bytes"))]);
    assert_eq!(cache.stats_of("keyspace :").text("1:prefix"), ":1:");

    let below = cache.stats_of("keyspace :1:");
    let prefixes = ["1:prefix", "2:prefix", "3:prefix"].map(|name| below.text(name));
    assert_eq!(prefixes, [":1:user:", ":1:page:", "(none)"]);
    below.expect(&[("1:items", 300), ("3:items", 100), ("other:items", 0), ("total:items", 600)]);
    below.expect(&[("1:ttl", 600), ("2:ttl", 60)]);
    assert_eq!([below.text("2:hit_ratio"), below.text("3:hit_ratio")], ["0.500", "1.000"]);
    assert_eq!([below.text("1:store_share"), below.text("2:store_share")], ["0.499", "0.333"]);
    assert!(!below.0.contains_key("1:hit_ratio") && !below.0.contains_key("1:flash_bytes"));

    let first = cache.server.connect().expect_success(Packet::keyed(opcode::STAT, "keyspace :1:"));
    assert_eq!(first.value, b":1:user:");
}

#[test]
fn any_start_of_a_key_is_counted_and_untracked_figures_are_left_out() {
    let mut cache = django();
    let partial = cache.stats_of("keyspace :1:p");
    assert_eq!([partial.text("1:prefix"), partial.text("2:prefix")], [":1:page:", "(none)"]);
    partial.expect(&[("1:ttl", 60), ("total:items", 300)]);
    assert!(!partial.0.contains_key("2:evictions"));

    cache.set("a:b:c:d:e:f:g:h", "x");
    assert!(cache.stats_of("keyspace a:b:c:d:e:").0.contains_key("1:evictions"));
    let deep = cache.stats_of("keyspace a:b:c:d:e:f:");
    assert!(deep.number("1:items") == 1 && !deep.0.contains_key("1:evictions"));

    for nothing in ["absent:", "%", &"long".repeat(100)] {
        let empty = cache.stats_of(&format!("keyspace {nothing}"));
        assert!(empty.number("total:items") == 0 && !empty.0.contains_key("1:prefix"));
    }
}

#[test]
fn bytes_on_flash_are_put_down_to_their_prefix() {
    let mut cache = Conversation::with_flags("-m 8 --flash {dir}/flash:128m --keep ^kept:");
    cache.fill("kept:", 0..1000, 1000);
    cache.fill_gently("large:", 1500, 20_000, 0);
    cache.fill_gently("small:", 15_000, 1000, 0);
    let keyspace = cache.stats_of("keyspace");
    assert_eq!(keyspace.text("1:prefix"), "large:");
    for (prefix, stored) in [("large:", 30e6), ("small:", 15.6e6), ("kept:", 1e6)] {
        let parts = ["bytes", "flash_bytes"].map(|figure| keyspace.of_prefix(prefix, figure));
        expect_near(parts[0] + parts[1], stored, stored / 5.0);
    }
    let on_flash = cache.stat("extstore_bytes_used") as f64;
    expect_near(keyspace.number("total:flash_bytes") as f64, on_flash, on_flash / 50.0);
}

#[test]
fn prefixes_are_estimated_whatever_the_sizes_of_their_items() {
    let mut cache = Conversation::with_flags("-m 128");
    cache.fill_with_ttl("tiny:", 0..400_000, 10, 3600);
    cache.fill_with_ttl("page:", 0..1000, 5000, 60);
    cache.fill("giant:", 0..3, 700_000);
    cache.fill("plain", 0..5000, 500);
    cache.fetch("page:", 500..1500);
    let (keyspace, all) = (cache.stats_of("keyspace"), cache.stat("bytes") as f64);
    let expected = [
        ("tiny:", 4e5, 55.0),
        ("page:", 1e3, 5042.0),
        ("giant:", 3.0, 7e5),
        ("(none)", 5e3, 543.0),
    ];
    for (prefix, items, bytes) in expected {
        expect_near(keyspace.of_prefix(prefix, "memory_share"), items * bytes / all, 0.03);
        expect_near(keyspace.of_prefix(prefix, "bytes"), items * bytes, 0.03 * all);
        expect_near(keyspace.of_prefix(prefix, "items"), items, items / 4.0);
    }
    expect_near(keyspace.of_prefix("page:", "hit_ratio"), 0.5, 0.1);
    let ttls = ["tiny:", "page:", "giant:"].map(|prefix| keyspace.of_prefix(prefix, "ttl"));
    assert_eq!(ttls, [3600.0, 60.0, -1.0]);
}

#[test]
fn one_giant_is_seen_among_many_large_values_and_in_the_room_that_they_leave() {
    let mut cache = Conversation::with_flags("-m 384 -I 16m");
    cache.fill("page:", 0..9000, 17_000);
    cache.fill("giant:", 0..1, 15_000_000);
    for _ in 0..10 {
        expect_near(cache.stats_of("keyspace").of_prefix("giant:", "memory_share"), 0.089, 0.01);
    }
    cache.fill("tiny:", 0..100_000, 900);
    cache.fill("rest:", 0..10, 10);
    cache.expect("flush_prefix page:\r\nflush_prefix tiny:\r\n", "OK\r\nOK\r\n");
    cache.wait_for_stat("curr_items", 11);
    for _ in 0..10 {
        let keyspace = cache.stats_of("keyspace");
        assert_eq!(
            ["giant:", "rest:"].map(|prefix| keyspace.of_prefix(prefix, "items")),
            [1.0, 10.0]
        );
    }
}

#[test]
fn a_read_that_creates_its_item_is_a_miss() {
    let mut cache = Conversation::start();
    cache.expect("mg lease:1 N30\r\nmg lease:1 N30\r\n", "HD W\r\nHD Z\r\n");
    assert_eq!(cache.stats_of("keyspace").of_prefix("lease:", "hit_ratio"), 0.5);
}

#[test]
fn evictions_are_put_down_to_their_prefix_as_the_delimiter_ends_it() {
    let mut cache = Conversation::with_flags("-m 8 -D / --keep ^kept/");
    cache.fill("kept/a:", 0..1000, 1000);
    cache.fill("flood/a:", 0..40_000, 1000);
    let (keyspace, evictions) = (cache.stats_of("keyspace"), cache.stat("evictions") as f64);
    expect_near(keyspace.of_prefix("flood/", "evictions"), evictions, evictions / 5.0);
    assert_eq!(keyspace.of_prefix("kept/", "evictions"), 0.0);
    let below = cache.stats_of("keyspace flood/");
    expect_near(below.of_prefix("(none)", "evictions"), evictions, evictions / 5.0);
    cache.expect("stats reset\r\n", "RESET\r\n");
    assert!(cache.stats_of("keyspace").of_prefix("flood/", "evictions") < 100.0);
}

#[test]
fn a_prefix_for_each_key_gives_a_short_answer_in_bounded_memory() {
    let mut cache = Conversation::with_flags("-m 32");
    assert_eq!(cache.stats_of("keyspace").text("other:bytes"), "0");
    cache.fill("real:", 0..20_000, 40);
    for batch in 0..200 {
        let sets = (0..1000).map(|number| format!("set {batch}-{number}:x 0 0 1 noreply\r\nx\r\n"));
        cache.send(sets.collect::<String>());
    }
    let keyspace = cache.stats_of("keyspace");
    assert!(keyspace.text("1:prefix") == "real:" && !keyspace.0.contains_key("2:prefix"));
    expect_near(keyspace.number("other:items") as f64, 200_000.0, 10_000.0);
    assert!(cache.server.resident_bytes() < 32 * MIB + OVERHEAD_BYTES);
}

#[test]
fn both_are_refused_where_keys_may_not_be_listed() {
    let mut cache = Conversation::with_flags("-X");
    for group in ["hotkeys", "keyspace"] {
        cache.expect(
            format!("stats {group}\r\n"),
            format!("CLIENT_ERROR stats {group} not allowed\r\n"),
        );
        cache.server.connect().expect_failure(Packet::keyed(opcode::STAT, group), NOT_ALLOWED);
    }
    cache.expect("stats keyspace a:\r\n", "CLIENT_ERROR stats keyspace not allowed\r\n");
    cache.server.connect().expect_failure(Packet::keyed(opcode::STAT, "keyspace a:"), NOT_ALLOWED);
    Launch::new("-X --page-keys").expect_refusal("--page-keys");
}
