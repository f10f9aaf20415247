//! A full cache keeps what memcached would. These tests play the scripts of `scripts/bench` against
//! a cache with several shards and against a model of memcached, and compare each stream.

mod player;

use super::traffic::cases::{self, Case};
use super::traffic::{Flags, Script, memcached, mixed};
use crate::cache::{Automove, Guarantee, LruTuning, Options};

fn options(script: &Script, memory_mib: u64) -> Options {
    let percent = script.guarantee_in(memory_mib);
    let Flags { growth_factor, moves_pages, is_flat, hot_percent, warm_percent, .. } = script.flags;
    let automove = if moves_pages { Automove::ByAge } else { Automove::Never };
    let lru = LruTuning {
        is_segmented: !is_flat,
        hot_percent,
        warm_percent,
        automove,
        ..LruTuning::default()
    };
    let guarantee = Guarantee { percent, growth_factor, lru, ..Guarantee::default() };
    Options { guarantee, ..Options::new((memory_mib << 20) as usize, 4) }
}

/// One line for each stream that misses more than the guarantee allows.
///
/// memcached goes beyond `-m` by the first pages of late classes, and the cache never does. So the
/// cache gets the memory that memcached has really taken, and guarantees the script's `-m`.
fn losses(script: &Script) -> Vec<String> {
    let (model, memory_mib) = memcached::play(script);
    let own = player::play(script, options(script, memory_mib));
    let streams = script.streams.iter().zip(own.into_iter().zip(model));
    let losing = streams.filter(|(_, (own, model))| own.loses_to(*model));
    losing.map(|(name, (own, model))| format!("{name}: {own:?}, memcached {model:?}")).collect()
}

fn expect_no_losses(cases: &[Case]) {
    // The model has no flash. protocol-tests/flash.rs has that case.
    let scripts = cases.iter().map(|case| (case.name, (case.script)(1)));
    for (name, script) in scripts.filter(|(_, script)| script.flags.flash_mib == 0) {
        assert!(script.requests.iter().any(|request| request.verb.is_read()));
        assert_eq!(losses(&script), [""; 0], "{name}");
    }
}

#[test]
fn no_stream_loses_in_the_first_half_of_the_cases() {
    expect_no_losses(&cases::ALL[..cases::ALL.len() / 2]);
}

#[test]
fn no_stream_loses_in_the_second_half_of_the_cases() {
    expect_no_losses(&cases::ALL[cases::ALL.len() / 2..]);
}

/// `EBBCACHE_SEED=N` plays one mix.
fn expect_no_losses_by_seed(script_of: fn(u64) -> Script) {
    let chosen = std::env::var("EBBCACHE_SEED").ok().map(|seed| seed.parse().unwrap());
    for seed in chosen.map_or(0..6, |seed| seed..seed + 1) {
        assert_eq!(losses(&script_of(seed)), [""; 0], "EBBCACHE_SEED={seed}");
    }
}

#[test]
fn no_stream_of_mixed_traffic_loses() {
    expect_no_losses_by_seed(mixed::script);
}

#[test]
fn no_stream_of_hard_traffic_loses() {
    expect_no_losses_by_seed(mixed::hard_script);
}

/// The comparison can fail: this is what a lower guarantee trades away.
#[test]
fn a_low_guarantee_loses_hand_offs() {
    let case = cases::ALL.iter().find(|case| case.name == "results").unwrap();
    let script = (case.script)(2);
    let mut options = options(&script, script.memory_mib);
    options.guarantee.percent = 20;
    assert!(player::play(&script, options)[0].loses_to(memcached::play(&script).0[0]));
}

/// Each fault breaks one of memcached's rules in the cache, and leaves the model as it is.
#[test]
fn planted_faults_make_a_stream_lose() {
    let faults: [fn(&mut Guarantee); 2] =
        [|it| it.lru.is_segmented = false, |it| it.slab_sizes = vec![1 << 19]];
    for (number, plant) in faults.into_iter().enumerate() {
        let cases = cases::ALL.iter().map(|case| (case.script)(1));
        let scripts = (0..6).map(mixed::hard_script).chain(cases);
        let noticed = scripts.filter(|script| script.flags.flash_mib == 0).position(|script| {
            let (model, memory_mib) = memcached::play(&script);
            let mut options = options(&script, memory_mib);
            plant(&mut options.guarantee);
            player::play(&script, options).into_iter().zip(model).any(|(own, it)| own.loses_to(it))
        });
        println!("fault {number} is noticed by script {noticed:?}");
        assert!(noticed.is_some());
    }
}
