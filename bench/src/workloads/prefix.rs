//! What `flush_prefix` and the tables of keys cost.

use std::io::Write;
use std::thread::sleep;
use std::time::{Duration, Instant};

use anyhow::{Result, ensure};

use crate::bench::{Bench, Who};
use crate::connection::Connection;
use crate::data::{self, FRESH_IDS, Item};
use crate::load::{Load, Mix, Scenario};
use crate::lookaside::Pace;
use crate::report::{Report, Unit, at_least, at_most};
use crate::server::Launch;

const PER_SECOND: u64 = 10_000;
const BATCH: u64 = 100;

/// The whole key of an id.
fn of_one_length(id: u64) -> Vec<u8> {
    Item::new(id, 0).key().to_vec()
}

/// From 5 to 20 bytes, and the start of no key.
fn of_many_lengths(id: u64) -> Vec<u8> {
    format!("{:04x}{:->width$}", id % 0x1_0000, ":", width = 1 + id as usize % 16).into()
}

/// Returns how many were refused.
fn flush_each(connection: &mut Connection, prefixes: impl Iterator<Item = Vec<u8>>) -> Result<u64> {
    let mut count = 0;
    for prefix in prefixes {
        write!(connection.pipeline.unsent, "flush_prefix {}\r\n", str::from_utf8(&prefix)?)?;
        count += 1;
    }
    connection.send()?;
    (0..count).try_fold(0, |refused, _| Ok(refused + u64::from(connection.receive_line()? != "OK")))
}

fn seconds_until_none(connection: &mut Connection, stat: &str) -> Result<f64> {
    let start = Instant::now();
    while connection.stat(stat)? > 0.0 {
        ensure!(start.elapsed() < Duration::from_secs(30), "{stat} stays above zero");
        sleep(Duration::from_millis(5));
    }
    Ok(start.elapsed().as_secs_f64())
}

pub fn run(bench: &Bench, report: &mut Report) {
    let (items, seconds) = bench.pick((1_000_000, 10), (250_000, 3));
    let runs = bench.in_turn(Who::Judged, |contender| {
        let server = contender.start(Launch::memory(256))?;
        let connection = &mut server.connect()?;
        connection.store_all(data::items(0..items, 100).map(|item| item.expiring(3600)))?;
        let start = Instant::now();
        connection.stats("stats keyspace")?;
        let keyspace_ms = start.elapsed().as_secs_f64() * 1e3;

        let (pace, before, mut refused) = (Pace::new(PER_SECOND), server.process.cpu_time()?, 0);
        let start = Instant::now();
        for first in (0..seconds * PER_SECOND).step_by(BATCH as usize) {
            pace.wait_for(first as usize);
            refused += flush_each(connection, (first..first + BATCH).map(of_one_length))?;
        }
        let rate = (seconds * PER_SECOND - refused) as f64 / start.elapsed().as_secs_f64();
        let load = (server.process.cpu_time()? - before).div_duration_f64(start.elapsed());
        seconds_until_none(connection, "prefix_rules")?;

        connection.store_all(data::items(0..items, 100).map(|item| item.expiring(3600)))?;
        connection.send_line("flush_prefix key:")?;
        ensure!(connection.receive_line()? == "OK", "the flush was refused");
        Ok((rate, load, seconds_until_none(connection, "curr_items")?, keyspace_ms))
    });
    report.row(
        "prefixes a second, of 10,000 sent",
        Unit::Count,
        runs.map(|run| run.0),
        &[at_least(9900.0)],
    );
    report.row("share of a core meanwhile", Unit::Percent, runs.map(|run| run.1), &[]);
    report.row(
        "until all flushed items are freed",
        Unit::Of("s"),
        runs.map(|run| run.2),
        &[at_most(2.0)],
    );
    report.row("`stats keyspace`", Unit::Of("ms"), runs.map(|run| run.3), &[]);
    pending_rules(bench, report, "one length", of_one_length);
    pending_rules(bench, report, "16 lengths", of_many_lengths);
}

/// A walk starts at most once a second, so rules that come just after one stay for the round.
fn pending_rules(bench: &Bench, report: &mut Report, kind: &str, prefix: fn(u64) -> Vec<u8>) {
    const ROUND: Duration = Duration::from_millis(125);
    let scenario = Scenario { mix: Mix::Gets, ..Scenario::at_depth(32) };
    let costs = bench.alternate(
        Who::Judged,
        bench.rounds * 4,
        |contender| Load::prepare(contender, scenario),
        |load| loop {
            let connection = &mut load.server.connect()?;
            flush_each(connection, [prefix(FRESH_IDS)].into_iter())?;
            seconds_until_none(connection, "prefix_rules")?;
            let without = load.run(ROUND)?.per_cpu_second;
            for first in (FRESH_IDS..).step_by(BATCH as usize).take((PER_SECOND / BATCH) as usize) {
                flush_each(connection, (first..first + BATCH).map(prefix))?;
            }
            let with = load.run(ROUND)?.per_cpu_second;
            if connection.stat("prefix_rules")? >= PER_SECOND as f64 {
                return Ok(without / with - 1.0);
            }
        },
    );
    report.row(
        &format!("a read's extra time with 10,000 rules of {kind} pending"),
        Unit::Percent,
        costs.median(|&cost| cost),
        &[at_most(0.2)],
    );
}
