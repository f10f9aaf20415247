//! Whether the right items stay when memory is short.

use std::collections::HashSet;

use anyhow::Result;

use crate::bench::{Bench, Who};
use crate::connection::Connection;
use crate::data::{self, FRESH_IDS, Item};
use crate::lookaside::{replay, warm_miss_ratio};
use crate::report::{Report, Unit, at_least, at_most};
use crate::server::{Kind, Launch};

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
        let target = bench.by_guarantee(at_most(1.0).times(Kind::Memcached), at_most(2.0));
        report.row(&figure, Unit::Times, misses, &[target]);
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
    let target = bench.by_guarantee(at_least(1.0).times(Kind::Memcached), at_least(0.9));
    report.row("hot set that survives", Unit::Percent, survivors, &[target]);
}

/// Items that fill memcached's slots exactly, so that ebbcache has no spare memory.
pub fn exact_fit(bench: &Bench, report: &mut Report) {
    /// What memcached adds to a value with a key of 20 bytes.
    const OVERHEAD_BYTES: u32 = 79;
    for memory_mib in [32, bench.pick(512, 64)] {
        for slot_bytes in [192, 480, 944, 2904, 17_352] {
            let count = 2 * (memory_mib << 20) / u64::from(slot_bytes);
            let held = bench.together(Who::AllButPogocache, |contender| {
                let server = contender.start(Launch::memory(memory_mib))?;
                let mut connection = server.connect()?;
                let items = data::items(0..count, slot_bytes - OVERHEAD_BYTES);
                connection.store_all(items.map(|item| item.expiring(3600)))?;
                connection.stat("curr_items")
            });
            let figure = format!("`-m {memory_mib}`, slots of {slot_bytes} B: items held");
            report.row(&figure, Unit::Count, held, &[at_least(0.98).times(Kind::Memcached)]);
        }
    }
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
    with_same_flags(
        bench,
        report,
        "",
        ZIPF_MEMORY_MIB,
        bench.by_guarantee(0.95, 0.88),
        |connection| warm_miss_ratio(connection, &requests, None),
    );
}

pub fn trace(bench: &Bench, report: &mut Report) {
    if bench.traces.is_empty() {
        report.not_run("no --trace was given");
    }
    for trace in &bench.traces {
        let mut requests = trace.requests();
        requests.truncate(bench.pick(usize::MAX, 300_000));
        let prefix = format!("{}: ", trace.name);
        with_same_flags(bench, report, &prefix, TRACE_MEMORY_MIB, 1.0, |connection| {
            Ok(replay(connection, &requests, None)?.miss_ratio())
        });
    }
}

fn with_same_flags(
    bench: &Bench,
    report: &mut Report,
    prefix: &str,
    memory_mib: u64,
    most_misses: f64,
    measure: impl Fn(&mut Connection) -> Result<f64>,
) {
    let runs = bench.in_turn(Who::All, |contender| {
        let server = contender.start(Launch::memory(memory_mib))?;
        let miss_ratio = measure(&mut server.connect()?)?;
        Ok((miss_ratio, server.process.resident_mib()?))
    });
    let target = [at_most(most_misses).times(Kind::Memcached)];
    report.row(&format!("{prefix}misses"), Unit::Percent, runs.map(|run| run.0), &target);
    report.row(&format!("{prefix}resident"), Unit::MIB, runs.map(|run| run.1), &[]);
}
