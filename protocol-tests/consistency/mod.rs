//! Many clients race on shared keys while the server sweeps, evicts, moves pages, resizes and
//! flushes. The cache may forget anything, but every value that it does return must be right.
//!
//! Replies are judged as they arrive, so a run of any length needs the same memory. The seed
//! fixes each client's choices; how they interleave is up to the scheduler.

mod actor;
mod history;
mod record;
mod tally;

use std::sync::atomic::{AtomicBool, Ordering};
use std::thread;
use std::time::{Duration, Instant};

use fastrand::Rng;

use self::actor::{Actor, Shared};
use crate::support::{
    Client, Conversation, MIB, OVERHEAD_BYTES, PATIENCE, eventually, number_from_environment,
    seeded_random,
};

const ACTORS: usize = 16;
const MIN_MEGABYTES: u64 = 8;
const MAX_MEGABYTES: u64 = 24;
const TRANSFER_BUDGET_BYTES: u64 = 32 * MIB;

/// The run goes on until each of these has happened, however slow the machine.
const MUST_HAPPEN: [&str; 10] = [
    "get_hits",
    "cas_hits",
    "cas_badval",
    "incr_hits",
    "evictions",
    "expired_items",
    "flushed_items",
    "invalidated_items",
    "deleted_items",
    "slabs_moved",
];

/// Moves the clock, resizes and flushes until `duration` has passed or `has_failed` says so.
fn disturb(
    cache: &mut Conversation,
    shared: &Shared,
    mut random: Rng,
    (duration, must_happen): (Duration, &[&str]),
    has_failed: impl Fn() -> bool,
) {
    let started = Instant::now();
    let mut evictions_at_flush = 0;
    for step in 1_u64.. {
        thread::sleep(Duration::from_millis(20));
        shared.timeline.seconds.during(|| cache.advance_seconds(1));
        if step % 10 != 0 {
            continue;
        }
        let megabytes = random.u64(MIN_MEGABYTES..=MAX_MEGABYTES);
        cache.expect(format!("cache_memlimit {megabytes}\r\n"), "OK\r\n");
        let stats = cache.stats();
        // Flushing a cache that has not filled again would keep eviction from ever running.
        if step % 50 == 0 && stats.number("evictions") > evictions_at_flush {
            shared.timeline.flushes.during(|| cache.expect("flush_all\r\n", "OK\r\n"));
            evictions_at_flush = cache.stat("evictions");
        }
        if step % 2000 == 0 {
            let (elapsed, resident) = (started.elapsed(), cache.server.resident_bytes() / MIB);
            println!(
                "{elapsed:.0?}: {resident} MiB resident, {} stored",
                stats.text("total_items")
            );
        }
        let missing = must_happen.iter().find(|name| stats.number(name) == 0);
        if has_failed() || (started.elapsed() >= duration && missing.is_none()) {
            return;
        }
        assert!(started.elapsed() < duration + PATIENCE, "{missing:?} stayed at zero");
    }
}

fn print_summary(client: &mut Client, names: &[&str]) {
    let stats = client.stats();
    for name in names.iter().chain(&["replaced_items", "curr_items", "total_items"]) {
        println!("{name} {}", stats.text(name));
    }
}

#[test]
fn no_client_ever_sees_a_wrong_value() {
    race("-m 64", &[]);
}

#[test]
fn nor_with_values_on_flash() {
    let must_happen = ["flash_hits", "recache_from_extstore", "extstore_compact_rescues"];
    race("-m 32 --flash {dir}/flash:8m", &must_happen);
}

/// The memory at the start decides the number of shards.
fn race(flags: &str, must_also_happen: &[&str]) {
    let must_happen = [&MUST_HAPPEN, must_also_happen].concat();
    let duration =
        Duration::from_secs(number_from_environment("EBBCACHE_SOAK_SECONDS").unwrap_or(4));
    let mut random = seeded_random();
    let mut cache = Conversation::with_flags(&format!("-t 4 --keep 7$ --wildcard-delete {flags}"));
    cache.expect(format!("cache_memlimit {MAX_MEGABYTES}\r\n"), "OK\r\n");
    let shared = Shared::default();
    let is_over = AtomicBool::new(false);

    thread::scope(|scope| {
        let actors: Vec<_> = (0..ACTORS)
            .map(|_| Actor::new(&cache.server, &shared, random.fork()))
            .map(|mut actor| {
                let is_over = &is_over;
                scope.spawn(move || {
                    while !is_over.load(Ordering::Relaxed) {
                        actor.act();
                    }
                })
            })
            .collect();
        let has_failed = move || actors.iter().any(|actor| actor.is_finished());
        // On a thread of its own, so that the actors are stopped even if it panics.
        let outcome = scope
            .spawn(|| disturb(&mut cache, &shared, random, (duration, &must_happen), has_failed))
            .join();
        is_over.store(true, Ordering::Relaxed);
        assert!(outcome.is_ok(), "the disturbing client failed");
    });

    shared.tally.expect_no_gaps();
    cache.expect_counters_to_add_up();
    print_summary(&mut cache, &must_happen);
    let peak = cache.server.peak_resident_bytes();
    println!("peak resident {} MiB", peak / MIB);
    assert!(peak <= MAX_MEGABYTES * MIB + OVERHEAD_BYTES + TRANSFER_BUDGET_BYTES);

    // Whatever leaked during the run is still there when the cache is small and empty.
    cache.expect(format!("cache_memlimit {MIN_MEGABYTES}\r\nflush_all\r\n"), "OK\r\nOK\r\n");
    for name in ["curr_items", "bytes", "weighted_items", "transfer_bytes", "prefix_rule_bytes"] {
        cache.wait_for_stat(name, 0);
    }
    eventually("resident memory is back within the limit", || {
        cache.server.resident_bytes() <= MIN_MEGABYTES * MIB + OVERHEAD_BYTES
    });
    let room = if must_also_happen.is_empty() { 5000 } else { 2000 };
    cache.fill("afterwards", 0..room, 1000);
    assert_eq!(cache.fetch("afterwards", 0..room), room, "the cache has lost capacity");
    cache.expect_counters_to_add_up();
}
