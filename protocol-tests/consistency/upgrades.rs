//! The race while the server is replaced again and again, with values on flash.

use nix::sys::signal::Signal;

use super::actor::Shared;
use super::{MAX_MEGABYTES, duration, expect_nothing_to_have_leaked, race_while, start};
use crate::support::seeded_random;

#[test]
fn nor_across_upgrades() {
    let (shared, mut upgrades) = (Shared { may_find_after_miss: true, ..Shared::default() }, 0);
    let mut cache = start(&format!("-m {MAX_MEGABYTES} --flash {{dir}}/flash:16m"));
    // The counters start again with each process, so none of them can be waited for.
    race_while(&mut cache, &shared, seeded_random(), (duration(), &[]), |cache, random| {
        if random.u32(..10) == 0 || upgrades == 0 {
            cache.server.upgrade();
            upgrades += 1;
        }
    });
    println!("{upgrades} upgrades");
    assert!(!cache.server.log().contains("ERROR"), "{}", cache.server.log());
    expect_nothing_to_have_leaked(&mut cache, 2000);
    cache.server.signal(Signal::SIGTERM);
    cache.server.wait_for_exit();
}
