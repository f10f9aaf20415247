//! The race while its clients move from one node to the next, each warming from the one before.

use std::time::Duration;

use super::actor::Shared;
use super::{MAX_MEGABYTES, duration, race, race_while, start};
use crate::support::{Relay, Weather, seeded_random};

/// Shorter than the time until the race's first `flush_all`, which ends the fetches.
const STAY: Duration = Duration::from_millis(600);

#[test]
fn nor_while_warming_from_a_source_with_delays_and_broken_connections() {
    let (shared, mut random) =
        (Shared { may_find_after_miss: true, ..Shared::default() }, seeded_random());
    let mut source = start("-m 64");
    race(&mut source, &shared, random.fork(), STAY, &["get_hits"]);
    let (mut hits, mut faults) = (0, 0);
    for turn in 0..duration().div_duration_f64(STAY) as usize {
        let relay = Relay::to(source.server.address());
        let flash = if turn % 2 == 0 { "" } else { "--flash {dir}/flash:8m" };
        let mut node = start(&format!("-m {MAX_MEGABYTES} {flash} --warm-from {}", relay.address));
        // Every third stay lasts until after a flush.
        let stay = if turn % 3 == 2 { 2 * STAY } else { STAY };
        race_while(&mut node, &shared, random.fork(), (stay, &["get_hits"]), |_, random| {
            source.advance_seconds(1);
            relay.set(match random.u32(..30) {
                0 => Weather::Down,
                1 => Weather::HoldingReplies,
                2 => Weather::Slow(Duration::from_millis(150)),
                3..8 => Weather::Slow(Duration::from_millis(5)),
                _ => Weather::Clear,
            });
        });
        hits += node.stat("warm_hits");
        faults += node.stats_of("warm").number("0:faults");
        relay.set(Weather::Clear);
        node.expect("warm stop\r\n", "OK\r\n");
        source = node;
    }
    println!("{hits} fetched hits, {faults} faults");
    assert!(hits > 0 && faults > 0);
}
