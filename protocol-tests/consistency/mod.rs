//! Many clients race on shared keys while the server sweeps, evicts, moves pages, resizes and
//! flushes. The cache may forget anything, but every value that it does return must be right.
//!
//! Replies are judged as they arrive, so a run of any length needs the same memory. The seed
//! fixes each client's choices; how they interleave is up to the scheduler.

mod actor;
mod history;
mod moves;
mod record;
mod tally;
mod upgrades;

use std::sync::atomic::{AtomicBool, Ordering};
use std::thread;
use std::time::{Duration, Instant};

use fastrand::Rng;
use nix::sys::signal::Signal;

use self::actor::{Actor, Shared};
use crate::support::{
    Client, Conversation, MIB, OVERHEAD_BYTES, PATIENCE, eventually, number_from_environment,
    seeded_random,
};

const ACTORS: usize = 16;
const MIN_MEGABYTES: u64 = 8;
const MAX_MEGABYTES: u64 = 24;
const TRANSFER_BUDGET_BYTES: u64 = 32 * MIB;
/// About as long as a stop takes.
const MOST_MICROS_TO_KILL: u64 = 60_000;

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

const COMPRESSION: [&str; 2] = ["compressions", "decompressions"];

/// Moves the clock, resizes and flushes until `duration` has passed or `has_failed` says so.
fn disturb(
    cache: &mut Conversation,
    shared: &Shared,
    mut random: Rng,
    (duration, must_happen): (Duration, &[&str]),
    mut meddle: impl FnMut(&mut Conversation, &mut Rng),
    has_failed: impl Fn() -> bool,
) {
    let started = Instant::now();
    let mut evictions_at_flush = 0;
    for step in 1_u64.. {
        thread::sleep(Duration::from_millis(20));
        shared.timeline.seconds.during(|| {
            meddle(cache, &mut random);
            cache.advance_seconds(1)
        });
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
                "{elapsed:.0?}: {resident} MiB resident, {} open files, {} stored",
                cache.server.open_files(),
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

fn duration() -> Duration {
    Duration::from_secs(number_from_environment("EBBCACHE_SOAK_SECONDS").unwrap_or(4))
}

/// The memory at the start decides the number of shards.
fn start(flags: &str) -> Conversation {
    let mut cache = Conversation::with_flags(&format!("-t 4 --keep 7$ --wildcard-delete {flags}"));
    cache.expect(format!("cache_memlimit {MAX_MEGABYTES}\r\n"), "OK\r\n");
    cache
}

#[test]
fn no_client_ever_sees_a_wrong_value() {
    let (mut cache, shared) = (start("-m 64"), Shared::default());
    race(&mut cache, &shared, seeded_random(), duration(), &MUST_HAPPEN);
    expect_nothing_to_have_leaked(&mut cache, 5000);
}

#[test]
fn nor_with_compression_and_changing_dictionaries() {
    let (mut cache, mut shared) = (start("-m 64 --compress"), Shared::default());
    shared.has_records = true;
    race(
        &mut cache,
        &shared,
        seeded_random(),
        duration(),
        &[&MUST_HAPPEN[..], &COMPRESSION].concat(),
    );
    cache.stats().expect(&[("decompression_failures", 0)]);
    assert!(cache.stat("compression_trainings") > 5);
    expect_nothing_to_have_leaked(&mut cache, 5000);
}

#[test]
fn nor_with_values_on_flash_and_with_stops_and_kills_in_between() {
    race_with_flash_and_restarts(false);
}

#[test]
fn nor_with_all_of_that_together() {
    race_with_flash_and_restarts(true);
}

fn race_with_flash_and_restarts(compresses: bool) {
    let (folder, mut random) = (tempfile::tempdir().unwrap(), seeded_random());
    let shared = Shared { has_records: compresses, may_find_after_miss: true, ..Shared::default() };
    let (flag, compression) =
        if compresses { ("--compress", &COMPRESSION[..]) } else { ("", &[][..]) };
    let folder = folder.path().display();
    let flags = format!("-m {MAX_MEGABYTES} -e {folder}/items --flash {folder}/flash:8m {flag}");
    let on_flash = ["flash_hits", "recache_from_extstore", "extstore_compact_rescues"];
    let mut cache = start(&flags);
    // The first and longest life is the one in which a leak would show.
    race(
        &mut cache,
        &shared,
        random.fork(),
        duration() / 2,
        &[&MUST_HAPPEN[..], &on_flash, compression].concat(),
    );
    expect_nothing_to_have_leaked(&mut cache, 2000);
    cache.expect(format!("cache_memlimit {MAX_MEGABYTES}\r\n"), "OK\r\n");
    let lives = (duration().as_secs() / 60).max(3) as u32;
    for end in
        [End::Stop, End::Kill, End::KillWhileStopping].into_iter().cycle().take(lives as usize)
    {
        race(&mut cache, &shared, random.fork(), duration() / 2 / lives, &["get_hits"]);
        cache = restart(cache, end, &flags, &mut random);
    }
    race(&mut cache, &shared, random, Duration::ZERO, &["get_hits"]);
    expect_nothing_to_have_leaked(&mut cache, 2000);
}

#[derive(Clone, Copy, Debug, PartialEq)]
enum End {
    Stop,
    Kill,
    /// It may come before, during or after the save.
    KillWhileStopping,
}

fn restart(mut cache: Conversation, end: End, flags: &str, random: &mut Rng) -> Conversation {
    // The race may have ended with a flush.
    cache.expect("set last 0 0 1\r\nx\r\n", "STORED\r\n");
    if end != End::Kill {
        cache.server.signal(Signal::SIGTERM);
    }
    if end != End::Stop {
        thread::sleep(Duration::from_micros(random.u64(..MOST_MICROS_TO_KILL)));
        cache.server.signal(Signal::SIGKILL);
    }
    let status = cache.server.wait_for_exit();
    let mut cache = start(flags);
    let is_warm = cache.stat("total_items") > 0;
    println!("{end:?}: {status}, {}", if is_warm { "warm" } else { "cold" });
    match end {
        End::Stop => assert!(status.success() && is_warm, "nothing was saved"),
        End::Kill => assert!(!is_warm, "a restart file was loaded twice"),
        End::KillWhileStopping => assert!(is_warm || !status.success(), "nothing was saved"),
    }
    cache
}

fn race(
    cache: &mut Conversation,
    shared: &Shared,
    random: Rng,
    duration: Duration,
    must_happen: &[&str],
) {
    let open_files = cache.server.open_files();
    race_while(cache, shared, random, (duration, must_happen), |_, _| {});
    eventually("the clients' sockets are closed", || cache.server.open_files() == open_files);
}

/// `meddle` is called before each jump of the clock.
fn race_while(
    cache: &mut Conversation,
    shared: &Shared,
    mut random: Rng,
    (duration, must_happen): (Duration, &[&str]),
    meddle: impl FnMut(&mut Conversation, &mut Rng) + Send,
) {
    let is_over = AtomicBool::new(false);
    thread::scope(|scope| {
        let actors: Vec<_> = (0..ACTORS)
            .map(|_| Actor::new(&cache.server, shared, random.fork()))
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
            .spawn(|| disturb(cache, shared, random, (duration, must_happen), meddle, has_failed))
            .join();
        is_over.store(true, Ordering::Relaxed);
        assert!(outcome.is_ok(), "the disturbing client failed");
    });

    shared.tally.expect_no_gaps();
    cache.expect_counters_to_add_up();
    print_summary(cache, must_happen);
    let peak = cache.server.peak_resident_bytes();
    println!("peak resident {} MiB", peak / MIB);
    assert!(peak <= MAX_MEGABYTES * MIB + OVERHEAD_BYTES + TRANSFER_BUDGET_BYTES);
}

/// Whatever leaked during the run is still there when the cache is small and empty.
fn expect_nothing_to_have_leaked(cache: &mut Conversation, room: usize) {
    cache.expect(format!("cache_memlimit {MIN_MEGABYTES}\r\nflush_all\r\n"), "OK\r\nOK\r\n");
    for name in ["curr_items", "bytes", "weighted_items", "transfer_bytes", "prefix_rule_bytes"] {
        cache.wait_for_stat(name, 0);
    }
    eventually("resident memory is back within the limit", || {
        cache.server.resident_bytes() <= MIN_MEGABYTES * MIB + OVERHEAD_BYTES
    });
    cache.fill("afterwards", 0..room, 1000);
    assert_eq!(cache.fetch("afterwards", 0..room), room, "the cache has lost capacity");
    cache.expect_counters_to_add_up();
}
