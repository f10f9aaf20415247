//! Whether `stats sizing` predicts what a smaller or larger cache really does.

use anyhow::Result;

use super::compression;
use super::eviction::{TRACE_MEMORY_MIB, ZIPF_MEMORY_MIB, zipf_requests};
use crate::bench::{Bench, Who, in_parallel};
use crate::connection::Stats;
use crate::data::{self, Item};
use crate::lookaside::warm_miss_ratio;
use crate::records::Records;
use crate::report::{Report, Unit, at_most};
use crate::server::{Contender, Launch};

/// Shares of the memory, in percent. The run at the first makes the predictions.
const SIZES: [u64; 3] = [100, 50, 200];

struct Traffic<'a> {
    name: &'a str,
    memory_mib: u64,
    requests: Vec<Item>,
    per_second: Option<u64>,
    flags: &'a [&'a str],
}

struct Run {
    hit_ratio: f64,
    sizing: Stats,
}

pub fn accuracy(bench: &Bench, report: &mut Report) {
    let requests = zipf_requests(bench);
    Traffic { name: "zipf", memory_mib: ZIPF_MEMORY_MIB, requests, per_second: None, flags: &[] }
        .compare(bench, report);

    for trace in &bench.traces {
        let requests = trace.requests();
        if requests.len() < 1_000_000 {
            report.not_run(&format!("{} has under a million requests to sample", trace.name));
            continue;
        }
        Traffic {
            name: &trace.name,
            memory_mib: TRACE_MEMORY_MIB,
            requests,
            per_second: None,
            flags: &[],
        }
        .compare(bench, report);
    }

    let ids = data::zipf(0.9, 500_000).take(bench.pick(1_600_000, 600_000));
    let requests = ids.map(|id| Item::new(id, 400).expiring(ttl_of(id))).collect();
    Traffic { name: "TTL-heavy", memory_mib: 32, requests, per_second: Some(80_000), flags: &[] }
        .compare(bench, report);
}

pub fn with_compression(bench: &Bench, report: &mut Report) {
    if !compression::has(report, &[Records::Json]) {
        return;
    }
    // In the second case the cache has room for every key, and compresses only when it is halved.
    for (name, keys_mib, memory_mib) in [("evicting", 48, 32), ("roomy", 5, 64)] {
        let requests = compression::skewed_requests(keys_mib, bench.pick(1_000, 300) / keys_mib);
        Traffic { name, memory_mib, requests, per_second: None, flags: compression::FLAGS }
            .compare(bench, report);
    }
}

/// 1 to 8 seconds for four keys in five, and none for the rest.
fn ttl_of(id: u64) -> u32 {
    data::seeded_by_key(id).u32(..10).saturating_sub(1)
}

impl Traffic<'_> {
    fn compare(&self, bench: &Bench, report: &mut Report) {
        let runs = bench.in_turn(Who::Own, |contender| {
            let run = |percent: &u64| self.run(contender, self.memory_mib * percent / 100);
            // Flat-out runs take turns: waiting for a core would pass for load time.
            let runs = match self.per_second {
                Some(_) => in_parallel(&SIZES, run),
                None => SIZES.iter().map(run).collect(),
            };
            runs.into_iter().collect::<Result<Vec<_>>>()
        });
        for (index, percent) in SIZES.into_iter().enumerate().skip(1) {
            let prefix = format!("{} at {percent}%", self.name);
            let real = runs.map(|runs| runs[index].hit_ratio);
            report.row(&format!("{prefix}: real hits"), Unit::Percent, real, &[]);
            let predict = |runs: &Vec<Run>| runs[0].sizing.number(&format!("{percent}:hit_ratio"));
            let predicted = runs.try_map(predict);
            report.row(&format!("{prefix}: predicted hits"), Unit::Percent, predicted, &[]);
            let error =
                runs.try_map(|runs| Ok((predict(runs)? - runs[index].hit_ratio).abs() * 100.0));
            report.row(&format!("{prefix}: error"), Unit::Of("points"), error, &[at_most(3.0)]);
        }
    }

    fn run(&self, contender: &Contender, memory_mib: u64) -> Result<Run> {
        let server = contender.start(Launch { flags: self.flags, ..Launch::memory(memory_mib) })?;
        let mut connection = server.connect()?;
        let hit_ratio = 1.0 - warm_miss_ratio(&mut connection, &self.requests, self.per_second)?;
        Ok(Run { hit_ratio, sizing: connection.stats("stats sizing")? })
    }
}
