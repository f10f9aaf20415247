//! SIGUSR2: the items that move to the new process, and the changes that race with them.

mod connections;
mod failures;
mod surroundings;

use std::fs;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;
use std::thread;

use nix::sys::signal::Signal;

use crate::compression::Records;
use crate::support::{
    Client, Conversation, Launch, MIB, OVERHEAD_BYTES, Relay, Server, Weather, eventually, field,
    set_request,
};

/// Enough that the old process still has most of them when a test has noticed the switch.
const MANY: usize = 400_000;

/// Starts an upgrade, and returns once the new process serves. The old one is then stopped, with items
/// still to give, until it gets SIGCONT. The new one waits five seconds for it.
fn interrupt_upgrade(server: &mut Server) -> nix::unistd::Pid {
    let old = server.pid();
    server.begin_upgrade();
    nix::sys::signal::kill(old, Signal::SIGSTOP).unwrap();
    old
}

fn with_config(text: &str, flags: &str) -> Server {
    Launch::new(&format!("--config {{dir}}/conf {flags}")).file("conf", text).start()
}

#[test]
fn items_keep_all_that_clients_can_see() {
    let mut cache = Conversation::start();
    cache.expect("set plain 7 1000 2\r\nhi\r\nms chosen 1 E77\r\nx\r\n", "STORED\r\nHD\r\n");
    cache.expect("mg leased N500\r\nms stale 1\r\nx\r\nmd stale I\r\n", "HD W\r\nHD\r\nHD\r\n");
    cache.expect("ms YSBi 1 b\r\nx\r\n", "HD\r\n");
    cache.fill("large", 0..5, 700_000);
    cache.expect_miss("costly");
    cache.advance_seconds(1);
    cache.set("costly", "x");
    cache.advance_seconds(100);
    let keys = ["plain", "chosen", "leased", "stale", "YSBi b", "large0", "costly"];
    let describe = |client: &mut Client| {
        keys.map(|key| {
            let line = client.ask(format!("me {key}\r\n"));
            let name = line.split(' ').nth(1).unwrap().to_owned();
            (name, ["cas", "fetch", "size", "weight"].map(|name| field(&line, name).to_owned()))
        })
    };
    let (before, old) = (describe(&mut cache), cache.server.pid());

    cache.server.upgrade();
    assert!(cache.server.pid() != old && cache.stat("pid") == cache.server.pid().as_raw() as u64);
    assert_eq!(describe(&mut cache), before);
    let [idle] = cache.expect_numbers("mg plain l u\r\n", "HD l#");
    assert!((100..130).contains(&idle));
    cache.expect_ttl("plain", 899);
    cache
        .expect("mg plain f v\r\nmg leased\r\nmg stale\r\n", "VA 2 f7\r\nhi\r\nHD Z\r\nHD X W\r\n");
    assert_eq!(cache.fetch("large", 0..5), 5);
    cache.stats().expect(&[
        ("curr_items", 11),
        ("upgrade_moved_items", 11),
        ("upgrade_lost_items", 0),
    ]);
    cache.expect_counters_to_add_up();
    cache.advance_seconds(899);
    cache.expect_miss("plain");
    assert!(cache.server.wait_for_first_process().success());
}

#[test]
fn a_token_wins_across_an_upgrade_only_for_the_value_that_it_was_issued_for() {
    // With more shards, some items get new tokens.
    for (threads, keeps_tokens) in [(1, true), (4, false)] {
        let mut server = with_config("-m 1024 -t 1", "");
        let mut client = server.connect();
        client.fill("key", 0..200, 1);
        let tokens = |client: &mut Client| {
            Vec::from_iter((0..200).map(|key| client.cas_of(&format!("key{key}"))))
        };
        let outdated = tokens(&mut client);
        client.fill("key", 0..200, 1);
        let current = tokens(&mut client);
        fs::write(server.path("conf"), format!("-m 1024 -t {threads}")).unwrap();
        server.upgrade();
        assert_eq!(tokens(&mut client) == current, keeps_tokens);
        for _ in 0..2 {
            for (key, token) in outdated.iter().enumerate() {
                client.expect(format!("cas key{key} 0 0 1 {token}\r\nx\r\n"), "EXISTS\r\n");
            }
            client.fill("key", 0..200, 1);
        }
        assert!(tokens(&mut client).iter().min() > current.iter().max());
    }
}

#[test]
fn compressed_values_stay_compressed_so_that_all_of_them_fit() {
    let mut server = with_config("--compress", "-m 32");
    let mut client = server.connect();
    let kinds = [Records::USUAL, Records { kind: 1, bytes: 300_000 }];
    kinds.iter().for_each(|&kind| client.store_records(kind, 0..kind.count_in(28)));
    for flags in ["--compress", ""] {
        fs::write(server.path("conf"), flags).unwrap();
        server.upgrade();
        client.stats().expect(&[("upgrade_lost_items", 0), ("evictions", 0)]);
        for kind in kinds {
            assert_eq!(client.count_records(kind, 0..kind.count_in(28)), kind.count_in(28));
        }
    }
}

#[test]
fn flushes_from_before_and_during_an_upgrade_hold() {
    let mut cache = Conversation::with_flags("-m 256");
    cache.fill("key", 0..MANY, 1);
    cache.fill("before:", 0..100, 1);
    cache.fill("during:", 0..100, 1);
    cache.expect("flush_prefix before:\r\nflush_all 1000\r\n", "OK\r\nOK\r\n");
    cache.set("before:0", "again");
    cache.server.begin_upgrade();
    cache.expect("flush_prefix during:\r\ndelete key0\r\n", "OK\r\nDELETED\r\n");
    cache.expect("set key1 0 -1 1\r\nx\r\n", "STORED\r\n");
    cache.server.finish_upgrade();
    assert_eq!(cache.fetch("before:", 1..100) + cache.fetch("during:", 0..100), 0);
    cache.expect_value("before:0", "again");
    assert_eq!(cache.fetch("key", 0..MANY), MANY - 2);
    cache.advance_seconds(1001);
    assert_eq!(cache.fetch("key", 0..1000), 0);

    cache.fill("key", 0..MANY, 1);
    cache.server.begin_upgrade();
    cache.expect("flush_all\r\n", "OK\r\n");
    cache.server.finish_upgrade();
    cache.wait_for_stat("curr_items", 0);
}

#[test]
fn no_increment_is_lost_or_doubled_and_no_read_misses() {
    let mut server = Server::start("-m 128 -t 2");
    server.connect().fill("key", 0..100_000, 10);
    server.connect().set("counter", "0");
    let (clients, is_over) = ([(); 4].map(|()| server.connect()), AtomicBool::new(false));
    let address = server.address();
    let increments: usize = thread::scope(|scope| {
        let threads = clients.map(|mut client| {
            let is_over = &is_over;
            scope.spawn(move || {
                let rounds = (0..).take_while(|_| !is_over.load(Relaxed));
                let rounds = rounds.map(|round: usize| {
                    client.send("incr counter 1 noreply\r\n".repeat(10));
                    let first = round * 997 % 99_000;
                    assert_eq!(client.fetch("key", first..first + 20), 20);
                    // The listener never closes.
                    assert!(!round.is_multiple_of(50) || Client::connect(address).is_answered());
                    10
                });
                rounds.sum::<usize>()
            })
        });
        let upgrades = scope.spawn(|| (0..3).for_each(|_| server.upgrade())).join();
        is_over.store(true, Relaxed);
        upgrades.unwrap();
        threads.into_iter().map(|thread| thread.join().unwrap()).sum()
    });
    server.connect().expect_value("counter", increments.to_string());
}

#[test]
fn the_two_processes_share_one_memory_limit() {
    for (flags, value_bytes) in [("", 100), ("", 3000), ("", 200_000), ("-M", 500)] {
        let mut server = Server::start(&format!("-m 160 {flags}"));
        let (mut client, count) = (server.connect(), (140 << 20) / (value_bytes + 60));
        client.fill("key", 0..count, value_bytes);
        let (old, mut peak) = (server.pid(), 0);
        server.begin_upgrade();
        eventually("the upgrade is complete", || {
            // In this order, memory that moves between the two readings is not counted twice.
            peak = peak.max(server.anonymous_bytes() + crate::support::anonymous_bytes_of(old));
            server.log().contains("the upgrade is complete")
        });
        assert!(peak < 160 * MIB + 2 * OVERHEAD_BYTES, "{} MiB for {value_bytes} B", peak / MIB);
        assert_eq!(client.fetch("key", 0..count), count);
    }
}

#[test]
fn without_eviction_new_keys_do_not_take_the_room_of_items_that_have_yet_to_move() {
    let mut server = Server::start("-m 64 -M");
    let mut client = server.connect();
    let mut store = |prefix: &str, number: usize| {
        client.ask(set_request(&format!("{prefix}{number}"), &[0; 4000])) == "STORED"
    };
    let count = (0..).take_while(|&number| store("old", number)).count();
    server.begin_upgrade();
    let mut added = 0;
    for round in (0..).take_while(|_| !server.log().contains("the upgrade is complete")) {
        added += (0..100).filter(|number| store("new", round * 100 + number)).count();
    }
    let held = (count + added) as u64;
    client.stats().expect(&[("upgrade_lost_items", 0), ("curr_items", held)]);
}

#[test]
fn a_lower_limit_keeps_the_items_that_are_in_use() {
    let mut server = with_config("-m 64", "--keep ^kept");
    let mut client = server.connect();
    client.fill("kept", 0..1000, 1000);
    client.fill("used", 0..2000, 1000);
    (0..3).for_each(|_| _ = client.fetch("used", 0..2000));
    client.fill("unread", 0..40_000, 1000);
    client.fetch("used", 0..2000);
    fs::write(server.path("conf"), "-m 16").unwrap();
    server.upgrade();
    assert_eq!(client.stat("limit_maxbytes"), 16 * MIB);
    assert_eq!(client.fetch("kept", 0..1000) + client.fetch("used", 0..2000), 3000);
    assert!((8000..14_000).contains(&client.count_held("unread", 0..40_000)));
}

#[test]
fn values_on_flash_stay_where_they_are() {
    let mut server = with_config("", "-m 8 --flash {dir}/flash:64m");
    let mut client = server.connect();
    client.fill_gently("key", 8000, 4000, 0);
    client.fill_gently("large", 10, 300_000, 0);
    for round in 0..3 {
        if round == 2 {
            fs::write(
                server.path("conf"),
                format!("--flash {}:32m", server.path("more").display()),
            )
            .unwrap();
        }
        server.upgrade();
        let stats = client.stats();
        assert!(
            stats.number("extstore_objects_used") > 6000
                && stats.number("extstore_objects_written") < 1000
        );
        client.fill_gently(&format!("round{round}-"), 500, 4000, 0);
        assert_eq!(client.fetch("key", 0..8000) + client.fetch("large", 0..10), 8010);
    }
    // The file is this process's now: it is locked, and is compacted.
    let flags = format!("--flash {}:64m", server.path("flash").display());
    Launch::new(&flags).expect_refusal("another server is using it");
    (0..3).for_each(|_| client.fill_gently("key", 8000, 4000, 0));
    assert!(client.fetch("key", 0..8000) > 7000 && client.stat("badcrc_from_extstore") == 0);
}

#[test]
fn a_move_from_other_servers_goes_on() {
    let mut source = Conversation::start();
    source.fill("key", 0..4, 10);
    source.fill("flushed", 0..1, 10);
    let relay = Relay::to(source.server.address());
    let mut server =
        with_config(&format!("--warm-from {} --warm-timeout 20000", relay.address), "-m 256");
    let mut node = server.connect();
    node.fill("own", 0..100_000, 1);
    node.expect("flush_prefix flushed\r\n", "OK\r\n");
    assert_eq!(node.fetch("key", 0..1), 1);
    relay.set(Weather::Down);
    node.expect("set key1 0 -1 1\r\nx\r\n", "STORED\r\n");
    eventually("the source is avoided", || node.stat("warm_sources_trusted") == 0);
    server.upgrade();
    relay.set(Weather::Clear);
    eventually("the source is trusted", || node.stats_of("warm").text("0:state") == "trusted");
    node.expect("get key1 flushed0\r\n", "END\r\n");
    server.begin_upgrade();
    assert_eq!(node.fetch("key", 0..3), 2);
    server.finish_upgrade();

    fs::write(server.path("conf"), "").unwrap();
    server.upgrade();
    assert!(node.fetch("key", 0..4) == 2 && !node.stats().0.contains_key("warm_state"));
}
