//! Whether the right items stay when memory is short.

use std::collections::{BTreeMap, HashSet};

use anyhow::{Context, Result};

use crate::bench::{Bench, Who};
use crate::connection::Connection;
use crate::data::{self, FRESH_IDS, Item};
use crate::lookaside::{replay, warm_miss_ratio};
use crate::report::{Report, Unit, at_least, at_most};
use crate::server::{Contender, Kind, Launch};

pub const ZIPF_MEMORY_MIB: u64 = 32;
pub const TRACE_MEMORY_MIB: u64 = 16;

pub fn shift(bench: &Bench, report: &mut Report) {
    const MEMORY_MIB: u64 = 64;
    const PER_SECOND: u64 = 20_000;
    for (name, old_size, new_size) in [("small to large", 100, 3000), ("large to small", 3000, 100)]
    {
        let keys = data::count_filling(0.6, MEMORY_MIB, new_size);
        let mut rng = data::seeded();
        let requests: Vec<_> = (0..bench.pick(15, 4) * PER_SECOND)
            .map(|_| Item::new(rng.u64(..keys), new_size))
            .collect();
        let first_requests = requests.iter().map(|item| item.id).collect::<HashSet<_>>().len();
        let runs = bench.together(Who::All, |contender| {
            let server = contender.start(Launch::memory(MEMORY_MIB))?;
            let mut connection = server.connect()?;
            connection.store_all(data::overfill(MEMORY_MIB, |id| Item::new(id, old_size)))?;
            replay(&mut connection, &requests, Some(PER_SECOND))
        });
        let misses = runs.map(|run| run.misses as f64 / first_requests as f64);
        let figure = format!("{name}: misses over first requests");
        report.row(&figure, Unit::Times, misses, &[at_most(1.5)]);
        let refused = runs.map(|run| run.refused as f64);
        report.row(&format!("{name}: sets refused"), Unit::Count, refused, &[at_most(0.0)]);
    }
}

pub fn scan(bench: &Bench, report: &mut Report) {
    const VALUE_BYTES: u32 = 200;
    let memory_mib = bench.pick(64, 16);
    let filling = |share, first_id| -> Vec<_> {
        let count = data::count_filling(share, memory_mib, VALUE_BYTES);
        data::items(first_id..first_id + count, VALUE_BYTES).collect()
    };
    let (hot, one_off) = (filling(0.5, 0), filling(3.0, FRESH_IDS));
    let survivors = bench.together(Who::All, |contender| {
        let server = contender.start(Launch::memory(memory_mib))?;
        let mut connection = server.connect()?;
        for requests in [&hot, &hot, &hot, &hot, &one_off] {
            replay(&mut connection, requests, None)?;
        }
        Ok(1.0 - connection.fetch_all(hot.iter().copied())?.miss_ratio())
    });
    report.row("hot set that survives", Unit::Percent, survivors, &[at_least(0.9)]);
}

pub fn zipf_requests(bench: &Bench) -> Vec<Item> {
    let mut rng = data::seeded_by_key(FRESH_IDS);
    (data::zipf(1.0, 2_000_000).zip(FRESH_IDS..))
        .map(|(popular, one_off)| if rng.f64() < 0.03 { one_off } else { popular })
        .map(|id| Item::log_uniform(id, 20, 500))
        .take(bench.pick(4_000_000, 1_200_000))
        .collect()
}

pub fn zipf(bench: &Bench, report: &mut Report) {
    let requests = zipf_requests(bench);
    in_equal_memory(bench, report, "", ZIPF_MEMORY_MIB, 0.93, |connection| {
        warm_miss_ratio(connection, &requests, None)
    });
}

pub fn trace(bench: &Bench, report: &mut Report) {
    if bench.traces.is_empty() {
        report.not_run("no --trace was given");
    }
    for trace in &bench.traces {
        let mut requests = trace.requests();
        requests.truncate(bench.pick(usize::MAX, 300_000));
        let prefix = format!("{}: ", trace.name);
        in_equal_memory(bench, report, &prefix, TRACE_MEMORY_MIB, 1.0, |connection| {
            Ok(replay(connection, &requests, None)?.miss_ratio())
        });
    }
}

struct Run {
    memory_mib: u64,
    resident_mib: f64,
    miss_ratio: f64,
}

/// Runs the peers at `memory_mib`, and ebbcache within the resident size that memcached reached.
fn in_equal_memory(
    bench: &Bench,
    report: &mut Report,
    prefix: &str,
    memory_mib: u64,
    most_misses: f64,
    measure: impl Fn(&mut Connection) -> Result<f64>,
) {
    let run = |contender: &Contender, memory_mib| {
        let server = contender.start(Launch::memory(memory_mib))?;
        let miss_ratio = measure(&mut server.connect()?)?;
        Ok(Run { memory_mib, resident_mib: server.process.resident_mib()?, miss_ratio })
    };
    let peers = bench.in_turn(Who::Peers, |contender| run(contender, memory_mib));
    let memcached = bench.contenders.iter().position(|peer| peer.kind == Kind::Memcached);
    let limit_mib = memcached.and_then(|column| peers.0[column].done()).map(|run| run.resident_mib);
    let runs = peers.or(bench.in_turn(Who::Own, |contender| match limit_mib {
        Some(limit_mib) => largest_within(limit_mib, memory_mib, |mib| run(contender, mib)),
        None => run(contender, memory_mib),
    }));

    let of_memcached = |factor| [at_most(factor).times(Kind::Memcached)];
    let misses = runs.map(|run| run.miss_ratio);
    report.row(&format!("{prefix}misses"), Unit::Percent, misses, &of_memcached(most_misses));
    let resident = runs.map(|run| run.resident_mib);
    report.row(&format!("{prefix}resident"), Unit::MIB, resident, &of_memcached(1.0));
    report.row(&format!("{prefix}`-m`"), Unit::Count, runs.map(|run| run.memory_mib as f64), &[]);
}

/// The run with the largest `-m` whose resident size stays within the limit. Resident size
/// follows `-m` about one to one, so each run's slack or excess gives the next guess.
fn largest_within(limit_mib: f64, guess_mib: u64, run: impl Fn(u64) -> Result<Run>) -> Result<Run> {
    let mut runs = BTreeMap::new();
    let mut memory_mib = guess_mib;
    while runs.len() < 4 && !runs.contains_key(&memory_mib) {
        let result = run(memory_mib)?;
        let next_mib = (memory_mib as f64 + limit_mib - result.resident_mib).max(2.0) as u64;
        runs.insert(memory_mib, result);
        memory_mib = next_mib;
    }
    let largest = runs.into_values().rfind(|run| run.resident_mib <= limit_mib);
    largest.with_context(|| format!("no -m found that stays within {limit_mib:.1} MiB"))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_search_finds_the_largest_memory_from_either_side() {
        let run = |memory_mib| {
            Ok(Run { memory_mib, resident_mib: memory_mib as f64 + 3.5, miss_ratio: 0.0 })
        };
        for guess_mib in [16, 34, 64] {
            assert_eq!(largest_within(38.0, guess_mib, run).unwrap().memory_mib, 34);
        }
        assert!(largest_within(4.0, 16, run).is_err());
    }
}
