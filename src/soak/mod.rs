//! The soak: several threads drive one cache while it sweeps, evicts, spills, is resized, flushed
//! and restarted. Each answer is held against a model. `scripts/soak` runs it for longer.
//!
//! A `client` owns some keys and knows what each must hold. The `witness` tells it which the cache
//! has had to give up, and the `world` does all that is not a client's doing.

mod client;
mod witness;
mod world;

use std::env;
use std::time::{Duration, Instant};

use world::World;

/// Without a time, this many seeds are run, which is one of each kind of cache.
const SLICE_SEEDS: u64 = 4;

#[test]
fn every_answer_is_the_models() {
    let number = |name| env::var(name).ok().map(|text| text.parse::<u64>().expect("a number"));
    let (first, seconds) = (number("EBBCACHE_SEED").unwrap_or(0), number("EBBCACHE_SOAK_SECONDS"));
    let (start, mut totals) = (Instant::now(), Default::default());
    for seed in first.. {
        // A failure's seed is the last one printed.
        println!("EBBCACHE_SEED={seed}");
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
