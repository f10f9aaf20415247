//! Measures ebbcache beside other memcached-protocol servers, from the outside.

mod bench;
mod connection;
mod data;
mod load;
mod lookaside;
mod process;
mod records;
mod report;
mod responder;
mod server;
mod tls;
#[path = "../../src/testing/traffic/mod.rs"]
mod traffic;
mod wire;
mod workloads;

use std::path::PathBuf;
use std::time::Instant;

use anyhow::{Result, ensure};
use clap::Parser;

use crate::bench::Bench;
use crate::data::Trace;
use crate::report::Report;
use crate::server::{Contender, Kind};

/// Starts each server on loopback, runs the workloads and prints one Markdown table.
#[derive(Parser)]
#[command(name = "scripts/bench")]
struct Options {
    /// The ebbcache to judge; scripts/bench builds one unless this is given
    #[arg(long, value_name = "PATH")]
    ebbcache: Option<PathBuf>,
    /// A memcached to compare with; repeatable, and targets refer to the first
    #[arg(long, value_name = "PATH")]
    memcached: Vec<PathBuf>,
    /// A pogocache to compare with
    #[arg(long, value_name = "PATH")]
    pogocache: Option<PathBuf>,
    /// An .xz file of big-endian 32-bit keys; repeatable
    #[arg(long, value_name = "PATH")]
    trace: Vec<PathBuf>,
    /// An .xz file of JSON records, one a line, for the `compress` workloads
    #[arg(long, value_name = "PATH")]
    records: Option<PathBuf>,
    /// A folder of HTML pages, for `compress`
    #[arg(long, value_name = "FOLDER")]
    pages: Option<PathBuf>,
    /// Another ebbcache build to compare with
    #[arg(long, value_name = "PATH")]
    baseline: Option<PathBuf>,
    /// Also run `speed` and `large` on a responder with no store, as the limit
    #[arg(long)]
    limit: bool,
    /// Extra flags for the judged ebbcache, split at spaces
    #[arg(long, allow_hyphen_values = true)]
    flags: Option<String>,
    /// How often timed figures are taken [default: 5, or 2 with --quick]
    #[arg(long, value_name = "N", value_parser = clap::value_parser!(u16).range(1..))]
    rounds: Option<u16>,
    /// The first seed of `mixed`
    #[arg(long, value_name = "N", default_value = "0")]
    first_seed: u32,
    /// How many seeds `mixed` runs
    #[arg(long, value_name = "N", default_value = "200", value_parser = clap::value_parser!(u16).range(1..))]
    seeds: u16,
    /// Shorter and smaller runs, whose figures are only indicative
    #[arg(long)]
    quick: bool,
    /// List the workloads and exit
    #[arg(long)]
    list: bool,
    /// The workloads to run [default: all]
    #[arg(value_name = "WORKLOAD")]
    workloads: Vec<String>,
}

impl Options {
    fn contenders(&self) -> Result<Vec<Contender>> {
        let mut contenders = Vec::new();
        if let Some(path) = &self.ebbcache {
            let flags = self.flags.as_deref().unwrap_or_default();
            contenders.push(Contender::new(Kind::Ebbcache, path, flags)?);
        }
        let others = (self.baseline.iter().map(|path| (Kind::Baseline, path)))
            .chain(self.memcached.iter().map(|path| (Kind::Memcached, path)))
            .chain(self.pogocache.iter().map(|path| (Kind::Pogocache, path)));
        for (kind, path) in others {
            contenders.push(Contender::new(kind, path, "")?);
        }
        if self.limit {
            contenders.push(Contender::new(Kind::Responder, &std::env::current_exe()?, "")?);
        }
        ensure!(!contenders.is_empty(), "no server to measure: pass --ebbcache or a peer");
        Ok(contenders)
    }
}

fn main() -> Result<()> {
    if std::env::args().nth(1).is_some_and(|word| word == responder::FLAG) {
        return responder::run();
    }
    let options = Options::parse();
    let workloads = workloads::select(&options.workloads)?;
    if options.list {
        for workload in workloads {
            println!("{:<16}{}", workload.name, workload.summary);
        }
        return Ok(());
    }

    process::raise_open_file_limit()?;
    options.records.as_deref().map(records::load_records).transpose()?;
    options.pages.as_deref().map(records::load_pages).transpose()?;
    let first_seed = u64::from(options.first_seed);
    let bench = Bench {
        contenders: options.contenders()?,
        traces: options.trace.iter().map(|path| Trace::read(path)).collect::<Result<_>>()?,
        rounds: options.rounds.unwrap_or(if options.quick { 2 } else { 5 }).into(),
        seeds: first_seed..first_seed + u64::from(options.seeds),
        quick: options.quick,
    };
    let mut report = Report::new(&bench.contenders);
    for workload in workloads {
        let start = Instant::now();
        report.begin(workload.name);
        (workload.run)(&bench, &mut report);
        eprintln!("{} took {:.0} s", workload.name, start.elapsed().as_secs_f64());
    }
    print!("{report}");
    if options.quick {
        println!("\nQuick run: the workloads were shortened, so the results are only indicative.");
    }
    Ok(())
}
