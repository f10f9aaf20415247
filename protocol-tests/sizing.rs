//! `stats sizing`, `stats expiry` and `stats shards`.
//!
//! Which keys are sampled differs from run to run, so the bounds leave room for several standard
//! deviations of the sampling error.

use std::ops::{Range, RangeInclusive};

use crate::support::{Client, Conversation, MIB, Stats, eventually, noise, seeded_random};

const VALUE_BYTES: usize = 1000;
/// Roughly how many such items a megabyte holds.
const ITEMS_PER_MEGABYTE: usize = 950;
const SCALES: [u32; 5] = [25, 50, 100, 200, 400];

#[track_caller]
fn ratio(stats: &Stats, name: &str) -> f64 {
    stats.text(name).parse().unwrap()
}

#[track_caller]
fn expect_within(stats: &Stats, name: &str, bounds: RangeInclusive<f64>) {
    assert!(bounds.contains(&ratio(stats, name)), "{name} is not in {bounds:?}: {stats:?}");
}

fn megabytes_of_keys(megabytes: usize) -> Range<usize> {
    0..megabytes * ITEMS_PER_MEGABYTE
}

/// Reads keys at random and stores those that miss, as an application would. Returns the hit ratio.
fn look_aside(cache: &mut Client, keys: Range<usize>, reads: usize) -> f64 {
    let (mut random, value, mut hits) = (seeded_random(), noise(VALUE_BYTES), 0);
    for _ in 0..reads / 100 {
        let batch: Vec<_> = (0..100).map(|_| random.usize(keys.clone())).collect();
        cache.send(batch.iter().map(|key| format!("mg key{key}\r\n")).collect::<String>());
        let mut stores = Vec::new();
        for key in batch {
            if cache.read_line() == "HD" {
                hits += 1;
            } else {
                let line = format!("ms key{key} {VALUE_BYTES} q\r\n");
                stores.extend([line.as_bytes(), &value, b"\r\n"].concat());
            }
        }
        cache.expect([&stores[..], b"mn\r\n"].concat(), "MN\r\n");
    }
    hits as f64 / reads as f64
}

/// Dead items leave the counts at once, but hold their memory until the sweeper comes.
#[track_caller]
fn wait_until_swept(cache: &mut Client) {
    eventually("the memory is free", || cache.stat("memory_used_bytes") < MIB);
}

/// Reads all of these keys, and expects `cause` to explain the misses.
#[track_caller]
fn expect_cause(cache: &mut Client, keys: Range<usize>, cause: &str) {
    assert!(cache.fetch("key", keys.clone()) < keys.len() * 3 / 4);
    expect_within(&cache.stats_of("sizing"), &format!("miss_share_{cause}"), 0.97..=1.0);
}

#[test]
fn too_little_traffic_gives_no_predictions() {
    let mut cache = Conversation::start();
    cache.fill("key", 0..100, 10);
    cache.fetch("key", 0..200);
    let sizing = cache.stats_of("sizing");
    assert_eq!(sizing.text("status"), "too_little_traffic");
    assert!(!sizing.0.keys().any(|name| name.contains("hit_ratio") || name.contains("miss_share")));
}

#[test]
fn a_flood_that_no_one_reads_is_no_reason_for_more_memory() {
    let (mut cache, mut random) = (Conversation::with_flags("-m 16"), seeded_random());
    for round in 0..400 {
        for key in (0..100).map(|_| random.usize(..3000)) {
            if cache.fetch("key", key..key + 1) == 0 {
                cache.fill("key", key..key + 1, 600);
            }
        }
        cache.fill("flood", round * 50..(round + 1) * 50, 3000);
    }
    let sizing = cache.stats_of("sizing");
    assert!(cache.stat("evictions") > 10_000);
    expect_within(&sizing, "400:hit_ratio", 0.9..=ratio(&sizing, "100:hit_ratio") + 0.002);
}

#[test]
fn the_gain_and_the_risk_of_a_lower_guarantee_are_predicted() {
    // Two sizes: memcached's pages stay with the first, which no one reads.
    let mut cache = Conversation::with_flags("-m 16 -o slab_automove=0");
    cache.fill("unread", 0..6000, 4000);
    let hit_ratio = look_aside(&mut cache, megabytes_of_keys(8), 60_000);
    let sizing = cache.stats_of("sizing");
    sizing.expect(&[("lower_guarantee", 20)]);
    expect_within(&sizing, "lower_guarantee_hit_ratio", hit_ratio + 0.2..=1.0);
    expect_within(&sizing, "lower_guarantee_load_time", 0.0..=0.7);

    // Values that wait for their one read, among items that have been read often.
    let mut cache = Conversation::with_flags("-m 16");
    for round in 0..100 {
        cache.fill("result", round * 200..(round + 1) * 200, VALUE_BYTES);
        cache.fill("page", round * 200..(round + 1) * 200, VALUE_BYTES);
        cache.fetch("page", round * 200..(round + 1) * 200);
        let due = round.saturating_sub(25);
        cache.fetch("result", due * 200..(due + 1) * 200);
    }
    expect_within(&cache.stats_of("sizing"), "lower_guarantee_lost_hits", 0.1..=0.5);

    let mut cache = Conversation::with_flags("--guarantee 20");
    cache.fetch("key", 0..8000);
    assert!(!cache.stats_of("sizing").0.keys().any(|name| name.contains("lower_guarantee")));
}

#[test]
fn predictions_end_with_a_reset_or_a_long_silence() {
    let mut cache = Conversation::start();
    for (command, reply) in [("stats reset\r\n", "RESET\r\n"), ("debugtime 86400\r\n", "OK\r\n")] {
        cache.fetch("key", 0..8000);
        assert_eq!(cache.stats_of("sizing").text("status"), "ok");
        cache.expect(command, reply);
        cache.fetch("key", 0..20);
        assert_eq!(cache.stats_of("sizing").text("status"), "too_little_traffic", "{command}");
    }
}

#[test]
fn no_sizing_turns_the_sample_off() {
    let mut cache = Conversation::with_flags("--no-sizing -m 16");
    cache.fetch("key", 0..8000);
    cache.expect("stats sizing\r\n", "STAT status off\r\nSTAT limit_megabytes 16\r\nEND\r\n");
}

/// When every key is as likely as any other, the hit ratio is the share of the keys that fit.
#[test]
fn the_curve_of_uniform_reads_is_the_share_that_fits() {
    let mut cache = Conversation::with_flags("-m 16");
    let keys = megabytes_of_keys(45);
    cache.fill("key", keys.clone(), VALUE_BYTES);
    let measured = look_aside(&mut cache, keys, 150_000);
    let sizing = cache.stats_of("sizing");
    expect_within(&sizing, "100:hit_ratio", measured - 0.02..=measured + 0.02);
    for scale in SCALES {
        let fits = (measured * f64::from(scale) / 100.0).min(1.0);
        expect_within(&sizing, &format!("{scale}:hit_ratio"), fits - 0.1..=fits + 0.1);
    }
}

#[test]
fn the_curve_follows_a_change_of_traffic() {
    let mut cache = Conversation::with_flags("-m 8");
    look_aside(&mut cache, megabytes_of_keys(24), 50_000);
    expect_within(&cache.stats_of("sizing"), "100:hit_ratio", 0.0..=0.4);
    cache.advance_seconds(3600);
    look_aside(&mut cache, 100_000..101_000, 50_000);
    let sizing = cache.stats_of("sizing");
    for scale in [50, 100, 400] {
        expect_within(&sizing, &format!("{scale}:hit_ratio"), 0.9..=1.0);
    }
}

#[test]
fn misses_of_new_keys_are_never_stored() {
    expect_cause(&mut Conversation::start(), 0..8000, "never_stored");
}

#[test]
fn misses_after_the_deadline_are_expired_and_no_memory_would_help() {
    let mut cache = Conversation::start();
    cache.fill_with_ttl("key", 0..8000, 10, 60);
    cache.advance_seconds(61);
    expect_cause(&mut cache, 0..8000, "expired");
    expect_within(&cache.stats_of("sizing"), "400:hit_ratio", 0.0..=0.01);
}

#[test]
fn misses_in_a_full_cache_are_evicted() {
    let mut cache = Conversation::with_flags("-m 8");
    cache.fill("key", megabytes_of_keys(16), VALUE_BYTES);
    expect_cause(&mut cache, megabytes_of_keys(16), "evicted");
}

#[test]
fn misses_after_a_delete_or_a_flush_are_deleted() {
    let deletes: String = (0..8000).map(|key| format!("delete key{key} noreply\r\n")).collect();
    for removal in [&deletes, "flush_all noreply\r\n"] {
        let mut cache = Conversation::start();
        cache.fill("key", 0..8000, 10);
        cache.send(removal);
        expect_cause(&mut cache, 0..8000, "deleted");
    }
}

/// Stores the same items in a cache of this size, and returns how many it evicts.
fn evictions_with(megabytes: u64, keys: Range<usize>) -> u64 {
    let mut cache = Conversation::with_flags(&format!("-m {megabytes}"));
    cache.fill("key", keys, VALUE_BYTES);
    cache.stat("evictions")
}

#[test]
fn a_cache_that_fits_names_a_smaller_size_that_would_do() {
    let mut cache = Conversation::with_flags("-m 64");
    cache.fill("key", megabytes_of_keys(20), VALUE_BYTES);
    let sizing = cache.stats_of("sizing");
    assert!(!sizing.0.contains_key("seconds_since_eviction"));
    expect_within(&sizing, "no_eviction_megabytes", 20.0..=24.0);
    assert_eq!(evictions_with(sizing.number("no_eviction_megabytes"), megabytes_of_keys(20)), 0);
}

#[test]
fn a_cache_of_half_the_size_asks_for_about_twice_as_much() {
    let mut cache = Conversation::with_flags("-m 16");
    cache.fill("key", megabytes_of_keys(32), VALUE_BYTES);
    let sizing = cache.stats_of("sizing");
    assert!(sizing.number("seconds_since_eviction") < 30);
    expect_within(&sizing, "no_eviction_megabytes", 30.0..=39.0);
}

#[test]
fn a_need_of_over_four_times_the_size_is_beyond_range() {
    let mut cache = Conversation::with_flags("-m 4");
    cache.fill("key", megabytes_of_keys(32), VALUE_BYTES);
    assert_eq!(cache.stats_of("sizing").text("no_eviction_megabytes"), "beyond_range");
}

#[test]
fn items_that_expire_in_time_need_no_more_memory() {
    let mut cache = Conversation::with_flags("-m 16");
    for round in 0..6 {
        cache.fill_with_ttl(&format!("round{round}-"), megabytes_of_keys(6), VALUE_BYTES, 60);
        cache.stats_of("sizing");
        cache.advance_seconds(62);
        wait_until_swept(&mut cache);
    }
    expect_within(&cache.stats_of("sizing"), "no_eviction_megabytes", 6.0..=9.0);
}

#[test]
fn an_old_peak_is_forgotten() {
    let mut cache = Conversation::with_flags("-m 8");
    cache.fill("key", megabytes_of_keys(16), VALUE_BYTES);
    cache.expect("flush_all\r\n", "OK\r\n");
    wait_until_swept(&mut cache);
    assert!(cache.stats_of("sizing").number("no_eviction_megabytes") > 8);
    cache.advance_seconds(7200);
    let sizing = cache.stats_of("sizing");
    assert!(sizing.number("seconds_since_eviction") >= 7200);
    assert!(sizing.number("seconds_watched") >= 7200);
    assert!(sizing.number("no_eviction_megabytes") < 4, "{sizing:?}");
}

#[test]
fn evictions_just_after_a_reset_are_noticed() {
    let mut cache = Conversation::with_flags("-m 4");
    cache.fill("key", megabytes_of_keys(12), VALUE_BYTES);
    cache.stats_of("sizing");
    cache.expect("stats reset\r\n", "RESET\r\n");
    cache.fill("more", 0..500, VALUE_BYTES);
    assert!(cache.stats_of("sizing").number("seconds_since_eviction") < 30);
}

#[test]
fn a_resize_starts_the_watch_again() {
    let mut cache = Conversation::with_flags("-m 1024");
    cache.advance_seconds(5000);
    assert!(cache.stats_of("sizing").number("seconds_watched") >= 4900);
    cache.expect("cache_memlimit 64\r\n", "OK\r\n");
    let sizing = cache.stats_of("sizing");
    assert_eq!(sizing.number("limit_megabytes"), 64);
    assert!(sizing.number("seconds_watched") < 30);
}

#[test]
fn the_forecast_puts_each_item_in_its_span() {
    let mut cache = Conversation::start();
    let spans =
        [("1m", 50), ("10m", 400), ("1h", 2000), ("1d", 40_000), ("later", 500_000), ("never", 0)];
    for (count, (span, ttl)) in (1..).zip(spans) {
        cache.fill_with_ttl(span, 0..count, 100, ttl);
    }
    let expiry = cache.stats_of("expiry");
    for (count, (span, _)) in (1..).zip(spans) {
        assert_eq!(expiry.number(&format!("{span}:items")), count, "{span}");
    }
    expiry.expect(&[("1s:items", 0), ("10s:items", 0)]);
    assert_eq!(expiry.sum("bytes"), cache.stat("bytes"));
}

#[test]
fn the_forecast_follows_time_touches_deletes_and_a_coming_flush() {
    let mut cache = Conversation::start();
    cache.fill_with_ttl("key", 0..10, 100, 2000);
    cache.expect("touch key0 0\r\ndelete key1\r\n", "TOUCHED\r\nDELETED\r\n");
    cache.stats_of("expiry").expect(&[("1h:items", 8), ("never:items", 1)]);
    cache.advance_seconds(1600);
    cache.stats_of("expiry").expect(&[("10m:items", 8), ("1h:items", 0), ("never:items", 1)]);
    cache.expect("flush_all 50\r\n", "OK\r\n");
    cache.stats_of("expiry").expect(&[("1m:items", 9), ("10m:items", 0), ("never:items", 0)]);
}

#[test]
fn the_shards_share_the_load_and_add_up_to_the_totals() {
    let mut cache = Conversation::with_flags("-m 64 -t 4");
    cache.fill("key", 0..8000, 10_000);
    let hits = cache.fetch("key", 0..9000) as u64;
    let (shards, totals) = (cache.stats_of("shards"), cache.stats());
    assert_eq!((shards.sum("hits"), shards.sum("tries")), (hits, 9000));
    assert_eq!(shards.sum("items") + shards.sum("evictions"), 8000);
    assert_eq!(shards.sum("bytes"), totals.number("bytes"));
    let probes = (1..=4).map(|length| shards.number(&format!("probe_length_{length}")));
    assert_eq!(probes.sum::<u64>(), 9000);

    let count = shards.classes().len() as u64;
    assert!(count > 1);
    for shard in 0..count {
        let [hits, tries] = ["hits", "tries"].map(|name| shards.number(&format!("{shard}:{name}")));
        assert!(tries > 9000 / count / 2, "{shards:?}");
        let exact = hits as f64 / tries as f64;
        expect_within(&shards, &format!("{shard}:hit_ratio"), exact - 0.001..=exact + 0.001);
    }
}

#[test]
fn the_sample_widens_again_when_the_keys_have_gone() {
    let mut cache = Conversation::with_flags("-m 16");
    cache.fill("key", 0..100_000, 10);
    assert!(cache.stats_of("sizing").number("sampled_one_in") > 16);
    cache.expect("flush_all\r\ndebugtime 60\r\n", "OK\r\nOK\r\n");
    assert_eq!(cache.stats_of("sizing").number("sampled_one_in"), 8);
}
