//! What stays when the next server has less room.

use super::{Home, MEMORY_AT};
use crate::support::{Client, MIB, OVERHEAD_BYTES, noise};

/// Stores items that took `seconds` to compute.
fn fill_costly(client: &mut Client, prefix: &str, count: usize, value_bytes: usize, seconds: u64) {
    assert_eq!(client.fetch(prefix, 0..count), 0);
    client.advance_seconds(seconds);
    client.fill(prefix, 0..count, value_bytes);
}

/// 24 MB, with the valuable items spread among the rest.
fn save_a_mixture(home: &Home) {
    home.run("", |client| {
        client.fill("early", 0..12_000, 1000);
        fill_costly(client, "costly", 200, 1000, 2);
        client.fill("read", 0..200, 1000);
        client.fetch("read", 0..200);
        client.fill("late", 0..12_000, 1000);
        client.fill("session", 0..200, 3000);
    });
}

#[test]
fn costly_used_and_kept_items_stay_and_the_rest_fill_the_memory() {
    for home in Home::of_each_kind() {
        save_a_mixture(&home);
        let (server, mut client) = home.start("-m 8 --keep ^session");
        assert!(server.wait_for_log("loaded ").ends_with("without room"));
        for prefix in ["costly", "read", "session"] {
            assert_eq!(client.count_held(prefix, 0..200), 200, "{prefix}");
        }
        let stats = client.stats();
        stats.expect(&[("evictions", 0), ("limit_maxbytes", 8 * MIB)]);
        assert!(stats.number("bytes") > 8 * MIB * 8 / 10, "{} bytes", stats.number("bytes"));
        assert!(server.peak_resident_bytes() < 8 * MIB + OVERHEAD_BYTES);
        client.expect_counters_to_add_up();
    }
}

#[test]
fn max_items_takes_the_best() {
    for home in Home::of_each_kind() {
        save_a_mixture(&home);
        let (_server, mut client) = home.start("--max-items 300");
        assert_eq!(client.stat("curr_items"), 300);
        assert_eq!(
            [client.count_held("costly", 0..200), client.count_held("read", 0..200)],
            [200, 100]
        );
    }
}

#[test]
fn eviction_by_hits_ignores_weights() {
    for home in Home::of_each_kind() {
        save_a_mixture(&home);
        assert_eq!(
            home.run("--max-items 200 --eviction hits", |client| client.fetch("read", 0..200)),
            200
        );
    }
}

#[test]
fn a_file_that_only_seemed_to_fit_is_ranked_too() {
    for home in Home::of_each_kind() {
        save_a_mixture(&home);
        home.edit_header(MEMORY_AT, |_| 0);
        let (_server, mut client) = home.start("-m 4");
        assert_eq!(client.fetch("costly", 0..200) + client.fetch("read", 0..200), 400);
        let stats = client.stats();
        assert_eq!(stats.number("total_items"), stats.number("curr_items"));
    }
}

#[test]
fn keep_protects_no_more_than_its_share() {
    for home in Home::of_each_kind() {
        save_a_mixture(&home);
        let (_server, mut client) = home.start("-m 8 --keep ^(early|late)");
        assert_eq!(client.fetch("costly", 0..200) + client.fetch("read", 0..200), 400);
    }
}

#[test]
fn the_heaviest_items_stay_however_large() {
    for home in Home::of_each_kind() {
        home.run("", |client| {
            fill_costly(client, "heaviest", 2, 500_000, 4);
            fill_costly(client, "dense", 200, 20_000, 1);
        });
        assert_eq!(home.run("-m 3 --preserve 2", |client| client.fetch("heaviest", 0..2)), 2);
    }
}

#[test]
fn guaranteed_items_stay_before_costlier_ones_from_spare_memory() {
    for home in Home::of_each_kind() {
        home.run("-m 32 --guarantee 10", |client| {
            fill_costly(client, "page", 12_000, 1000, 2);
            client.fill("session", 0..1500, 1000);
            assert!(client.stat("spare_bytes") > 8 * MIB);
        });
        assert_eq!(home.run("-m 8", |client| client.count_held("session", 0..1500)), 1500);
    }
}

#[test]
fn expired_items_leave_their_room_to_the_living() {
    for home in Home::of_each_kind() {
        home.run("", |client| {
            client.fill_with_ttl("brief", 0..10_000, 1000, 100);
            client.fetch("brief", 0..10_000);
            client.fill("lasting", 0..5000, 1000);
        });
        home.edit_header(super::SAVED_AT, |micros| micros + 100_000_000);
        let (server, _) = home.start("-m 8");
        assert!(server.wait_for_log("loaded ").ends_with("5000 of 15000 items, 10000 expired"));
    }
}

#[test]
fn items_above_a_smaller_limit_are_counted_and_left_out() {
    for home in Home::of_each_kind() {
        home.run("-I 4m", |client| {
            client.fill("large", 0..2, 3_000_000);
            client.fill("middling", 0..1, 5000);
            client.fill("small", 0..1, 1000);
        });
        let (server, mut client) = home.start("-I 2k");
        assert!(server.wait_for_log("loaded ").ends_with("1 of 4 items, 3 larger than -I"));
        client.expect_value("small0", noise(1000));
    }
}

#[test]
fn large_values_without_room_do_not_outgrow_the_memory() {
    for home in Home::of_each_kind() {
        home.run("-m 128 -I 15m", |client| client.fill("large", 0..4, 15_000_000));
        let (server, mut client) = home.start("-m 32 -I 15m");
        assert!(server.peak_resident_bytes() < 32 * MIB + OVERHEAD_BYTES);
        assert_eq!(client.fetch("large", 0..4), 2);
    }
}

#[test]
fn a_full_cache_comes_back_almost_whole() {
    for home in Home::of_each_kind() {
        // With no reserve it is full to the brim, and holds still while it is counted.
        let before = home.run("-m 32 --low-watermark 0 --high-watermark 0", |client| {
            for (prefix, size) in [("a", 3000), ("b", 700), ("c", 100)] {
                client.fill(prefix, 0..15_000, size);
            }
            assert!(client.stat("evictions") > 0);
            client.stats()
        });
        let (server, mut client) = home.start("-m 32");
        // The sweeper's reserve is few bytes, but may be made from many small items.
        assert!(client.stat("total_items") > before.number("curr_items") * 98 / 100);
        assert!(client.stat("bytes") > before.number("bytes") * 98 / 100);
        assert!(server.peak_resident_bytes() < 32 * MIB + OVERHEAD_BYTES);
    }
}
