//! Tail latency at a fixed request rate, while the server is quiet and while it has other work.

use std::thread::sleep;
use std::time::{Duration, Instant};

use anyhow::{Result, ensure};
use hdrhistogram::Histogram;
use nix::sys::prctl::set_timerslack;

use super::expiry::Storm;
use crate::bench::{Bench, Who};
use crate::connection::Connection;
use crate::data::{self, FRESH_IDS, Item};
use crate::lookaside::Pace;
use crate::report::{Report, Unit, at_most};
use crate::server::{Contender, Kind, Launch, Server};
use crate::wire::Pipeline;

const PER_SECOND: u64 = 10_000;
const SECONDS: usize = 2;
const VALUE_BYTES: u32 = 100;
const GIANT_BYTES: u32 = 30_000_000;

/// p99.9 in microseconds.
struct Tails {
    quiet: f64,
    disturbed: f64,
}

type Disturbance = fn(&Contender, u64) -> Result<Tails>;

pub fn run(bench: &Bench, report: &mut Report) {
    let items = bench.pick(1_000_000, 250_000);
    let disturbances: [(_, Disturbance); _] =
        [("storm", storm), ("index growth", growth), ("`flush_all`", flush), ("halving", halving)];
    for (name, measure) in disturbances {
        let rounds = bench.alternate(
            Who::Own,
            bench.rounds.div_ceil(2),
            |contender| Ok(contender.clone()),
            |contender| measure(contender, items),
        );
        let micros = Unit::Of("µs");
        report.row(&format!("{name}: p99.9 quiet"), micros, rounds.median(|t| t.quiet), &[]);
        report.row(&format!("{name}: p99.9 during"), micros, rounds.median(|t| t.disturbed), &[]);
        let growth = rounds.median(|tails| tails.disturbed / tails.quiet);
        report.row(&format!("{name}: during over quiet"), Unit::Times, growth, &[at_most(2.0)]);
    }
}

/// The longest that one client waits while another stores 30 MB into a full cache.
pub fn giant(bench: &Bench, report: &mut Report) {
    const MEMORY_MIB: u64 = 512;
    let prepare = |contender: &Contender| {
        let launch =
            Launch { one_worker: true, flags: &["-I", "32m"], ..Launch::memory(MEMORY_MIB) };
        let server = contender.start(launch)?;
        // memcached evicts only within a class, so there have to be large items to make way.
        server.connect()?.store_all(data::items(0..2, GIANT_BYTES))?;
        server.connect()?.store_all(data::overfill(MEMORY_MIB, |id| Item::new(id, VALUE_BYTES)))?;
        Ok((server, 2))
    };
    let waits = bench.alternate(Who::AllButPogocache, bench.rounds, prepare, |(server, id)| {
        let (mut writer, mut reader) = (server.connect()?, server.connect()?);
        *id += 1;
        writer.pipeline.set(Item::new(*id, GIANT_BYTES));
        std::thread::scope(|scope| {
            let (store, mut longest) = (scope.spawn(|| writer.store_all([])), Duration::ZERO);
            while !store.is_finished() {
                let start = Instant::now();
                reader.fetch_all([Item::new(FRESH_IDS, VALUE_BYTES)])?;
                longest = longest.max(start.elapsed());
                sleep(Duration::from_micros(200));
            }
            ensure!(
                store.join().expect("a measurement panicked")?.stored == 1,
                "the set was refused"
            );
            Ok(longest.as_secs_f64() * 1e3)
        })
    });
    let target = [at_most(1.0).times(Kind::Memcached)];
    report.row(
        "another client's longest wait",
        Unit::Of("ms"),
        waits.median(|&wait| wait),
        &target,
    );
}

/// Not pinned: on one core, the worker would wait out the sweeper's time slices.
fn start(contender: &Contender, memory_mib: u64) -> Result<(Server, Connection)> {
    let server = contender.start(Launch { one_worker: true, ..Launch::memory(memory_mib) })?;
    let connection = server.connect()?;
    Ok((server, connection))
}

fn storm(contender: &Contender, items: u64) -> Result<Tails> {
    let (_server, mut connection) = start(contender, 512)?;
    let storm = Storm::arm(&mut connection, items)?;
    let mut survivors = storm.survivors().cycle();
    let mut read = |pipeline: &mut Pipeline| pipeline.get(survivors.next());
    sleep(storm.deadline.saturating_duration_since(Instant::now()));
    let disturbed = tail(&mut connection, &mut read)?;
    // The wait before the deadline may be shorter than a measurement, so this one comes after.
    storm.wait_until_cleared(&mut connection, 30)?;
    Ok(Tails { quiet: tail(&mut connection, &mut read)?, disturbed })
}

/// Ten sets a request: first over the same keys, then of new ones, which triples the keys.
fn growth(contender: &Contender, _items: u64) -> Result<Tails> {
    const KEYS: u64 = 100_000;
    let (_server, mut connection) = start(contender, 512)?;
    connection.store_all(data::items(0..KEYS, VALUE_BYTES))?;
    let mut tail_of_sets = |items: &mut dyn Iterator<Item = Item>| {
        tail(&mut connection, |pipeline| items.take(10).for_each(|item| pipeline.set(item)))
    };
    Ok(Tails {
        quiet: tail_of_sets(&mut data::items(0..KEYS, VALUE_BYTES).cycle())?,
        disturbed: tail_of_sets(&mut data::items(FRESH_IDS..u64::MAX, VALUE_BYTES))?,
    })
}

fn flush(contender: &Contender, items: u64) -> Result<Tails> {
    around_command(contender, 512, items, "flush_all")
}

fn halving(contender: &Contender, items: u64) -> Result<Tails> {
    // Too little for the items, so the cache is full.
    let memory_mib = items * 128 / 1_000_000;
    around_command(contender, memory_mib, items, &format!("cache_memlimit {}", memory_mib / 2))
}

fn around_command(contender: &Contender, memory_mib: u64, items: u64, line: &str) -> Result<Tails> {
    let (server, mut connection) = start(contender, memory_mib)?;
    let mut operator = server.connect()?;
    connection.store_all(data::items(0..items, VALUE_BYTES))?;
    let mut rng = data::seeded();
    let mut read =
        |pipeline: &mut Pipeline| pipeline.get([Item::new(rng.u64(..items), VALUE_BYTES)]);
    let quiet = tail(&mut connection, &mut read)?;
    // The answer is read afterwards, so that a pause inside the command is measured too.
    operator.send_line(line)?;
    let disturbed = tail(&mut connection, &mut read)?;
    let answer = operator.receive_line()?;
    ensure!(answer == "OK", "{line} answered {answer}");
    Ok(Tails { quiet, disturbed })
}

fn tail(connection: &mut Connection, queue: impl FnMut(&mut Pipeline)) -> Result<f64> {
    tail_micros(connection, PER_SECOND, 0.999, queue)
}

/// Latency counts from when a request was due, so a pause is charged to every request that it
/// held back, not only to the one in flight.
pub(super) fn tail_micros(
    connection: &mut Connection,
    per_second: u64,
    quantile: f64,
    mut queue: impl FnMut(&mut Pipeline),
) -> Result<f64> {
    // The default lets a sleep overrun by 50 µs, which would hide as much of the server's delay.
    set_timerslack(1)?;
    let mut nanos = Histogram::<u64>::new(3)?;
    let pace = Pace::new(per_second);
    for index in 0..SECONDS * per_second as usize {
        queue(&mut connection.pipeline);
        pace.wait_for(index);
        connection.exchange(drop)?;
        nanos.record(pace.due(index).elapsed().as_nanos().try_into()?)?;
    }
    Ok(Duration::from_nanos(nanos.value_at_quantile(quantile)).as_secs_f64() * 1e6)
}
