//! What `--compress` gains on real values, and what it costs where it gains nothing.

use std::thread::sleep;
use std::time::Duration;

use anyhow::Result;

use super::speed::paired;
use crate::bench::{Bench, Outcomes, Who};
use crate::connection::Connection;
use crate::data::{self, Item, MIB};
use crate::load::{Mix, Scenario};
use crate::lookaside::replay;
use crate::records::Records;
use crate::report::{Report, Unit, at_least, at_most};
use crate::server::{Contender, Kind, Launch, Server};

pub(super) const FLAGS: &[&str] = &["--compress"];
const MEMORY_MIB: u64 = 64;
/// A fill writes this many times the memory, in batches of this size.
const OVERFILL: u64 = 8;
const BATCH_BYTES: u32 = 400_000;

/// Only the judged ebbcache gets the flag.
fn start(contender: &Contender, launch: Launch) -> Result<Server> {
    let flags = if contender.kind == Kind::Ebbcache { FLAGS } else { &[] };
    contender.start(Launch { flags, ..launch })
}

/// Says so in the report if some of the records were not given.
pub(super) fn has(report: &mut Report, sets: &[Records]) -> bool {
    let missing = sets.iter().find(|records| !records.is_loaded());
    missing.inspect(|records| {
        let flag = if **records == Records::Pages { "--pages" } else { "--records" };
        report.not_run(&format!("the {} need {flag}", records.name()));
    });
    missing.is_none()
}

/// Distinct keys whose values add up to `bytes`, with an equal part from each set.
fn mixture(sets: &[Records], bytes: u64) -> Vec<Item> {
    let mut written = vec![0; sets.len()];
    let next = |id| {
        let (set, sum) = sets.iter().zip(&mut written).min_by_key(|(_, sum)| **sum)?;
        let item = set.item(id);
        *sum += item.payload_bytes();
        (*sum * sets.len() as u64 <= bytes).then_some(item)
    };
    (0..).map_while(next).collect()
}

/// Waits, for up to a second, while the cache is nearly full and holds many plain values. So the
/// data held does not depend on how much processor time the compressor gets.
fn let_compressor_catch_up(connection: &mut Connection) -> Result<()> {
    /// The key and the header of a compressed item.
    const ITEM_BYTES: f64 = 46.0;
    for _ in 0..500 {
        let stats = connection.stats("stats")?;
        let Ok(items) = stats.number("compressed_items") else { break };
        let limit = stats.number("limit_maxbytes")?;
        let compressed_bytes = stats.number("compressed_stored_bytes")? + items * ITEM_BYTES;
        if stats.number("memory_used_bytes")? < 0.93 * limit
            || stats.number("bytes")? - compressed_bytes < 0.03 * limit
        {
            break;
        }
        sleep(Duration::from_millis(2));
    }
    Ok(())
}

fn store_gently(connection: &mut Connection, items: &[Item]) -> Result<()> {
    let mut bytes = 0;
    for batch in items.split_inclusive(|item| {
        bytes += item.size;
        bytes >= BATCH_BYTES && std::mem::take(&mut bytes) > 0
    }) {
        connection.store_all(batch.iter().copied())?;
        let_compressor_catch_up(connection)?;
    }
    Ok(())
}

struct Filled {
    /// By set: the keys and values that can be read, over the resident memory.
    shares: Vec<f64>,
    peak_mib: f64,
    /// Megabytes compressed for each second of the compressor's processor time.
    speed: Option<f64>,
}

fn fill(bench: &Bench, sets: &[Records]) -> Outcomes<Filled> {
    let memory_mib = bench.pick(MEMORY_MIB, 32);
    let items = mixture(sets, OVERFILL * memory_mib * MIB);
    bench.in_turn(Who::AllButPogocache, |contender| {
        let server = start(contender, Launch::memory(memory_mib))?;
        let mut connection = server.connect()?;
        store_gently(&mut connection, &items)?;
        sleep(Duration::from_millis(200));
        let (stats, resident_mib) = (connection.stats("stats")?, server.process.resident_mib()?);
        let speed = || {
            let bytes = stats.number("compression_input_bytes")?;
            anyhow::Ok(bytes / 1e6 / stats.number("compression_seconds")?)
        };
        let shares = sets.iter().map(|&set| {
            let own = items.iter().copied().filter(|item| item.records == Some(set));
            Ok(connection.fetch_all(own)?.hit_bytes as f64 / MIB as f64 / resident_mib)
        });
        let shares = shares.collect::<Result<_>>()?;
        Ok(Filled { shares, peak_mib: server.process.peak_resident_mib()?, speed: speed().ok() })
    })
}

pub fn held(bench: &Bench, report: &mut Report) {
    let memory_mib = bench.pick(MEMORY_MIB, 32);
    let mut apart = Vec::new();
    for (set, factor) in Records::ALL.into_iter().zip([5.5, 2.7, 4.0]) {
        if !has(report, &[set]) {
            continue;
        }
        let (name, runs) = (set.name(), fill(bench, &[set]));
        report.row(
            &format!("{name}: readable over resident"),
            Unit::Times,
            runs.map(|run| run.shares[0]),
            &[at_least(factor).times(Kind::Memcached)],
        );
        let figure = format!("{name}: peak resident at `-m {memory_mib}`");
        let most_mib = memory_mib as f64 + 8.0;
        report.row(&figure, Unit::MIB, runs.map(|run| run.peak_mib), &[at_most(most_mib)]);
        let figure = format!("{name}: compressed per CPU second");
        report.row(&figure, Unit::Of("MB"), runs.filter_map(|run| run.speed), &[at_least(100.0)]);
        apart.push(runs);
    }
    if !has(report, &Records::ALL) {
        return;
    }
    let together = fill(bench, &Records::ALL);
    let total = together.map(|run| run.shares.iter().sum());
    report.row("all three: readable over resident", Unit::Times, total, &[]);
    // The memory that separate caches would need for what the one cache holds.
    let efficiency = together.0.iter().enumerate().map(|(server, run)| {
        let needs = run.done()?.shares.iter().zip(&apart);
        needs.map(|(share, alone)| Some(share / alone.0[server].done()?.shares[0])).sum()
    });
    let efficiency = Outcomes(efficiency.map(|sum: Option<f64>| sum.into()).collect());
    report.row("all three: held against apart", Unit::Percent, efficiency, &[at_least(0.85)]);
}

/// Zipf 0.9 over ten times as many JSON records as memcached holds in `memory_mib`.
pub(super) fn skewed_requests(memory_mib: u64, requests_per_key: u64) -> Vec<Item> {
    const SAMPLED: u64 = 10_000;
    // memcached's slots are on average an eighth larger than the items in them.
    let sizes = (0..SAMPLED).map(|id| Records::Json.item(id).payload_bytes() + 59);
    let slot_bytes = sizes.sum::<u64>() / SAMPLED * 9 / 8;
    let keys = 10 * memory_mib * MIB / slot_bytes;
    let ids = data::zipf(0.9, keys).take((keys * requests_per_key) as usize);
    ids.map(|id| Records::Json.item(id)).collect()
}

pub fn skewed(bench: &Bench, report: &mut Report) {
    if !has(report, &[Records::Json]) {
        return;
    }
    let memory_mib = bench.pick(MEMORY_MIB, 32);
    let requests = skewed_requests(memory_mib, 16);
    let (warm_up, counted) = requests.split_at(requests.len() / 2);
    let rounds = bench.rounds * 2;
    let prepare = |contender: &Contender| {
        let server = start(contender, Launch { one_worker: true, ..Launch::memory(memory_mib) })?;
        let mut connection = server.connect()?;
        replay(&mut connection, warm_up, None)?;
        Ok((server, connection, counted.chunks(counted.len() / rounds)))
    };
    let runs =
        bench.alternate(Who::AllButPogocache, rounds, prepare, |(server, connection, parts)| {
            let (part, before) = (parts.next().unwrap_or_default(), server.process.cpu_time()?);
            let miss_ratio = replay(connection, part, None)?.miss_ratio();
            let rate = part.len() as f64 / (server.process.cpu_time()? - before).as_secs_f64();
            Ok((miss_ratio, rate, server.process.resident_mib()?))
        });
    let fewer = at_most(0.45).times(Kind::Memcached);
    report.row("misses", Unit::Percent, runs.median(|run| run.0), &[fewer]);
    let faster = at_least(1.0).times(Kind::Memcached);
    report.row("requests per CPU second", Unit::Count, runs.median(|run| run.1), &[faster]);
    report.row("resident", Unit::MIB, runs.median(|run| run.2), &[]);
}

pub fn overhead(bench: &Bench, report: &mut Report) {
    let roomy = Scenario::at_depth(32);
    let full = Scenario { mix: Mix::Sets, launch: Launch::one_core(64), ..roomy };
    for (name, without, most) in [
        ("room to spare", roomy, 0.01),
        ("full of random 100 B values", full, 0.03),
        ("full of random 2 kB values", Scenario { value_bytes: 2000, ..full }, 0.03),
    ] {
        let with = Scenario { launch: Launch { flags: FLAGS, ..without.launch }, ..without };
        let lost = paired(bench, with, without).median(|(with, without)| 1.0 - with / without);
        report.row(&format!("{name}: speed lost"), Unit::Percent, lost, &[at_most(most)]);
    }
}
