//! The guarantee follows memcached's flags and commands, and holds beside the other features.
//! `src/testing/guarantee` compares whole workloads with a model of memcached.

use crate::support::Conversation;

/// Stores some values, floods the cache with others, and returns how many of the first are left.
fn left_after_flood(
    cache: &mut Conversation,
    first: (usize, usize),
    flood: (usize, usize),
) -> usize {
    cache.fill("first", 0..first.0, first.1);
    cache.fill("flood", 0..flood.0, flood.1);
    cache.count_held("first", 0..first.0)
}

#[test]
fn the_classes_follow_the_growth_factor_and_the_least_size() {
    for (flags, left) in
        [("", 0), ("-f 1.05", 300), ("-n 1950", 300), ("-o slab_sizes=2000-3000", 300)]
    {
        let mut cache = Conversation::with_flags(&format!("-m 8 {flags}"));
        assert_eq!(left_after_flood(&mut cache, (300, 1900), (10_000, 2000)), left, "{flags}");
    }
}

#[test]
fn pages_move_to_a_young_class_unless_a_flag_or_a_command_forbids_it() {
    for (flags, command, moves) in
        [("", "mn", true), ("-o slab_automove=0", "mn", false), ("", "slabs automove 0", false)]
    {
        let mut cache = Conversation::with_flags(&format!("-m 16 {flags}"));
        cache.ask(format!("{command}\r\n"));
        cache.fill("old", 0..8000, 900);
        let claim = |cache: &mut Conversation| cache.stats_of("eviction").number("12:claim_bytes");
        let before = claim(&mut cache);
        for round in 0..20 {
            cache.fill(&format!("new{round}-"), 0..1000, 8000);
            cache.advance_seconds(1);
        }
        assert_eq!(claim(&mut cache) < before, moves, "{flags} {command}");
        assert!(moves || cache.count_held("old", 0..8000) == 8000);
    }
}

#[test]
fn the_tuning_commands_change_the_settings_and_refuse_what_memcached_refuses() {
    let mut cache = Conversation::with_flags("-o warm_lru_pct=30,no_lru_maintainer --guarantee 60");
    let settings = cache.stats_of("settings");
    settings.expect(&[("warm_lru_pct", 30), ("guarantee", 60), ("slab_automove", 1)]);
    assert_eq!(settings.text("lru_segmented"), "no");
    for (command, reply) in [
        ("lru mode segmented", "OK"),
        ("lru tune 10 25 0.1 3", "OK"),
        ("slabs automove 2", "OK"),
        ("slabs automove ratio 0.5", "OK"),
        ("slabs automove window 30", "OK"),
        ("lru tune 41 40 1 1", "ERROR hot and warm pcts must not exceed 80"),
        ("lru tune 4294967295 40 1 1", "ERROR hot and warm pcts must not exceed 80"),
        ("lru tune 10 10 NaN 1", "ERROR hot/warm age factors must be greater than 0"),
        ("slabs automove 3", "ERROR"),
        ("slabs automove window 0", "CLIENT_ERROR automove window too low or too high"),
        ("slabs automove x", "CLIENT_ERROR bad command line format"),
    ] {
        assert_eq!(cache.ask(format!("{command}\r\n")), reply, "{command}");
    }
    let settings = cache.stats_of("settings");
    settings.expect(&[("hot_lru_pct", 10), ("slab_automove", 2), ("slab_automove_window", 30)]);
    let texts = ["lru_segmented", "warm_max_factor", "slab_automove_ratio"];
    assert_eq!(texts.map(|name| settings.text(name)), ["yes", "3.00", "0.50"]);
    assert_eq!(cache.stats().text("written_share"), "0.750");
}

#[test]
fn stats_tell_guaranteed_items_from_those_in_spare_memory() {
    let mut cache = Conversation::with_flags("-m 8");
    cache.fill("key", 0..200_000, 20);
    let stats = cache.stats();
    // An item takes 96 bytes in memcached, and is counted here with 34 bytes of header.
    let item_bytes = 34 + "key100000".len() as u64 + 20;
    let in_memcached = 8 * ((1 << 20) / 96) * item_bytes;
    assert!(stats.number("guaranteed_bytes").abs_diff(in_memcached) < in_memcached / 100);
    assert!(stats.number("spare_bytes") > in_memcached / 5);
}

#[test]
fn a_costly_item_displaces_guaranteed_ones_only_if_preserve_is_given() {
    for (flags, stays) in [("", false), ("--preserve 10", true)] {
        // These values fill memcached's slots exactly, so no memory is spare.
        let mut cache = Conversation::with_flags(&format!("-m 8 -o slab_automove=0 {flags}"));
        cache.expect_miss("costly000");
        cache.advance_seconds(5);
        cache.set("costly000", "x".repeat(8812));
        cache.fill("key10", 1000..4000, 8812);
        assert_eq!(cache.holds("costly000"), stays, "{flags}");
    }
}

#[test]
fn small_values_outlast_a_flash_file_that_turns_over() {
    // In the second, small values have filled the RAM and the older ones have moved to flash.
    for small in [5000, 100_000] {
        let mut cache = Conversation::with_flags("-m 16 -o ext_path={dir}/flash:64m");
        cache.fill_gently("small", small, 300, 0);
        cache.fill_gently("large", 16_000, 8000, 0);
        assert!(cache.stat("extstore_bytes_written") > 64 << 20 && cache.stat("evictions") > 0);
        assert_eq!(cache.fetch("small", small - small.min(40_000)..small), small.min(40_000));
    }
}

#[test]
fn kept_values_outlast_a_flash_file_that_turns_over() {
    let mut cache = Conversation::with_flags("-m 16 --flash {dir}/flash:32m --keep ^kept");
    cache.fill_gently("kept", 800, 4000, 0);
    cache.fill_gently("other", 25_000, 4000, 0);
    assert!(cache.stat("extstore_page_evictions") > 16);
    assert_eq!(cache.fetch("kept", 0..800), 800);
}

#[test]
fn as_in_extstore_it_is_the_slot_that_must_reach_the_least_size_for_flash() {
    let mut cache =
        Conversation::with_flags("-m 16 -o ext_path={dir}/flash:64m,ext_item_size=1024");
    cache.fill_gently("key", 30_000, 920, 0);
    assert_eq!(cache.stat("evictions"), 0);
}

#[test]
fn a_flat_lru_goes_on_serving_after_an_empty_minute() {
    let mut cache = Conversation::with_flags("-m 16 -o no_lru_maintainer");
    cache.advance_seconds(100);
    cache.fill("key", 0..1000, 100_000);
    assert!(cache.stats_of("sizing").number("sampled_keys") > 0 && cache.stat("evictions") > 0);
}

#[test]
fn kept_values_move_to_flash_instead_of_being_evicted() {
    let mut cache =
        Conversation::with_flags("-m 16 --flash {dir}/flash:128m --keep ^kept --keep-share 85");
    cache.fill_gently("kept", 40_000, 1000, 0);
    assert_eq!(cache.stat("evictions"), 0);
    assert_eq!(cache.fetch("kept", 0..40_000), 40_000);
}
