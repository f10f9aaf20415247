//! The soak: several threads drive one cache while it sweeps, evicts, compresses, spills, is
//! resized, flushed, restarted and upgraded. Each answer is held against a model. `scripts/soak`
//! runs it for longer.
//!
//! A `client` owns some keys, gives them random `inputs` and knows from their `history` what each
//! must hold. `losses` records which keys the cache has evicted or lost. The `world` plays the
//! clock, the sweeper, the compressor, the disk and the operator. At the end, a `flood` of new keys checks the
//! memory bound.

mod client;
mod flood;
mod history;
mod inputs;
mod losses;
mod upgrade;
mod world;

use std::io::{self, Write};
use std::sync::mpsc::{self, RecvTimeoutError, Sender};
use std::time::{Duration, Instant};
use std::{env, process, thread};

use world::World;

/// Without a time, this many seeds are run, which is one of each kind of cache.
const SLICE_SEEDS: u64 = world::DISKS.len() as u64;
/// A seed takes about ten seconds.
const TIMEOUT: Duration = Duration::from_secs(900);

/// Ends the process unless the result is dropped in time, since stuck threads cannot be failed.
fn start_watchdog(seed: u64) -> Sender<()> {
    let (sender, receiver) = mpsc::channel();
    thread::spawn(move || {
        if receiver.recv_timeout(TIMEOUT) == Err(RecvTimeoutError::Timeout) {
            // The harness holds back what is printed until the test ends.
            let _ = writeln!(io::stderr(), "EBBCACHE_SEED={seed} hangs");
            process::abort();
        }
    });
    sender
}

#[test]
fn every_answer_is_the_models() {
    let number = |name| env::var(name).ok().map(|text| text.parse::<u64>().expect("a number"));
    let (first, seconds) = (number("EBBCACHE_SEED").unwrap_or(0), number("EBBCACHE_SOAK_SECONDS"));
    let (start, mut totals) = (Instant::now(), Default::default());
    for seed in first.. {
        // A failure's seed is the last one printed.
        println!("EBBCACHE_SEED={seed}");
        let _watchdog = start_watchdog(seed);
        World::new(seed).run(if seconds.is_some() { 1000 } else { 60 }, &mut totals);
        let is_late = seconds.map(|seconds| start.elapsed() >= Duration::from_secs(seconds));
        if is_late.unwrap_or(seed + 1 == first + SLICE_SEEDS) {
            break;
        }
    }
    totals.iter().for_each(|(name, count)| println!("{name}: {count}"));
    assert!(
        seconds.is_some() || totals.values().all(|&count| count > 0),
        "not everything has happened"
    );
}
