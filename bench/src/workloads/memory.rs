//! What items and connections cost in resident memory.

use std::thread::sleep;
use std::time::{Duration, Instant};

use anyhow::Result;

use crate::bench::{Bench, Who};
use crate::data::{self, FRESH_IDS, Item, MIB};
use crate::report::{Report, Unit, at_least, at_most};
use crate::server::{Contender, Kind, Launch};

pub fn fill(bench: &Bench, report: &mut Report) {
    let memory_mib = bench.pick(128, 32);
    for (name, smallest, largest, expiry, factor) in [
        ("10 B", 10, 10, 0, 1.35),
        ("50 B", 50, 50, 0, 1.4),
        ("200 B", 200, 200, 0, 1.15),
        ("20 to 4,000 B", 20, 4000, 0, 1.1),
        ("50 B with a TTL", 50, 50, 3600, 1.4),
        ("20 to 4,000 B with a TTL", 20, 4000, 3600, 1.1),
    ] {
        let item = |id| Item::log_uniform(id, smallest, largest).expiring(expiry);
        let items = || data::overfill(memory_mib, item);
        let runs = bench.together(Who::All, |contender| {
            let server = contender.start(Launch::memory(memory_mib))?;
            let mut connection = server.connect()?;
            connection.store_all(items())?;
            let readable_mib = connection.fetch_all(items())?.hit_bytes as f64 / MIB as f64;
            Ok((readable_mib / server.process.resident_mib()?, server.process.peak_resident_mib()?))
        });
        report.row(
            &format!("{name}: readable share of resident"),
            Unit::Percent,
            runs.map(|&(share, _)| share),
            &[at_least(factor).times(Kind::Memcached)],
        );
        report.row(
            &format!("{name}: peak resident at `-m {memory_mib}`"),
            Unit::MIB,
            runs.map(|&(_, peak)| peak),
            &[at_most(memory_mib as f64 + 8.0)],
        );
    }
}

pub fn reshape(bench: &Bench, report: &mut Report) {
    let memory_mib = bench.pick(1700, 256);
    let runs = bench.in_turn(Who::AllButPogocache, |contender| {
        let server = contender.start(Launch::memory(memory_mib))?;
        let mut connection = server.connect()?;
        for (first, value_bytes) in [(0, 16_400), (FRESH_IDS, 900)] {
            let count = data::count_filling(1.5, memory_mib, value_bytes);
            connection.store_all(data::items(first..first + count, value_bytes))?;
        }
        // Free pages go back once they have lain idle for a whole second.
        sleep(Duration::from_secs(3));
        Ok(server.process.resident_mib()? - memory_mib as f64)
    });
    let figure = format!("resident beyond `-m {memory_mib}`");
    report.row(&figure, Unit::MIB, runs.map(|&excess| excess), &[at_most(8.0)]);
}

pub fn sparse(bench: &Bench, report: &mut Report) {
    for (memory_mib, threads) in [(16_384, "16"), (65_536, "64")] {
        let runs = bench.in_turn(Who::AllButPogocache, |contender| {
            let flags = &["-t", threads];
            let server = contender.start(Launch { flags, ..Launch::memory(memory_mib) })?;
            server.connect()?.store_all((0..27_000).map(|id| Item::log_uniform(id, 20, 4000)))?;
            server.process.resident_mib()
        });
        let figure = format!("21 MB of items at `-m {memory_mib} -t {threads}`: resident");
        report.row(&figure, Unit::MIB, runs.map(|&mib| mib), &[at_most(100.0)]);
    }
}

struct Idle {
    bytes_each: f64,
    core_share: f64,
}

pub fn idle(bench: &Bench, report: &mut Report) {
    let watch = Duration::from_secs(bench.pick(3, 1));
    let runs = bench.in_turn(Who::All, |contender| run_idle(contender, watch));
    let bytes = runs.map(|run| run.bytes_each);
    report.row("resident per connection", Unit::Of("B"), bytes, &[at_most(600.0)]);
    let cpu = runs.map(|run| run.core_share);
    report.row("share of a core", Unit::Percent, cpu, &[at_most(0.005)]);
}

fn run_idle(contender: &Contender, watch: Duration) -> Result<Idle> {
    const CONNECTIONS: usize = 10_000;
    let launch = Launch { max_connections: Some(CONNECTIONS + 200), ..Launch::memory(64) };
    let server = contender.start(launch)?;
    let open = |count: usize| -> Result<Vec<_>> {
        let open_one = |_| {
            let mut connection = server.connect()?;
            connection.fetch_all([Item::new(0, 100)])?;
            Ok(connection.socket)
        };
        (0..count).map(open_one).collect()
    };

    // Each worker's first request touches memory that later connections share.
    let _first = open(16)?;
    let before_mib = server.process.resident_mib()?;
    let _sockets = open(CONNECTIONS)?;
    let (cpu_before, start) = (server.process.cpu_time()?, Instant::now());
    sleep(watch);
    let core_share = (server.process.cpu_time()? - cpu_before).div_duration_f64(start.elapsed());
    let grown_bytes = (server.process.resident_mib()? - before_mib) * MIB as f64;
    Ok(Idle { bytes_each: grown_bytes / CONNECTIONS as f64, core_share })
}
