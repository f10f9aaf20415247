//! A full cache keeps what memcached would. These are the scripts that `scripts/bench` plays beside
//! memcached itself, here at a quarter of the size and against a plain LRU.

mod lru;
mod player;
#[path = "../../../../bench/src/traffic/mod.rs"]
mod traffic;

use traffic::{Score, Script, cases, mixed};

use crate::cache::Options;

const SCALE: u64 = 4;

fn scores(script: &Script) -> [Vec<Score>; 2] {
    let options = Options::new((script.memory_mib << 20) as usize, 1);
    [player::play(script, options), lru::play(script)]
}

fn script_of(case: &str) -> Script {
    (cases::ALL.iter().find(|known| known.name == case).expect("a case of that name").script)(SCALE)
}

#[track_caller]
fn expect_no_misses(case: &str) {
    let script = script_of(case);
    let score = player::play(&script, Options::new((script.memory_mib << 20) as usize, 1))[0];
    assert!(score.reads > 0 && score.misses == 0, "{case}: {score:?}");
}

#[track_caller]
fn expect_to_match_lru(case: &str) {
    let [own, lru] = scores(&script_of(case)).map(|scores| scores[0].miss_ratio());
    assert!(own <= lru + 0.01, "{case}: {own} against {lru}");
}

/// Only a key's first request misses, and any that is sent before its store.
#[track_caller]
fn expect_floor(case: &str) {
    let script = script_of(case);
    let with_room = player::play(&script, Options::new((script.memory_mib << 23) as usize, 1));
    let own = player::play(&script, Options::new((script.memory_mib << 20) as usize, 1));
    assert!(own[0].misses <= with_room[0].misses * 102 / 100, "{case}: {own:?}, not {with_room:?}");
}

#[test]
fn a_value_waits_for_its_one_read() {
    ["hand-off", "late hand-off", "frames", "only huge values"]
        .into_iter()
        .for_each(expect_no_misses);
}

#[test]
fn the_first_lock_to_meet_a_full_cache_is_held() {
    ["held lock", "held lock, among items read thrice"].into_iter().for_each(expect_no_misses);
}

#[test]
fn logins_outlast_look_aside_traffic() {
    ["logins of 300 B", "logins of 2,000 B"].into_iter().for_each(expect_no_misses);
}

#[test]
fn what_is_read_regularly_stays() {
    ["kept alive", "always read", "huge values"].into_iter().for_each(expect_no_misses);
}

#[test]
fn a_flood_of_one_size_spares_the_others() {
    expect_no_misses("small among large");
}

#[test]
fn rewrites_push_out_nothing() {
    ["hot rewrites", "queue clock"].into_iter().for_each(expect_no_misses);
}

#[test]
fn a_feed_misses_no_more_than_under_lru() {
    expect_to_match_lru("feed");
}

#[test]
fn cost_that_does_not_pay_does_not_count() {
    expect_to_match_lru("false cost");
    ["stale cost", "dead pins"].into_iter().for_each(expect_floor);
}

#[test]
fn items_that_were_read_give_way_to_new_ones_that_are() {
    for shift in ["to large", "to small", "in one size"] {
        expect_floor(&format!("shift {shift}, from read items"));
    }
}

/// In these mixes, some counters and some touched items are all that their size has.
#[test]
fn a_size_keeps_its_last_megabyte_whoever_wants_it() {
    for (seed, memory_mib, stream) in [(1002, 64, 3), (1140, 25, 2)] {
        let score = player::play(&mixed::script(seed), Options::new(memory_mib << 20, 4))[stream];
        assert!(score.reads > 0 && score.misses == 0, "{seed}: {score:?}");
    }
}

/// `EBBCACHE_SEED=N` plays one mix.
#[test]
fn mixed_traffic_misses_no_more_than_under_lru() {
    let chosen = std::env::var("EBBCACHE_SEED").ok().map(|seed| seed.parse().unwrap());
    for seed in chosen.map_or(0..16, |seed| seed..seed + 1) {
        let [own, lru] =
            scores(&mixed::script(seed)).map(|scores| Score::total(&scores).miss_ratio());
        assert!(own <= lru + 0.01, "EBBCACHE_SEED={seed}: {own} against {lru}");
    }
}
