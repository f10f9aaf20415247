//! `stats` and its groups: memcached's names, with memcached's meanings.

use crate::support::binary::{Packet, opcode};
use crate::support::{Client, Conversation, MIB, eventually, noise, set_request, unix_time};

/// Counters that start at zero, and that `stats reset` takes back there.
const COUNTERS: &str = "cmd_get cmd_set cmd_flush cmd_touch get_hits get_misses get_expired \
    get_flushed delete_hits delete_misses incr_hits incr_misses decr_hits decr_misses cas_hits \
    cas_misses cas_badval touch_hits touch_misses store_too_large store_no_memory auth_cmds \
    auth_errors rejected_connections listen_disabled_num total_items evictions reclaimed \
    expired_unfetched evicted_unfetched direct_reclaims expired_items expired_bytes \
    flushed_items deleted_items replaced_items load_time_saved_us stalled_kicks \
    cmd_flush_prefix flush_prefix_refused invalidated_items";

const GAUGES: &str = "bytes curr_items expiry_lag_ms weighted_items load_time_avg_us";

/// Gives each of the command counters a different mix of hits and misses.
fn use_every_text_command(client: &mut Client) {
    client.set("n", "10");
    let cas = client.cas_of("n");
    client.expect(format!("cas n 0 0 2 {cas}\r\n20\r\n"), "STORED\r\n");
    for (times, request, reply) in [
        (2, &*format!("cas n 0 0 2 {cas}\r\n30\r\n"), "EXISTS\r\n"),
        (3, "cas missing 0 0 1 1\r\nx\r\n", "NOT_FOUND\r\n"),
        (1, "add n 0 0 1\r\nx\r\n", "NOT_STORED\r\n"),
        (2, "get n missing absent\r\n", "VALUE n 0 2\r\n20\r\nEND\r\n"),
        (4, "incr n 0\r\n", "20\r\n"),
        (5, "incr missing 1\r\n", "NOT_FOUND\r\n"),
        (6, "decr n 0\r\n", "20\r\n"),
        (7, "decr missing 1\r\n", "NOT_FOUND\r\n"),
        (2, "touch n 0\r\n", "TOUCHED\r\n"),
        (3, "touch missing 0\r\n", "NOT_FOUND\r\n"),
        (1, "delete n\r\n", "DELETED\r\n"),
        (2, "delete n\r\n", "NOT_FOUND\r\n"),
        (3, "flush_all\r\n", "OK\r\n"),
    ] {
        client.expect(request.repeat(times), reply.repeat(times));
    }
}

#[test]
fn a_new_server_has_counted_nothing() {
    let stats = Conversation::start().stats();
    for name in COUNTERS.split(' ').chain(GAUGES.split(' ')) {
        stats.expect(&[(name, 0)]);
    }
}

#[test]
fn stats_describe_the_process() {
    let mut cache = Conversation::with_flags("-m 32 -t 3 -c 200");
    let stats = cache.stats();
    stats.expect(&[
        ("pid", cache.server.pid().as_raw() as u64),
        ("pointer_size", usize::BITS.into()),
        ("limit_maxbytes", 32 * MIB),
        ("threads", 3),
        ("max_connections", 200),
        ("accepting_conns", 1),
    ]);
    assert_eq!(stats.text("version"), "1.6.45");
    assert!(stats.number("time").abs_diff(unix_time()) < 30);
    for name in ["rusage_user", "rusage_system"] {
        let (seconds, fraction) = stats.text(name).split_once('.').expect("a decimal point");
        assert!(seconds.parse::<u64>().is_ok() && fraction.parse::<u32>().is_ok());
        assert_eq!(fraction.len(), 6, "the exporter needs six digits in {name}");
    }
    cache.advance_seconds(1000);
    assert!((1000..1060).contains(&cache.stat("uptime")));
    assert_eq!(stats.text("ebbcache_version"), env!("CARGO_PKG_VERSION"));
}

#[test]
fn each_text_command_counts_its_hits_and_misses() {
    let mut cache = Conversation::start();
    use_every_text_command(&mut cache);
    cache.stats().expect(&[
        ("cmd_set", 8),
        ("cas_hits", 1),
        ("cas_badval", 2),
        ("cas_misses", 3),
        ("cmd_get", 7),
        ("get_hits", 3),
        ("get_misses", 4),
        ("incr_hits", 4),
        ("incr_misses", 5),
        ("decr_hits", 6),
        ("decr_misses", 7),
        ("cmd_touch", 5),
        ("touch_hits", 2),
        ("touch_misses", 3),
        ("delete_hits", 1),
        ("delete_misses", 2),
        ("cmd_flush", 3),
    ]);
}

#[test]
fn meta_and_binary_commands_share_the_counters() {
    let mut cache = Conversation::start();
    cache.expect(
        "ms n 1\r\n1\r\nmg n\r\nmg b\r\nma n\r\nmd n\r\n",
        "HD\r\nHD\r\nEN\r\nHD\r\nHD\r\n",
    );
    let mut binary = cache.server.connect();
    binary.expect_success(Packet::store(opcode::SET, "n", "1"));
    binary.expect_success(Packet::keyed(opcode::GET, "n"));
    binary.expect_quiet(Packet::keyed(opcode::GETQ, "b"));
    binary.expect_success(Packet::count(opcode::INCREMENT, "n", 1, 0, 0));
    binary.expect_success(Packet::keyed(opcode::DELETE, "n"));
    let stats = cache.stats();
    stats.expect(&[("cmd_set", 2), ("cmd_get", 4), ("get_hits", 2), ("get_misses", 2)]);
    stats.expect(&[("incr_hits", 2), ("delete_hits", 2)]);
}

#[test]
fn an_oversized_store_is_counted() {
    let mut cache = Conversation::start();
    let request = set_request("a", &noise(1_100_000));
    cache.expect(request, "SERVER_ERROR object too large for cache\r\n");
    cache.stats().expect(&[("store_too_large", 1), ("total_items", 0)]);
}

#[test]
fn connections_and_their_traffic_are_counted_across_workers() {
    let mut cache = Conversation::with_flags("-t 4");
    let before = cache.stats();
    before.expect(&[("curr_connections", 1)]);
    let mut others: Vec<_> = (0..8).map(|_| cache.server.connect()).collect();
    for client in &mut others {
        client.set("a", noise(10_000));
        client.expect_value("a", noise(10_000));
        client.expect_value("a", noise(10_000));
    }
    let total = before.number("total_connections") + 8;
    cache.stats().expect(&[
        ("curr_connections", 9),
        ("total_connections", total),
        ("get_hits", 16),
    ]);
    drop(others);
    cache.wait_for_stat("curr_connections", 1);
    let after = cache.stats();
    after.expect(&[("total_connections", total), ("get_hits", 16)]);
    assert!((80_000..160_000).contains(&after.number("bytes_read")));
    assert!(after.number("bytes_written") >= 160_000);
}

#[test]
fn bytes_follows_the_items_that_are_present() {
    let mut cache = Conversation::start();
    for value_bytes in [1000, 700_000, 10] {
        cache.set("a", noise(value_bytes));
        let bytes = cache.stat("bytes") as usize;
        assert!((value_bytes..value_bytes * 11 / 10 + 100).contains(&bytes), "{bytes}");
    }
    cache.expect("delete a\r\n", "DELETED\r\n");
    cache.stats().expect(&[("bytes", 0), ("curr_items", 0), ("total_items", 3)]);
}

#[test]
fn each_item_that_leaves_is_counted_once_under_its_real_reason() {
    let mut cache = Conversation::with_flags("-m 4");
    cache.fill("key", 0..10, 100);
    cache.fill("key", 0..3, 200);
    cache.expect("delete key0\r\nmd key1\r\n", "DELETED\r\nHD\r\n");
    cache.fill_with_ttl("brief", 0..5, 100, 100);
    // An expired item that is overwritten, deleted or flushed had already left.
    cache.expect(
        "debugtime 100\r\nset brief0 0 0 1\r\nx\r\ndelete brief1\r\nflush_all\r\n",
        "OK\r\nSTORED\r\nNOT_FOUND\r\nOK\r\n",
    );
    cache.fill("key", 0..10_000, 1000);
    cache.expect_counters_to_add_up();
    let stats = cache.stats();
    stats.expect(&[("replaced_items", 3), ("deleted_items", 2), ("expired_items", 5)]);
    stats.expect(&[("flushed_items", 9), ("total_items", 10_019)]);
    eventually("curr_items is the number of keys that are present", || {
        cache.count_held("key", 0..10_000) as u64 == cache.stat("curr_items")
    });
}

#[test]
fn reset_clears_the_counters_and_keeps_the_items() {
    let mut cache = Conversation::start();
    use_every_text_command(&mut cache.server.connect());
    cache.set("a", "x");
    let bytes = cache.stat("bytes");
    cache.expect("stats reset\r\n", "RESET\r\n");
    let stats = cache.stats();
    stats.expect(&[("curr_items", 1), ("bytes", bytes), ("total_connections", 0)]);
    for name in COUNTERS.split(' ') {
        stats.expect(&[(name, 0)]);
    }
    cache.expect_value("a", "x");
    assert_eq!(cache.stat("get_hits"), 1);
}

#[test]
fn an_empty_group_is_only_end_and_an_unknown_one_is_an_error() {
    let mut cache = Conversation::start();
    cache.expect("stats items\r\n", "END\r\n");
    cache.expect("stats bogus\r\n", "ERROR\r\n");
    cache.stats_of("slabs").expect(&[("active_slabs", 0)]);
}

#[test]
fn items_and_slabs_describe_the_same_classes_and_add_up() {
    let mut cache = Conversation::start();
    let sizes = (0..75).map(|step| 1.2_f64.powi(step) as usize);
    for (number, value_bytes) in sizes.enumerate() {
        cache.fill("key", number..number + 1, value_bytes);
    }
    assert_eq!(cache.fetch("key", 0..40), 40);
    let (items, slabs) = (cache.stats_of("items"), cache.stats_of("slabs"));
    assert_eq!((items.sum("number"), slabs.sum("cmd_set"), slabs.sum("get_hits")), (75, 75, 40));
    assert_eq!(slabs.number("active_slabs"), slabs.classes().len() as u64);
    assert!(slabs.number("total_malloced") >= cache.stat("bytes"));
    assert!(slabs.classes().is_sorted_by_key(|class| slabs.number(&format!("{class}:chunk_size"))));

    for class in items.classes() {
        assert!((1..=63).contains(&class), "memcdump never asks for class {class}");
        let item = |name| items.number(&format!("items:{class}:{name}"));
        let slab = |name| slabs.number(&format!("{class}:{name}"));
        assert!(item("age") < 60 && slab("total_pages") > 0 && slab("chunks_per_page") > 0);
        assert!(slab("used_chunks") >= item("number"));
        assert_eq!(slab("total_chunks"), slab("used_chunks") + slab("free_chunks"));
        assert_eq!(["evicted", "evicted_time", "outofmemory"].map(item), [0; 3]);
        assert_eq!(["cas_hits", "cas_badval", "delete_hits", "incr_hits"].map(slab), [0; 4]);
    }
}

#[test]
fn evictions_are_counted_by_class() {
    let mut cache = Conversation::with_flags("-m 4");
    cache.fill("key", 0..10_000, 1000);
    eventually("the classes add up to the total", || {
        let evictions = cache.stat("evictions");
        evictions > 0 && cache.stats_of("items").sum("evicted") == evictions
    });
}

#[test]
fn settings_have_memcacheds_defaults() {
    let settings = Conversation::start().stats_of("settings");
    settings.expect(&[("maxbytes", 64 * MIB), ("maxconns", 1024), ("item_size_max", MIB)]);
    settings.expect(&[("num_threads", 4), ("udpport", 0), ("verbosity", 0), ("idle_timeout", 0)]);
    for (name, value) in [
        ("evictions", "on"),
        ("cas_enabled", "yes"),
        ("flush_enabled", "yes"),
        ("dump_enabled", "yes"),
        ("shutdown_command", "no"),
        ("detail_enabled", "no"),
        ("auth_enabled_sasl", "no"),
        ("auth_enabled_ascii", "no"),
        ("ssl_enabled", "no"),
        ("binding_protocol", "auto-negotiate"),
        ("domain_socket", "NULL"),
    ] {
        assert_eq!(settings.text(name), value, "{name}");
    }
}

#[test]
fn conns_lists_the_listeners_and_the_clients_of_every_worker() {
    let mut cache = Conversation::with_flags("-t 4");
    let mut others: Vec<_> = (0..6).map(|_| cache.server.connect()).collect();
    others.iter_mut().for_each(Client::expect_service);
    let conns = cache.stats_of("conns");
    let id_at = |port: u16| {
        let address = format!("tcp:127.0.0.1:{port}");
        let mut ids = conns.classes().into_iter();
        ids.find(|id| conns.text(&format!("{id}:addr")) == address).expect("a listed address")
    };
    let listener = cache.server.address();
    assert_eq!(conns.text(&format!("{}:state", id_at(listener.port()))), "conn_listening");
    for id in others.iter().map(|client| id_at(client.local_port())) {
        assert_eq!(conns.text(&format!("{id}:listen_addr")), format!("tcp:{listener}"));
        assert!(conns.text(&format!("{id}:state")).starts_with("conn_"));
        assert!(conns.number(&format!("{id}:secs_since_last_cmd")) < 60);
    }
    drop(others);
    eventually("closed connections are unlisted", || cache.stats_of("conns").classes().len() == 2);
}

#[test]
fn sizes_is_a_histogram_of_the_items_that_are_present() {
    let mut cache = Conversation::with_flags("-o track_sizes");
    cache.fill("small", 0..5, 100);
    cache.fill("large", 0..3, 5000);
    cache.expect("delete small0\r\n", "DELETED\r\n");
    let sizes = cache.stats_of("sizes");
    let count_within = |range: std::ops::Range<u64>| -> u64 {
        let names =
            sizes.0.keys().filter(|name| name.parse().is_ok_and(|size| range.contains(&size)));
        names.map(|name| sizes.number(name)).sum()
    };
    assert_eq!([100..256, 5000..6000, 0..u64::MAX].map(count_within), [4, 3, 7]);
}

#[test]
fn detail_counts_by_key_prefix_while_it_is_on() {
    let mut cache = Conversation::start();
    cache.set("user:before", "x");
    cache.expect("stats detail dump\r\n", "END\r\n");
    cache.expect("stats detail on\r\n", "OK\r\n");
    cache.fill("user:", 0..2, 1);
    cache.fill("unprefixed", 0..2, 1);
    assert_eq!(cache.fetch("user:", 0..3), 2);
    cache.expect("delete user:0\r\n", "DELETED\r\n");
    cache.expect("stats detail off\r\n", "OK\r\n");
    cache.set("user:after", "x");
    cache.expect("stats detail dump\r\n", "PREFIX user get 3 hit 2 set 2 del 1\r\nEND\r\n");
    cache.expect("stats reset\r\nstats detail dump\r\n", "RESET\r\nEND\r\n");
    cache.expect("stats detail\r\n", "CLIENT_ERROR usage: stats detail on|off|dump\r\n");
}

#[test]
fn the_delimiter_flag_turns_detail_on() {
    let mut cache = Conversation::with_flags("-D /");
    cache.set("page/a:b", "x");
    cache.expect("stats detail dump\r\n", "PREFIX page get 0 hit 0 set 1 del 0\r\nEND\r\n");
}

#[test]
fn waste_as_dashboards_work_it_out_is_true_in_every_class() {
    for (items, value_bytes) in [(10_000, 500), (10_000, 1500), (10_000, 2500), (2000, 17_000)] {
        let mut cache = Conversation::with_flags("-t 1");
        cache.fill("item", 0..items, value_bytes);
        let (items, slabs) = (cache.stats_of("items"), cache.stats_of("slabs"));
        for class in slabs.classes() {
            let slab = |name| slabs.number(&format!("{class}:{name}"));
            let requested = items.number(&format!("items:{class}:mem_requested"));
            let used = slab("used_chunks") * slab("chunk_size");
            assert!(
                (used * 9 / 10..=used).contains(&requested),
                "values of {value_bytes} B ask for {requested} of {used} in class {class}"
            );
        }
        assert_eq!(items.sum("mem_requested"), cache.stat("bytes"));
    }
}
