//! What a full cache keeps, and how it follows a change of sizes or of its limit.

use crate::support::{
    Client, Conversation, MIB, OVERHEAD_BYTES, eventually, field, noise, seeded_random, set_request,
};

/// Stores items of 1000 bytes and reads each a few times.
fn warm_up(client: &mut Client, prefix: &str, count: usize) {
    client.fill(prefix, 0..count, 1000);
    for _ in 0..3 {
        assert_eq!(client.fetch(prefix, 0..count), count);
    }
}

#[test]
fn a_full_cache_uses_its_memory_and_stays_within_it() {
    for value_bytes in [100, 3000, 300_000] {
        let mut cache = Conversation::with_flags("-m 16");
        cache.fill("key", 0..32_000_000 / (value_bytes + 60), value_bytes);
        let stats = cache.stats();
        assert!(stats.number("evictions") > 0);
        assert!((10 * MIB..=16 * MIB).contains(&stats.number("bytes")), "{stats:?}");
        eventually("resident memory is within the limit", || {
            cache.server.resident_bytes() <= 16 * MIB + OVERHEAD_BYTES
        });
        cache.expect_counters_to_add_up();
    }
}

#[test]
fn a_full_cache_takes_a_set_of_any_size() {
    let mut random = seeded_random();
    for megabytes in [2, 16] {
        let mut cache = Conversation::with_flags(&format!("-m {megabytes}"));
        cache.fill("small", 0..megabytes * 6000, 150);
        assert!(cache.stat("evictions") > 0);
        let sizes = (0..300).map(|_| 1_048_000_f64.powf(random.f64()) as usize);
        for (number, value_bytes) in sizes.chain([1_048_000, 0, 1_048_000]).enumerate() {
            let (key, value) = (format!("key{number}"), noise(value_bytes));
            cache.set(&key, &value);
            cache.expect_value(&key, &value);
        }
        cache.expect_counters_to_add_up();
    }
}

#[test]
fn two_megabytes_hold_a_useful_number_of_items() {
    let mut cache = Conversation::with_flags("-m 2");
    cache.fill("key", 0..5000, 100);
    assert_eq!(cache.fetch("key", 0..5000), 5000);
}

#[test]
fn flushed_items_go_before_live_ones() {
    let mut cache = Conversation::with_flags("-m 16 --sweep-batch 1");
    cache.fill("old", 0..50_000, 200);
    cache.expect("flush_all\r\n", "OK\r\n");
    cache.fill("new", 0..2000, 5000);
    assert_eq!(cache.stat("evictions"), 0);
    assert_eq!(cache.fetch("new", 0..2000), 2000);
}

#[test]
fn a_scan_does_not_push_out_the_items_in_use() {
    let mut cache = Conversation::with_flags("-m 8 --guarantee 20");
    warm_up(&mut cache, "hot", 4000);
    cache.fill("scan", 0..24_000, 1000);
    let survivors = cache.count_held("hot", 0..4000);
    assert!(survivors >= 3600, "{survivors} of 4000");
}

#[test]
fn a_scan_leaves_a_third_of_a_cache_that_was_all_in_use() {
    // The warm items are not to leave for their age, however the clock's seconds fall.
    let mut cache = Conversation::with_flags("-m 8 -o warm_max_factor=100");
    warm_up(&mut cache, "hot", 6600);
    for start in (0..16_000).step_by(1000) {
        cache.fill("scan", start..start + 1000, 1000);
        cache.advance_seconds(10);
    }
    let survivors = cache.count_held("hot", 0..6600);
    assert!(survivors >= 2400, "{survivors} of 6600");
}

#[test]
fn memory_moves_to_the_size_that_is_in_use() {
    for (old_bytes, new_bytes) in [(100, 3000), (3000, 100)] {
        let mut cache = Conversation::with_flags("-m 8 --guarantee 20");
        cache.fill("old", 0..10_000_000 / (old_bytes + 40), old_bytes);
        let count = 4_000_000 / (new_bytes + 60);
        let fits_in_few_passes = (0..4).any(|_| {
            cache.fill("new", 0..count, new_bytes);
            cache.fetch("new", 0..count) >= count * 95 / 100
        });
        assert!(fits_in_few_passes, "items of {old_bytes} bytes kept their memory");
        assert!(cache.stat("slabs_moved") > 0);
    }
}

#[test]
fn max_items_caps_the_count() {
    let mut cache = Conversation::with_flags("--max-items 1000");
    cache.fill("key", 0..900, 10);
    cache.fill("key", 0..900, 20);
    assert_eq!(cache.stat("evictions"), 0);
    for start in (1000..6000).step_by(500) {
        cache.fill("key", start..start + 500, 10);
        assert!((900..=1000).contains(&cache.stat("curr_items")));
    }
    cache.expect_counters_to_add_up();
}

#[test]
fn dead_items_go_first_under_max_items_too() {
    let mut cache = Conversation::with_flags("--max-items 1000");
    cache.fill("lasting", 0..400, 10);
    for wave in 0..5 {
        cache.fill_with_ttl(&format!("wave{wave}-"), 0..500, 10, 100);
        cache.advance_seconds(101);
    }
    assert_eq!(cache.stat("evictions"), 0);
}

#[test]
fn a_raised_limit_is_used() {
    let mut cache = Conversation::with_flags("-m 8");
    cache.fill("before", 0..4000, 1000);
    cache.expect("cache_memlimit 64\r\n", "OK\r\n");
    cache.fill("after", 0..40_000, 1000);
    cache.stats().expect(&[("evictions", 0), ("curr_items", 44_000)]);
}

#[test]
fn a_lowered_limit_gives_memory_back_and_keeps_the_items_in_use() {
    let mut cache = Conversation::with_flags("-m 64 --guarantee 20");
    warm_up(&mut cache, "hot", 2000);
    cache.fill("cold", 0..50_000, 1000);
    assert!(cache.server.resident_bytes() > 48 * MIB);
    cache.expect("cache_memlimit 16\r\n", "OK\r\n");
    eventually("the memory is given back", || {
        cache.expect_service();
        cache.stat("bytes") <= 16 * MIB
            && cache.server.resident_bytes() <= 16 * MIB + OVERHEAD_BYTES
    });
    assert!(cache.stat("bytes") >= 8 * MIB);
    let survivors = cache.fetch("hot", 0..2000);
    assert!(survivors >= 1800, "{survivors} of 2000");
    cache.expect_counters_to_add_up();
}

#[test]
fn kept_keys_outlast_all_others() {
    let mut cache = Conversation::with_flags("-m 8 --keep ^session: --keep ^cart:");
    let prefixes = ["session:", "cart:", "old-session:"];
    for prefix in prefixes {
        cache.fill(prefix, 0..300, 1000);
    }
    cache.churn(24);
    let [sessions, carts, others] = prefixes.map(|prefix| cache.count_held(prefix, 0..300));
    assert_eq!((sessions, carts), (300, 300));
    assert!(others < 30, "{others} unread items stayed");
}

#[test]
fn kept_keys_never_block_a_write_and_are_kept_only_up_to_their_share() {
    let mut cache = Conversation::with_flags("-m 8 --keep ^kept --keep-share 25");
    cache.fill("kept", 0..16_000, 1000);
    cache.churn(24);
    let held = cache.count_held("kept", 0..16_000);
    assert!((1000..3000).contains(&held), "{held} kB of 8 MB");
}

#[test]
fn a_kept_key_obeys_ttls_deletes_and_flushes() {
    let mut cache = Conversation::with_flags("--keep ^kept");
    cache.fill_with_ttl("kept", 0..1, 10, 100);
    cache.fill("kept", 1..3, 10);
    cache.advance_seconds(100);
    cache.expect("delete kept1\r\n", "DELETED\r\n");
    assert_eq!(cache.fetch("kept", 0..3), 1);
    cache.expect("flush_all\r\n", "OK\r\n");
    cache.wait_for_stat("curr_items", 0);
}

#[test]
fn traced_keys_log_their_arrival_and_the_reason_they_left() {
    let mut cache = Conversation::with_flags("-m 4 --trace-keys ^traced");
    cache.set("other", "x");
    cache.fill("traced", 0..3, 1000);
    cache.fill("traced", 0..1, 2000);
    cache.expect("delete traced1\r\ntouch traced2 100\r\n", "DELETED\r\nTOUCHED\r\n");
    cache.advance_seconds(101);
    cache.server.wait_for_log("trace key=traced2 event=expired");
    cache.expect("flush_all\r\n", "OK\r\n");
    cache.fill("traced", 3..4, 1000);
    eventually("the item is evicted", || {
        cache.churn(1);
        !cache.holds("traced3")
    });
    cache.server.wait_for_log("trace key=traced3 event=evicted");

    let log = cache.server.log();
    let lines: Vec<_> = log.lines().filter(|line| line.contains("trace key=")).collect();
    let events_of = |key| -> Vec<_> {
        let own = lines.iter().filter(|line| field(line, "key") == key);
        own.map(|line| field(line, "event")).collect()
    };
    assert_eq!(events_of("traced0"), ["stored", "replaced", "stored", "flushed"]);
    assert_eq!(events_of("traced1"), ["stored", "deleted"]);
    assert_eq!(events_of("traced2"), ["stored", "expired"]);
    assert_eq!(events_of("traced3"), ["stored", "evicted"]);
    assert_eq!(lines.len(), 10, "another key was traced");
    assert!((1000..1200).contains(&field(lines[0], "size").parse::<u64>().unwrap()));
    assert_eq!(field(lines[0], "weight"), "0");
}

#[test]
fn a_traced_key_cannot_forge_a_log_line() {
    let mut cache = Conversation::with_flags("--trace-keys .");
    cache.expect("ms YQpiIGM= 1 b\r\nx\r\n", "HD\r\n");
    cache.server.wait_for_log("trace key=a%0Ab%20c event=stored");
}

#[test]
fn a_limit_too_small_for_the_shards_is_refused() {
    let mut cache = Conversation::with_flags("-m 8192 -t 8");
    let refusal = "MEMLIMIT_ADJUST_FAILED out of bounds or unable to adjust\r\n";
    cache.expect("cache_memlimit 8\r\ncache_memlimit 32\r\n", format!("{refusal}OK\r\n"));
    cache.fill("key", 0..1000, 100);
    assert_eq!(cache.fetch("key", 0..1000), 1000);
}

#[test]
fn a_large_value_that_is_changed_needs_no_room_for_its_old_self() {
    let mut cache = Conversation::with_flags("-m 2");
    cache.fill("small", 0..1000, 100);
    cache.set("a", noise(1_000_000));
    cache.expect("append a 0 0 1\r\nx\r\nmd a I E5\r\n", "STORED\r\nHD\r\n");
    cache.expect_value("a", [&noise(1_000_000)[..], b"x"].concat());
    cache.set("a", noise(1_010_000));
    cache.stats().expect(&[("evictions", 0), ("curr_items", 1001), ("transfer_bytes", 0)]);
}

#[test]
fn small_kept_items_do_not_starve_a_shard_of_large_ones() {
    let mut cache = Conversation::with_flags("-m 64 --keep ^kept");
    cache.fill("kept", 0..100_000, 10);
    for number in (0..600).step_by(10) {
        cache.fill("large", number..number + 10, 200_000);
        assert_eq!(cache.count_held("large", number..number + 10), 10);
    }
}

#[test]
fn over_the_kept_share_the_newest_stay_and_a_new_write_protects_a_key_again() {
    let mut cache = Conversation::with_flags("-m 64 --keep ^kept");
    cache.fill("kept", 0..60_000, 900);
    cache.fill("kept", 40_000..40_100, 900);
    cache.fill("other", 0..100_000, 900);
    assert_eq!(cache.count_held("kept", 50_000..60_000), 10_000);
    assert_eq!(cache.count_held("kept", 40_000..40_100), 100);
    assert_eq!(cache.count_held("kept", 0..30_000), 0);
}

#[test]
fn a_write_that_meets_a_storm_frees_little_more_than_it_needs() {
    let mut cache = Conversation::with_flags("-m 16");
    let request = |number: usize| {
        let ttl = if number.is_multiple_of(20) { 0 } else { 100 };
        format!("set key{number} 0 {ttl} 50 noreply\r\n{:50}\r\n", "")
    };
    cache.expect((0..200_000).map(request).collect::<String>() + "mn\r\n", "MN\r\n");
    cache.expect(
        format!("debugtime 200\r\nset a 0 0 100000\r\n{}\r\n", "x".repeat(100_000)),
        "OK\r\nSTORED\r\n",
    );
    assert!(cache.stat("reclaimed") < 20_000);
}

#[test]
fn a_full_cache_that_may_not_evict_lets_its_items_grow_a_little() {
    let mut cache = Conversation::with_flags("-m 16 -M");
    // Keys of every length, so that some items fill their slots exactly.
    let keys: Vec<_> = (1..=64).map(|length| "k".repeat(length)).collect();
    keys.iter().for_each(|key| cache.set(key, "999"));
    for value_bytes in [3000, 100, 3] {
        let request = |number| set_request(&format!("{value_bytes}-{number}"), &noise(value_bytes));
        assert!((0..).map(request).any(|request| cache.ask(request) != "STORED"));
    }
    for key in &keys {
        cache.expect(format!("incr {key} 1\r\n"), "1000\r\n");
        cache.set(key, "twelve bytes");
    }
    cache.set("3000-0", noise(3008));
    assert_eq!(cache.stat("evictions"), 0);
}

#[test]
fn stats_show_misses_on_evicted_keys_and_the_shares() {
    let mut cache = Conversation::with_flags("-m 4");
    cache.fill("key", 0..4000, 1000);
    // Before the misses, which may raise it.
    assert_eq!(cache.stats().text("written_share"), "0.600");
    let evicted = 4000 - cache.count_held("key", 0..4000) as u64;
    assert_eq!(cache.stat("evicted_misses"), 0);
    cache.fetch("key", 0..4000);
    // Traces overwrite one another.
    assert!((evicted * 3 / 4..=evicted + 50).contains(&cache.stat("evicted_misses")));
    let bands = cache.stats_of("eviction");
    bands.expect(&[("12:largest_item_bytes", 1159), ("12:loaded_bytes", 0)]);
    assert!((3 * MIB..4 * MIB).contains(&bands.number("12:written_bytes")));
    cache.expect("stats reset\r\n", "RESET\r\n");
    assert_eq!(cache.stat("evicted_misses"), 0);
}
