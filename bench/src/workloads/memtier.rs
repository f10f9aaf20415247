//! A second opinion from a driver that is not ours.

use std::fs::File;
use std::process::Command;

use anyhow::{Context, Result, ensure};
use serde_json::Value;
use tempfile::NamedTempFile;

use crate::bench::{Bench, Who};
use crate::process::{Core, Pinned};
use crate::report::{Report, Target, Unit, at_least, at_most};
use crate::server::{Contender, Kind, Launch, Server};

const PROGRAM: &str = "memtier_benchmark";

struct Totals {
    per_second: f64,
    hit_ratio: f64,
    p99_ms: f64,
}

pub fn run(bench: &Bench, report: &mut Report) {
    if Command::new(PROGRAM).arg("--version").output().is_err() {
        return report.not_run("memtier_benchmark is not on PATH");
    }
    let keys = bench.pick(500_000, 100_000);
    let prepare = |contender: &Contender| {
        let server = contender.start(Launch::one_core(256))?;
        // Without this, memtier_benchmark mostly measures misses.
        let preload = "--clients=1 --pipeline=100 --ratio=1:0 --key-pattern=P:P --requests=allkeys";
        memtier(&server, keys, preload)?;
        Ok(server)
    };
    let measure = |server: &mut Server| Ok([timed(server, keys, 1)?, timed(server, keys, 32)?]);
    let rounds = bench.alternate(Who::All, bench.rounds.div_ceil(2), prepare, measure);

    let of_each_peer = |target: Target| [Kind::Memcached, Kind::Pogocache].map(|p| target.times(p));
    for (index, name) in ["pipeline 1", "pipeline 32"].into_iter().enumerate() {
        let rate = rounds.median(|totals| totals[index].per_second);
        let figure = format!("{name}: operations per second");
        report.row(&figure, Unit::Count, rate, &of_each_peer(at_least(1.0)));
        let hits = rounds.median(|totals| totals[index].hit_ratio);
        report.row(&format!("{name}: hits"), Unit::Percent, hits, &[]);
        let p99 = rounds.median(|totals| totals[index].p99_ms);
        report.row(&format!("{name}: p99"), Unit::Of("ms"), p99, &of_each_peer(at_most(1.0)));
    }
}

fn timed(server: &Server, keys: u64, pipeline: u32) -> Result<Totals> {
    let flags = format!("--clients=50 --pipeline={pipeline} --ratio=1:9 --test-time=2");
    let results = memtier(server, keys, &format!("{flags} --distinct-client-seed"))?;
    let total = |name: &str| {
        let value = name.split(':').fold(&results["ALL STATS"]["Totals"], |value, key| &value[key]);
        value.as_f64().with_context(|| format!("{PROGRAM} reported no {name}"))
    };
    let (hits, misses) = (total("Hits/sec")?, total("Misses/sec")?);
    Ok(Totals {
        per_second: total("Ops/sec")?,
        hit_ratio: hits / (hits + misses),
        p99_ms: total("Percentile Latencies:p99.00")?,
    })
}

fn memtier(server: &Server, keys: u64, flags: &str) -> Result<Value> {
    let results = NamedTempFile::new()?;
    let _pinned = Pinned::to(Core::Driver)?;
    let output = Command::new(PROGRAM)
        .arg(format!("--server={}", server.address.ip()))
        .arg(format!("--port={}", server.address.port()))
        .args(["--protocol=memcache_text", "--threads=1", "--data-size=100", "--hide-histogram"])
        .args(["--key-minimum=1", &format!("--key-maximum={keys}")])
        .args(flags.split(' '))
        .arg("--json-out-file")
        .arg(results.path())
        .output()?;
    let log = String::from_utf8_lossy(&output.stderr);
    let complaint = log.split(['\r', '\n']).find(|line| line.contains("error"));
    let is_clean = output.status.success() && complaint.is_none();
    ensure!(is_clean, "{PROGRAM}: {}", complaint.map_or(output.status.to_string(), str::to_owned));
    Ok(serde_json::from_reader(File::open(results.path())?)?)
}
