//! The `extstore SETTING VALUE` commands.

use super::FLAGS;
use crate::support::{Conversation, eventually};

/// The replies are those of memcached 1.6.45.
#[test]
fn the_commands_are_answered_as_in_memcached_with_or_without_a_file() {
    let accepted = [
        "item_size 5",
        "item_size 5 6",
        "item_size 4294967295",
        "item 5",
        "item_age 1",
        "low_ttl 1",
        "recache_rate 1",
        "compact_under 1",
        "drop_under 1",
        "drop_unread 7",
        "max_sleep 1",
        "max_frag .5",
        "max_frag 2",
        "max_frag -1",
        "max_frag nan",
        "free_memchunks 63 2",
    ];
    let refused = [
        "",
        "item_size",
        "item_size -1",
        "item_size +1",
        "item_size 5x",
        "item_size 4294967296",
        "item_age x",
        "max_frag x",
        "max 0.5",
        "free_memchunks 1",
        "free_memchunks 64 2",
        "bogus 1",
    ];
    for flags in [FLAGS, "-m 8"] {
        let mut cache = Conversation::with_flags(flags);
        for (commands, reply) in [(&accepted[..], "OK\r\n"), (&refused[..], "ERROR\r\n")] {
            for command in commands {
                cache.expect(format!("extstore {command}\r\n"), reply);
                cache.expect(format!("extstore {command} noreply\r\nmn\r\n"), "MN\r\n");
            }
        }
    }
}

#[test]
fn stats_settings_shows_the_values_in_force() {
    let mut cache = Conversation::with_flags(&format!("{FLAGS} -o ext_recache_rate=7"));
    cache.stats_of("settings").expect(&[("ext_item_size", 0), ("ext_recache_rate", 7)]);
    cache.expect("extstore item_size 900\r\nextstore recache_rate 0\r\n", "OK\r\nOK\r\n");
    let settings = cache.stats_of("settings");
    settings.expect(&[("ext_item_size", 900), ("ext_recache_rate", 0)]);
    assert_eq!(settings.text("flash_returns_to_ram"), "no");
    for (given, shown) in [("0.5", "0.50"), ("2", "0.95"), ("-1", "0.00"), ("nan", "0.00")] {
        cache.expect(format!("extstore max_frag {given}\r\n"), "OK\r\n");
        assert_eq!(cache.stats_of("settings").text("ext_max_frag"), shown);
    }
}

#[test]
fn item_size_decides_which_values_move() {
    let mut cache = Conversation::with_flags(FLAGS);
    cache.expect("extstore item_size 5000\r\n", "OK\r\n");
    cache.fill_gently("early", 4000, 4000, 0);
    assert!(cache.stat("evictions") > 0 && cache.keys_on_flash().is_empty());
    cache.expect("extstore item_size 3000\r\n", "OK\r\n");
    cache.fill_gently("late", 4000, 4000, 0);
    assert!(cache.is_on_flash("late0"));
}

#[test]
fn raising_item_size_does_not_stop_larger_values_from_moving() {
    let mut cache = Conversation::with_flags(&format!("{FLAGS} -M"));
    cache.fill_gently("small", 500, 1000, 0);
    cache.expect("extstore item_size 3000\r\n", "OK\r\n");
    cache.fill_gently("large", 4000, 4000, 0);
    assert_eq!((cache.fetch("small", 0..500), cache.fetch("large", 0..4000)), (500, 4000));
}

#[test]
fn recache_rate_decides_whether_a_value_returns_to_ram() {
    let mut cache = Conversation::with_flags(FLAGS);
    cache.fill_gently("key", 4000, 4000, 0);
    cache.expect("extstore recache_rate 0\r\n", "OK\r\n");
    (0..5).for_each(|_| assert_eq!(cache.fetch("key", 0..1), 1));
    assert!(cache.is_on_flash("key0") && cache.stat("recache_from_extstore") == 0);
    cache.expect("extstore recache_rate 1\r\n", "OK\r\n");
    eventually("the value returns", || cache.fetch("key", 0..1) == 1 && !cache.is_on_flash("key0"));
}

#[test]
fn max_frag_decides_which_segments_are_compacted() {
    let copied_values = |share: &str| {
        let mut cache = Conversation::with_flags("-m 8 --flash {dir}/flash:16m");
        cache.expect(format!("extstore max_frag {share}\r\n"), "OK\r\n");
        // Every segment is left half live, and then the file is overfilled.
        cache.fill_gently("old", 3500, 4000, 0);
        for number in (0..3500).step_by(2) {
            cache.expect(format!("delete old{number}\r\n"), "DELETED\r\n");
        }
        cache.fill_gently("new", 4000, 4000, 0);
        cache.stat("extstore_compact_rescues")
    };
    let (below, above) = (copied_values("0.3"), copied_values("0.7"));
    assert!(above > below + 500, "{below} values were copied at 0.3, and {above} at 0.7");
}
