//! An item without a TTL has no room for one, and clients cannot tell when it is given that room.

use crate::support::{Client, Conversation, MIB, OVERHEAD_BYTES, noise};

/// What is evicted then does not depend on when the sweeper runs.
const NO_RESERVE: &str = "--low-watermark 0 --high-watermark 0";

/// Returns how many were present.
fn touch_all(client: &mut Client, count: usize) -> usize {
    let touch = |first: usize| {
        let numbers = first..count.min(first + 1000);
        client
            .send(numbers.clone().map(|key| format!("touch key{key} 100\r\n")).collect::<String>());
        numbers.filter(|_| client.read_line() == "TOUCHED").count()
    };
    (0..count).step_by(1000).map(touch).sum()
}

#[test]
fn an_item_without_a_ttl_is_twelve_bytes_smaller() {
    let mut cache = Conversation::with_flags("");
    cache.set("a", "12345");
    assert_eq!(cache.stat("bytes"), 28);
    cache.expect("touch a 100\r\n", "TOUCHED\r\n");
    assert_eq!(cache.stat("bytes"), 40);
}

#[test]
fn an_item_of_any_size_takes_a_ttl_later_and_stays_the_same() {
    let mut cache = Conversation::with_flags("");
    // Around the limit of a slot, and with chunks and pages.
    for bytes in (0..20).chain(960..1030).chain(1970..2030).chain([16_384, 17_360, 100_000]) {
        let value = noise(bytes);
        for request in ["touch a 100\r\n", "mg a T100 u\r\n"] {
            cache.set("a", &value);
            let cas = cache.cas_of("a");
            assert!(matches!(&*cache.ask(request), "TOUCHED" | "HD"));
            cache.expect_value("a", &value);
            cache.expect_ttl("a", 100);
            assert_eq!(cache.cas_of("a"), cas);
        }
        cache.set(&format!("stale{bytes}"), &value);
        cache.expect(format!("md stale{bytes} I T100\r\n"), "HD\r\n");
        cache.expect_value(&format!("stale{bytes}"), &value);
    }
    cache.advance_seconds(101);
    cache.wait_for_stat("curr_items", 0);
    cache.stats().expect(&[("bytes", 0), ("evictions", 0)]);
    cache.expect_counters_to_add_up();
}

#[test]
fn a_full_cache_gives_up_only_the_room_that_new_ttls_need() {
    let flags = format!("-m 16 {NO_RESERVE}");
    let mut cache = Conversation::with_flags(&flags);
    cache.fill("key", 0..200_000, 50);
    let mut with_ttls = Conversation::with_flags(&flags);
    with_ttls.fill_with_ttl("key", 0..200_000, 50, 100);
    assert!(cache.stat("curr_items") > with_ttls.stat("curr_items") * 11 / 10);
    touch_all(&mut cache, 200_000);
    // The index stays as large as it was for the smaller items.
    let [held, fitting] =
        [&mut cache, &mut with_ttls].map(|cache| cache.stat("bytes") + cache.stat("hash_bytes"));
    assert!(held > fitting * 99 / 100, "{held} of {fitting} bytes");
    assert!(cache.server.peak_resident_bytes() < 16 * MIB + OVERHEAD_BYTES);
    cache.advance_seconds(101);
    cache.wait_for_stat("curr_items", 0);
    cache.expect_counters_to_add_up();
}

#[test]
fn where_nothing_may_be_evicted_a_full_cache_takes_every_ttl() {
    let mut cache = Conversation::with_flags("-m 8 -M");
    let requests = (0..120_000).map(|key| format!("set key{key} 0 0 50 noreply\r\n{key:050}\r\n"));
    cache.expect_silence(requests.collect::<String>());
    let held = cache.stat("curr_items");
    assert!(held < 120_000);
    assert_eq!(touch_all(&mut cache, 120_000) as u64, held);
    cache.stats().expect(&[("curr_items", held), ("evictions", 0)]);
}

#[test]
fn nothing_is_evicted_for_a_ttl_that_has_passed() {
    let mut cache = Conversation::with_flags(&format!("-m 8 {NO_RESERVE}"));
    cache.fill("key", 100_000..220_000, 50);
    let evictions = cache.stat("evictions");
    assert!(evictions > 0);
    cache.expect("touch key219999 -1\r\nmd key219998 I T-1\r\n", "TOUCHED\r\nHD\r\n");
    assert_eq!(cache.count_held("key", 219_998..220_000), 0);
    assert_eq!(cache.stat("evictions"), evictions);
}
