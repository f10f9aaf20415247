//! The workloads. docs/benchmarks.md defines each one.

mod compression;
mod cost;
mod eviction;
mod expiry;
mod flash;
mod instructions;
mod latency;
mod limits;
mod memory;
mod memtier;
mod parity;
mod prefix;
mod restart;
mod sizing;
mod speed;
mod upgrade;
mod warming;

use anyhow::{Context, Result};

use crate::bench::Bench;
use crate::report::Report;

pub struct Workload {
    pub name: &'static str,
    pub run: fn(&Bench, &mut Report),
    pub summary: &'static str,
}

const fn workload(
    name: &'static str,
    run: fn(&Bench, &mut Report),
    summary: &'static str,
) -> Workload {
    Workload { name, run, summary }
}

const ALL: &[Workload] = &[
    workload("garbage", expiry::garbage, "long-lived items among short-lived ones"),
    workload("storm", expiry::storm, "nine items in ten expire in one second"),
    workload("fill", memory::fill, "how much of the resident memory is keys and values"),
    workload("reshape", memory::reshape, "resident memory after large values give way to small"),
    workload("sparse", memory::sparse, "resident memory for a few items in a large cache"),
    workload("idle", memory::idle, "the memory and CPU that idle connections take"),
    workload("shift", eviction::shift, "the value size changes under a full cache"),
    workload("zipf", eviction::zipf, "misses on skewed keys"),
    workload("trace", eviction::trace, "misses on each --trace"),
    workload("scan", eviction::scan, "a hot set under a one-off scan"),
    workload("exact-fit", eviction::exact_fit, "items held when they fill memcached's slots"),
    workload("cases", parity::cases, "hand-offs, locks, logins and more, beside memcached"),
    workload("mixed", parity::mixed, "seeded mixes of traffic, beside memcached"),
    workload("hard", parity::hard, "the same with pauses, tiny streams and other flags"),
    workload("model", parity::model, "the tests' model of memcached against the real one"),
    workload("cost", cost::by_key, "load time spent when some keys are slow to compute"),
    workload("cost-controls", cost::controls, "misses when load times say nothing of a key"),
    workload("compress", compression::held, "how much of the --records and --pages is held"),
    workload("compress-zipf", compression::skewed, "misses and speed on skewed JSON records"),
    workload("compress-cost", compression::overhead, "speed where --compress gains nothing"),
    workload("compress-sizing", sizing::with_compression, "`stats sizing` with --compress"),
    workload("flash", flash::capacity, "what a flash file keeps, beside extstore"),
    workload("flash-ttls", flash::mixed_lifetimes, "writes to the file with mixed TTLs"),
    workload("flash-reads", flash::reads, "the cost of flash hits, and their effect on RAM hits"),
    workload("flash-scale", flash::scale, "RAM and CPU for each item with a file of 1 and 10 GiB"),
    workload("prefix", prefix::run, "the cost of `flush_prefix` and `stats keyspace`"),
    workload("speed", speed::text, "operations a second on one core, at depth 1 and 32"),
    workload("variants", speed::variants, "speed for meta, binary, multi-gets, sets and misses"),
    workload("large", speed::large_values, "speed for 10 kB and 500 kB values"),
    workload("connect", speed::new_connections, "speed with a new connection for each request"),
    workload("tls", speed::tls, "speed over TLS"),
    workload("memtier", memtier::run, "memtier_benchmark, where it is on PATH"),
    workload("latency", latency::run, "p99.9 during a storm, growth, a flush and a halving"),
    workload("giant", latency::giant, "the wait of others during a 30 MB set into a full cache"),
    workload("scale", speed::scale, "speed and sweeping at ten times the keys"),
    workload("sizing", sizing::accuracy, "the predictions of `stats sizing` against real runs"),
    workload("sizing-overhead", speed::sizing_overhead, "speed against --no-sizing"),
    workload("stall", limits::stall, "500 clients that stop sending or reading"),
    workload("hiccup", limits::hiccup, "clients that pause in mid-upload and then go on"),
    workload("linear", limits::linear, "CPU time for requests of ten times the size"),
    workload("pause", expiry::pause, "the process is stopped for a minute and continued"),
    workload("restart", restart::run, "saving and loading 1 GiB against copying it"),
    workload(
        "restart-small",
        restart::small_items,
        "saving and loading a full cache of small items",
    ),
    workload("upgrade", upgrade::run, "what clients notice of SIGUSR2, at 2 and 10 GiB"),
    workload("ram-disk", restart::ram_disk, "peak memory of a restart through a RAM disk"),
    workload("move", warming::moves, "logins, locks and hits when clients switch to new nodes"),
    workload("fetch", warming::fetches, "the cost of hits that are fetched from memcached"),
    workload("copy", warming::copy, "the speed of `warm copy`"),
    workload("instructions", instructions::run, "instructions for a get and a set, by valgrind"),
];

/// The workloads named, or all of them.
pub fn select(names: &[String]) -> Result<Vec<&'static Workload>> {
    if names.is_empty() {
        return Ok(ALL.iter().collect());
    }
    let find = |name: &String| {
        let found = ALL.iter().find(|workload| workload.name == name);
        found.with_context(|| format!("no workload is named {name:?}; --list shows them"))
    };
    names.iter().map(find).collect()
}
