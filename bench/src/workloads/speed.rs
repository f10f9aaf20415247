//! Throughput on one core.

use std::time::Duration;

use anyhow::Result;

use super::expiry::Storm;
use crate::bench::{Bench, Outcomes, Who};
use crate::load::{Load, Mix, Scenario};
use crate::report::{Report, Target, Unit, at_least, at_most};
use crate::server::{Contender, Kind, Launch};
use crate::wire::Protocol;

/// Short, so that the machine's speed changes little between one server's round and the next's.
const ROUND: Duration = Duration::from_millis(125);

const fn of_memcached(factor: f64) -> Target {
    at_least(factor).times(Kind::Memcached)
}

pub fn text(bench: &Bench, report: &mut Report) {
    let deep_targets = [of_memcached(3.5), at_least(2.0).times(Kind::Pogocache)];
    compare(
        bench,
        report,
        Who::AllAndLimit,
        "depth 1",
        Scenario::at_depth(1),
        &[of_memcached(1.25)],
    );
    compare(bench, report, Who::AllAndLimit, "depth 32", Scenario::at_depth(32), &deep_targets);
}

pub fn variants(bench: &Bench, report: &mut Report) {
    let deep = Scenario::at_depth(32);
    for (name, who, scenario) in [
        ("meta", Who::AllButPogocache, Scenario { protocol: Protocol::Meta, ..deep }),
        ("binary", Who::AllButPogocache, Scenario { protocol: Protocol::Binary, ..deep }),
        ("100-key gets", Who::All, Scenario { mix: Mix::WideGets(100), ..deep }),
        ("only sets", Who::All, Scenario { mix: Mix::Sets, launch: Launch::one_core(64), ..deep }),
        ("only misses", Who::All, Scenario { mix: Mix::Misses, ..deep }),
    ] {
        compare(bench, report, who, name, scenario, &[of_memcached(2.0)]);
    }
}

pub fn large_values(bench: &Bench, report: &mut Report) {
    for (name, value_bytes, keys) in [("10 kB", 10_000, 10_000), ("500 kB", 500_000, 200)] {
        let scenario = Scenario { value_bytes, keys, ..Scenario::at_depth(1) };
        compare(bench, report, Who::AllAndLimit, name, scenario, &[of_memcached(1.0)]);
    }
}

pub fn new_connections(bench: &Bench, report: &mut Report) {
    let scenario = Scenario { reconnects: true, ..Scenario::at_depth(1) };
    compare(bench, report, Who::AllAndLimit, "new connections", scenario, &[of_memcached(1.15)]);
}

pub fn tls(bench: &Bench, report: &mut Report) {
    for depth in [1, 32] {
        let mut scenario = Scenario::at_depth(depth);
        scenario.launch.tls = true;
        let name = format!("depth {depth}");
        compare(bench, report, Who::AllButPogocache, &name, scenario, &[of_memcached(1.0)]);
    }
}

fn compare(
    bench: &Bench,
    report: &mut Report,
    who: Who,
    name: &str,
    scenario: Scenario,
    targets: &[Target],
) {
    let prepare = |contender: &Contender| Load::prepare(contender, scenario);
    let rates = bench.alternate(who, bench.rounds * 6, prepare, |load| load.run(ROUND));
    let by_cpu = rates.median(|rate| rate.per_cpu_second);
    report.row(&format!("{name}: operations per CPU second"), Unit::Count, by_cpu, targets);
    let by_wall = rates.median(|rate| rate.per_wall_second);
    report.row(&format!("{name}: operations per second"), Unit::Count, by_wall, &[]);
}

/// ebbcache's operations per CPU second in two scenarios. The difference may be a few percent,
/// so there are more rounds.
pub(super) fn paired(
    bench: &Bench,
    first: Scenario,
    second: Scenario,
) -> Outcomes<Vec<(f64, f64)>> {
    let rate = |load: &mut Load| anyhow::Ok(load.run(ROUND)?.per_cpu_second);
    bench.alternate(
        Who::Own,
        bench.rounds * 12,
        |contender| Ok((Load::prepare(contender, first)?, Load::prepare(contender, second)?)),
        |(first, second)| Ok((rate(first)?, rate(second)?)),
    )
}

pub fn sizing_overhead(bench: &Bench, report: &mut Report) {
    let with = Scenario::at_depth(32);
    let without = Scenario { launch: Launch { flags: &["--no-sizing"], ..with.launch }, ..with };
    let lost = paired(bench, with, without).median(|(with, without)| 1.0 - with / without);
    report.row("depth 32: speed lost against `--no-sizing`", Unit::Percent, lost, &[at_most(0.03)]);
}

pub fn scale(bench: &Bench, report: &mut Report) {
    let usual = Scenario { keys: bench.pick(500_000, 100_000), ..Scenario::at_depth(32) };
    let launch = Launch::one_core(usual.launch.memory_mib * 10);
    let tenfold = Scenario { keys: usual.keys * 10, launch, ..usual };

    let rates = paired(bench, usual, tenfold);
    let rate = rates.median(|&(_, tenfold)| tenfold);
    report.row("10x the keys: operations per CPU second", Unit::Count, rate, &[]);
    let kept = rates.median(|(usual, tenfold)| tenfold / usual);
    report.row("10x the keys: speed over the usual", Unit::Times, kept, &[at_least(0.75)]);

    let times = bench.in_turn(Who::Own, |contender| {
        Ok((sweep_nanos_per_item(contender, usual)?, sweep_nanos_per_item(contender, tenfold)?))
    });
    let time = times.map(|&(_, tenfold)| tenfold);
    report.row("10x the keys: sweeper CPU per item", Unit::Of("ns"), time, &[]);
    let growth = times.map(|(usual, tenfold)| tenfold / usual);
    report.row("10x the keys: sweeper CPU over the usual", Unit::Times, growth, &[at_most(1.5)]);
}

fn sweep_nanos_per_item(contender: &Contender, scenario: Scenario) -> Result<f64> {
    let server = contender.start(scenario.launch)?;
    let mut connection = server.connect()?;
    let storm = Storm::arm(&mut connection, scenario.keys)?;
    let before = server.process.thread_cpu_time("sweeper")?;
    storm.wait_until_cleared(&mut connection, 30)?;
    let spent = server.process.thread_cpu_time("sweeper")? - before;
    Ok(spent.as_nanos() as f64 / storm.doomed_count() as f64)
}
